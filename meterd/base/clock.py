"""The clock, which is passed to whatever needs the time, and the formats of times and durations."""

import asyncio
import re
import time
from datetime import UTC, datetime, timedelta

_UNITS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_PART = re.compile(r"([0-9]{1,9}(?:\.[0-9]+)?) *([dhms]) *")


class Clock:
    """The machine's clocks. Tests pass a subclass whose time they set themselves."""

    def now(self) -> float:
        """Seconds since 1970 in UTC. It may be stepped in either direction."""
        return time.time()

    def monotonic(self) -> float:
        """Seconds for which the machine has been awake. It is never stepped."""
        return time.monotonic()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)


def iso(moment: float) -> str:
    """`2026-03-05T10:20:00Z`"""
    return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def parse_duration(text: str) -> timedelta:
    """Reads `10m`, `7d`, `0.5s` or `1h30m`. Raises ValueError for anything else, and for zero."""
    text = text.strip().lower()
    seconds = sum(float(number) * _UNITS[unit] for number, unit in _PART.findall(text))
    if _PART.sub("", text) or not 0 < seconds <= 36500 * _UNITS["d"]:
        raise ValueError(text)
    return timedelta(seconds=seconds)


def duration_doubt(text: str) -> str | None:
    """Why a text that `parse_duration` reads may have been meant otherwise, and what to write."""
    parts = re.findall(r"([0-9.]+) *([dhms])", text, re.IGNORECASE)
    units = "".join(unit for _, unit in parts)
    sizes = [_UNITS[unit] for unit in units.lower()]
    out_of_order = sizes != sorted(set(sizes), reverse=True)
    if units == "M" or (units[:1] in ("m", "M") and out_of_order):
        number = float(parts[0][0])
        return (
            f'"{units[0]}" could mean minutes or months; '
            f"write {number:g}m for minutes, or {number * 31:g}d for months"
        )
    if out_of_order:
        return "its units are repeated or out of order; write the largest first, as in 1d12h"
    if any(re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", number) for number, _ in parts):
        return "the dot could mark thousands or a fraction; write the number without it"
    return None


def format_duration(seconds: float) -> str:
    """The two largest units, as `parse_duration` reads them: `1h30m`."""
    rest, parts = round(abs(seconds)), []
    for unit, size in _UNITS.items():
        count, rest = divmod(rest, size)
        if count:
            parts.append(f"{count}{unit}")
    return "".join(parts[:2]) or "0s"
