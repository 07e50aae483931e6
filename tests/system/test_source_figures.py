"""Real sidecars beside NATS and Aedes, as far as the monthly figures."""

import json
import re
import time

import pytest

from tests.support.brokers import HookedBroker, Nats
from tests.support.programs import meterd

pytestmark = pytest.mark.slow


class Site:
    def __init__(self, programs, home, source):
        self._programs, self.home = programs, home
        meterd("init", home, "--contract", "ACME-2026", "--slot", "5s")
        settings = home / "conf/meterd.yaml"
        section = "source:\n" + "".join(f"  {line}\n" for line in source.splitlines())
        settings.write_text(re.sub(r"(?m)^source:\n(?: .*\n)*", section, settings.read_text()))
        self.start()

    def start(self):
        self.program = self._programs.meterd("run", "--conf", self.home / "conf")

    def signs_slots_from(self, moment):
        """Waits for two whole slots after `moment`."""
        log = self.home / "logs/audit_log.txt"
        stamp = time.strftime("%F %T", time.gmtime(moment + 5))

        def later_lines():
            lines = log.read_text().splitlines() if log.exists() else []
            return [line for line in lines if line.split("|")[4] >= stamp]

        self.program.wait_for(lambda: len(later_lines()) >= 2, "two more lines")


def figures(*sites):
    keys = [part for site in sites for part in ("--key", site.home / "logs/rsa_public_key.txt")]
    folders = [site.home / "logs" for site in sites]
    [row] = json.loads(meterd("report", "--json", "--details", *keys, *folders).stdout)
    return float(row["peak"]), {warning["kind"] for warning in row["warnings"]}


def test_two_meters_of_one_nats_count_once_and_a_server_set_up_alike_adds_up(programs, tmp_path):
    one, alike = Nats(programs, tmp_path / "one"), Nats(programs, tmp_path / "alike")
    clients = [server.client(f"c{n}").subscribe() for server in (one, alike) for n in range(10)]
    old, new, other = sites = [
        Site(programs, tmp_path / f"site{number}", server.source("1s"))
        for number, server in enumerate((one, one, alike))
    ]
    other.signs_slots_from(0)
    began = time.time()
    for site in sites:
        site.signs_slots_from(began)
    assert [site.program.stop() for site in sites] == [0, 0, 0]
    assert figures(old, new) == (10, {"approximate", "overlap"})
    peak, warnings = figures(old, other)
    assert (peak, warnings) == (len(clients), {"approximate"})


def test_a_hooks_count_stays_exact_through_a_restart_of_meterd(programs, tmp_path):
    broker = HookedBroker(programs, tmp_path / "broker", "aedes")
    clients = [broker.client(f"c{n}").publish() for n in range(10)]
    site = Site(programs, tmp_path / "site", broker.source)
    site.signs_slots_from(0)
    site.program.stop()
    site.start()
    site.signs_slots_from(time.time())
    site.program.stop()
    peak, warnings = figures(site)
    # On a slow machine, the restart itself can take long enough to be reported.
    assert (peak, warnings - {"blind"}) == (len(clients), set())
