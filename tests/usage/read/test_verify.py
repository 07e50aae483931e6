"""Which lines count, what is said of the others, and the same in several processes."""

import multiprocessing
import os
import random
from collections import Counter

import pytest

from meterd.formats.keys import Crypto
from meterd.formats.line import Reason
from meterd.usage.read import verify
from meterd.usage.read.blocks import Block
from meterd.usage.read.summary import ReadSummary
from meterd.usage.read.verify import DIGEST_BYTES, DigestSet, Keyring, count_lines, genuine_lines
from tests.support.archives import log, read
from tests.support.lines import CONTRACT, key, line, texts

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
    lines = genuine_lines(blocks, Keyring((key().public,)), summary, verify.on_every_core)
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
    def no_semaphores(most):
        raise NotImplementedError

    monkeypatch.setattr(verify, "worker_pool", no_semaphores)
    assert Counter(verify.on_every_core(lambda block: os.getpid(), blocks)) == {os.getpid(): 40}
