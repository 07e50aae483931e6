"""Text, however it was saved, cut or joined."""

import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from meterd.usage.read.blocks import read_blocks
from meterd.usage.read.decoding import whole_rows
from meterd.usage.read.summary import ReadSummary
from meterd.usage.read.unpacking import CHUNK_BYTES
from tests.support.archives import log, read
from tests.support.lines import texts

LINES = texts(range(1, 6))
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def named(summary):
    return list(map(str, summary.discards))


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_every_encoding_and_ending_gives_the_same_lines_and_numbers(encoding, ending):
    found, summary = read(log(["Relevé de mars", "", *LINES, "Total: 5 €"], ending, encoding))
    assert found == LINES
    assert named(summary) == ["sent:1: not an audit line", "sent:8: not an audit line"]


@pytest.mark.parametrize(
    "form", ["  {}\t", "\xa0{}\u200b", "\ufeff{}", '"{}"', '"{}",,', "{};;", "{}\x1a", "\0\0{}\0"]
)
def test_padding_and_a_spreadsheets_quotes_are_no_part_of_a_line(form):
    found, summary = read(log([" \t", *map(form.format, LINES)]))
    assert (found, named(summary)) == (LINES, [])


@pytest.mark.parametrize("first", ENCODINGS)
@pytest.mark.parametrize("second", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_files_joined_from_two_encodings_lose_nothing(first, second):
    found, summary = read(log(LINES[:2], "\r\n", first) + log(LINES[2:], "\r\n", second))
    assert (found, named(summary)) == (LINES, [])


def test_files_joined_without_a_last_line_ending_lose_nothing():
    other = texts([1], contract="OTHER")
    found, summary = read("".join(LINES + other).encode())
    assert (found, named(summary)) == (LINES + other, [])


@pytest.mark.parametrize("cut", [40, 60, 85, 200])
def test_a_line_written_after_a_torn_one_is_kept(cut):
    found, summary = read(log([LINES[0], LINES[1][:cut] + LINES[2]]))
    assert (found, named(summary)) == ([LINES[0], LINES[2]], ["sent:2: cut short"])


def test_a_partial_file_keeps_its_whole_lines():
    found, summary = read(log(LINES)[100:-30])
    assert found == LINES[1:4]
    assert named(summary) == ["sent:1: not an audit line", "sent:5: cut short"]


def test_a_line_with_a_field_too_many_is_one_bad_line():
    found, summary = read(log([LINES[0] + "|note"]))
    assert (found, summary.total.invalid) == ([], 1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_numbers_run_on_through_a_large_file(encoding):
    rows = [*LINES * 500, "note", *LINES]
    found, summary = read(log(rows, "\r\n", encoding))
    assert (found, summary.total.duplicate) == (LINES, 2500)
    assert named(summary) == ["sent:2501: not an audit line"]


def test_an_endless_row_is_one_bad_line_and_is_never_held_whole():
    data = log([LINES[0], "x" * 12 * CHUNK_BYTES, LINES[1], " " * 3 * CHUNK_BYTES + LINES[2]])
    found, summary = read(data)
    assert (found, named(summary)) == (LINES[:3], ["sent:2: not an audit line"])
    blocks = read_blocks(io.BytesIO(data), "sent", ReadSummary())
    assert max(len(block.rows) for block in blocks) < 2 * CHUNK_BYTES


def test_a_file_is_read_only_as_far_as_it_is_used():
    file = io.BytesIO(log(LINES * 2000))
    blocks = read_blocks(file, "sent", ReadSummary())
    next(blocks)
    assert file.tell() <= 2 * CHUNK_BYTES < len(file.getvalue())


@given(
    st.text("aé€ \r\n", max_size=30),
    st.sampled_from(["utf-8", "utf-16", "utf-32"]),
    st.integers(4, 9),
)
def test_rows_do_not_depend_on_where_chunks_end(text, encoding, size):
    data = text.encode(encoding)
    chunks = [data[at : at + size] for at in range(0, len(data), size)]
    rows = [row.lstrip("\ufeff") for piece in whole_rows(chunks) for row in piece.split("\n")]
    assert "\n".join(rows) == "\n".join(text.splitlines())


def test_empty_and_absent_files_are_in_the_summary(tmp_path):
    assert list(read(b"", "empty.txt")[1].files) == ["empty.txt"]
    summary = ReadSummary()
    assert list(read_blocks(tmp_path / "gone", "gone", summary)) == []
    assert summary.unreadable == [("gone", "cannot read it: No such file or directory")]
