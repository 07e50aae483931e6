"""The report as one HTML file that loads nothing, and its parts for other pages."""

import base64
import hashlib
from collections.abc import Sequence

from meterd import __version__
from meterd.base.clock import format_duration
from meterd.base.text import counted
from meterd.formats.keys import PublicKey
from meterd.usage.read.summary import ReadSummary
from meterd.usage.render.chart import chart
from meterd.usage.render.markup import Html, element, joined, stylesheet
from meterd.usage.render.tables import (
    Table,
    discard_table,
    file_table,
    measure,
    monthly_table,
    server_table,
    share_table,
    silence_table,
    warning_table,
    when,
)
from meterd.usage.statistics import UsageReport

_MONTHLY_NOTE = (
    "A slot's total is the sum of every server's average in it. Peak, mean and P95 (the 95th "
    "percentile) are over the slots reported. Missing counts lines that were written, but are not "
    "here."
)
SHARE_NOTE = (
    "Each share is of the time that the sites account for. Blind time is not billed. Not known is "
    "the time of lines that came without a coverage record."
)
_SERVER_NOTE = (
    "A conflict is a counter signed with different contents; the higher value counts. Silent is "
    "time without lines, between a server's first and last. Skew is the furthest that a stamp was "
    "from the start of its slot."
)


def report_page(
    reports: Sequence[UsageReport],
    summary: ReadSummary | None = None,
    keys: Sequence[PublicKey] = (),
) -> str:
    """With `summary` and `keys`, the page also says what the figures were made from."""
    css = stylesheet()
    digest = base64.b64encode(hashlib.sha256(css.encode()).digest()).decode()
    contracts = ", ".join(dict.fromkeys(report.contract for report in reports))
    head = element(
        "head",
        Html(
            '<meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            '<meta http-equiv="Content-Security-Policy" '
            f"content=\"default-src 'none'; style-src 'sha256-{digest}'\">"
        ),
        element("title", f"Usage report: {contracts}"),
        element("style", Html(css)),
    )
    # Sessions come before push devices.
    ordered = sorted(reports, key=lambda report: (report.contract, -ord(report.type)))
    main = element(
        "main",
        *(element("article", _heading(report), report_sections(report)) for report in ordered),
        _input_tables(summary, keys) if summary else None,
        element("footer", f"Made by meterd {__version__} from signed audit lines."),
    )
    return f"<!doctype html>\n{element('html', head, element('body', main), lang='en')}\n"


def report_sections(report: UsageReport) -> Html:
    """The headline figures, the chart and the tables."""
    return joined(
        headline(report),
        element("section", element("h2", measure(report)), chart(report), class_="card"),
        table_section(monthly_table(report), _MONTHLY_NOTE),
        table_section(warning_table(report.warnings, report.timezone)),
        table_section(share_table(report.shares), SHARE_NOTE),
        table_section(server_table(report), _SERVER_NOTE),
        table_section(silence_table(report)),
    )


def headline(report: UsageReport) -> Html:
    peak, latest = report.peak_month, report.months[-1]
    over = sum(month.seconds_over_limit for month in report.months)
    missing = sum(month.missing for month in report.months)
    servers = {server.site for month in report.months for server in month.servers}
    lines = sum(server.lines for month in report.months for server in month.servers)
    tiles = [
        _tile("Peak", f"{peak.peak:,}", f"{when(peak.peak_slot, report.zone)} {report.timezone}"),
        _tile("Mean", f"{latest.mean:,}", f"in {latest.month}")
        if report.limit is None
        else _tile(
            "Over the limit",
            format_duration(over) if over else "Never",
            f"the limit is {report.limit:,}",
            alert=over > 0,
        ),
        _tile("Servers", f"{len(servers):,}", counted(lines, "signed line")),
        _tile(
            "Missing lines",
            f"{missing:,}",
            "figures may be too low" if missing else "no holes in the counters",
            alert=missing > 0,
        ),
    ]
    if warnings := report.warnings:
        tiles.append(_tile("Warnings", f"{len(warnings):,}", "they are listed below", alert=True))
    return element("dl", *tiles, class_="tiles")


def table_section(table: Table, note: str | None = None) -> Html:
    """Nothing, if the table has no rows."""
    if not table.rows:
        return Html()
    below = element("p", note, class_="note") if note else None
    return element("section", element("h2", table.title), table.html(), below, class_="card")


def _heading(report: UsageReport) -> Html:
    start, stop = (when(at, report.zone) for at in (report.seconds.start, report.seconds.stop))
    period = f"{start} to {stop} {report.timezone}"
    return element(
        "header",
        element("p", "Usage report", class_="eyebrow"),
        element("h1", report.contract),
        element(
            "p", f"{measure(report)}, ", element("span", period, class_="period"), class_="note"
        ),
    )


def _tile(name: str, value: str, detail: str, *, alert: bool = False) -> Html:
    return element(
        "div",
        element("dt", name),
        element("dd", value, class_="value alert" if alert else "value"),
        element("dd", detail, class_="note"),
        class_="card",
    )


def _input_tables(summary: ReadSummary, keys: Sequence[PublicKey]) -> Html:
    names = ", ".join(f"{key.fingerprint} (RSA {key.bits})" for key in keys)
    note = f"Signatures were checked against: {names}." if keys else None
    return element(
        "article", table_section(file_table(summary), note), table_section(discard_table(summary))
    )
