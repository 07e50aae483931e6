import re
from pathlib import Path

import pytest

from meterd.trail.verify.run import verify_acra
from tests.support.trail import acra_lines, write_lines

KEY = bytes(range(32))
END = b'time="2026-03-05T00:00:00Z" level=info msg="End of current audit log chain" chain=end'


def chain(*texts, end=END):
    return acra_lines(KEY, [*(b'level=info msg="%b"' % text for text in texts), end])


@pytest.fixture
def check(tmp_path):
    def check(lines, key=KEY, **options):
        return verify_acra([write_lines(tmp_path / "acra.log", lines)], [key], **options)

    return check


def test_chains_under_one_key_verify_whatever_their_lines_length(check):
    findings = check(chain(b"a", b"x" * 300_000, "Zoë".encode()) + chain(b"b"))
    assert (findings.faults, findings.records, findings.chains) == ([], 6, 2)


def test_an_edit_after_a_very_long_line_is_caught(check):
    lines = chain(b"x" * 300_000, b"paid")
    lines[1] = lines[1].replace(b"paid", b"void")
    assert [fault.place.line for fault in check(lines).faults] == [2]


def test_a_wrong_key_stripped_tags_and_a_repeated_chain_are_caught(check):
    assert "key is the wrong one" in check(chain(b"a"), bytes(32)).faults[0].text
    assert check([line.partition(b" integrity")[0] for line in chain(b"a")]).faults
    assert "repeats" in check(chain(b"a") + chain(b"b") + chain(b"a")).faults[0].text


def test_an_open_tail_needs_live(check):
    assert check(chain(b"a", b"b")[:-1]).faults[0].place.line == 2
    assert not check(chain(b"a", b"b")[:-1], live=True).faults


def test_an_interrupted_chain_fails_as_it_has_no_proof_but_the_rest_is_checked(check):
    findings = check(chain(b"a", b"b")[:-1] + chain(b"c"))
    assert [fault.place.line for fault in findings.faults] == [2]
    assert (findings.interrupted, findings.records) == (1, 4)


def test_markers_in_a_users_text_are_only_text(check):
    text = b'\\" End of current audit log chain chain=end integrity=00 chain=new'
    assert not check(chain(b"a", text, b"b")).faults
    assert check(chain(b"a", text)[:-1]).faults


@pytest.fixture(params=["plaintext", "cef", "json"])
def real(request):
    """The lines of a log that Acra's own code wrote. Line 7 is "Paid 10", and 9 ends a chain."""
    log = Path(__file__).parent / "acra" / f"{request.param}.log"
    return log.read_bytes().split(b"\n")[:-1]


def lines_of(findings):
    return [finding.place.line for finding in findings if finding.place]


def test_acras_own_logs_verify_and_what_is_not_proven_is_listed(check, real):
    findings = check(real)
    assert (findings.faults, findings.records, findings.chains) == ([], 17, 5)
    assert findings.unsealed == 4
    identical = [13] if real[9:11] == real[11:13] else []
    assert lines_of(findings.notes) == [1, 2, *identical, 17, 18]


def test_acras_logs_verify_after_a_trip_through_windows(check, real):
    saved = [b"\xef\xbb\xbf" + real[0] + b"\r", *(line + b"\r" for line in real[1:])]
    findings = check(saved)
    assert (findings.faults, findings.records) == ([], 17)


def test_an_edited_removed_or_inserted_line_is_caught_in_each_format(check, real):
    edited = [line.replace(b"Paid 10", b"Paid 19") for line in real]
    assert lines_of(check(edited).faults) == [7]
    assert lines_of(check(real[:6] + real[7:]).faults) == [7]
    assert lines_of(check([*real[:6], real[0], *real[6:]]).faults) == [7]


def test_a_users_text_does_not_end_a_chain_in_any_format(check, real):
    assert "has no end" in check(real[:6]).faults[0].text


def test_a_chain_whose_tags_were_removed_does_not_pass_for_start_up_lines(check, real):
    stripped = [re.sub(rb' integrity=.*|"integrity":"\w+",', b"", line) for line in real[18:]]
    assert lines_of(check(real[:18] + stripped).faults) == [21]
    assert "no line is sealed" in check(real[:2]).faults[0].text


def test_a_json_field_cannot_be_hidden_behind_a_second_one_of_its_name(check):
    lines = (Path(__file__).parent / "acra" / "json.log").read_bytes().splitlines()
    lines[6] = b'{"msg":"Paid 19",' + lines[6][1:]
    assert lines_of(check(lines).faults) == [7]


def test_identical_chains_are_a_fault_only_once_time_has_moved_on(check):
    def at(second):
        time = b'time="2026-03-05T00:00:0%dZ" ' % second
        return acra_lines(KEY, [time + b"msg=a", time + END.partition(b" ")[2]])

    assert not check(at(0) + at(0) + at(1)).faults
    assert lines_of(check(at(0) + at(1) + at(0)).faults) == [6]
