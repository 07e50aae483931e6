"""Coverage records and statements, between the real metering loop and the real receiver."""

import logging
import shutil
import zipfile

import pytest

from meterd.auditlog.pending import Pending
from meterd.auditlog.statements import read_statements
from meterd.errors import StorageError
from meterd.formats.coverage import Quality, parse_record
from meterd.formats.envelope import Call
from meterd.formats.line import parse_line
from meterd.formats.messages import join_lines
from meterd.metering.events import Connected, Fingerprint
from meterd.sidecar.export import write_export
from meterd.sidecar.status import read_status
from tests.support.clock import MARCH_5 as T
from tests.support.commands import command_fixture  # noqa: F401
from tests.support.disk import Died, ForgetfulDisk
from tests.support.exchange import licensee_fixture, receiver_fixture  # noqa: F401
from tests.support.lines import line, record, texts
from tests.support.scripted import Script, live
from tests.support.wire import ReleasedReceiver, Wire

DAY = 86400
SESSION = Connected(0, "client-17", active=True)


def die():
    raise Died


async def meter(licensee, until, *, crash=False, disk=None, **options):
    """With `crash`, meterd is killed after the slot that ends at `until`."""
    prints = [Fingerprint(at + 1, f"{at * 7919:016x}" * 2) for at in range(T, T + until, 600)]
    if crash:
        options["cues"], until = ((T + until + 600, die),), until + 600
    try:
        await live(
            licensee.site(disk),
            Script((SESSION, *prints), T + until, **options),
            licensee.wire,
            in_step=True,
        )
    except Died:
        assert crash


def rows(path):
    return path.read_text().splitlines() if path.exists() else []


def covered(records):
    return [str(parse_record(text).coverage.lines) for text in records]


def plaintexts(licensee, receiver):
    wrapping = receiver.service.identity.wrapping
    uploads = (request for request in licensee.wire.requests if request.call is Call.UPLOAD)
    return [request.open(wrapping)[0].decode().splitlines() for request in uploads]


async def test_a_quiet_week_adds_seven_records_and_under_seven_hundredths(licensee, receiver):
    await meter(licensee, 7 * DAY, disk=ForgetfulDisk())
    (sent,) = plaintexts(licensee, receiver)
    assert (sent[:7], sent[7:]) == (receiver.records(), receiver.stored())
    assert len(sent[7:]) == 1008
    assert len("".join(sent[:7])) < 0.07 * len("".join(sent[7:]))
    assert "client-17" not in "".join(sent)


async def test_after_a_crash_an_upload_still_has_the_record_of_every_line(licensee, receiver):
    await meter(licensee, 1800, crash=True)
    assert rows(licensee.folder.pending_records) == []
    assert str(await licensee.uploader().upload()) == "uploaded 3 lines and 1 coverage record"
    await meter(licensee, 3000)
    await licensee.uploader().upload()
    assert covered(rows(licensee.folder.record_history)) == ["1-3", "1-2"]
    assert sorted(receiver.records()) == sorted(rows(licensee.folder.record_history))


async def test_after_a_crash_so_have_an_export_and_a_dry_run(licensee, tmp_path, command):
    await meter(licensee, 1800, crash=True)
    shown = command("upload", "--conf", licensee.conf, "--dry-run").out.splitlines()
    assert (covered(shown[:1]), shown[1:]) == (["1-3"], licensee.pending())
    assert not licensee.folder.pending_records.exists()
    assert write_export(licensee.site(), tmp_path / "out.zip") == 3
    with zipfile.ZipFile(tmp_path / "out.zip") as archive:
        assert archive.read("coverage_log.txt").decode().splitlines() == shown[:1]
    assert Pending(licensee.folder).records() == shown[:1]


async def test_a_record_is_shown_at_debug(licensee, receiver, caplog):
    caplog.set_level(logging.DEBUG, "meterd.external")
    await meter(licensee, 600)
    await licensee.uploader().upload()
    assert f"upload: sending {receiver.records()[0]}" in caplog.messages


async def test_an_open_record_from_a_backup_does_not_conflict_with_the_final_one(
    licensee, receiver, tmp_path
):
    def back_up():
        shutil.copytree(licensee.folder.path, tmp_path / "backup")

    await meter(licensee, 3000, cues=((T + 1800, back_up),))
    await licensee.uploader().upload()
    shutil.rmtree(licensee.folder.path)
    shutil.copytree(tmp_path / "backup", licensee.folder.path)
    await licensee.uploader().upload()
    await licensee.uploader().sync()
    assert '"conflicts":0' in licensee.folder.receipts.read_text()
    assert covered(receiver.records()) == ["1-2", "1-5"]
    assert rows(licensee.folder.record_history) == receiver.records()


async def test_a_site_keeps_its_name_unless_the_settings_give_one(licensee):
    await meter(licensee, 600)
    await meter(licensee, 1200)
    licensee.configure(site="berlin-1")
    await meter(licensee, 1800)
    first, second, third = (
        parse_record(t).coverage.site for t in rows(licensee.folder.pending_records)
    )
    assert first == second != third == "berlin-1"


async def test_the_time_for_which_meterd_was_stopped_is_stated_as_blind(licensee, clock):
    await meter(licensee, 900, replayable=False)
    clock.advance(DAY)
    await meter(licensee, DAY + 1200, replayable=False)
    blind, seen = parse_record(rows(licensee.folder.pending_records)[1]).coverage.periods
    assert (blind.start_ms, blind.end_ms) == ((T + 900) * 1000, (T + DAY + 900) * 1000)
    assert (blind.cause, seen.quality) == ("meter_stopped", Quality.EXACT)


async def test_records_that_a_full_disk_refused_are_logged_with_their_lines(licensee, caplog):
    disk = ForgetfulDisk()

    def fill():
        disk.faults = dict.fromkeys(range(disk.changes, disk.changes + 1000), "full")

    script = Script((SESSION,), T + 1200, replayable=False, cues=((T + 600, fill),))
    with pytest.raises(StorageError, match=r"2 lines are held.*coverage_log\.txt"):
        await live(licensee.site(disk), script, licensee.wire, in_step=True)
    logged = [text.split(": ", 1)[1] for text in caplog.messages if text.startswith("coverage")]
    assert covered(logged) == ["1-2"]


async def test_records_wait_until_a_released_receiver_is_upgraded(licensee, receiver):
    await meter(licensee, 1200)
    upgraded, licensee.wire = licensee.wire, Wire(ReleasedReceiver(receiver))
    assert str(await licensee.uploader().upload()) == "uploaded 2 lines"
    assert not (await licensee.uploader().sync()).did_something
    assert plaintexts(licensee, receiver) == [receiver.stored()]
    assert covered(rows(licensee.folder.pending_records)) == ["1-2"]
    (problem,) = read_status(licensee.site(), None).problems
    assert "not running" in problem

    licensee.wire = upgraded
    await licensee.uploader().upload()
    assert covered(receiver.records()) == covered(rows(licensee.folder.record_history)) == ["1-2"]
    licensee.wire = Wire(ReleasedReceiver(receiver))
    assert not (await licensee.uploader().sync()).did_something


async def test_records_stay_pending_if_a_released_receiver_shares_the_address(licensee, receiver):
    await meter(licensee, 1200)
    new, old = licensee.wire.post, Wire(ReleasedReceiver(receiver)).post
    licensee.wire.post = lambda url, *rest: (old if url.endswith("upload") else new)(url, *rest)
    assert str(await licensee.uploader().upload()) == "uploaded 2 lines"
    assert covered(rows(licensee.folder.pending_records)) == ["1-2"]
    assert licensee.history() == receiver.stored()


async def test_a_damaged_record_moves_on_and_holds_up_nothing(licensee, receiver):
    damaged = record().text[:-30]
    licensee.folder.pending_records.write_bytes(join_lines([damaged, record(2, 2, 2).text]))
    assert (await licensee.send(texts([1, 2]))).rejected == 1
    assert rows(licensee.folder.record_history) == [damaged, *receiver.records()]
    assert receiver.stored() == licensee.history() == texts([1, 2])


async def test_no_line_goes_ahead_of_its_record_when_batches_are_halved(licensee, receiver):
    records = [record(n, n, n).text for n in range(1, 6)]
    licensee.folder.pending_records.write_bytes(join_lines(records))
    licensee.wire.faults = {1: "413", 2: "413"}
    await licensee.send(texts(range(1, 6)))
    sent = [text for batch in plaintexts(licensee, receiver)[2:] for text in batch]
    assert sent == records + texts(range(1, 6))
    assert (rows(licensee.folder.record_history), licensee.history()) == (records, sent[5:])


async def test_a_sync_gives_either_side_the_records_that_it_lost(licensee, receiver):
    empty = receiver.backup()
    await meter(licensee, 1200)
    await licensee.uploader().upload()
    records = receiver.records()
    receiver.restore(empty)
    result = await licensee.uploader().sync()
    assert (result.sent, result.records_sent, receiver.records()) == (2, 1, records)
    licensee.folder.record_history.unlink()
    assert "sent 0 coverage records, fetched 1" in str(await licensee.uploader().sync())
    assert (rows(licensee.folder.record_history), licensee.history()) == (
        records,
        receiver.stored(),
    )


async def test_retention_keeps_a_record_for_as_long_as_any_of_its_lines(licensee, receiver, clock):
    licensee.configure(retention="2d")
    records = [record(1, 1, 1).text, record(200, 2, 200).text]
    licensee.folder.pending_records.write_bytes(join_lines(records))
    await licensee.send(texts([1, 2, 200]))
    clock.advance(3 * DAY)
    await licensee.uploader().sync()
    assert (rows(licensee.folder.record_history), licensee.history()) == (records[1:], texts([200]))
    licensee.wire.requests.clear()
    await licensee.uploader().sync()
    assert licensee.wire.calls == [Call.HOLDINGS] * 2  # The digest, and the receiver's time.


async def test_retention_deletes_nothing_because_the_clock_is_years_ahead(licensee, clock):
    licensee.configure(retention="90d")
    await licensee.send(lines := texts([1, 2]))
    clock.step(30 * 365 * DAY)
    await licensee.uploader().sync()
    assert licensee.history() == lines


@pytest.mark.parametrize(("step", "skews"), [(-3600, [-3600]), (61, [61]), (60, [])])
async def test_a_wrong_clock_reaches_the_vendor_in_the_same_upload(
    licensee, receiver, clock, step, skews
):
    clock.step(step)
    await licensee.send(texts([1, 2, 3]))
    stated = [parse_record(text).coverage for text in receiver.records()]
    assert [(c.skew, c.start, c.end) for c in stated] == [(s, T, T + 1201) for s in skews]
    assert rows(licensee.folder.record_history) == receiver.records()


async def test_a_sync_after_many_starts_lists_none_of_them(licensee, receiver):
    await licensee.send([line(1, instance=f"{n}", mac=f"{n:012}").text for n in range(300)])
    licensee.wire.requests.clear()
    await licensee.uploader().sync()
    assert [len(request.body) < 300 for request in licensee.wire.requests] == [True]


async def test_each_statement_is_kept_once_whatever_its_size(licensee, receiver):
    signed = [f'{{"month":{n},"lines":"{"1," * 400_000}"}}|c2lnbmVk' for n in range(3)]
    for text in signed[:2]:
        receiver.add_statement(text)
    assert "received 2 statements" in str(await licensee.uploader().sync())
    licensee.folder.statements.write_text("\r\n".join(signed[:2]), "utf-16")
    receiver.add_statement(signed[2])
    assert [(await licensee.uploader().sync()).statements for _ in range(2)] == [1, 0]
    assert rows(licensee.folder.statements) == read_statements(licensee.folder) == signed
    licensee.folder.statements.unlink()
    assert (await licensee.uploader().sync()).statements == 3


async def test_a_host_that_boots_at_1970_meters_on_once_its_clock_is_set(licensee, clock):
    clock.step(-T)
    script = Script((SESSION,), T + 1800, cues=((1200, lambda: clock.step(T)),))
    await live(licensee.site(), script, licensee.wire, in_step=True)
    stamps = [parse_line(text).stamp for text in licensee.history() + licensee.pending()]
    assert stamps == [0, T + 600, T + 1200]
    files = (licensee.folder.record_history, licensee.folder.pending_records)
    stated = [parse_record(text).coverage for path in files for text in rows(path)]
    assert sum(c.end - c.start for c in stated if c.periods) == 2400
