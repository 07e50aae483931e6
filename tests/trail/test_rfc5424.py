import re
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from syslog_rfc5424_parser import SyslogMessage

from meterd.trail.events import Context, Event, Kind, Point
from meterd.trail.rfc5424 import SyslogHeader, format_record
from meterd.trail.sealing.chain import Chain
from tests.support.clock import MARCH_5
from tests.support.trail import AWKWARD

LONGEST = SyslogHeader("a" * 48, "p" * 128, 23, 7, "s" * 26 + "@32473")
PIECES = [*AWKWARD, "chain=", "end", "new", " integrity=", "\udc80", "\x85", "é" * 900, "]" * 3000]
TEXTS = st.lists(st.sampled_from(PIECES) | st.text(max_size=5), max_size=5).map("".join)


def record(kind=Kind.LOGIN, context=None, header=None, **parameters):
    event = Event(MARCH_5 + 0.25, kind, Point.INPUT, context or Context("r1"), parameters)
    return format_record(event, header or SyslogHeader())


def test_a_record_has_the_promised_form(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "IST-5:30")
        patch.setattr("socket.gethostname", lambda: "broker1")
        time.tzset()
        written = record(
            Kind.CONTRACT_CREATE,
            Context("r1", "192.0.2.7", "/contracts", "s1", "example.com", "ACME", "7", "ann"),
            SyslogHeader(process_id="42"),
            limit="500",
        )
    time.tzset()
    assert written.decode() == (
        "<134>1 2026-03-05T05:30:00.250000+05:30 broker1 meterd 42 CONTRACT_CREATE [meterd@32473"
        ' auditPoint="METHOD_INPUT" crudType="CREATE" requestId="r1" requestIp="192.0.2.7"'
        ' requestPath="/contracts" sessionId="s1" tenantDomain="example.com"'
        ' tenantIdentification="ACME" userId="7" userName="ann"] Create a contract [limit="500"]'
    )


@pytest.mark.parametrize("kind", Kind)
def test_an_independent_parser_takes_every_kind_at_the_longest_header(kind, monkeypatch):
    monkeypatch.setattr("socket.gethostname", lambda: "hôte " * 100)
    parsed = SyslogMessage.parse(record(kind, header=LONGEST).decode())
    assert (parsed.msgid, parsed.appname, parsed.procid) == (kind.name, "a" * 48, "p" * 128)
    assert (parsed.facility, parsed.severity, len(parsed.hostname)) == (23, 7, 255)
    assert parsed.sd[LONGEST.sd_id]["crudType"] == kind.crud


def test_that_parser_does_check_limits():
    with pytest.raises(Exception, match="parse"):
        SyslogMessage.parse(record(header=SyslogHeader(app_name="a" * 49)).decode())


@settings(max_examples=30)
@given(st.lists(TEXTS, min_size=8, max_size=8), st.dictionaries(TEXTS, TEXTS, max_size=8))
def test_outside_text_cannot_split_a_record_imitate_a_marker_or_pass_the_limit(fields, parameters):
    # The parser wrongly refuses a value that ends in a backslash.
    context = Context(*(f"{field}." for field in fields))
    named = {f"{name}_": value for name, value in parameters.items()}
    entry = format_record(Event(MARCH_5, Kind.LOGIN, Point.INPUT, context, named), LONGEST)
    text = entry.decode()
    assert text.splitlines() == [text]
    assert not re.search("chain=|integrity=|End of current audit log chain", text)
    line = Chain(bytes(32)).seal(entry)
    assert len(line) <= 2048
    parsed = SyslogMessage.parse(line.decode())
    assert list(parsed.sd) == [LONGEST.sd_id]
    assert len(parsed.sd[LONGEST.sd_id]) == 10


def test_a_long_value_is_cut_and_its_neighbours_are_kept():
    written = record(path="x" * 5000, status="404")
    assert written.endswith(b'xxx..."] [status="404"]')
