"""The month's page and a statement's, in Chromium: on a desktop, on a phone and on paper."""

import math
import re
from datetime import date

import pytest

from meterd.formats.coverage import Period, Quality
from meterd.formats.rangeset import RangeSet
from meterd.formats.terms import Void
from meterd.receiver.billing.closing import close_month
from meterd.receiver.passwords import hash_password
from meterd.receiver.store import contracts, voids
from meterd.receiver.store.terms import Term, change_term
from meterd.receiver.store.users import User, add_user
from meterd.usage.render.tables import WARNING_TITLES
from tests.support.billing import DAY, HOUR, OTHER_MAC, at, run_of, store
from tests.support.browser import (  # noqa: F401
    DESKTOP,
    PHONE,
    browser_fixture,
    overflows,
    page_fixture,
)
from tests.support.lines import CONTRACT, record
from tests.support.parties import Vendor
from tests.support.programs import Programs

PASSWORD = "correct horse battery"
MARKUP = "<img src=x onerror=alert(1)>"
WORST = "A-CONTRACT-WITH-THE-LONGEST-ID-" + "W" * 97
START, END = "2025-11-01 00:00+09:00", "2025-12-01 00:00+09:00"


def usual(stamp):
    """Busy by day, quieter at weekends, and growing."""
    day = (stamp - at(START)) / DAY
    weekday = 0.55 if int(day) % 7 in (0, 1) else 1
    return f"{(260 + 6 * day) * (1 + weekday * math.sin(math.pi * day) ** 4):.2f}"


def add_contract(service, name, **terms):
    with service.database.writing() as connection:
        contracts.add_contract(connection, name, now=0)
        for term, value in {"timezone": "Asia/Tokyo", **terms}.items():
            change_term(connection, name, Term(term), value)


def add_usual(service):
    """One site, which was blind for three hours. Its second statement has a late server too."""
    add_contract(service, CONTRACT, limit=1000, expires="2026-10-31")
    blind = range(at("2025-11-12 02:00+09:00"), at("2025-11-12 05:00+09:00"))
    made = run_of(START, "2025-11-12 02:00+09:00", usual)
    made += run_of("2025-11-12 05:00+09:00", END, usual, counter=len(made) + 1)
    for day in range(30):
        start = at(START) + day * DAY
        edges = [
            start,
            *([blind.start, blind.stop] if 0 <= blind.start - start < DAY else []),
            start + DAY,
        ]
        kinds = (Quality.EXACT, ""), (Quality.BLIND, "log_gap"), (Quality.EXACT, "")
        periods = tuple(
            Period(a * 1000, b * 1000, *k) for a, b, k in zip(edges, edges[1:], kinds, strict=False)
        )
        counters = RangeSet.of(x.counter for x in made[: 4320 - 18] if 0 <= x.stamp - start < DAY)
        fields = {"instance": "first", "site": "tokyo-1", "lines": counters, "periods": periods}
        made.append(record(day + 1, 1, 144, start=start, **fields))
    store(service, made)
    assert close_month(service, CONTRACT, "2025-11").text
    late = "2025-11-26 00:00+09:00", END, "150.00"
    store(service, run_of(*late, instance="late", mac=OTHER_MAC))
    assert close_month(service, CONTRACT, "2025-11", amend=True).text


def add_worst(service):
    """Every kind of warning, many voids and limits, and every text as long as it may be."""
    add_contract(service, WORST, limit=5, expires="2025-11-20")
    for number in range(12):
        site, start = f"{number:02}" + "-a-long-name" * 5, at(START) + number // 2 * 3 * DAY
        fields = {
            "contract": WORST,
            "instance": f"i{number}",
            "mac": f"02:00:00:00:00:{number // 2:02}",
        }
        made = run_of(start, start + 5 * DAY, "123456.78", slot=HOUR, **fields)
        middle, end = (start + 5 * DAY) * 1000, (start + 6 * DAY) * 1000
        periods = (
            Period(start * 1000, middle, Quality.APPROXIMATE, "requests_unseen"),
            Period(middle, end, Quality.BLIND, "no_proof"),
        )
        prints = {start + n * HOUR: ("A" * 11,) for n in range(120)} if number < 2 else {}
        coverage = {"site": site, "slot_seconds": HOUR, "skew": 90_000, "fingerprints": prints}
        coverage |= {"periods": periods, "lines": RangeSet(((1, 120),))}
        store(service, [*made, record(1, 1, 144, start=start, **fields, **coverage)])
    store(service, run_of("2025-11-25", "2025-11-26", contract=WORST, instance="after"))
    store(service, run_of("2025-11-25", "2025-11-26", contract=WORST, type="M"))
    with service.database.writing() as connection:
        for day in range(1, 7):
            change_term(connection, WORST, Term.LIMIT, 10**5 * day, since=date(2025, 11, 2 * day))
            start, reason = at(START) + day * DAY, f"{MARKUP} {'Wide words ' * 20}"[:200]
            voids.add_void(connection, WORST, Void(reason, site, None, start, start + HOUR), now=0)
    assert close_month(service, WORST, "2025-11", force=True).text
    store(service, run_of("2025-11-26", "2025-11-27", contract=WORST, instance="late"))
    assert close_month(service, WORST, "2025-11", force=True, amend=True).text
    store(service, run_of("2025-11-27", "2025-11-28", contract=WORST, instance="later"))


def add_growing(service):
    """Each of its eight statements has one more warning, and the later ones have voids too."""
    add_contract(service, "GROWING", limit=5)
    for number in range(8):
        start, fields = at(END) - HOUR, {"contract": "GROWING", "instance": f"i{number}"}
        periods = (Period(start * 1000, at(END) * 1000, Quality.BLIND, "no_proof"),)
        blind = {"site": f"broker-{number}.example.com", "lines": RangeSet(), "periods": periods}
        store(service, [record(1, 1, 6, start=start, **fields, **blind)])
        store(service, run_of(start, END, contract="GROWING", mac=OTHER_MAC))
        if number in (5, 7):
            with service.database.writing() as connection:
                void = Void("A load test, as agreed", None, None, start - number * DAY, start)
                voids.add_void(connection, "GROWING", void, now=0)
        assert close_month(service, "GROWING", "2025-11", amend=True).text


@pytest.fixture(scope="module")
def vendor(tmp_path_factory):
    folder = tmp_path_factory.mktemp("statements")
    programs = Programs(folder)
    made = Vendor(programs, folder / "receiver", pages={"name": "Example Messaging Ltd"})
    with made.opened() as service:
        add_usual(service)
        add_worst(service)
        add_growing(service)
        for name, end in (("GLOBEX-7", END), (MARKUP, END), ("INITECH", "2025-11-30 09:00+09:00")):
            add_contract(service, name, limit=250 if name != MARKUP else None)
            store(service, run_of("2025-11-29 00:00+09:00", end, usual, contract=name))
        add_contract(service, "EMPTY")
        assert close_month(service, "EMPTY", "2025-11", force=True).text
        with service.database.writing() as connection:
            add_user(connection, User("staff", hash_password(PASSWORD.encode()), None, 0))
    try:
        yield made.start()
    finally:
        programs.close()


@pytest.fixture
def month_page(page, vendor):
    page.goto(f"{vendor.url}month?month=2025-11")
    page.get_by_label("Name").fill("staff")
    page.get_by_label("Password").fill(PASSWORD)
    page.get_by_role("button", name="Log in").click()
    page.wait_for_url("**/month?month=2025-11")
    return page


def open_statement(page, contract):
    with page.expect_navigation():
        page.locator("tr", has_text=contract).get_by_role("link", name="No. ").click()


def fits_every_screen(page):
    for size in (PHONE, DESKTOP):
        page.set_viewport_size(size)
        assert not overflows(page), size
    return page.complaints == []


def sheets(page):
    """The width and height of each printed page, in millimetres."""
    boxes = re.findall(
        rb"/MediaBox \[0 0 ([0-9.]+) ([0-9.]+)\]", page.pdf(prefer_css_page_size=True)
    )
    return [tuple(round(float(points) * 25.4 / 72) for points in box) for box in boxes]


def test_the_months_page_leads_from_what_needs_attention_to_a_statement(month_page):
    page = month_page
    names = page.locator('td[data-label="Contract"]').all_inner_texts()
    assert names == ["INITECH", "GLOBEX-7", WORST, MARKUP, CONTRACT, "EMPTY", "GROWING"]
    assert "has reported only up to 2025-11-30 09:00" in page.locator(".remarks").first.inner_text()
    assert fits_every_screen(page)
    with page.expect_navigation():
        page.get_by_role("link", name="statement signed").click()
    assert page.locator('td[data-label="State"]').all_inner_texts() == ["Closed"] * 4

    open_statement(page, CONTRACT)
    assert fits_every_screen(page)
    assert sheets(page) == [(210, 297)]
    page.emulate_media(media="print")
    printed = page.locator("main").inner_text()
    for words in ("could not see its broker for 3 hours", "meterd verify-statement", "No. 1, id"):
        assert words in printed
    assert page.locator(".chart > svg").is_visible()

    page.get_by_role("link", name="No. 1").click()
    page.get_by_text("This statement has been replaced").wait_for()


def test_the_fullest_statement_prints_on_one_sheet_with_every_kind_of_warning(month_page):
    page = month_page
    open_statement(page, WORST)
    assert fits_every_screen(page)
    assert sheets(page) == [(210, 297)]
    peak = page.locator(".tiles .value").first
    assert peak.bounding_box()["height"] < 2 * peak.evaluate(
        "one => parseFloat(getComputedStyle(one).fontSize)"
    )
    on_screen = page.locator("dl.remarks dt:visible").count()
    page.emulate_media(media="print")
    titles = page.locator("dl.remarks dt:visible").all_inner_texts()
    assert titles == list(WARNING_TITLES.values())
    assert f"And {on_screen - len(titles)} more" in page.locator("main").inner_text()
    assert MARKUP in page.locator("main").inner_text()


def test_a_statement_keeps_to_one_sheet_as_its_warnings_grow(month_page, vendor):
    counts = []
    for number in range(1, 9):
        month_page.goto(f"{vendor.url}contract/statement?id=GROWING&month=2025-11&number={number}")
        counts.append(len(sheets(month_page)))
    assert counts == [1] * 8


def test_a_statement_of_nothing_says_so(month_page):
    open_statement(month_page, "EMPTY")
    assert "No sessions were counted" in month_page.locator("main").inner_text()
    assert sheets(month_page) == [(210, 297)]
