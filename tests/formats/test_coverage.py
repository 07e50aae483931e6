import base64
import json

import pytest

from meterd.errors import FormatError
from meterd.formats.coverage import (
    Coverage,
    Period,
    Quality,
    parse_line_or_record,
    parse_record,
    short_fingerprint,
)
from meterd.formats.line import LineError, Reason, parse_line
from meterd.formats.rangeset import RangeSet
from tests.support.clock import MARCH_5 as T
from tests.support.lines import MAC, key, line, record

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


@pytest.mark.parametrize(
    "changes",
    [
        {"slot": 1, "remainders": "-10,10,0*2"},
        {"slot": 3600},
        {"seconds": 31 * 86400},
        {"seconds": 1, "periods": [], "fingerprints": ""},
        {"lines": "1-1024", "remainders": "1*1024"},
        {"fingerprints_from": -1024},
        {"head": HEAD.replace("2026-03-05", "1970-01-01")},
        {"head": HEAD.replace("2026-03-05 00", "9999-12-31 23"), "seconds": 3599},
    ],
    ids=lambda changes: str(changes)[:60],
)
def test_a_record_at_the_limits_is_read(changes):
    fields = {"fingerprints": A} | changes
    assert parse_record(written(**fields)).text == written(**fields)


@pytest.mark.parametrize(
    "changes",
    [{"slot": 1, "remainders": "11,0*3"}, {"seconds": 0, "periods": [], "fingerprints": A}],
)
def test_a_record_just_past_the_limits_is_refused(changes):
    with pytest.raises(LineError, match="not a coverage record"):
        parse_record(written(**changes))


def test_a_record_may_be_4096_bytes_long():
    assert len(parse_record(written(pad="x" * (4096 - len(written(pad=""))))).text) == 4096


@pytest.mark.parametrize(
    ("stated", "text"),
    [
        ({}, ""),
        ({"skew": -61}, ',"skew":-61'),
        ({"fingerprints": {T: (A,)}}, f',"fingerprints":"{A}"'),
    ],
)
def test_what_a_record_does_not_state_is_left_out(stated, text):
    coverage = Coverage("s", 600, T, T + 600, **stated)
    assert coverage.encode() == f'{{"version":1,"site":"s","slot":600,"seconds":600{text}}}'
    assert Coverage.decode(coverage.encode(), T) == coverage


def test_a_record_names_its_writer_and_is_in_utc_on_any_machine(far_from_utc):
    read = parse_record(written())
    assert (read.stream, read.mac) == (("ACME-2026", "9f1c0e7a5b3d4c21", "C"), MAC)
    assert (read.stamp, record(8, 5, 8, start=T, **STATED).text) == (T, written())


def test_a_period_that_only_touches_a_slot_is_not_in_it():
    coverage = parse_record(written(periods=[[600_000, 1_200_000, "exact"]])).coverage
    assert [coverage.seen_in(T + at).ranges for at in (0, 600, 1200)] == [
        (),
        (((T + 600) * 1000, (T + 1200) * 1000 - 1),),
        (),
    ]


def test_a_signature_has_one_spelling():
    content = written().rpartition("|")[0]
    assert parse_record(f"{content}|{'A' * 170}B=").text == f"{content}|{'A' * 171}="
    with pytest.raises(LineError, match="cut short"):
        parse_record(f"{content}|{'A' * 173}")


def test_lines_that_lost_nothing_to_rounding_list_no_remainders():
    coverage = Coverage("s", 600, T, T + 1200, RangeSet.parse("1-2"))
    assert coverage.encode().endswith('"seconds":1200,"lines":"1-2"}')
    assert Coverage.decode(coverage.encode(), T) == coverage


def test_a_line_whose_mac_is_the_letter_c_is_still_a_line():
    assert parse_line_or_record(line(1, mac="C").text).type == "S"


def test_a_body_that_is_no_json_is_refused_by_name():
    with pytest.raises(FormatError, match=r"^not a coverage record$"):
        Coverage.decode("{", T)
