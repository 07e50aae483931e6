"""Which lines count, what is said of the others, and the same in several processes."""

import multiprocessing
import os
import random
from collections import Counter

import pytest

from meterd.formats.keys import Crypto
from meterd.formats.line import Reason
from meterd.usage.read import blocks as block_reading
from meterd.usage.read import verify
from meterd.usage.read.blocks import Block, extents_of, read_blocks
from meterd.usage.read.summary import ReadSummary
from meterd.usage.read.verify import (
    DIGEST_BYTES,
    DigestSet,
    Keyring,
    count_lines,
    genuine_items,
)
from tests.support.archives import log, read
from tests.support.lines import CONTRACT, key, line, record, texts

LINES = texts(range(1, 6))


def test_every_other_line_has_its_number_and_reason():
    rows = [
        "March",
        LINES[0],
        "",
        line(2, "9.00").text.replace("|9.00|", "|1.00|"),
        line(3, signer=key("other")).text,
        line(4, contract=CONTRACT + "7").text,
        LINES[1][:-10],
        line(5, signer=key("old")).text,
        f" {LINES[0]}",
        LINES[1],
    ]
    keyring = Keyring((key().public,), CONTRACT, revoked=(key("old").public,))
    found, summary = read(log(rows), keyring=keyring)
    assert found == LINES[:2]
    assert (summary.total.valid, summary.total.duplicate, summary.total.invalid) == (2, 1, 6)
    assert list(map(str, summary.discards)) == [
        "sent:1: not an audit line",
        "sent:4-5: bad signature",
        "sent:6: unknown contract",
        "sent:7: cut short",
        "sent:8: signed by a revoked key",
    ]


def test_no_changed_character_goes_unnoticed():
    text = LINES[0]
    # The last digit of the signature has spare bits, and is left alone.
    changed = [text[:at] + chr(ord(text[at]) ^ 1) + text[at + 1 :] for at in range(len(text) - 2)]
    found, summary = read(log(changed))
    assert (found, summary.total.invalid) == ([], len(changed))


def test_a_forged_line_is_invalid_even_after_the_valid_one():
    forged = LINES[0].replace("|1.00|", "|0.00|")
    total = read(log([LINES[0], forged, forged]))[1].total
    assert (total.valid, total.duplicate, total.invalid) == (1, 0, 2)


def test_servers_with_different_keys_share_a_file_and_signing_again_adds_nothing():
    modern = key(crypto=Crypto.MODERN)
    theirs = texts([1, 2], signer=modern, instance="b")
    rows = [theirs[0], *LINES, theirs[1], line(1, signer=modern).text]
    found, summary = read(log(rows), keyring=Keyring((key().public, modern.public)))
    assert {text.rpartition("|")[0] for text in found} == {r.rpartition("|")[0] for r in rows}
    assert (summary.total.valid, summary.total.duplicate, summary.total.invalid) == (7, 1, 0)


def test_a_modern_line_cut_anywhere_in_its_signature_is_cut_short():
    modern = key(crypto=Crypto.MODERN)
    text = line(1, signer=modern).text
    _, summary = read(log(text[:-n] for n in range(1, 512)), keyring=Keyring((modern.public,)))
    assert summary.total.discarded == {Reason.CUT_SHORT: 511}


def test_the_list_of_discards_is_bounded_but_the_counts_and_the_listener_miss_none():
    heard = []
    summary = ReadSummary(keep=2, listener=heard.append)
    rows = "\n".join(["junk", "junk", LINES[0]] * 5)
    count_lines([Block("f", 1, rows)], Keyring((key().public,)), summary)
    assert [run.numbers for run in summary.discards] == ["1-2", "4-5"]
    assert [run.numbers for run in heard] == ["1-2", "4-5", "7-8", "10-11", "13-14"]
    assert (summary.total.invalid, summary.unlisted) == (10, 6)


def test_a_digest_set_agrees_with_a_set_as_it_grows():
    chance, seen, known = random.Random(1), DigestSet(buckets=1), set()
    pool = [chance.randbytes(DIGEST_BYTES) for _ in range(3000)]
    for _ in range(60):
        batch, new = chance.choices(pool, k=100), []
        for index, digest in enumerate(batch):
            if digest not in known:
                known.add(digest)
                new.append(index)
        assert seen.add(batch) == new


@pytest.fixture
def blocks(monkeypatch):
    """Enough to be worth processes, on any machine."""
    monkeypatch.setattr(verify, "_MIN_PARALLEL_CHARS", 1000)
    monkeypatch.setattr(verify, "cores", lambda: 2)
    return [Block("f", 2 * n + 1, f"{LINES[n % 5]}\njunk") for n in range(40)]


def test_processes_give_the_same_summary_in_the_same_order(blocks):
    summary, before = ReadSummary(), set(multiprocessing.active_children())
    lines = genuine_items(blocks, Keyring((key().public,)), summary, verify.on_every_core)
    first = next(lines)
    assert set(multiprocessing.active_children()) > before
    assert [one.text for one in (first, *lines)] == LINES
    assert summary.total.duplicate == 35
    assert [run.first for run in summary.discards] == list(range(2, 81, 2))
    assert set(multiprocessing.active_children()) <= before


def test_a_killed_worker_loses_no_block(blocks):
    summary, before = ReadSummary(), set(multiprocessing.active_children())

    def killing_one_halfway():
        yield from blocks[:20]
        (set(multiprocessing.active_children()) - before).pop().kill()
        yield from blocks[20:]

    count_lines(killing_one_halfway(), Keyring((key().public,)), summary, verify.on_every_core)
    assert (summary.total.valid, summary.total.duplicate, summary.total.invalid) == (5, 35, 40)


def test_without_processes_the_work_is_done_here(blocks, monkeypatch):
    def no_semaphores(most, may_fork):
        raise NotImplementedError

    monkeypatch.setattr(verify, "worker_pool", no_semaphores)
    assert Counter(verify.on_every_core(lambda block: os.getpid(), blocks)) == {os.getpid(): 40}


def test_records_are_checked_like_lines_and_counted_apart():
    genuine = record().text
    forged = genuine.replace('"slot":600', '"slot":300')
    in_a_spreadsheet = '"' + record(2).text.replace('"', '""') + '"'
    rows = [
        genuine,
        LINES[0],
        genuine,
        forged,
        genuine[:-9],
        in_a_spreadsheet + ",",
        record(3).text + LINES[1],
    ]
    summary, blocks = ReadSummary(), [Block("f", 1, "\n".join(rows))]
    found = genuine_items(blocks, Keyring((key().public,)), summary)
    assert sorted((item.type, item.counter) for item in found) == [
        *[("C", 1), ("C", 2), ("C", 3), ("S", 1), ("S", 2)]
    ]
    assert (summary.total.valid, summary.total.duplicate, summary.total.records) == (2, 0, 3)
    assert list(map(str, summary.discards)) == ["f:4: bad signature", "f:5: cut short"]


@pytest.mark.parametrize(
    "odd",
    [
        LINES[2].replace("|1.00|", "|0.00|"),
        LINES[2] + "====",
        line(3, contract="OTHER").text,
        line(3, signer=key("other")).text,
        line(3, "1" * 12).text.replace("|S|", "|X|"),
    ],
)
def test_one_bad_line_among_clean_ones_is_found(odd):
    keyring = Keyring((key().public,), CONTRACT)
    found, summary = read(log([*LINES[:2], odd, *LINES[3:]]), keyring=keyring)
    assert (found, [run.first for run in summary.discards]) == (LINES[:2] + LINES[3:], [3])


def by_extents(path, mapper=map):
    with path.open("rb") as file:
        extents = extents_of(path, file)
        assert file.tell() == 0
    summary = ReadSummary()
    found = genuine_items(extents, Keyring((key().public,)), summary, mapper)
    return extents, found, summary


@pytest.fixture
def small_extents(monkeypatch):
    monkeypatch.setattr(block_reading, "_EXTENT_BYTES", 700)


@pytest.mark.parametrize("seed", range(12))
def test_reading_by_extents_gives_the_same_lines_and_numbers(tmp_path, small_extents, seed):
    chance, path, ending = random.Random(seed), tmp_path / "log", ["\n", "\r\n"][seed % 2]
    odd = ["", "", "März", f" {LINES[0]}", f"{LINES[1]}\r{LINES[2]}", LINES[3][:99], record().text]
    rows = [*texts(range(1, 31)), *chance.choices(odd, k=12)]
    chance.shuffle(rows)
    data = ending.join(rows).encode(chance.choice(["utf-8-sig", "cp1252"]))
    path.write_bytes(data + ending.join(["", *LINES]).encode("utf-16-le")[: seed % 3 * 9999])
    extents, found, summary = by_extents(path)
    usual = ReadSummary()
    expected = genuine_items(read_blocks(path, str(path), usual), Keyring((key().public,)), usual)
    assert len(extents) > 5
    assert sorted(item.text for item in found) == sorted(item.text for item in expected)
    assert (summary.discards, summary.files) == (usual.discards, usual.files)


@pytest.mark.parametrize(
    "data",
    [
        log(LINES * 9).decode().encode("utf-16"),
        "\r".join(LINES * 9).encode(),
        b"%PDF-" + log(LINES * 9),
    ],
)
def test_a_file_that_cannot_be_cut_at_line_feeds_has_no_extents(tmp_path, small_extents, data):
    (tmp_path / "log").write_bytes(data)
    assert by_extents(tmp_path / "log")[0] == []


def test_a_file_that_is_replaced_while_it_is_read_is_reported(tmp_path, small_extents):
    for name in ("log", "new"):
        (tmp_path / name).write_bytes(log(LINES * 9))
    _, found, summary = by_extents(tmp_path / "log")
    (tmp_path / "new").replace(tmp_path / "log")
    assert list(found) == []
    assert [cause for _, cause in summary.unreadable] == [
        "cannot read it: it changed while it was being read; try again"
    ]
