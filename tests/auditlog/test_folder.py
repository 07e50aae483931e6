"""The folder's names, its locks, its small files, and what is said when the disk fails."""

import contextlib
import errno
import json
import re

import pytest

from meterd.auditlog.folder import Folder, lines_and_records, well_formed
from meterd.auditlog.history import History
from meterd.auditlog.pending import Pending
from meterd.auditlog.site_name import keep_site_name, stored_site_name
from meterd.auditlog.statements import add_statements, read_statements
from meterd.base.atomic_io import Disk
from meterd.errors import StorageError
from tests.support.lines import line, record


def test_the_files_have_the_names_that_the_manual_gives(folder):
    names = {
        "audit_log.txt": folder.pending,
        "audit_log.history.txt": folder.history,
        "coverage_log.txt": folder.pending_records,
        "coverage_log.history.txt": folder.record_history,
        "statements.txt": folder.statements,
        "receipts.txt": folder.receipts,
        "rsa_public_key.txt": folder.public_key,
        "state": folder.state,
    }
    assert names == {name: folder.path / name for name in names}


def test_a_lock_is_waited_for_unless_the_caller_says_otherwise(folder, monkeypatch):
    monkeypatch.setattr(folder.disk, "lock", lambda path, wait: (path, wait))
    assert folder.lock("daemon") == (folder.state / "daemon.lock", True)
    assert folder.lock("daemon", wait=False) == (folder.state / "daemon.lock", False)


class LockingDisk(Disk):
    def __init__(self):
        self.locks = []

    def lock(self, path, *, wait=True):
        self.locks.append(path.name)
        return contextlib.nullcontext()


@pytest.mark.parametrize(
    ("work", "locks"),
    [
        (lambda f: Pending(f).commit({}, []), ["pending"]),
        (lambda f: Pending(f).close_record(), ["pending"]),
        (lambda f: Pending(f).add_record("text"), ["pending"]),
        (lambda f: Pending(f).oldest(max_lines=1, max_bytes=1), ["pending"]),
        (lambda f: History(f).move(["text"], "receipt"), ["history", "pending"]),
        (lambda f: History(f).keep_receipt("receipt"), ["history"]),
        (lambda f: add_statements(f, ["text"]), ["history"]),
        (keep_site_name, ["progress"]),
    ],
)
def test_each_change_takes_the_locks_of_the_files_that_it_touches(folder, work, locks):
    work(Folder(folder.path, disk := LockingDisk()))
    assert disk.locks == [f"{name}.lock" for name in locks]


class BrokenDisk(Disk):
    def size(self, *args, **options):
        raise OSError(errno.EIO, "broken")

    read = lock = size


@pytest.mark.parametrize(
    ("work", "doing"),
    [
        (lambda f: Pending(f).read_checkpoint(dict), "read the checkpoint in {}/state"),
        (lambda f: Pending(f).commit({}, []), "write to {}"),
        (lambda f: Pending(f).close_record(), "write to {}"),
        (lambda f: Pending(f).add_record("text"), "write {}/coverage_log.txt"),
        (lambda f: Pending(f).records(), "read {}/coverage_log.txt"),
        (lambda f: Pending(f).oldest(max_lines=1, max_bytes=1), "read {}/audit_log.txt"),
        (lambda f: Pending(f).count(), "read {}/audit_log.txt"),
        (lambda f: History(f).recover(), "update {}/audit_log.history.txt"),
        (lambda f: list(History(f).lines({})), "read {}/audit_log.history.txt"),
        (lambda f: History(f).pruned(), "read {}/state"),
        (read_statements, "read {}/statements.txt"),
        (lambda f: add_statements(f, []), "write {}/statements.txt"),
        (stored_site_name, "read {}/state"),
        (keep_site_name, "write to {}/state"),
    ],
)
def test_a_disk_that_fails_is_reported_with_the_file(tmp_path, work, doing):
    with pytest.raises(StorageError) as caught:
        work(Folder(tmp_path, BrokenDisk()))
    assert str(caught.value) == f"cannot {doing.format(tmp_path)}: broken"


def test_a_damaged_line_keeps_its_bytes_and_blank_ones_are_skipped(folder):
    folder.pending.write_bytes(b"\xef\xbb\xbf\n caf\xe9 \n\nlast")
    assert list(folder.lines(folder.pending)) == ["caf\xe9", "last"]


@pytest.mark.parametrize(("length", "pieces"), [(65536, [65536]), (140000, [131072, 8928])])
def test_text_without_line_endings_is_read_in_bounded_pieces(folder, length, pieces):
    folder.pending.write_bytes(b"x" * length + b"\n")
    assert list(map(len, folder.lines(folder.pending))) == pieces


def test_a_line_of_the_longest_length_is_not_cut(folder):
    folder.pending.write_bytes(b"x" * 65536 + b"y\n")
    assert list(map(len, folder.lines(folder.pending))) == [65537]


@pytest.mark.parametrize(
    ("content", "tail"),
    [(b"", b""), (b"a\n", b""), (b"a", b"a"), (b"a\nb\ncd", b"cd"), (b"x" * 70000, b"x" * 65536)],
    ids=len,
)
def test_the_unfinished_tail_is_what_follows_the_last_line_ending(folder, content, tail):
    folder.pending.write_bytes(content)
    assert folder.unfinished_tail(folder.pending) == tail


def test_a_file_in_utf8_is_appended_to_as_it_is(folder):
    folder.pending.write_bytes(b"\xef\xbb\xbf one\r\n\r\ntwo")
    folder.make_appendable(folder.pending)
    assert folder.pending.read_bytes() == b"\xef\xbb\xbf one\r\n\r\ntwo\n"


def test_an_empty_file_in_utf16_loses_its_mark_before_ascii_is_added(folder):
    folder.pending.write_text("", "utf-16")
    folder.make_appendable(folder.pending)
    assert folder.pending.read_bytes() == b""


def test_a_long_file_is_rewritten_in_bounded_pieces(folder, monkeypatch):
    pieces = []
    monkeypatch.setattr(folder.disk, "replace", lambda path, data: pieces.extend(data))
    folder.rewrite(folder.history, "x" * 4001)
    assert pieces == [b"x\n" * 4000, b"x\n"]


def test_state_is_one_line_of_json_with_a_version(folder):
    folder.write_state("name", {"a": [1, 2]})
    assert (folder.state / "name.json").read_text() == '{"version":1,"a":[1,2]}\n'
    assert folder.read_state("name", dict) == {"a": [1, 2]}


def test_state_that_is_absent_is_no_cause_for_a_warning(folder, caplog):
    assert (folder.read_state("name", dict), caplog.text) == (None, "")


def test_what_is_malformed_is_passed_over():
    texts = ["junk", record().text, line(1).text]
    assert list(well_formed(texts)) == [line(1)]
    assert list(lines_and_records(texts)) == [record(), line(1)]


def test_a_folder_keeps_the_first_name_that_it_is_given(folder):
    assert stored_site_name(folder) is None
    assert keep_site_name(folder, "first") == keep_site_name(folder, "second") == "first"
    assert json.loads((folder.state / "site.json").read_text())["name"] == "first"


def test_a_name_that_no_record_could_hold_is_replaced_by_a_random_one(folder):
    folder.write_state("site", {"name": "a|b"})
    assert re.fullmatch("site-[0-9a-f]{10}", keep_site_name(folder))


def test_statements_are_kept_once_each_in_order_and_whole(folder):
    long = "x" * 140000
    add_statements(folder, ["b", long])
    add_statements(folder, ["a", "b"])
    assert read_statements(folder) == ["b", long, "a"]
