"""Archives: sound, damaged, encrypted and past the limits."""

import gzip
import lzma
import random
import struct
import subprocess
import tempfile
import tracemalloc
import zipfile

import pytest

from meterd.usage.read.unpacking import Limits
from tests.support.archives import log, read, tarred, zipped
from tests.support.lines import texts
from tests.support.programs import which

LINES = texts(range(1, 9))
LOG = log(LINES)
MIB = 1 << 20


def causes(summary):
    return list(map(str, summary.unreadable))


def nested(depth):
    data = LOG
    for level in range(depth):
        data = gzip.compress(data) if level % 2 else zipped({"inner": data})
    return data


def with_index_field(archive, offset, layout, value):
    """Changes a field in the index entry of the first member."""
    data = bytearray(archive)
    struct.pack_into(layout, data, data.index(b"PK\x01\x02") + offset, value)
    return bytes(data)


def test_archives_are_opened_at_any_depth_and_lines_named_by_their_path():
    inner = zipped({"b/log.txt": log([*LINES[2:5], "note"], "\r\n", "utf-16")})
    packed = gzip.compress(tarred({"c.log": log(LINES[4:])}))
    outer = {"a/": b"", "a/1.gz": gzip.compress(log(LINES[:3])), "in.zip": inner, "t.tgz": packed}
    found, summary = read(zipped(outer), "march.zip")
    assert (found, summary.total.duplicate, causes(summary)) == (LINES, 2, [])
    assert list(map(str, summary.discards)) == ["march.zip/in.zip/b/log.txt:4: not an audit line"]
    assert {name: counts.valid for name, counts in summary.files.items()} == {
        "march.zip/a/1.gz": 3,
        "march.zip/in.zip/b/log.txt": 2,
        "march.zip/t.tgz/c.log": 3,
    }


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (zipped({"log": LOG}), "audit_log.txt"),
        (LOG, "not really.zip"),
        (log(LINES, encoding="utf-16"), "not really.zip"),
        (zipped({"log": LOG}, zipfile.ZIP_STORED), "stored"),
        (b"MZ\0\0 a program" + zipped({"log": LOG}), "self-extracting.zip"),
        (gzip.compress(log(LINES[:4])) + gzip.compress(log(LINES[4:])) + bytes(99), "joined.gz"),
        (zipped({"log": LOG, "__MACOSX/._log": b"\0\5\x16\7\0\2Mac OS X"}), "finder.zip"),
        (tarred({"long/" * 40 + "log": LOG}), "long names.tar"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_content_decides_what_a_file_is(data, name):
    found, summary = read(data, name)
    assert (found, summary.total.invalid, causes(summary)) == (LINES, 0, [])


def test_what_gnu_tar_packs_is_read(tmp_path):
    (tmp_path / "audit_log.txt").write_bytes(LOG)
    (tmp_path / "link").symlink_to("audit_log.txt")
    packed = subprocess.check_output([which("tar"), "czf", "-", "."], cwd=tmp_path)
    found, summary = read(packed)
    assert (found, list(summary.files)) == (LINES, ["sent/./audit_log.txt"])


def test_members_of_one_name_are_all_read():
    data = zipped({"log1": log(LINES[:4]), "log2": log(LINES[4:])}).replace(b"log2", b"log1")
    assert read(data)[0] == LINES


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_a_name_from_an_archive_is_never_used_as_a_path(tmp_path, monkeypatch, pack):
    inside = tmp_path / "a" / "b"
    inside.mkdir(parents=True)
    monkeypatch.chdir(inside)
    monkeypatch.setattr(tempfile, "tempdir", str(inside))
    too_large_for_memory = zipped({"log": LOG + b" " * 2 * MIB}, zipfile.ZIP_STORED)
    names = ["plain", "../up", str(tmp_path / "absolute"), "..\\windows", "\x1b[2J\nforged"]
    found, summary = read(pack(dict.fromkeys(names, too_large_for_memory)))
    assert (found, summary.total.duplicate) == (LINES, 4 * len(LINES))
    assert sorted(tmp_path.rglob("*")) == [tmp_path / "a", inside]
    assert r"sent/\x1b[2J\nforged/log" in summary.files


def test_a_long_name_is_cut():
    (name,) = read(zipped({"\U000e0001" * 5000: LOG}))[1].files
    assert len(name) < 250


def test_an_encrypted_zip_is_named_and_its_open_members_are_read(tmp_path):
    (tmp_path / "locked.txt").write_bytes(log(LINES[4:]))
    (tmp_path / "sent.zip").write_bytes(zipped({"open.txt": log(LINES[:4])}))
    command = [which("zip"), "-q", "-P", "secret", "sent.zip", "locked.txt"]
    subprocess.run(command, cwd=tmp_path, check=True)
    found, summary = read((tmp_path / "sent.zip").read_bytes())
    assert (found, summary.total.invalid) == (LINES[:4], 0)
    assert causes(summary) == ["sent/locked.txt: is in an encrypted zip; zip it without a password"]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (lzma.compress(LOG), "sent: is an xz file"),
        (b"7z\xbc\xaf\x27\x1c\0\4", "sent: is a 7z archive"),
        (zipped({"a.pdf": b"%PDF-1.7\n"}), "sent/a.pdf: is a PDF document"),
        (zipped({"log": LOG}, zipfile.ZIP_BZIP2), "sent/log: is zipped by an unusual method"),
        (zipped({"log": LOG})[:-30], "sent: damaged or incomplete zip"),
        (zipped({"in.zip": zipped({"log": LOG})[:500]}), "sent/in.zip: damaged or incomplete zip"),
        (with_index_field(zipped({"log": LOG}), 16, "<I", 0), "sent/log: damaged or incomplete"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named_as_such(data, cause):
    _, summary = read(data)
    assert [text[: len(cause)] for text in causes(summary)] == [cause]
    assert summary.total.invalid == 0


def test_a_damaged_member_does_not_block_the_next():
    data = bytearray(zipped({"first": log(LINES[:4]), "second": log(LINES[4:])}))
    data[40:60] = b"\xff" * 20
    found, summary = read(bytes(data))
    assert (found, [file for file, _ in summary.unreadable]) == (LINES[4:], ["sent/first"])


@pytest.mark.parametrize(
    ("data", "whole", "kind"),
    [
        (gzip.compress(LOG, 0)[:-100], 7, "gzip"),
        (gzip.compress(LOG)[:-8] + bytes(8), 8, "gzip"),
        (tarred({"log": LOG})[: 512 + len(LOG) - 100], 7, "tar"),
    ],
    ids=["cut gzip", "wrong checksum", "cut tar"],
)
def test_the_lines_before_damage_are_kept(data, whole, kind):
    found, summary = read(data)
    assert found == LINES[:whole]
    assert causes(summary) == [
        f"sent: damaged or incomplete {kind} file; pack it and send it again"
    ]


@pytest.mark.parametrize(
    "sound",
    [zipped({"log": LOG}), nested(3), gzip.compress(LOG), tarred({"log": LOG})[:3500]],
    ids=["zip", "nested", "gzip", "tar"],
)
def test_random_damage_never_crashes_and_never_loses_lines_silently(sound):
    chance = random.Random(6)
    for _ in range(150):
        data = bytearray(sound)
        at = chance.choice([chance.randrange(len(data)), chance.randrange(-80, 80)])
        data[at] ^= chance.randrange(1, 256)
        found, summary = read(bytes(data))
        assert set(found) <= set(LINES)
        assert found == LINES or summary.unreadable or summary.total.invalid, at


def test_members_that_overlap_are_not_inflated():
    data = zipped({"log": LOG})
    start, end = data.index(b"PK\x01\x02"), data.index(b"PK\x05\x06")
    index = data[start:end] * 50
    ending = struct.pack("<4s4H2IH", b"PK\x05\x06", 0, 0, 50, 50, len(index), start, 0)
    found, summary = read(data[:start] + index + ending)
    assert found == []
    assert "sent: damaged or incomplete zip" in causes(summary)[0]


@pytest.mark.parametrize(
    ("data", "field", "needed", "excess"),
    [
        (nested(8), "depth", 8, "nested more than 7 deep"),
        (
            zipped({"a": LOG, "b": zipped({"c": b"", "d": b""})}),
            "members",
            4,
            "more than 3 members",
        ),
        (tarred({"a": LOG, "b": b""}), "members", 2, "more than 1 members"),
        (zipped({"a": LOG, "b": LOG}), "unpacked_lines", 16, "more than 15 lines"),
        (zipped({"a": LOG, "b": LOG}), "unpacked_bytes", 2 * len(LOG), "MiB"),
        (gzip.compress(LOG), "unpacked_bytes", len(LOG), "MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_at_a_limit_is_read_and_one_past_it_gives_nothing(data, field, needed, excess):
    found, summary = read(data, limits=Limits(**{field: needed}))
    assert (found, causes(summary)) == (LINES, [])
    found, summary = read(data, limits=Limits(**{field: needed - 1}))
    (cause,) = causes(summary)
    assert found == []
    assert cause.startswith("sent: refused, as it ")
    assert excess in cause


def test_the_stated_limits_hold_by_default():
    for data, excess in [
        (nested(9), "nested more than 8 deep"),
        (zipped(dict.fromkeys(map(str, range(10_001)), b""), 0), "more than 10,000 members"),
        (gzip.compress(b"") * 10_001, "more than 10,000 members"),
        (zipped({f"{n:060000}": b"" for n in range(80)}), "index too large"),
        (with_index_field(zipped({"a": LOG}), 24, "<I", 2**30 + 1), "more than 1,024 MiB"),
        (gzip.compress(b"\n" * 5_000_001), "more than 5,000,000 lines"),
    ]:
        assert excess in causes(read(data)[1])[0]


def test_a_bomb_is_refused_in_bounded_memory():
    bomb = zipped({"bomb.gz": gzip.compress(b"x" * MIB) * 2000})
    tracemalloc.start()
    try:
        _, summary = read(bomb, limits=Limits(unpacked_bytes=64 * MIB))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "unpacks to more than 64 MiB" in causes(summary)[0]
    assert peak < 16 * MIB
