import gzip
import hashlib
import hmac
import itertools
import json

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from meterd.trail.sealing.chain import find_anchors
from meterd.trail.sealing.state import locked_state
from meterd.trail.verify.run import verify
from tests.support.trail import AWKWARD, Host, acra_lines, kill, note, write_lines

# Five lines each. The second chain's writer was killed, and the fourth is under another key.
A, B, C, D = (slice(start, start + 5) for start in range(0, 20, 5))


@pytest.fixture(scope="module")
def sealed(tmp_path_factory):
    host = Host(tmp_path_factory.mktemp("sealed")).run("a", "Zoë", "c")
    trail = host.open()
    note(trail, "d", "e", "f", "g")
    kill(trail)
    host.run("h", "i", "j").new_key()
    return host.run("k", "l", "m")


@pytest.fixture(scope="module")
def check(sealed, tmp_path_factory):
    path = tmp_path_factory.mktemp("copy") / "copy.log"

    def check(lines, keys=sealed.keys, **options):
        if isinstance(lines, bytes):
            path.write_bytes(lines)
        else:
            write_lines(path, lines)
        return verify([path], keys, **options)

    return check


def first_fault(findings):
    place, text = findings.faults[0]
    return place and place.line, text


def test_an_untouched_trail_verifies_and_its_crash_is_reported(sealed):
    findings = sealed.verified()
    assert (findings.records, findings.chains, findings.interrupted) == (20, 4, 1)
    assert list(map(str, findings.notes)) == [
        f"{sealed.files()[0]}:10: chain 2 was interrupted by a crash after this line"
    ]


def test_each_chain_is_acras_scheme_under_a_key_derived_from_the_last(sealed):
    key = sealed.keys[0]
    for chain in (A, B, C):
        lines = sealed.lines()[chain]
        assert lines == acra_lines(key, [line.partition(b" integrity=")[0] for line in lines])
        key = hmac.digest(hashlib.sha256(key).digest(), b"meterd trail 1: next chain", "sha256")
    assert b"End of current audit log chain" in sealed.lines()[4]
    assert b" chain=end " in sealed.lines()[4]


def edited(lines, at, old, new):
    assert old in lines[at]
    return [*lines[:at], lines[at].replace(old, new), *lines[at + 1 :]]


TAMPERING = {
    "edit": (lambda x: edited(x, 1, b'"a"', b'"b"'), 2, "does not match"),
    "edit of a first line": (lambda x: edited(x, 5, b"<134>", b"<135>"), 6, "does not match"),
    "insertion": (lambda x: [*x[:2], x[1], *x[2:]], 3, "does not match"),
    "insertion between chains": (lambda x: [*x[:5], x[1], *x[5:]], 6, "not the first record"),
    "insertion of plain text": (lambda x: [b"hello", *x], 1, "no whole tag"),
    "deletion": (lambda x: x[:2] + x[3:], 3, "does not match"),
    "deletion of the first line": (lambda x: x[1:], 1, "not the first record"),
    "swap": (lambda x: [x[0], x[2], x[1], *x[3:]], 2, "does not match"),
    "stripped tag": (lambda x: [x[0], x[1][:-75], *x[2:]], 2, "no whole tag"),
    "all tags stripped": (lambda x: [y.partition(b" integ")[0] for y in x], 1, "no whole tag"),
    "empty file": (lambda x: [], 1, "empty"),
    "blank file": (lambda x: [b"", b" "], 1, "empty"),
    "cut tail": (lambda x: x[:-1], 19, "has no end"),
    "cut tail of an earlier chain": (lambda x: x[:3] + x[5:], 3, "chain 1 is cut short"),
    "cut tail of a crashed chain": (lambda x: x[:9] + x[10:], 9, "chain 2 is cut short"),
    "first chain dropped": (lambda x: x[5:], 1, "chain 1 is missing"),
    "middle chain dropped": (lambda x: x[A] + x[C] + x[D], 6, "chain 2 is missing"),
    "a key's last chain dropped": (lambda x: x[A] + x[B] + x[D], 10, "cut short"),
    "a key's last chains dropped": (lambda x: x[A] + x[D], 6, "chains are missing"),
    "the old key's chains dropped": (lambda x: x[D], 1, "earlier key's chains are missing"),
    "the new key's chains dropped": (lambda x: x[:15], None, "sealed nothing"),
    "chain repeated": (lambda x: x[A] + x, 6, "repeated or moved"),
    "chain moved": (lambda x: x[A] + x[C] + x[B] + x[D], 6, "chain 2 is missing"),
}


@pytest.mark.parametrize(("change", "line", "cause"), TAMPERING.values(), ids=TAMPERING)
def test_tampering_is_named_with_its_line(sealed, check, change, line, cause):
    found, text = first_fault(check(change(sealed.lines())))
    assert found == line
    assert cause in text


@settings(max_examples=400)
@given(st.data())
def test_any_single_change_of_bytes_is_caught(sealed, check, data):
    whole = b"\n".join(sealed.lines()) + b"\n"
    at = data.draw(st.integers(0, len(whole) - 1))
    removed = data.draw(st.sampled_from([0, 1, len(whole)]) | st.integers(0, 800))
    changed = whole[:at] + data.draw(st.binary(max_size=1)) + whole[at + removed :]
    # Line endings and the blanks around a line are no part of any record.
    records = [line.strip(b" \t\x1a") for line in changed.splitlines()]
    assume(list(filter(None, records)) != sealed.lines())
    assert check(changed).faults


def test_every_removal_repeat_and_move_of_a_line_is_caught(sealed, check):
    lines = sealed.lines()
    for start, stop in itertools.combinations(range(len(lines) + 1), 2):
        assert check(lines[:start] + lines[stop:]).faults, (start, stop)
    for source, target in itertools.product(range(len(lines)), repeat=2):
        assert check([*lines[:target], lines[source], *lines[target:]]).faults
        moved = list(lines)
        moved.insert(target, moved.pop(source))
        assert bool(check(moved).faults) == (source != target)


def test_verifying_goes_on_after_a_fault(sealed, check):
    findings = check(edited(edited(sealed.lines(), 1, b'"a"', b'"b"'), 17, b'"l"', b'"x"'))
    assert [fault.place.line for fault in findings.faults] == [2, 18]
    assert findings.records == 1 + 5 + 5 + 2


def test_live_allows_an_open_last_chain_and_nothing_else(sealed, check):
    lines = sealed.lines()
    assert not check(lines[:-2], live=True).faults
    assert check(lines[:4] + lines[5:-2], live=True).faults


def test_pruned_allows_the_oldest_chains_to_be_gone_and_nothing_else(sealed, check):
    lines = sealed.lines()
    findings = check(lines[10:], pruned=True)
    assert (findings.faults, findings.notes[0].text) == ([], "chains 1 to 2 are taken as pruned")
    assert not check(lines[D], sealed.keys[1:], pruned=True).faults
    assert check(lines[7:], pruned=True).faults
    assert check(lines[A] + lines[10:], pruned=True).faults


def test_a_chain_may_span_files_if_they_are_in_order(sealed, tmp_path):
    lines = sealed.lines()
    files = [write_lines(tmp_path / f"{n}.log", lines[n : n + 7]) for n in (0, 7, 14)]
    assert not verify(files, sealed.keys).faults
    assert verify([files[0], files[2], files[1]], sealed.keys).faults[0].place == (str(files[2]), 1)
    empty = write_lines(tmp_path / "empty.log", [])
    assert verify([files[0], empty, *files[1:]], sealed.keys).faults[0].place == (str(empty), 1)


def test_a_key_that_was_not_given_is_named_as_such(sealed, check):
    line, text = first_fault(check(sealed.lines(), sealed.keys[:1]))
    assert line == 16
    assert "add that key with --key" in text


SAVED = {
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "no last line ending": lambda text: text.rstrip().encode(),
    "blank lines and padding": lambda text: text.replace("\n", " \n\n").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_a_file_verifies_however_it_was_saved(sealed, check, save):
    findings = check(save(b"\n".join(sealed.lines()).decode() + "\n"))
    assert (findings.faults, findings.records) == ([], 20)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(b"x" * 100)[:-9], "gzip file is damaged"),
        (b"PK\x03\x04", "unpack it"),
        (gzip.compress(bytes(17 << 20), 1), "longer than 16 MiB"),
    ],
    ids=["cut gzip", "zip", "endless line"],
)
def test_an_unreadable_file_is_a_fault_with_its_cause(check, content, cause):
    assert cause in first_fault(check(content))[1]


def test_text_that_holds_the_markers_ends_no_chain(tmp_path):
    host = Host(tmp_path).run(*AWKWARD)
    assert host.verified().chains == 1
    for length in range(1, len(AWKWARD) + 2):
        cut = write_lines(tmp_path / "cut", host.lines()[:length])
        assert "has no end" in verify([cut], host.keys).faults[0].text


def test_the_host_keeps_no_key_of_a_closed_chain(tmp_path):
    host = Host(tmp_path).run("a").run("b")
    kept = host.settings.state.read_text()
    first = hashlib.sha256(host.keys[0]).digest()
    second = hmac.digest(first, b"meterd trail 1: next chain", "sha256")
    for key in (host.keys[0], second):
        for _ in range(6):
            assert key.hex() not in kept
            key = hashlib.sha256(key).digest()
    assert json.loads(kept)["proof"] == ""


def test_a_cut_cannot_be_passed_off_as_a_power_failure(tmp_path):
    host = Host(tmp_path)
    trail = host.open()
    note(trail, "a", "b", "unwelcome")
    trail.anchor()
    kill(trail)
    write_lines(host.file, host.lines()[:-1])
    with locked_state(host.settings.state, 1) as stored:
        state = stored.read()
        state.synced = state.records = 3
        stored.write(state)
    assert first_fault(host.run("c").verify()) == (3, "chain 1 is cut short after this line")


def anchored(host, *marks):
    trail = host.open()
    note(trail, *marks)
    anchors = find_anchors(trail.anchor())
    trail.close()
    return anchors


def test_an_anchor_shows_the_loss_of_whole_chains_at_the_end(tmp_path):
    host = Host(tmp_path)
    anchors = anchored(host, "a") + anchored(host, "b", "c")
    assert [anchor.tag.encode() for anchor in anchors] == [host.lines()[n][-64:] for n in (1, 5)]
    assert host.verified(anchors=anchors).anchors == 2
    write_lines(host.file, host.lines()[:3])
    host.verified()
    line, text = first_fault(host.verify(anchors=anchors))
    assert line == 3
    assert "record 3 of chain 2" in text


def test_an_anchor_shows_a_host_that_was_rolled_back(tmp_path):
    host = Host(tmp_path).run("a")
    backup = {path: path.read_bytes() for path in (host.file, host.settings.state)}
    anchors = anchored(host, "unwelcome")
    for path, content in backup.items():
        path.write_bytes(content)
    host.run("harmless").verified()
    line, text = first_fault(host.verify(anchors=anchors))
    assert line == 5
    assert "another tag" in text


def test_anchors_of_other_servers_and_of_pruned_chains_prove_nothing(tmp_path):
    (tmp_path / "other").mkdir()
    host, foreign = Host(tmp_path), anchored(Host(tmp_path / "other"), "a")
    old, new = anchored(host, "a"), anchored(host, "b")
    write_lines(host.file, host.lines()[3:])
    assert host.verified(pruned=True, anchors=foreign + old + new).anchors == 1
    assert "no anchor belongs" in first_fault(host.verify(pruned=True, anchors=foreign + old))[1]
