from meterd.sidecar.changes import changed_settings
from meterd.sidecar.site import Site
from tests.support.parties import Licensee


def test_a_setting_that_an_upgrade_adds_is_a_change_only_if_it_is_set(tmp_path):
    site = Licensee(None, tmp_path)
    changed_settings(Site.load(site.conf))
    digests = site.folder.read_state("settings", lambda stored: stored["digests"])
    del digests["site"], digests["upload.daily_check"]
    site.folder.write_state("settings", {"digests": digests})
    site.configure(site="plant-7")
    assert changed_settings(Site.load(site.conf)) == ["site"]
