"""The store, on SQLite and on PostgreSQL."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from sqlalchemy import text

from meterd.errors import StorageError
from meterd.formats.messages import holdings_of
from meterd.receiver.figures import figures_of, sum_next_month
from meterd.receiver.store import contracts, lines, months
from meterd.receiver.store.attempts import take_attempt
from meterd.usage.render.export import figures_json
from tests.support.archives import log
from tests.support.clock import MARCH_5
from tests.support.lines import CONTRACT, key, line
from tests.support.wire import Receiver

MARCH_1 = MARCH_5 - 4 * 86400


@pytest.fixture
def receiver(database_location, clock):
    made = Receiver(database_location, clock)
    made.add_contract(key().public, session_limit=5)
    with closing(made.service):
        yield made


def add(receiver, *signed):
    genuine = [lines.VerifiedLine(one, key().public.fingerprint) for one in signed]
    with receiver.service.database.writing() as connection:
        stored = lines.add_lines(connection, genuine)
    return stored.new, stored.repeated, stored.conflicts


def figures(receiver, **options):
    with receiver.service.database.reading() as connection:
        contract = contracts.require_contract(connection, CONTRACT)
    return figures_of(receiver.service.database, contract, **options)


def peaks(receiver):
    return {m.month: m.peak for report in figures(receiver).reports for m in report.months}


def test_a_line_is_stored_once_and_a_conflict_keeps_both(receiver):
    assert add(receiver, line(1), line(2), line(2)) == (2, 1, 0)
    assert add(receiver, line(2), line(2, "7.00"), line(5)) == (2, 1, 1)
    assert add(receiver, line(2, "7.00"), line(1, signer=key("other"))) == (0, 2, 0)
    assert receiver.stored() == [x.text for x in (line(1), line(2), line(2, "7.00"), line(5))]
    with receiver.service.database.reading() as connection:
        assert list(map(str, lines.holdings(connection, CONTRACT).values())) == ["1-2,5"]
        wanted = holdings_of([line(1), line(3), line(5)])
        assert list(lines.read_lines(connection, wanted)) == [line(1).text, line(5).text]


def test_a_transaction_that_fails_stores_nothing(receiver):
    def fail_halfway():
        with receiver.service.database.writing() as connection:
            lines.add_lines(connection, [lines.VerifiedLine(line(1), "signer")])
            connection.execute(text("SELECT * FROM no_such_table"))

    with pytest.raises(StorageError, match="no_such_table"):
        fail_halfway()
    assert add(receiver, line(1)) == (1, 0, 0)


def test_figures_are_those_of_meterd_report_however_the_lines_arrived(receiver, command, tmp_path):
    cluster = [
        line(n, f"{n * 7 % 11}.25", instance=name, mac=mac, stamp=MARCH_1 + (n - 10) * 600 + skew)
        for name, mac, skew in (("a", "02:00:00:00:00:01", 0), ("b", "", -40), ("c", "", 200))
        for n in range(1, 21)
        if n not in (9, 15)
    ]
    cluster += [line(1, "900.00", type="M"), line(3, "50.00", instance="a", stamp=MARCH_1 + 7200)]
    for start in range(4):
        add(receiver, *cluster[start::4])
        figures(receiver)  # Sums are kept, which the next lines outdate.
    (tmp_path / "key.txt").write_text(key().public.pem())
    (tmp_path / "log.txt").write_bytes(log(one.text for one in cluster))
    offline = command(
        "report", "--key", tmp_path / "key.txt", "--json", "--limit", 5, tmp_path / "log.txt"
    )
    assert json.loads(figures_json(figures(receiver).reports)) == json.loads(offline.out)
    assert len(json.loads(offline.out)) == 3


def test_a_conflict_from_another_month_takes_the_lower_line_out_of_its_own(receiver):
    add(receiver, line(1, "2.00"), line(2, "9.00"))
    assert peaks(receiver) == {"2026-03": 9}
    add(receiver, line(2, "10.00", stamp=MARCH_5 + 60 * 86400))
    assert peaks(receiver) == {"2026-03": 2, "2026-05": 10}


def test_what_a_page_leaves_behind_is_added_up_in_the_background(receiver):
    add(receiver, line(1), line(2, stamp=MARCH_5 + 30 * 86400))
    assert figures(receiver, max_lines=0).behind == ["2026-03", "2026-04"]
    assert [sum_next_month(receiver.service, CONTRACT) for _ in range(3)] == [True, True, False]
    found = figures(receiver, max_lines=0)
    assert (found.behind, len(found.reports[0].months)) == ([], 2)


def test_sums_that_are_damaged_are_made_again(receiver):
    add(receiver, line(1, "4.00"))
    figures(receiver)
    with receiver.service.database.writing() as connection:
        connection.execute(text("UPDATE month_sums SET sums = '{'"))
    assert peaks(receiver) == {"2026-03": 4}
    with receiver.service.database.reading() as connection:
        assert months.contracts_behind(connection) == {}


def test_attempts_made_at_once_cannot_all_slip_through(receiver):
    def attempt(now):
        return take_attempt(receiver.service.database, {"name": 3}, window=60, now=now)

    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(attempt, [0] * 8)) == [0] * 3 + [60] * 5
    assert (attempt(59), attempt(60)) == (1, 0)
