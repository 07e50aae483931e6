"""The trail proves that audit log files hold the lines that were signed at the time."""

import hashlib

import pytest

from meterd.trail.events import Kind, Point
from meterd.trail.verify.findings import Place
from tests.support.lines import INSTANCE, line, texts
from tests.support.trail import Host, kill, write_lines

LINES = texts(range(1, 5))


def metered(host, counters, *, crash=False):
    trail = host.open()
    for counter in counters:
        host.clock.advance(600)
        digest = hashlib.sha256(LINES[counter - 1].encode()).hexdigest()
        with trail.action(Kind.SLOT_WRITE) as outputs:
            outputs.update(instance=INSTANCE, counter=counter, sha256=digest)
    if crash:
        kill(trail)
        return host.run("restarted")
    if counters[-1] == len(LINES):
        trail.record(Kind.STOP, Point.INPUT, instance=INSTANCE)
    trail.close()
    return host


def compare(host, lines, **options):
    numbered = [(Place("audit", number), text) for number, text in enumerate(lines, 1)]
    return host.verify(audit_lines=numbered, **options)


def test_the_lines_written_at_the_time_are_proven_in_any_order(tmp_path):
    findings = compare(metered(Host(tmp_path), [1, 2, 3, 4]), [*reversed(LINES), LINES[0]])
    assert (findings.faults, findings.audit_lines) == ([], 4)


@pytest.mark.parametrize(
    ("lines", "file", "number", "cause"),
    [
        ([LINES[0], line(2, "0.00").text, *LINES[2:]], "audit", 2, "not the one recorded"),
        ([*LINES, line(5).text], "audit", 5, "no record"),
        ([*LINES, line(1, instance="other").text], "audit", 5, "no record"),
        ([*LINES, "rubbish"], "audit", 5, "damaged"),
        (LINES[1:], "trail.log", 3, "line 1 of instance"),
        (LINES[:1] + LINES[2:], "trail.log", 5, "line 2 of instance"),
        (LINES[:3], "trail.log", 9, "line 4 of instance"),
    ],
    ids=["signed anew", "added", "other instance", "damaged", "first", "middle", "last gone"],
)
def test_a_line_changed_added_or_removed_is_named(tmp_path, lines, file, number, cause):
    ((place, text),) = compare(metered(Host(tmp_path), [1, 2, 3, 4]), lines).faults
    assert (place.file.rpartition("/")[2], place.line) == (file, number)
    assert cause in text


def test_a_crash_excuses_only_the_line_that_was_being_stored(tmp_path):
    host = metered(Host(tmp_path), [1, 2, 3, 4], crash=True)
    findings = compare(host, LINES[:3])
    assert findings.faults == []
    assert "line 4 of instance" in findings.notes[-1].text
    assert "line 3 of instance" in compare(host, LINES[:2]).faults[0].text


def test_pruned_excuses_the_oldest_of_either_side_only(tmp_path):
    host = metered(metered(Host(tmp_path), [1, 2]), [3, 4])
    assert not compare(host, LINES[2:], pruned=True).faults
    assert compare(host, [LINES[0], LINES[3]], pruned=True).faults
    assert compare(host, [], pruned=True).faults
    write_lines(host.file, host.lines()[6:])
    findings = compare(host, LINES, pruned=True)
    assert (findings.faults, findings.audit_lines) == ([], 2)
    assert compare(host, [*LINES, line(5).text], pruned=True).faults
