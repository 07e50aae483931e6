"""A month's warnings and shares, and its figures under time zones, changing terms and voids."""

from dataclasses import replace
from decimal import Decimal

import pytest

from meterd.formats.coverage import Period, Quality
from meterd.formats.rangeset import RangeSet
from meterd.formats.terms import Step, Void
from meterd.formats.warning import Shares
from meterd.metering.causes import Cause
from meterd.usage.aggregate import add_up, add_up_month
from meterd.usage.calendar import plain_terms, zone_named
from meterd.usage.statistics import make_reports, month_figures
from meterd.usage.warnings import shares_of, warnings_of
from tests.support.clock import MARCH_5 as T
from tests.support.lines import line, record
from tests.support.worlds import Broker, Sidecar
from tests.usage.test_calendar import utc
from tests.usage.test_overlap import HOUR, month, steady, without_records
from tests.usage.test_statistics import run_of

MARCH = plain_terms("2026-03")


def under(terms, signed, *voids):
    (usage,) = add_up_month(signed, terms, voids)
    return month_figures(usage, terms)


def stopped_for(seconds, *, times=1, slot=600):
    site = Sidecar(steady(), signed := [], slot=slot)
    site.run(T, T + 1000)
    for number in range(1, times + 1):
        start = T + number * 1000 + (number - 1) * seconds
        site.run(start + seconds, start + seconds + 1000, replays=False)
    return month(signed)


def periods(*spans):
    return tuple(Period((T + a) * 1000, (T + b) * 1000, Quality(q), c) for a, b, q, c in spans)


def test_a_meter_that_was_stopped_is_blind_for_that_period():
    figures = stopped_for(8000)
    (warning,) = figures.warnings
    assert warning.to_json() == {
        "kind": "blind",
        "site": "site-1",
        "from": "2026-03-05T00:16:40Z",
        "until": "2026-03-05T02:30:00Z",
        "seconds": 8000,
        "reason": "meter_stopped",
        "message": "Site site-1 could not see its broker for 2 hours 13 minutes, because its meter "
        "was not running. Use in that time is not counted, so the figures may be too low.",
    }
    assert figures.shares == Shares(exact=Decimal(20), blind=Decimal(80))


@pytest.mark.parametrize(
    ("slot", "seconds", "warnings"),
    [(600, 60, 0), (600, 61, 1), (20, 20, 0), (20, 21, 1), (2, 5, 0), (2, 6, 1)],
)
def test_an_ordinary_restart_earns_no_warning_but_shows_in_the_shares(slot, seconds, warnings):
    figures = stopped_for(seconds, slot=slot)
    assert len(figures.warnings) == warnings
    assert figures.shares.blind == round(Decimal(100 * seconds) / (2000 + seconds), 2)


def test_restarts_that_keep_happening_become_one_warning():
    assert stopped_for(30, times=10).warnings == stopped_for(5, times=11).warnings == ()
    (warning,) = stopped_for(30, times=11).warnings
    assert warning.seconds == 330
    assert "5 minutes 30 seconds, in 11 periods" in warning.message


def test_even_a_short_gap_in_the_log_is_a_warning():
    seen = periods((0, 100, "exact", ""), (100, 102, "blind", "log_gap"), (102, 600, "exact", ""))
    assert [w.reason for w in month([line(1), record(periods=seen)]).warnings] == ["log_gap"]


def test_a_gap_between_records_is_blind_even_if_no_record_says_so():
    broker, signed = steady(), []
    Sidecar(broker, signed).run(T, T + 600)
    Sidecar(broker, signed).run(T + 1800, T + 2400)
    assert [(w.reason, w.seconds) for w in month(signed).warnings] == [("nothing_reported", 1200)]


@pytest.mark.parametrize(("gap", "expected"), [(30, []), (HOUR, [("old", T + 600, HOUR)])])
def test_so_is_the_time_between_a_site_and_the_one_that_replaces_it(gap, expected):
    broker, signed = steady(), []
    Sidecar(broker, signed, "old").run(T, T + 600)
    Sidecar(broker, signed, "new", "b").run(T + 600 + gap, T + 1200 + gap)
    figures = month(signed)
    assert [(w.site, w.start, w.seconds) for w in figures.warnings] == expected
    assert figures.shares.blind == round(Decimal(100 * gap) / (1200 + gap), 2)
    assert under(MARCH, signed, Void("a move", start=T + 600, end=T + 600 + gap)).warnings == ()


@pytest.mark.parametrize("cause", [*Cause, "from_a_later_version"])
def test_every_cause_reaches_the_clerk_in_words(cause):
    (warning,) = month([line(1), record(periods=periods((0, 600, "approximate", cause)))]).warnings
    assert (warning.kind, warning.reason) == ("approximate", cause)
    assert ("because" in warning.message) == (cause not in (Cause.OTHER, "from_a_later_version"))
    assert "_" not in warning.message


def test_shares_add_up_to_a_hundred_and_hide_no_short_time():
    seen = periods(
        (0, 1, "blind", "log_gap"), (1, 28800, "exact", ""), (28800, 57600, "approximate", "polled")
    )
    signed = [*map(line, range(1, 97)), record(1, 1, 96, periods=seen), *run_of("old", [1] * 48)]
    shares = month(signed).shares
    assert (shares.blind, shares.exact, shares.unknown) == tuple(
        map(Decimal, ["0.01", "33.33", "33.33"])
    )
    assert sum(vars(shares).values()) == 100


def test_old_lines_have_no_warnings_and_nothing_is_known_of_their_time():
    figures = month(run_of("a", [1, None, None, 2]))
    assert (figures.warnings, figures.shares) == ((), Shares(unknown=Decimal(100)))


def test_a_month_in_which_a_site_was_only_blind_has_warnings_and_no_figures():
    site = Sidecar(steady(), signed := [])
    site.run(MARCH.start - HOUR, MARCH.start - 600)
    site.run(MARCH.end + 600, MARCH.end + HOUR, replays=False)
    (usage,) = add_up_month(signed, MARCH)
    assert month_figures(usage, MARCH) is None
    assert [(w.start, w.end) for w in warnings_of(usage, MARCH)] == [(MARCH.start, MARCH.end)]
    assert (shares_of(usage).blind, usage.sites[0].until) == (100, MARCH.end)


@pytest.mark.parametrize(
    ("skew", "words"), [(-3600, ["1 hour behind"]), (61, ["1 minute 1 second ahead of"]), (60, [])]
)
def test_a_clock_that_is_more_than_a_minute_off_is_a_warning(skew, words):
    note = record(instance="note", skew=skew, lines=RangeSet(), periods=())
    figures = month([line(1), record(), note])
    assert [w.kind for w in figures.warnings] == ["clock"] * len(words)
    assert all(text in w.message for text, w in zip(words, figures.warnings, strict=True))
    assert len(figures.servers) == 1


def test_slots_that_are_longer_than_the_contracts_are_a_warning_with_or_without_records():
    Sidecar(steady(), signed := [], slot=HOUR).run(T, T + 6 * HOUR)
    for given in (signed, without_records(signed)):
        assert [(w.kind, w.seconds) for w in month(given).warnings] == [("slot_length", 6 * HOUR)]
    agreed_later = replace(MARCH, steps=(*MARCH.steps, Step(T + 2 * HOUR, None, HOUR)))
    (warning,) = under(agreed_later, signed).warnings
    assert (warning.start, warning.end) == (T, T + 2 * HOUR)
    assert "over 1 hour, and not over the agreed 10 minutes" in warning.message


def test_only_use_after_the_last_day_is_a_warning():
    terms = plain_terms("2026-03", expires="2026-03-04")
    assert under(terms, run_of("a", [5, 0, 0], start=T - 600)).warnings == ()
    (warning,) = under(terms, run_of("a", [5, 1, 0, 2], start=T - 600)).warnings
    assert (warning.kind, warning.start, warning.end, warning.seconds) == (
        "expired",
        T,
        T + 1800,
        1200,
    )


def test_each_slot_is_held_to_the_limit_of_its_day():
    terms = replace(MARCH, steps=(Step(MARCH.start, 5), Step(T, 20), Step(T + 1200, None)))
    figures = under(terms, run_of("a", [6, 6, 6, 21, 99], start=T - 1200))
    assert (figures.seconds_over_limit, figures.limit) == (1800, None)


@pytest.mark.parametrize("has_records", [True, False])
def test_a_slot_that_holds_midnight_in_kathmandu_belongs_to_the_month_in_which_it_starts(
    has_records,
):
    start = utc("2026-11-30T18:00")  # Midnight is at 18:15.
    Sidecar(Broker("b", {start: 1, start + 600: 9, start + 1200: 2}), signed := []).run(
        start, start + 2400
    )
    months = add_up(
        signed if has_records else without_records(signed), zone=zone_named("Asia/Kathmandu")
    )
    assert [(m.month, m.totals) for m in months] == [("2026-11", (1, 9)), ("2026-12", (2, 2))]
    (report,) = make_reports(months, terms=lambda name: plain_terms(name, "Asia/Kathmandu"))
    assert (report.warnings, [len(m.silent) for m in report.months]) == ([], [0, 0])


def two_sites():
    signed = []
    Sidecar(steady("live"), signed, "live").run(T, T + HOUR)
    test = Sidecar(steady("test", 90), signed, "test", approximate=Cause.POLLED)
    return signed, test.run(T, T + HOUR)


def test_a_voided_site_or_key_leaves_neither_usage_nor_warnings():
    signed, instance = two_sites()
    for void in (Void("test", site="test"), Void("test", key="k", instances=frozenset([instance]))):
        figures = under(MARCH, signed, void)
        assert (figures.peak, figures.warnings, figures.shares.exact) == (10, (), 100)
        assert [(s.site, s.voided) for s in figures.usage.sites] == [
            ("live", False),
            ("test", True),
        ]


def test_a_voided_period_is_neither_missing_nor_blind():
    signed, _ = two_sites()
    figures = under(MARCH, signed, Void("load test", site="live", start=T + 300, end=T + 1500))
    assert figures.usage.totals == (100, 90, 90, 100, 100, 100)
    assert (figures.missing, [w.site for w in figures.warnings]) == (0, ["test"])


def test_voiding_the_twin_that_was_counted_lets_the_other_count():
    broker, signed = steady(), []
    for name in "ab":
        Sidecar(broker, signed, name).run(T, T + 1200)
    for name in "ab":
        figures = under(MARCH, signed, Void("twin", site=name))
        assert (figures.usage.totals, figures.warnings) == ((10, 10), ())
