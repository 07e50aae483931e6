"""What administrators, editors and power cuts do to the audit folder."""

import contextlib
import itertools
import json
from functools import partial

import pytest

from meterd.auditlog.folder import Folder
from meterd.auditlog.history import History
from meterd.auditlog.index import month_offset
from meterd.auditlog.pending import Pending
from meterd.errors import ConfigError
from meterd.formats.messages import holdings_of, join_lines
from tests.support.clock import MARCH_5
from tests.support.disk import Died, ForgetfulDisk
from tests.support.lines import line, texts

ONE, TWO, THREE, FOUR = texts([1, 2, 3, 4])


@pytest.fixture
def pending(folder):
    pending = Pending(folder)
    pending.commit({}, [ONE, TWO])
    return pending


def oldest(pending):
    return pending.oldest(max_lines=100, max_bytes=1 << 20)


def test_a_pending_file_that_was_moved_away_is_begun_again(folder, pending):
    moved = folder.pending.rename(folder.path / "sent by mail.txt")
    pending.commit({}, [THREE])
    assert moved.read_text() == f"{ONE}\n{TWO}\n"
    assert folder.pending.read_text() == f"{THREE}\n"


@pytest.mark.parametrize(
    "saved",
    [
        f"{ONE}\r\n{TWO}".encode(),
        f"{ONE}\r{TWO}\r".encode(),
        f"\n  {ONE}\t\n\n{TWO} \n".encode("utf-8-sig"),
        f"{ONE}\r\n{TWO}\r\n".encode("utf-16"),
        f"\ufeff{ONE}\r\n{TWO}".encode("utf-16-be"),
    ],
    ids=["no last ending", "CR", "padded, with a BOM", "UTF-16", "UTF-16 BE"],
)
def test_a_pending_file_that_an_editor_replaced_is_carried_on(folder, pending, saved):
    folder.pending.unlink()
    folder.pending.write_bytes(saved)
    pending.commit({}, [THREE])
    assert oldest(pending) == [ONE, TWO, THREE]
    assert folder.pending.read_text("utf-8-sig").splitlines()[-1] == THREE


def test_text_that_somebody_appended_is_kept_and_glued_to_nothing(folder, pending):
    with folder.pending.open("a") as file:
        file.write("checked on Monday")
    pending.commit({}, [THREE])
    assert folder.pending.read_text() == f"{ONE}\n{TWO}\nchecked on Monday\n{THREE}\n"


def test_lines_added_during_an_upload_stay_pending(folder, pending):
    batch = oldest(pending)
    pending.commit({}, [THREE])
    folder.disk.append(folder.pending, join_lines([FOUR]))
    History(folder).move(batch, "receipt")
    assert (oldest(pending), folder.history.read_text()) == ([THREE, FOUR], f"{ONE}\n{TWO}\n")


def test_lines_put_back_from_a_backup_are_not_doubled_in_history(folder, pending):
    History(folder).move([ONE, TWO], "first")
    folder.pending.write_bytes(join_lines([ONE, TWO, TWO, THREE]))
    History(folder).move(oldest(pending), "second")
    assert (oldest(pending), folder.history.read_text()) == ([], f"{ONE}\n{TWO}\n{THREE}\n")
    assert folder.receipts.read_text() == "first\nsecond\n"


def test_the_index_notices_an_edited_history(folder):
    history = History(folder)
    history.restore([ONE, TWO, THREE])
    assert [str(counters) for counters in history.holdings().values()] == ["1-3"]
    folder.history.write_bytes(join_lines([ONE, THREE, FOUR]))
    assert [str(counters) for counters in history.holdings().values()] == ["1,3-4"]


def test_a_month_is_found_without_reading_the_months_before(folder):
    history, april = History(folder), texts([5, 6], stamp=MARCH_5 + 30 * 86400)
    for lines in ([ONE, TWO], april[:1], [THREE], april[1:]):
        history.restore(lines)

    def read_for(month):
        return list(folder.lines(folder.history, month_offset(folder, month)))

    assert read_for("2026-04") == [april[0], THREE, april[1]]
    assert read_for("2026-05") == april[1:]  # The index does not reach it yet.
    folder.history.write_bytes(join_lines([*april, ONE, TWO, THREE]))
    assert read_for("2026-04")[:2] == april


@pytest.mark.parametrize("content", ["", "[]", '{"version": 1}', '{"version": "1"}', "\0\0"])
def test_a_damaged_checkpoint_is_ignored_with_a_warning(folder, pending, content, caplog):
    (folder.state / "checkpoint.json").write_text(content)
    assert Pending(folder).read_checkpoint(dict) == (None, [])
    assert "checkpoint.json is damaged" in caplog.text
    assert oldest(pending) == [ONE, TWO]


def test_state_from_a_later_meterd_is_refused_and_left_alone(folder):
    (folder.state / "checkpoint.json").write_text(json.dumps({"version": 2}))
    with pytest.raises(ConfigError, match="version 2, from a later meterd; upgrade"):
        Pending(folder).read_checkpoint(dict)


@pytest.mark.parametrize("fault", ["cut", "tear", "kill"])
def test_a_prune_that_is_cut_short_deletes_nothing_that_it_has_not_noted(tmp_path, fault):
    old = holdings_of(map(line, [1, 2]))
    for change in range(100):
        folder = Folder(tmp_path, ForgetfulDisk(change))
        history = History(folder)
        history.restore([ONE, TWO, THREE])
        folder.disk.faults = {folder.disk.changes + change: fault}
        try:
            history.prune(before=MARCH_5 + 1200, confirmed=holdings_of(map(line, [1, 2, 3])))
        except Died:
            folder.disk.restart()
        left = list(folder.lines(folder.history))
        assert left == [ONE, TWO, THREE] or (left, history.pruned()) == ([THREE], old)
        if folder.disk.faults:
            break
    assert change > 8
    assert left == [THREE]


@pytest.mark.parametrize("second_fault", ["kill", "tear"])
def test_a_crash_while_a_move_is_being_recovered_loses_no_line_and_no_receipt(
    tmp_path, second_fault
):
    def crash_at(folder, change, fault, work):
        folder.disk.faults = {folder.disk.changes + change: fault}
        with contextlib.suppress(Died):
            work()
        folder.disk.restart()
        pending, history = (set(folder.lines(path)) for path in (folder.pending, folder.history))
        assert pending | history >= {ONE, TWO}, "a line is only in the journal"
        assert not history or folder.disk.read(folder.receipts) == b"receipt\n"
        return bool(folder.disk.faults)

    for first, second in itertools.product(range(32), range(24)):
        folder = Folder(tmp_path, ForgetfulDisk(first * 100 + second))
        folder.disk.append(folder.pending, join_lines([ONE, TWO]))
        history = History(folder)
        finished = crash_at(folder, first, "kill", partial(history.move, [ONE, TWO], "receipt"))
        crash_at(folder, second, second_fault, history.recover)
    assert finished


def test_what_is_about_to_leave_is_made_permanent_first(tmp_path):
    folder = Folder(tmp_path, ForgetfulDisk())
    for path in (folder.pending, folder.pending_records):
        folder.disk.write(path, b"its writer was killed\n", 0o640)
    assert Pending(folder).close_record() == 1
    folder.disk.death = "cut"
    folder.disk.restart()
    assert folder.disk.size(folder.pending) == folder.disk.size(folder.pending_records) == 22
