"""A line, its record and the checkpoint appear together and once, whatever happens between."""

import contextlib
import json

import pytest

from meterd.auditlog.folder import Folder
from meterd.auditlog.pending import Mark, Pending, Records
from meterd.errors import StorageError
from meterd.formats.messages import join_lines
from tests.support.disk import Died, ForgetfulDisk
from tests.support.lines import INSTANCE, record, texts

ONE, TWO, THREE = texts([1, 2, 3])
FIRST, SECOND, THIRD = (record(n, n, n).text for n in (1, 2, 3))


def commit(pending, lines, closed=(), still_open=None):
    """Returns the mark that the plan was given."""
    marks = []
    pending.commit({"at": 7}, lines, lambda mark: marks.append(mark) or Records(closed, still_open))
    return marks[0]


def files(folder):
    return [folder.disk.read(path) for path in (folder.pending, folder.pending_records)]


def test_the_checkpoint_holds_the_meter_with_its_lines_and_records(folder):
    commit(Pending(folder), [ONE, TWO], [FIRST], SECOND)
    assert json.loads((folder.state / "checkpoint.json").read_text()) == {
        "version": 1,
        "lines": [ONE, TWO],
        "records": [FIRST, SECOND],
        "metering": {"at": 7},
    }
    assert Pending(folder).read_checkpoint(dict) == ({"at": 7}, [ONE, TWO])


def test_a_checkpoint_of_version_0_1_has_no_records_and_is_not_damaged(folder, caplog):
    folder.write_state("checkpoint", {"lines": [ONE], "metering": {}})
    assert (Pending(folder).records(), caplog.text) == ([], "")


def test_a_checkpoint_with_a_damaged_record_gives_none(folder):
    folder.write_state("checkpoint", {"lines": [], "records": ["junk", FIRST], "metering": {}})
    assert Pending(folder).records() == []


def test_the_open_record_is_shown_but_is_written_only_when_lines_are_to_leave(folder):
    daemon = Pending(folder)
    assert commit(daemon, [ONE, TWO], [FIRST], SECOND) is None
    assert commit(daemon, [THREE], [], THIRD) is None
    assert Pending(folder).records() == [FIRST, THIRD]
    assert files(folder)[1] == join_lines([FIRST])
    assert Pending(folder).close_record() == 3
    assert files(folder)[1] == join_lines([FIRST, THIRD])
    assert commit(daemon, []) == Mark(INSTANCE, 3)


def test_a_record_that_was_closed_and_sent_is_not_closed_again(folder):
    commit(Pending(folder), [ONE], [FIRST], SECOND)
    Pending(folder).close_record()
    Pending(folder).drop([FIRST, SECOND], folder.coverage)
    Pending(folder).close_record()
    assert (Pending(folder).records(), Pending(folder).count(folder.coverage)) == ([], 0)
    stored = json.loads((folder.state / "closed.json").read_text())
    assert stored == {"version": 1, "instance": INSTANCE, "counter": 2}


def test_a_new_instance_closes_the_record_that_the_last_one_left_open(folder):
    commit(Pending(folder), [ONE], [FIRST], SECOND)
    commit(Pending(folder), [ONE, TWO], [FIRST])
    assert files(folder) == [join_lines([ONE, TWO]), join_lines([FIRST, SECOND])]


@pytest.mark.parametrize(("filler", "is_repeated"), [(0, False), (1, True)])
def test_a_line_that_was_uploaded_meanwhile_is_not_written_again_unless_it_is_far_back(
    folder, filler, is_repeated
):
    reach = (1 << 20) + 2 * 4096
    folder.history.write_bytes(f"{ONE}\n".encode().ljust(reach + filler, b"x"))
    commit(Pending(folder), [ONE, TWO])
    assert files(folder)[0] == join_lines([ONE] * is_repeated + [TWO])


def test_a_commit_after_a_good_one_does_not_search_the_files(folder, monkeypatch):
    pending = Pending(folder)
    commit(pending, [ONE], [FIRST])
    monkeypatch.setattr(folder, "lines", lambda *_: pytest.fail("a file was searched"))
    commit(pending, [TWO], [SECOND])
    assert files(folder) == [join_lines([ONE, TWO]), join_lines([FIRST, SECOND])]


@pytest.mark.parametrize("fault", ["full", "cut", "tear", "kill"])
def test_a_commit_that_fails_at_any_point_can_be_repeated(tmp_path, fault):
    for change in range(14):
        folder = Folder(tmp_path, ForgetfulDisk(change))
        pending = Pending(folder)
        commit(pending, [ONE], [FIRST])
        folder.disk.faults = {folder.disk.changes + change: fault}
        try:
            commit(pending, [TWO, THREE], [SECOND, THIRD])
        except Died:
            folder.disk.restart()
            pending = Pending(folder)
        except StorageError:
            pass
        else:
            continue
        folder.disk.heal()
        commit(pending, [TWO, THREE], [SECOND, THIRD])
        assert files(folder) == [join_lines([ONE, TWO, THREE]), join_lines([FIRST, SECOND, THIRD])]
    assert folder.disk.faults


@pytest.mark.parametrize("zeros", [b"", b"\0\0"])
@pytest.mark.parametrize("whole", [0, 1])
def test_a_torn_line_or_record_is_written_again_from_the_checkpoint(folder, whole, zeros):
    commit(Pending(folder), [ONE, TWO], [FIRST, SECOND])
    expected = files(folder)
    for path, ours in ((folder.pending, [ONE, TWO]), (folder.pending_records, [FIRST, SECOND])):
        path.write_bytes(join_lines(ours[:whole]) + ours[whole][:-9].encode() + zeros)
    assert Pending(folder).oldest(max_lines=9, max_bytes=9999, log=folder.coverage) == [
        FIRST,
        SECOND,
    ]
    assert files(folder) == expected


def test_foreign_bytes_after_the_start_of_one_of_our_lines_are_kept(folder):
    commit(Pending(folder), [ONE])
    for tail in (b"ACME-X", b"ACME-\xe9"):
        folder.pending.write_bytes(tail)
        Pending(folder).close_record()
        assert files(folder)[0] == tail + b"\n"


def test_a_closed_record_does_not_outlive_its_checkpoint_in_a_power_cut(tmp_path):
    for change in range(8):
        folder = Folder(tmp_path, ForgetfulDisk())
        folder.disk.faults = {change: "kill"}
        with contextlib.suppress(Died):
            commit(Pending(folder), [], [], FIRST)
        folder.disk.restart()
        folder.disk.faults = {folder.disk.changes + 4: "cut"}
        with contextlib.suppress(Died):
            Pending(folder).close_record()
        folder.disk.restart()
        assert not files(folder)[1] or folder.disk.size(folder.state / "checkpoint.json")


def test_a_record_of_its_own_is_added_after_the_others(folder):
    commit(Pending(folder), [], [FIRST])
    Pending(folder).add_record(THIRD)
    assert files(folder)[1] == join_lines([FIRST, THIRD])


@pytest.mark.parametrize(
    ("max_lines", "max_bytes", "count"), [(9, 6, 2), (9, 5, 1), (9, 1, 1), (2, 99, 2), (9, 99, 3)]
)
def test_a_batch_keeps_within_its_limits_but_has_at_least_one_line(
    folder, max_lines, max_bytes, count
):
    folder.pending.write_text("aa\nbb\ncc\n")
    batch = Pending(folder).oldest(max_lines=max_lines, max_bytes=max_bytes)
    assert batch == ["aa", "bb", "cc"][:count]
