"""The figures as people read them, in tables that a terminal and a page can both show."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from decimal import Decimal

from meterd.base.clock import format_duration
from meterd.formats.line import SESSIONS
from meterd.formats.warning import Kind, Shares, UsageWarning
from meterd.usage.calendar import moment, zone_named
from meterd.usage.read.summary import ReadSummary
from meterd.usage.render.markup import Html, element
from meterd.usage.statistics import UsageReport

_MAX_SILENT_PERIODS = 10
WARNING_TITLES = {
    Kind.UNREPORTED: "Not reported",
    Kind.BLIND: "Blind",
    Kind.POSSIBLE_OVERLAP: "Possible overlap",
    Kind.OVERLAP: "Overlap",
    Kind.APPROXIMATE: "Approximate",
    Kind.CLOCK: "Wrong clock",
    Kind.SLOT_LENGTH: "Long slots",
    Kind.EXPIRED: "Expired",
}


class Alert(str):
    """A cell that deserves attention."""


class Prose(str):
    """A cell of whole sentences, which may be wrapped."""


@dataclass(frozen=True)
class Table:
    """A table of formatted text. `alignment` has `<` or `>` for each heading."""

    title: str
    headings: Sequence[str]
    alignment: str
    rows: Sequence[Sequence[str]]

    def html(self) -> Html:
        """Without the title. On a phone, each row becomes a block of labelled values."""

        def cells(tag: str, row: Sequence[str]) -> Html:
            found = []
            for text, side, heading in zip(row, self.alignment, self.headings, strict=True):
                names = ["number"] * (side == ">") + ["alert"] * isinstance(text, Alert)
                names += ["prose"] * isinstance(text, Prose)
                found.append(element(tag, text, class_=" ".join(names) or None, data_label=heading))
            return element("tr", *found)

        head = element("thead", cells("th", self.headings))
        body = element("tbody", *(cells("td", row) for row in self.rows))
        return element(
            "div",
            element("table", head, body),
            class_="table",
            role="region",
            aria_label=self.title,
            tabindex=0,
        )


def measure(report: UsageReport) -> str:
    return "Concurrent sessions" if report.type == SESSIONS else "Push devices"


def when(stamp: int, zone: tzinfo = UTC) -> str:
    """`2026-03-05 10:20`, with the seconds only if there are any."""
    return moment(stamp, zone).isoformat(" ")[:19].removesuffix(":00")


def monthly_table(report: UsageReport) -> Table:
    limited = any(month.limit is not None or month.seconds_over_limit for month in report.months)
    headings = ["Month", "Peak", f"Peak slot ({report.timezone})", "Mean", "P95"]
    headings += ["Over limit"] * limited
    headings += ["Slots", "Slot", "Missing"]
    rows = [
        [
            month.month,
            (Alert if month.seconds_over_limit else str)(f"{month.peak:,}"),
            when(month.peak_slot, report.zone),
            f"{month.mean:,}",
            f"{month.p95:,}",
            *[_duration(month.seconds_over_limit)] * limited,
            f"{month.slots:,}",
            format_duration(month.usage.slot_seconds),
            _alert_count(month.missing),
        ]
        for month in report.months
    ]
    return Table("Monthly figures", headings, "<><".ljust(len(headings), ">"), rows)


def server_table(report: UsageReport) -> Table:
    headings = ["Server", f"Until ({report.timezone})", "Starts", "Lines", "Peak"]
    headings += ["Missing", "Conflicts", "Silent", "Skew"]
    rows = [
        [
            server.site,
            when(server.covered.ranges[-1][1] + 1, report.zone),
            f"{len(server.instances):,}",
            f"{server.lines:,}",
            f"{server.peak:,}",
            _alert_count(server.missing),
            _alert_count(server.conflicts),
            _duration(len(server.silent)),
            Alert(f"{server.skew:+}s ({server.skewed:,} flagged)")
            if server.skewed
            else (f"{server.skew:+}s" if server.skew else "-"),
        ]
        for server in report.servers()
    ]
    return Table("Servers", headings, "<<>>>>>>>", rows)


def silence_table(report: UsageReport) -> Table:
    """The longest periods for which a server has no line. It has no rows if there are none."""
    periods = [
        (first, last + 1, server.site)
        for server in report.servers()
        for first, last in server.silent.ranges
    ]
    longest = sorted(periods, key=lambda period: period[0] - period[1])[:_MAX_SILENT_PERIODS]
    title = "Silent periods"
    if len(longest) < len(periods):
        title += f": the {len(longest)} longest of {len(periods):,}"
    rows = [
        [server, when(start, report.zone), when(stop, report.zone), format_duration(stop - start)]
        for start, stop, server in sorted(longest)
    ]
    return Table(title, ["Server", *_period_headings(report.timezone), "Length"], "<<<>", rows)


def warning_table(warnings: Iterable[UsageWarning], timezone: str = "UTC") -> Table:
    """It has no rows if all was well."""
    zone = zone_named(timezone)
    rows = [
        [
            Alert(WARNING_TITLES[warning.kind]),
            *("-" if at is None else when(at, zone) for at in (warning.start, warning.end)),
            Prose(warning.message),
        ]
        for warning in warnings
    ]
    return Table("Warnings", ["Warning", *_period_headings(timezone), "Meaning"], "<<<<", rows)


def share_table(shares: Mapping[str, Shares]) -> Table:
    """`shares` is by month. It has no rows if no month has a coverage record."""
    rows = [
        [month, f"{share.exact}%", *map(_percent, (share.approximate, share.blind, share.unknown))]
        for month, share in shares.items()
    ]
    known = any(share.exact or share.approximate or share.blind for share in shares.values())
    headings = ["Month", "Exact", "Approximate", "Blind", "Not known"]
    return Table("How well the brokers were seen", headings, "<>>>>", rows if known else [])


def _percent(share: Decimal) -> str:
    return f"{share}%" if share else "-"


def _period_headings(timezone: str) -> list[str]:
    return [f"From ({timezone})", f"Until ({timezone})"]


def file_table(summary: ReadSummary) -> Table:
    rows = [
        [file, f"{counts.valid:,}", f"{counts.duplicate:,}", _alert_count(counts.invalid)]
        for file, counts in summary.files.items()
    ]
    return Table("Files", ["File", "Valid", "Repeated", "Discarded"], "<>>>", rows)


def discard_table(summary: ReadSummary) -> Table:
    """Files that could not be read come first. It has no rows if nothing was left out."""
    rows = [[file, "-", Alert(cause)] for file, cause in summary.unreadable]
    rows += [[run.file, run.numbers, run.reason] for run in summary.discards]
    if summary.unlisted:
        rows.append([f"and {summary.unlisted:,} more", "", "meterd verify names them all"])
    return Table("Left out", ["File", "Lines", "Reason"], "<><", rows)


def _alert_count(count: int) -> str:
    return Alert(f"{count:,}") if count else "0"


def _duration(seconds: int) -> str:
    return Alert(format_duration(seconds)) if seconds else "-"
