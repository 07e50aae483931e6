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
