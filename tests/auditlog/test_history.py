"""Moves, prunes and the index, for lines and for records."""

import contextlib
import hashlib
import json

import pytest

from meterd.auditlog.folder import Folder
from meterd.auditlog.history import History
from meterd.auditlog.index import history_holdings, month_offset
from meterd.auditlog.listing import Listing
from meterd.formats.line import Stream
from meterd.formats.messages import join_lines
from meterd.formats.rangeset import RangeSet
from tests.support.clock import MARCH_5 as T
from tests.support.disk import Died, ForgetfulDisk
from tests.support.lines import CONTRACT, INSTANCE, line, record, texts

ONE, TWO, THREE = texts([1, 2, 3])
FIRST, SECOND, THIRD = (record(n, n, n).text for n in (1, 2, 3))


def held(**counters):
    return {
        Stream(CONTRACT, INSTANCE, kind): RangeSet.parse(text) for kind, text in counters.items()
    }


def read(folder, *paths):
    return [folder.disk.read(path).decode().splitlines() for path in paths]


@pytest.mark.parametrize(
    "earlier", [[[], [], []], [[ONE], [FIRST], ["old"]]], ids=["first", "later"]
)
@pytest.mark.parametrize("fault", ["cut", "tear", "kill"])
def test_a_move_that_is_cut_short_is_finished_or_never_began(tmp_path, fault, earlier):
    receipt = "new" * 50
    before = [[TWO, THREE], [SECOND, THIRD], *earlier]
    after = [[THREE], [THIRD], [*earlier[0], TWO], [*earlier[1], SECOND], [*earlier[2], receipt]]
    for change in range(30):
        f = Folder(tmp_path, ForgetfulDisk(change))
        paths = f.pending, f.pending_records, f.history, f.record_history, f.receipts
        for path, lines in zip(paths, before, strict=True):
            f.disk.append(path, join_lines(lines))
        History(f).holdings()
        f.disk.faults = {f.disk.changes + change: fault}
        with contextlib.suppress(Died):
            History(f).move([TWO], receipt, [SECOND])
        f.disk.restart()
        f.disk.heal()
        History(f).recover()
        assert read(f, *paths) in ([after] if change > 6 else [before, after])
        assert f.disk.size(f.state / "move.json") is None


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        ("old\n", "old\nab\nab\ncd\n"),
        ("old\na", "old\nab\nab\ncd\n"),
        ("old\nab\na\0\0\0\0\0", "old\nab\nab\ncd\n"),
        ("old\nab\nab\ncd\n", "old\nab\nab\ncd\n"),
        ("old\nab\nab\ncd\n\0", "old\nab\nab\ncd\n\0\n"),
        ("old\naX", "old\naX\nab\nab\ncd\n"),
        ("old\ncd", "old\ncd\nab\nab\n"),
        ("ab", "ab\ncd\n"),
        ("", "ab\nab\ncd\n"),
    ],
)
def test_a_journal_of_version_0_1_adds_what_the_file_lacks_and_keeps_other_text(
    folder, found, expected
):
    folder.receipts.write_text(found)
    journal = {"history_size": 0, "receipts_size": 4, "add": [], "drop": []}
    folder.write_state("move", journal | {"receipts": ["ab", "ab", "cd"]})
    History(folder).recover()
    assert folder.receipts.read_text() == expected


def test_a_receipt_is_kept_even_if_it_is_there_already(folder):
    folder.receipts.write_text("same")
    History(folder).keep_receipt("same")
    assert folder.receipts.read_text() == "same\nsame\n"
    assert not folder.history.exists()


def test_fetched_lines_and_records_go_to_their_own_files_once_and_stay_pending(folder):
    folder.pending.write_bytes(join_lines([ONE]))
    folder.pending_records.write_bytes(join_lines([FIRST]))
    other = line(1, "9.00").text
    History(folder).restore([ONE, FIRST, "junk"])
    History(folder).restore([ONE, FIRST, "junk", other, SECOND, SECOND])
    assert read(folder, folder.history, folder.record_history) == [
        [ONE, "junk", other],
        [FIRST, SECOND],
    ]
    assert read(folder, folder.pending, folder.pending_records, folder.receipts) == [
        [ONE],
        [FIRST],
        [],
    ]


def test_new_lines_are_moved_without_reading_the_history(folder, monkeypatch):
    History(folder).restore([ONE])
    History(folder).holdings()
    monkeypatch.setattr(folder, "lines", lambda *_: pytest.fail("a file was searched"))
    History(folder).restore([TWO])
    assert read(folder, folder.history) == [[ONE, TWO]]


def test_wanted_records_are_given_before_the_wanted_lines(folder):
    History(folder).restore([ONE, TWO, FIRST, SECOND])
    assert list(History(folder).lines(held(S="2", C="1"))) == [FIRST, TWO]
    assert list(History(folder).lines(held(C="2"))) == [SECOND]
    folder.record_history.unlink()
    folder.record_history.mkdir()  # Unreadable, but not needed.
    assert list(History(folder).lines(held(S="1"))) == [ONE]


@pytest.mark.parametrize(
    ("before", "confirmed", "gone"),
    [
        (1200, held(S="1-3", C="1-3"), held(S="1-2", C="1-2")),
        (1199, held(S="1-3", C="1-3"), held(S="1-2", C="1")),
        (9999, held(S="2"), held(S="2")),
        (0, held(S="1-3", C="1-3"), {}),
    ],
)
def test_a_prune_deletes_only_what_is_old_and_confirmed_and_remembers_it(
    folder, before, confirmed, gone
):
    history, everything = History(folder), [FIRST, SECOND, THIRD, ONE, TWO, THREE, "a note"]
    history.restore(everything)
    deleted = list(history.lines(gone))
    assert history.prune(before=T + before, confirmed=confirmed) == len({ONE, TWO} & {*deleted})
    records, lines = read(folder, folder.record_history, folder.history)
    assert records + lines == [text for text in everything if text not in deleted]
    assert history.pruned() == gone
    assert (folder.state / "pruned.json").exists() == bool(gone)


def test_the_index_reads_only_what_was_added_and_is_written_only_then(folder, monkeypatch):
    assert History(folder).holdings() == {}
    assert not list(folder.state.glob("*.json"))
    folder.history.write_text("a long note" * 500 + "\n")
    History(folder).restore([ONE, FIRST])
    assert History(folder).holdings() == held(S="1", C="1")
    assert {path.stem for path in folder.state.glob("*.json")} == {"index", "coverage_index"}
    History(folder).restore([THREE])
    offsets, lines = [], folder.lines
    monkeypatch.setattr(folder, "lines", lambda path, at: offsets.append(at) or lines(path, at))
    assert History(folder).holdings() == History(folder).holdings() == held(S="1,3", C="1")
    assert offsets == [5501 + len(ONE) + 1]
    assert folder.read_state("index", dict)["months"] == {"2026-03": 5501}


@pytest.mark.parametrize("count", [1, 30])
def test_the_index_of_version_0_1_is_believed(folder, count):
    folder.history.write_bytes(content := join_lines([ONE] * count))
    stream = {"contract": CONTRACT, "instance": INSTANCE, "type": "S", "counters": "7"}
    sample = hashlib.sha256(content[-4096:]).hexdigest()
    fields = {"size": len(content), "sample": sample, "months": {"2026-03": 5}}
    folder.write_state("index", fields | {"streams": [stream]})
    assert (history_holdings(folder), month_offset(folder, "2026-03")) == (held(S="7"), 5)


def test_a_stream_whose_lines_vanished_stays_listed_so_that_it_is_asked_for(folder):
    History(folder).restore([ONE])
    History(folder).holdings()
    folder.history.unlink()
    assert history_holdings(folder) == held(S="")
    assert history_holdings(folder).digest() is None
    folder.history.write_bytes(join_lines([ONE]))
    assert history_holdings(folder) == held(S="1")


def test_a_month_of_records_is_found_in_their_own_file(folder):
    for text in (FIRST, record(2, start=T + 30 * 86400).text):
        History(folder).restore([text])
        History(folder).holdings()
    assert month_offset(folder, "2026-04", folder.coverage) == len(FIRST) + 1


def test_a_listing_is_stored_as_text_with_a_checksum():
    names = f"{CONTRACT}|{INSTANCE}|S\n{CONTRACT}|{INSTANCE}|C"
    checksum = hashlib.sha256(f"{names}\n\n1-3,5\n".encode()).hexdigest()[:16]
    stored = {"held": [names, "1-3,5\n"], "checksum": checksum}
    assert Listing().plus(held(S="1-3,5", C="")).dump() == stored
    assert Listing.build(stored) == held(S="1-3,5", C="")
    assert Listing.build(json.loads(json.dumps(Listing().dump()))) == {}
    with pytest.raises(ValueError, match="checksum"):
        Listing.build(stored | {"held": [names, "1-4,5\n"]})


def test_listings_add_up_stream_by_stream():
    one, other = (Listing().plus(h) for h in (held(S="1", C="", M="4"), held(S="2", C="3", M="")))
    assert one.plus(other) == held(S="1-2", C="3", M="4")
    rows = (f"{CONTRACT}|{INSTANCE}|{rest}" for rest in ("C|3", "M|4", "S|1-2"))
    assert one.plus(other).digest() == hashlib.sha256("\n".join(rows).encode()).hexdigest()
