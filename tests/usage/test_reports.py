"""Several months of several contracts, as reports and as stored sums."""

import json
from dataclasses import replace
from decimal import Decimal

import pytest

from meterd.formats.terms import Void
from meterd.usage.aggregate import add_up
from meterd.usage.calendar import plain_terms, zone_named
from meterd.usage.statistics import ServerFigures, make_reports, month_figures
from meterd.usage.sums import between, dump_months, holes, joined, load_months
from tests.support.accounts import DAY, HOUR, bare, short_month, sums, watched
from tests.support.clock import MARCH_5 as T
from tests.support.lines import CONTRACT, MAC

APRIL, MAY = 27 * DAY, 57 * DAY


def test_there_is_a_report_for_each_contract_and_type_with_its_months_in_order():
    lines = bare("a", 0, APRIL) + bare("a", 0, APRIL, kind="M")
    lines += [line._replace(contract="B") for line in bare("a", 0)]
    reports = make_reports(add_up(lines)[::-1], limit=5)
    assert [(r.contract, r.type, r.limit, [m.month for m in r.months]) for r in reports] == [
        (CONTRACT, "M", None, ["2026-03", "2026-04"]),
        (CONTRACT, "S", 5, ["2026-03", "2026-04"]),
        ("B", "S", 5, ["2026-03"]),
    ]


def test_a_report_has_the_limit_and_the_zone_of_its_last_month():
    lines = bare("a", 0) + bare("b", APRIL + DAY, average=9) + bare("c", MAY + DAY)
    terms = {month: plain_terms(month, limit=1) for month in ("2026-03", "2026-04")}
    terms["2026-05"] = plain_terms("2026-05", "Asia/Tokyo", limit=7)
    (report,) = make_reports(add_up(lines), terms=terms)
    assert (report.limit, report.timezone, report.zone) == (
        7,
        "Asia/Tokyo",
        zone_named("Asia/Tokyo"),
    )
    assert [month.terms for month in report.months] == list(terms.values())
    assert (report.peak_month.month, report.seconds) == ("2026-04", range(T, T + MAY + DAY + 600))
    assert make_reports(add_up(lines), terms=terms.get) == [report]


def test_figures_that_were_made_without_terms_are_shown_in_utc():
    (report,) = make_reports(add_up(bare("a", 0)))
    assert replace(report, months=(replace(report.months[0], terms=None),)).timezone == "UTC"
    assert [server.site for server in report.servers()] == ["a"]


def test_a_month_is_blind_only_if_a_site_was():
    assert sums(watched("a", (0, 300), blind=[(300, 600)])).is_blind
    assert not sums(watched("a", (0, 600))).is_blind


def test_a_month_by_itself_has_figures_only_if_it_has_slots():
    assert month_figures(sums(bare("a", 0)), short_month()).peak == 6
    assert month_figures(sums(watched("a", blind=[(0, 600)])), short_month()) is None


def test_a_servers_figures_are_gathered_over_its_months():
    def stamped(instance, *stamps, **options):
        return bare(instance, *(at and APRIL + at for at in stamps), mac=MAC, **options)

    lines = stamped("a", -2330, None, None, -600) + stamped("a", -600, first=4, average=7)
    lines += stamped("b", 600, None, 1790) + stamped("b", 600, average=9)
    lines += bare("other", APRIL - 1800, APRIL + 1200)
    (report,) = make_reports(add_up(lines))
    start = T + APRIL
    silent = between(start - 1800, start - 600) | between(start, start + 600)
    silent |= between(start + 1200, start + 1800)
    server, other = report.servers()
    assert server == ServerFigures(
        server=MAC,
        instances=frozenset("ab"),
        lines=4,
        peak=Decimal(9),
        missing=3,
        conflicts=2,
        skewed=1,
        skew=70,
        covered=between(start - 2400, start + 2400) - silent,
        silent=silent,
        site=MAC,
    )
    assert (other.site, other.lines) == ("other", 2)
    assert report.gaps() == between(start - 1200, start - 600) | between(start, start + 600)


def test_a_site_shows_its_latest_mac_and_its_furthest_skew_in_either_direction():
    items = watched("a", (0, 600), site="s", mac="old")
    items += watched("b", (APRIL, APRIL + 600), site="s", mac="middle")
    items += watched("c", (MAY, MAY + 600), site="s", mac="new")
    items += bare("d", -50, APRIL + 10)
    (report,) = make_reports(add_up(items))
    assert [(s.site, s.server, s.skew) for s in report.servers()] == [
        ("d", "d", -50),
        ("s", "new", 0),
    ]


def test_a_set_has_holes_only_between_its_members():
    assert holes(between(1, 3) | between(5, 6) | between(9, 11)) == between(3, 5) | between(6, 9)
    assert holes(between(5, 5)).ranges == between(5, 4).ranges == between(5, 5).ranges == ()


def eventful():
    items = watched("a", (600, 900), (2 * HOUR, 3 * HOUR), blind=[(900, 1200)], mac=MAC, skew=99)
    items += bare("b", 10, 3 * HOUR - 50, 3 * HOUR + 670, 4 * HOUR) + bare("b", 10, average=7)
    items += bare("c", 70, 3 * HOUR + 70) + bare("gone", 0, 4 * HOUR)
    return items, [Void("a test", site="gone")]


def test_the_sums_of_adjoining_stretches_join_into_those_of_the_whole():
    items, voids = eventful()
    pieces = [sums(items, start, start + 3 * HOUR, voids) for start in (0, 3 * HOUR)]
    assert joined(pieces, range(T, T + 6 * HOUR)) == sums(items, voids=voids)


def test_a_blind_first_stretch_does_not_decide_the_slot_length():
    items = watched("a", (HOUR, HOUR + 60), blind=[(0, 60)], slot=60)
    pieces = [sums(items, start, start + HOUR) for start in (0, HOUR)]
    assert joined(pieces, range(T, T + 2 * HOUR)).slot_seconds == 60
    assert joined(pieces[:1], range(T, T + HOUR)) == pieces[0]


def test_stored_sums_come_back_the_same_and_are_compact():
    items, voids = eventful()
    text = dump_months([sums(items, voids=voids)])
    assert load_months(text) == [sums(items, voids=voids)]
    assert " " not in text


@pytest.mark.parametrize("changes", [{"version": 1}, {"months": [{}]}, {"months": 7}])
def test_sums_of_another_version_or_damaged_ones_are_not_used(changes):
    assert load_months(json.dumps(json.loads(dump_months([])) | changes)) is None
