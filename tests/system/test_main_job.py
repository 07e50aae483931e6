"""From a real Mosquitto, through a squid that demands a password, to the vendor's database.

The job is done once, by two sidecars on the same broker's log: one classic, and one modern.
"""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import pytest

from meterd.formats.keys import Crypto
from tests.support.lines import key
from tests.support.mosquitto import Mosquitto
from tests.support.parties import Licensee, Vendor
from tests.support.programs import Programs, which
from tests.support.proxies import Squid
from tests.support.tap import Tap

SLOT = 2
PASSWORD = "p@ss:wörd/#1"
PAGE = Path(__file__).parents[2] / "docs/inspecting.md"
CRYPTOS = ("classic", "modern")


def play(broker):
    """Returns each change to the count, with the first and last second that it may be logged in."""
    clients, changes = {}, []

    def act(change, action):
        time.sleep(1.1 - time.time() % 1)
        before = int(time.time() - 0.05)
        action()
        changes.append((change, before, int(time.time())))

    act(0, lambda: clients.update({name: broker.client(name) for name in "abcde"}))
    act(2, lambda: (clients["a"].subscribe(), clients["b"].publish(), clients["e"].ping()))
    act(0, lambda: clients["a"].publish())
    act(1, lambda: clients["c"].unsubscribe())
    act(-1, lambda: (clients["a"].disconnect(), clients["d"].disconnect()))
    return clients, changes


def bounds(changes, start, end):
    """The least and the most session-seconds that the script can have had in that time."""
    ends = [sorted(c * max(0, end - max(start, at)) for at in ats) for c, *ats in changes]
    return [sum(pair[side] for pair in ends) for side in (0, 1)]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder, proxy_folder = tmp_path_factory.mktemp("job"), Path(tempfile.mkdtemp())
    with contextlib.ExitStack() as stack:
        stack.callback(shutil.rmtree, proxy_folder)
        programs = stack.enter_context(contextlib.closing(Programs(folder)))
        broker = Mosquitto(programs, folder / "broker")
        squid = Squid(programs, proxy_folder, user="meter", password=PASSWORD)
        vendor, sites = Vendor(programs, folder / "vendor"), {}
        tap = stack.enter_context(contextlib.closing(Tap(vendor.port)))
        for crypto in CRYPTOS:
            signer = key("site", Crypto(crypto))
            vendor.add_contract(signer.public, contract=crypto)
            logger = "meterd.external" if crypto == "modern" else "LightstreamerLogger.external"
            site = sites[crypto] = Licensee(
                *(programs, folder / crypto, vendor),
                signer=signer,
                source={"type": "mosquitto-log", "path": str(broker.log)},
                slot=f"{SLOT}s",
                crypto=crypto,
                upload={"url": tap.url, "every": "6s"},
                logging={"levels": {logger: "DEBUG"}},
            )
            site.edition(
                contract=crypto,
                proxy=f"<http_proxy><proxy_host>127.0.0.1</proxy_host>"
                f"<proxy_port>{squid.port}</proxy_port><proxy_user>meter</proxy_user>"
                f"<proxy_password>{PASSWORD}</proxy_password></http_proxy>",
            )
        vendor.start()
        for site in sites.values():
            site.start().program.wait_for(lambda s=site: not s.live().blind, "seeing the broker")
        clients, changes = play(broker)
        settled = changes[-1][2] + 2 * SLOT
        for site in sites.values():
            site.program.wait_for_output("uploaded ")
            site.program.wait_for(lambda s=site: lines_of(s)[-1].start >= settled - SLOT, "a line")
        time.sleep((SLOT * 0.6 - time.time()) % SLOT)
        stopping = time.time()
        for site in sites.values():
            site.program.send(signal.SIGTERM)
        codes = [site.program.process.wait(60) for site in sites.values()]
        stopped = time.time()
        yield SimpleNamespace(**locals())


def lines_of(site):
    rows = [text.split("|") for text in dict.fromkeys(site.pending() + site.history())]
    lines = [
        SimpleNamespace(
            start=int(subprocess.check_output(["date", "-d", row[4], "+%s"])),
            average=Decimal(row[5]),
            counter=int(row[6]),
        )
        for row in rows
    ]
    return sorted(lines, key=lambda line: line.counter)


def first_upload(job, crypto):
    posts = (p for p in job.tap.passed if p.body and p.path == "/v1/upload")
    return next(p for p in posts if p.headers["meterd-contract"] == crypto)


@pytest.mark.parametrize("crypto", CRYPTOS)
def test_each_slot_is_the_time_weighted_average_of_the_sessions_that_made_a_request(job, crypto):
    lines = lines_of(job.sites[crypto])
    assert [line.counter for line in lines] == list(range(1, len(lines) + 1))
    assert [line.start for line in lines] == list(range(lines[0].start, lines[-1].start + 1, SLOT))
    whole = [line for line in lines if line.start + SLOT <= job.stopping - 1]
    assert whole[0].start <= job.changes[0][1]
    assert whole[-1].average == 2
    for line in whole:
        least, most = bounds(job.changes, line.start, line.start + SLOT)
        assert least <= line.average * SLOT <= most, line


def test_the_same_log_gives_the_same_averages(job):
    one, other = ({x.start: x.average for x in lines_of(site)[1:-1]} for site in job.sites.values())
    common = one.keys() & other.keys()
    assert len(common) >= 3
    assert [one[start] for start in common] == [other[start] for start in common]


@pytest.mark.parametrize("crypto", CRYPTOS)
def test_sigterm_writes_the_part_slot_and_exits_0(job, crypto):
    assert job.codes == [0, 0]
    billed = sum(line.average for line in lines_of(job.sites[crypto])) * SLOT
    assert bounds(job.changes, 0, int(job.stopping))[0] <= billed
    assert billed <= bounds(job.changes, 0, job.stopped)[1] + 0.05


@pytest.mark.parametrize("crypto", CRYPTOS)
def test_the_vendor_gets_every_line_and_they_move_to_history(job, crypto):
    site = job.sites[crypto]
    written = list(dict.fromkeys(site.history() + site.pending()))
    assert site.history()
    site.run("upload")
    assert (site.pending(), site.history()) == ([], written)
    assert job.vendor.run("export", crypto).stdout.splitlines() == written


def test_uploads_went_through_the_proxy_whose_password_went_no_further(job):
    log = job.squid.access_log.read_text()
    assert re.search(r"/200 \d+ POST \S+/v1/upload meter ", log)
    assert "/407 " in log
    assert not [name for p in job.tap.passed for name in p.headers if "authorization" in name]
    for site in job.sites.values():
        assert PASSWORD not in site.log.read_text() + site.program.output


@pytest.mark.parametrize("crypto", CRYPTOS)
def test_the_security_officers_commands_work_as_written(job, crypto):
    site, other = job.sites[crypto], "-aes-256-ctr" if crypto == "classic" else "-des-ede3-cbc"
    (site.home / "body.bin").write_bytes(first_upload(job, crypto).body)
    blocks = re.findall("```sh\n(.*?)```", PAGE.read_text(), re.DOTALL)
    script = "".join(block for block in blocks if other not in block)
    done = subprocess.run(
        ["bash", "-euo", "pipefail"],
        input=script.replace("-sha1", "-sha256") if crypto == "modern" else script,
        cwd=site.home,
        env=os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout.count("Verified OK")) == (0, 3), done.stderr
    sent = (site.home / "sent.txt").read_text().splitlines()
    assert sent[1:]
    assert sent[0] == site.folder.record_history.read_text().splitlines()[0]
    assert sent[1:] == site.history()[: len(sent) - 1]


@pytest.mark.parametrize(("crypto", "digest"), [("classic", "-sha1"), ("modern", "-sha256")])
def test_openssl_verifies_every_line_and_record(job, crypto, digest, tmp_path):
    site = job.sites[crypto]
    assert site.history()
    for text in site.history() + site.folder.record_history.read_text().splitlines():
        content, _, signature = text.rpartition("|")
        decode = [which("openssl"), "base64", "-d", "-A", "-out", tmp_path / "signature"]
        subprocess.run(decode, input=signature.encode(), check=True)
        verify = ["-verify", site.folder.public_key, "-signature", tmp_path / "signature"]
        subprocess.run(["openssl", "dgst", digest, *verify], input=content.encode(), check=True)


@pytest.mark.parametrize("crypto", CRYPTOS)
def test_each_call_has_a_fresh_key_that_only_the_application_log_holds(job, crypto):
    site = job.sites[crypto]
    keys = re.findall("meterd.external: .* key=([0-9a-f]+) iv=", site.log.read_text())
    assert len(set(keys)) == len(keys) > 1
    assert f"key={keys[0]}" in site.program.output
    files = [*site.home.rglob("*"), *job.vendor.folder.rglob("*")]
    holders = [path for path in files if path.is_file() and keys[0].encode() in path.read_bytes()]
    assert holders == [site.log]


def test_logs_are_closed_to_others(job):
    site = job.sites["classic"]
    files = [site.folder.path, *site.folder.path.rglob("*"), *job.vendor.folder.iterdir()]
    public = {path.name for path in files if path.stat().st_mode & 0o007}
    assert public == {"README.txt", "rsa_public_key.txt", "receiver_public_key.txt"}
