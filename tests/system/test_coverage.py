"""Honest operations that used to give a wrong or unmarked bill, each with a real broker.

The stories take some seconds each, so all of them are played at once, in threads. Each test then
delivers one story's lines, and reads the figures both offline and at the vendor.
"""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest

from meterd.auditlog.pending import Pending
from meterd.formats.coverage import parse_record
from tests.support.brokers import Nats
from tests.support.commands import command_fixture  # noqa: F401
from tests.support.lines import key
from tests.support.mosquitto import Mosquitto
from tests.support.parties import Licensee, Vendor
from tests.support.programs import Programs, wait_until, which


class Story:
    """A contract of its own, with its brokers and sites."""

    def __init__(self, name, folder, vendor):
        folder.mkdir()
        self.name, self.folder, self.vendor = name, folder, vendor
        self.programs, self.sites, self._clients = Programs(folder), [], []

    def broker(self, sessions=10, name="broker", **options):
        broker = Mosquitto(self.programs, self.folder / name, **options)
        self.connect(broker, sessions)
        return broker

    def connect(self, broker, count, prefix="client"):
        clients = [broker.client(f"{prefix}-{number}").subscribe() for number in range(count)]
        self._clients += clients
        return clients

    def site(self, broker, name="site", *, signer=None, slot="2s", **source):
        if isinstance(broker, Nats):
            source |= {"type": "nats", "url": f"http://127.0.0.1:{broker.http}", "every": "0.5s"}
        else:
            source |= {"type": "mosquitto-log", "path": str(broker.log)}
        site = Licensee(
            *(self.programs, self.folder / name, self.vendor),
            contract=self.name,
            signer=signer,
            source=source,
            slot=slot,
        )
        self.sites.append(site)
        return site


def meter(*sites, lines=3):
    """Waits until each running site has signed that many more lines."""
    goals = [site.program.wait_for(site.live, "an answer").lines_signed + lines for site in sites]
    for site, goal in zip(sites, goals, strict=True):
        site.program.wait_for(
            lambda s=site, g=goal: (state := s.live()) and state.lines_signed >= g, "more lines"
        )


def meter_until_fingerprinted(*sites, slots=3):
    """A log's first fingerprint takes several probes, and a busy machine may miss some."""

    def fingerprinted():
        each = [
            {at for text in Pending(site.folder).records() for at in fingerprints_of(text)}
            for site in sites
        ]
        return len(set.intersection(*each)) >= slots

    sites[0].program.wait_for(fingerprinted, "fingerprints of the same slots")


def fingerprints_of(text):
    return parse_record(text).coverage.fingerprints


def with_clock(offset):
    """Options that start a program with a wrong clock. `faketime` itself passes no signal on."""
    command = [which("faketime"), "-m", "-f", offset, "printenv", "LD_PRELOAD"]
    library = subprocess.check_output(command, text=True).strip()
    changes = {"LD_PRELOAD": library, "FAKETIME": offset, "DONT_FAKE_MONOTONIC": "1"}
    return {"env": os.environ | changes}


def stop(*sites):
    assert [site.program.stop() for site in sites] == [0] * len(sites)


def copy_audit_folder(source, target):
    shutil.rmtree(target, ignore_errors=True)
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("*.socket", ".*.new"))


def snapshot(site, target):
    """Of a running site, as a machine's snapshot would take it."""
    site.program.send(signal.SIGSTOP)
    copy_audit_folder(site.folder.path, target)
    site.program.send(signal.SIGCONT)


def restored(story):
    site = story.site(story.broker()).start()
    meter(site, lines=2)
    snapshot(site, story.folder / "backup")
    meter(site)
    stop(site)
    site.run("upload")
    copy_audit_folder(story.folder / "backup", site.folder.path)
    meter(site.start(), lines=5)
    stop(site)


def rolling_update(story):
    broker = story.broker()
    old, new = story.site(broker, "old"), story.site(broker, "new", signer=key("other"))
    meter(old.start(), lines=2)
    meter(new.start(), old)
    meter_until_fingerprinted(old, new, slots=2)
    stop(old)
    meter(new, lines=2)
    stop(new)


def split_slot(story):
    """25 sessions for an odd number of seconds out of 8 end in half a hundredth."""

    def both_parts_would_round_up():
        records = map(parse_record, site.folder.lines(site.folder.pending_records))
        return any(-40 in record.coverage.remainders.values() for record in list(records)[1:])

    broker = story.broker(25)
    site = story.site(broker, slot="8s")
    meter(site.start(), lines=1)
    stop(site)
    while not both_parts_would_round_up():
        site.start()
        wait_until(lambda: int(time.time()) % 2, "an odd second")
        broker.client("idle")  # Its line is the last proof, so the slot is split at this second.
        stop(site)
    meter(site.start(), lines=2)
    stop(site)


def approximate(story):
    site = story.site(story.broker(), probe="off").start()
    meter(site, lines=2)
    stop(site)


def peak_missed(story):
    broker = story.broker()
    site = story.site(broker).start()
    meter(site, lines=2)
    stop(site)
    time.sleep(1)
    story.peak_began = time.time()
    crowd = story.connect(broker, 30, "crowd")
    time.sleep(3)
    for client in crowd:
        client.disconnect()
    story.peak_ended = time.time()
    time.sleep(1)
    broker.log.unlink()
    broker.program.send(signal.SIGHUP)
    wait_until(broker.log.exists, "a new log")
    meter(site.start(), lines=2)
    stop(site)


def clock_behind(story):
    behind = with_clock("-1h")
    site = story.site(story.broker(**behind)).start(**behind)
    meter(site, lines=2)
    stop(site)
    site.run("upload", **behind)


def twins_on_nats(story):
    """Their slots differ in length, and their clocks by some seconds."""
    broker = Nats(story.programs, story.folder / "broker")
    story.connect(broker, 10)
    one, other = story.site(broker, "one"), story.site(broker, "other", slot="4s")
    meter(one.start(), other.start(**with_clock("+3")))
    stop(one, other)


def long_slots(story):
    broker = story.broker()
    site = story.site(broker, slot="1h").start()
    site.program.wait_for(lambda: not site.live().blind, "seeing the broker")
    time.sleep(2)
    broker.client("idle")
    time.sleep(1)
    stop(site)


def cloned(story):
    """The clone has the original's key, name, checkpoint and log. Then its own broker starts."""
    broker = story.broker()
    original = story.site(broker).start()
    meter(original, lines=2)
    snapshot(original, story.folder / "image")
    (story.folder / "own").mkdir()
    shutil.copy(broker.log, story.folder / "own")
    clone = story.site(story.broker(name="own"), "clone")
    copy_audit_folder(story.folder / "image", clone.folder.path)
    meter(clone.start(), original, lines=6)
    stop(original, clone)


def alike(story):
    sites = [story.site(story.broker(name=f"broker-{n}"), f"site-{n}").start() for n in (1, 2)]
    meter_until_fingerprinted(*sites)
    stop(*sites)


STORIES = [restored, rolling_update, split_slot, approximate, peak_missed, clock_behind]
STORIES += [twins_on_nats, long_slots, cloned, alike]


@pytest.fixture(scope="module")
def stories(tmp_path_factory):
    def play(script, story):
        script(story)
        return story

    folder = tmp_path_factory.mktemp("stories")
    with contextlib.ExitStack() as stack:
        programs = stack.enter_context(contextlib.closing(Programs(folder)))
        vendor, playing = Vendor(programs, folder / "vendor"), {}
        for script in STORIES:
            vendor.add_contract(key().public, key("other").public, contract=script.__name__)
        vendor.start()
        pool = stack.enter_context(ThreadPoolExecutor(len(STORIES)))
        for script in STORIES:
            story = Story(script.__name__, folder / script.__name__, vendor)
            stack.callback(story.programs.close)
            playing[script] = pool.submit(play, script, story)
        yield playing


@pytest.fixture
def bill(stories, command):
    """Returns a story's month, having checked that both sides work out the same."""

    def deliver(script, limit=100):
        story = stories[script].result()
        vendor = ("--conf", story.vendor.folder, story.name)
        command("receiver", "set-contract", *vendor, "--limit", limit)
        files = []
        for site in story.sites:
            command("upload", "--conf", site.conf)
            files += ["--key", site.folder.public_key, site.folder.path]
        offline = json.loads(command("report", "--json", "--limit", limit, *files).out)
        assert json.loads(command("receiver", "figures", *vendor, "--json").out) == offline
        month = max(offline, key=lambda month: month["peak"])
        assert month["conflicts"] == 0
        return month

    return deliver


def kinds(month):
    return {warning["kind"] for warning in month["warnings"]}


def test_a_site_that_is_restored_and_replays_the_log_is_billed_once(bill):
    month = bill(restored)
    assert (month["peak"], kinds(month)) == (10, {"overlap"})


def test_a_rolling_update_with_a_new_key_is_billed_once_and_marked(bill):
    month = bill(rolling_update)
    assert (month["peak"], kinds(month)) == (10, {"overlap"})


def test_a_restart_that_splits_a_slot_does_not_pass_the_limit_and_raises_no_warning(bill):
    month = bill(split_slot, limit=25)
    assert (month["peak"], month["seconds_over_limit"], month["warnings"]) == (25, 0, [])


def test_an_approximate_source_is_marked_with_its_reason(bill):
    month = bill(approximate)
    assert [(w["kind"], w["reason"]) for w in month["warnings"]] == [("approximate", "not_probed")]
    assert (month["peak"], month["shares"]["exact"]) == (10, 0)


def test_a_peak_whose_log_is_gone_is_marked_blind_with_its_period(bill, stories):
    month, story = bill(peak_missed), stories[peak_missed].result()
    (blind,) = (warning for warning in month["warnings"] if warning["kind"] == "blind")
    start, end = (datetime.fromisoformat(blind[edge]).timestamp() for edge in ("from", "until"))
    assert start <= story.peak_began < story.peak_ended <= end
    assert month["peak"] == 10


def test_a_clock_that_is_an_hour_behind_is_marked(bill):
    (warning,) = bill(clock_behind)["warnings"]
    assert warning["kind"] == "clock"
    assert "behind" in warning["message"]


def test_twins_with_other_slots_and_clocks_are_billed_once_by_the_id_of_their_server(bill):
    month = bill(twins_on_nats)
    assert (month["peak"], kinds(month) - {"blind"}) == (10, {"overlap", "approximate"})


def test_no_record_names_a_client_an_address_or_a_path(stories):
    for story in (playing.result() for playing in stories.values()):
        logs = (path for site in story.sites for path in site.folder.path.glob("coverage_log*"))
        contents = [row.rpartition("|")[0] for log in logs for row in log.read_text().splitlines()]
        assert contents
        for private in ("client-", "crowd-", "127.0.0.1", "mosquitto.log", str(story.folder)):
            assert private not in "".join(contents)


def test_slots_of_an_hour_are_marked(bill):
    assert kinds(bill(long_slots)) == {"slot_length"}


def test_a_clone_beside_its_own_broker_adds_up(bill):
    assert bill(cloned)["peak"] == 20


def test_two_brokers_that_are_set_up_alike_add_up_without_a_warning(bill):
    month = bill(alike)
    assert (month["peak"], month["warnings"]) == (20, [])
