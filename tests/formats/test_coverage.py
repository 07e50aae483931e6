import base64
import json

import pytest

from meterd.formats.coverage import (
    Period,
    Quality,
    parse_line_or_record,
    parse_record,
    short_fingerprint,
)
from meterd.formats.line import LineError, Reason, parse_line
from tests.support.clock import MARCH_5 as T
from tests.support.lines import key, line, record

A, B, C = (letter * 11 for letter in "ABC")
HEAD = "ACME-2026|02:42:AC:11:00:02|C|9f1c0e7a5b3d4c21|2026-03-05 00:00:00 UTC"
BODY = {
    "version": 1,
    "site": "site-1",
    "slot": 600,
    "seconds": 2400,
    "source": "nats",
    "lines": "5-8",
    "periods": [
        [1500, 9000, "blind", "meter_stopped"],
        [9000, 700000, "exact"],
        [700000, 2400000, "approximate", "polled"],
    ],
    "remainders": "0,-300,0*2",
    "fingerprints_from": -2,
    "fingerprints": f"{A},*2,{B}{C},{C}*2",
}
STATED = {
    "source": "nats",
    "periods": (
        Period(T * 1000 + 1500, T * 1000 + 9000, Quality.BLIND, "meter_stopped"),
        Period(T * 1000 + 9000, T * 1000 + 700000, Quality.EXACT),
        Period(T * 1000 + 700000, T * 1000 + 2400000, Quality.APPROXIMATE, "polled"),
    ),
    "remainders": {6: -300},
    "fingerprints": {T - 1200: (A,), T + 600: (B, C), T + 1200: (C,), T + 1800: (C,)},
}


def written(head=HEAD, **changes):
    content = f"{head}|{json.dumps(BODY | changes, separators=(',', ':'))}|8"
    return f"{content}|{base64.b64encode(key().sign(content.encode())).decode()}"


def test_a_record_is_written_and_read_as_the_manual_describes():
    made = record(8, 5, 8, start=T, **STATED)
    assert made.text == written()
    read = parse_record(written())
    assert {name: getattr(read.coverage, name) for name in STATED} == STATED
    assert (read.stream.type, read.counter, read.stamp, read.coverage.end) == ("C", 8, T, T + 2400)
    assert read.signer([key("other").public, key().public]) == key().public
    assert parse_record(written().replace("site-1", "site-2")).signer([key().public]) is None


def test_a_line_bills_the_periods_of_its_slot_that_are_not_blind():
    coverage = parse_record(written()).coverage
    assert coverage.seen_in(T).ranges == ((T * 1000 + 9000, T * 1000 + 599_999),)
    assert len(coverage.seen_in(T + 600)) == 600_000
    assert not coverage.seen_in(T + 2400)


def test_neither_kind_is_taken_for_the_other():
    with pytest.raises(LineError, match="not an audit line"):
        parse_line(written())
    with pytest.raises(LineError, match="not a coverage record"):
        parse_record(line(1).text)
    assert [parse_line_or_record(text).type for text in (written(), line(1).text)] == ["C", "S"]


def test_a_field_or_cause_of_a_later_meterd_is_read():
    text = written(colour="red", periods=[[0, 5, "blind", "new_cause"]])
    assert parse_record(text).coverage.periods[0].cause == "new_cause"


def test_a_fingerprint_keeps_64_bits():
    assert short_fingerprint("00108310518720920000000000000000") == "ABCDEFGHIJI"


@pytest.mark.parametrize(
    "changes",
    [
        {"site": "<b>"},
        {"site": "x" * 65},
        {"slot": 0},
        {"slot": 7},
        {"slot": "600"},
        {"seconds": 0},
        {"seconds": 31 * 86400 + 1},
        {"source": "=cmd()"},
        {"lines": "1-999999999999", "remainders": ""},
        {"lines": "8-5"},
        {"periods": [[0, 2400001, "exact"]]},
        {"periods": [[-1, 5, "exact"]]},
        {"periods": [[5, 5, "exact"]]},
        {"periods": [[0, 9, "exact"], [8, 20, "exact"]]},
        {"periods": [[0, 9, "blind"]]},
        {"periods": [[0, 9, "blind", "/var/log"]]},
        {"periods": [[0.5, 9, "exact"]]},
        {"remainders": "0*3"},
        {"remainders": "-6001,0*3"},
        {"remainders": "0*99999999999"},
        {"fingerprints": "short"},
        {"fingerprints": A * 3},
        {"fingerprints": f"{A}*7"},
        {"fingerprints": f"{A}*"},
        {"fingerprints_from": -(10**12)},
        {"skew": "3600"},
        {"padding": "x" * 4000},
        {"head": HEAD.replace("03-05", "02-30")},
        {"head": HEAD.replace("00:00:00", "00:00:01")},
        {"head": HEAD.replace("2026-03-05 00:00", "9999-12-31 23:50")},
    ],
    ids=lambda changes: str(changes)[:60],
)
def test_a_record_that_makes_no_sense_is_refused_even_if_signed(changes):
    with pytest.raises(LineError) as caught:
        parse_record(written(**changes))
    assert caught.value.reason is Reason.NOT_A_RECORD


def test_a_later_version_is_named_as_such():
    with pytest.raises(LineError, match="from a later version"):
        parse_record(written(version=2))


def test_a_record_that_is_cut_anywhere_is_refused():
    text = written()
    for length in range(len(HEAD) + 2, len(text)):
        with pytest.raises(LineError, match="cut short"):
            parse_line_or_record(text[:length])
