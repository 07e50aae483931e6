"""Lucene queries, with the same answers on both engines."""

import contextlib
import itertools
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlalchemy import Engine, event

from meterd.ledger import search as searching
from meterd.ledger.entry import Draft
from meterd.ledger.errors import InvalidInput
from meterd.ledger.query import read_query
from tests.support.clock import MARCH_5
from tests.support.ledger import new_service, search, write

NOW, DAY = MARCH_5 * 1000, 86_400_000
HOSTILE = "'; DROP TABLE ledger_entries; --"
LONG = "f" * 3000

# One a day, from 5 March.
DRAFTS = [
    Draft("ann", "Ann Lee", ("clerk",), "PAY", "Invoice", "2026/1", "Paid by bank transfer"),
    Draft("bob", "Bob", ("clerk", "team lead"), "PAY", "Invoice", "2026/2", "transfer to the bank"),
    Draft("anna", "", (), "REFUND", "Order", "50%", '{"Straße":"MÜLLER","mail":"a.b@example.com"}'),
    Draft(details=f"請求書を送信 {LONG}", parameters={"region": "eu-west", "empty": "", "k": LONG}),
    Draft(HOSTILE, action="a_c", details="pay", entry_type="SYSTEM_EVENT", address="192.0.2.7"),
]
FOUND = {
    "": "12345",
    "*:*": "12345",
    "actorId:ann": "1",
    "actorId:ANN": "",
    "actorId:ann*": "13",
    r"actorId:ann\*": "",
    "actorId:*": "1235",
    "NOT actorId:*": "4",
    "entityId:2026/1": "1",
    "entityId:5%*": "",
    "action:a_*": "5",
    f'actorId:"{HOSTILE}"': "5",
    "bank": "12",
    "ban": "",
    "BAN*": "12",
    '"bank transfer"': "1",
    "pay": "125",
    "details:pay": "5",
    '"ann pay"': "",
    "actorDisplayName:lee": "1",
    "details:lee": "",
    "strasse AND mu\u0308ller": "3",
    "a.b@example.com": "3",
    "請求": "4",
    "求請": "",
    f"{LONG[:1900]}": "",
    "fff*": "4",
    "actorRoles:clerk": "12",
    'actorRoles:"team lead"': "2",
    "actorRoles:team": "",
    "actorRoles:team*": "2",
    "actorRoles:Clerk": "",
    "additionalParams.region:eu-west": "4",
    "params.region:eu*": "4",
    "params.region:*": "4",
    "params.regio:*": "",
    "params.k:fff*": "4",
    "entryType:SYSTEM_EVENT": "5",
    "ipAddress:192.0.2.*": "5",
    "action:PAY AND actorId:bob": "2",
    "action:REFUND OR bank": "123",
    "action:REFUND bank": "123",
    "+action:REFUND bank": "3",
    "bank -actorId:ann": "2",
    "bank NOT actorId:ann": "2",
    "bank OR action:REFUND -actorId:anna -actorId:ann": "2",
    "actorId:ann OR NOT bank": "1345",
    "NOT action:PAY": "345",
    "-bank -pay": "34",
    "actorId:(ann OR anna) AND NOT (entityType:Order)": "1",
    "actorId:bob OR actorId:anna AND action:REFUND": "23",
    "(actorId:bob OR actorId:anna) AND action:REFUND": "3",
    "actorId:[ann TO bob}": "13",
    "actorId:{ann TO *]": "23",
    "entityType:<Order": "12",
    f"timestamp:[{NOW + DAY} TO {NOW + 2 * DAY}]": "23",
    "timestamp:[2026-03-06 TO 2026-03-08}": "23",
    "timestamp:>2026-03-08": "5",
    "timestamp:2026-03-07": "3",
    'timestamp:[* TO "2026-03-06T01:00:00+02:00"]': "1",
    "timestamp:>=2026-03-08T00:00:00Z": "45",
}
REFUSED = {
    "(a OR b": "unmatched parenthesis",
    "a AND OR b": "'OR' at position 6",
    'a "b': "position 2",
    "a~1.2.3": "is no number",
    "ok AND colour:red": '"colour:red" at position 7 names the unknown field "colour"',
    "ok bank~2": '"bank~2" at position 3 is fuzzy search',
    '"a b"~3': "is proximity search",
    "bank^2": "is boosting",
    "details:/b.*/": '"/b.*/" at position 8 is a regular expression',
    "*ank": '"*ank" at position 0 has a wildcard',
    "actorId:b?b": '"b?b" at position 8 has a wildcard',
    "a && b": '"&&" at position 2 is not supported',
    "!bank": "write AND, OR and NOT",
    "actorId:a:b": 'is a field inside "actorId"',
    "details:[a TO b]": "is a range, which only",
    "timestamp:[soon TO *]": '"[soon TO *]" at position 10 holds no time',
    "...": "no letter or digit",
    "x" * 201 + "*": "too much text",
    "x" * 2001: "has 2001 characters; the most is 2000",
    "x " * 50 + "last": '"last" at position 100 is one term too many',
    "(" * 900 + "x" + ")" * 900: "nested more than 12 deep",
}


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def filled(request, tmp_path_factory):
    if request.param == "sqlite":
        location = tmp_path_factory.mktemp("search") / "receiver.db"
    else:
        location = request.getfixturevalue("postgres").new_database()
    with new_service(location) as service:
        for draft in DRAFTS:
            write(service, "chain", draft)
            write(service, "another", draft)
            service.clock.advance(86400)
        yield service


def positions(service, query, chain="chain", **options):
    return [entry.position for entry in search(service, chain, query, **options)]


@pytest.mark.parametrize("tried", [0, 50], ids=["by the index", "by the rows"])
def test_queries_find_the_right_entries(filled, monkeypatch, tried):
    monkeypatch.setattr(searching, "_TRIED", tried)
    found = {query: "".join(map(str, positions(filled, query)[::-1])) for query in FOUND}
    assert found == FOUND


@pytest.mark.parametrize(("query", "cause"), REFUSED.items(), ids=lambda text: text[:20])
def test_refusal_names_the_part_at_fault(query, cause):
    with pytest.raises(InvalidInput) as refusal:
        read_query(query)
    assert cause in str(refusal.value)


def test_random_queries_agree_with_sets(filled, monkeypatch):
    monkeypatch.setattr(searching, "_TRIED", 1)
    chance, marks = random.Random(8), list(itertools.product((0, 1), repeat=4)) * 4
    chance.shuffle(marks)
    drafts = [Draft("a" * a, "", ("b",) * b, "cc" * c, details="d" * d) for a, b, c, d in marks]
    write(filled, "random", *drafts)
    terms = ("actorId:a", "actorRoles:b", "action:c*", "details:d")

    def made(depth):
        if not depth:
            index = chance.randrange(4)
            return terms[index], {n for n, mark in enumerate(marks, 1) if mark[index]}
        (left, these), (right, those) = (made(chance.randrange(depth)) for _ in range(2))
        joints = [("AND", these & those), ("OR", these | those), ("AND NOT", these - those)]
        joint, expected = chance.choice(joints)
        return f"({left} {joint} {right})", expected

    for _ in range(60):
        (query, expected), skip = made(3), chance.randrange(6)
        page = sorted(expected, reverse=True)[skip : skip + 3]
        assert positions(filled, query, "random", skip=skip, count=3) == page, query


def test_largest_queries_fit_the_database(filled, monkeypatch):
    monkeypatch.setattr(searching, "_TRIED", 0)
    assert positions(filled, " ".join(f"w{n}" for n in range(49)) + " bank") == [2, 1]
    assert positions(filled, '"' + "語" * 1998 + '"') == []
    assert positions(filled, "bank AND (x OR (" * 3 + "paid" + "))" * 3) == [1]


_PIECES = [*"()[]{}\"'\\*?:+-~^/<>=&|!%_ ", " AND ", " OR ", "NOT ", " TO ", "bank", "9" * 19, "§"]


@settings(max_examples=150)
@given(
    st.sampled_from(["", "actorId:", "timestamp:", "params.k:", "details:"]),
    st.lists(st.sampled_from(_PIECES), max_size=6),
)
def test_any_query_is_answered_or_refused(filled, field, pieces):
    with contextlib.suppress(InvalidInput):
        assert {entry.chain for entry in search(filled, "chain", field + "".join(pieces))} <= {
            "chain"
        }


def test_values_are_bound_parameters(filled, monkeypatch):
    monkeypatch.setattr(searching, "_TRIED", 0)
    sent = []

    def listen(_connection, _cursor, statement, parameters, *_):
        sent.append((statement, str(parameters)))

    event.listen(Engine, "before_cursor_execute", listen)
    try:
        search(filled, "chain", "actorId:zq1 zq2 params.zq3:zq4* entityId:[zq5 TO zq6]")
    finally:
        event.remove(Engine, "before_cursor_execute", listen)
    assert not any("zq" in statement for statement, _ in sent)
    assert all(f"zq{n}" in sent[-1][1] for n in range(1, 7))


def test_slow_query_is_stopped(filled, monkeypatch):
    write(filled, "long", *[Draft(details="ab " * 50)] * 2000)
    query = " AND ".join(f"NOT a{n}" for n in range(49)) + " AND NOT ab"
    with monkeypatch.context() as patch:
        patch.setattr(searching, "TIMEOUT_SECONDS", 0)
        with pytest.raises(InvalidInput, match="narrow the time"):
            search(filled, "long", query)
    assert len(search(filled, "long", "ab", count=3)) == 3


async def test_search_by_time_and_page(service, billing):
    for _ in range(5):
        await billing.log("simple")
        service.clock.advance(1)

    async def found(**options):
        return [entry["position"] for entry in await billing.search(**options)]

    assert [await found(page=n, pageSize=2) for n in range(4)] == [[5, 4], [3, 2], [1], []]
    assert await found(startTime=NOW + 1000, endTime=NOW + 3000) == [4, 3, 2]
    assert "is fuzzy search" in await billing.search("a~", expect=400)
    assert 'pageSize is "1001"' in await billing.search(pageSize=1001, expect=400)
    assert 'startTime is "today"' in await billing.search(startTime="today", expect=400)
    assert "narrow the time" in await billing.search(page=10**15, expect=400)
