"""A made-up month of use, because the demo cannot wait for a real one to end.

Only the number of sessions is invented. It goes through the real meter and recorder, so the lines
and coverage records are those that a site would have written.
"""

import math
import secrets
from collections.abc import Iterator

from meterd.auditlog.recorder import Author, Recorder
from meterd.formats.line import sign_line
from meterd.formats.messages import join_lines
from meterd.metering.events import Event, Seeing, Tick, Unnamed
from meterd.metering.meter import Meter
from meterd.sidecar.site import Site
from meterd.usage.calendar import moment, month_of, seconds_of

LIMIT = 250

_NIGHT_SESSIONS, _WORKDAY_SESSIONS, _WEEKEND_SESSIONS = 40, 190, 50
_STEP_SECONDS = 900


def last_month(now: float) -> str:
    return month_of(seconds_of(month_of(int(now))).start - 1)


def write_month(site: Site, month: str) -> int:
    """Puts the month in the site's pending files, and returns the number of lines."""
    seconds, instance, key = seconds_of(month), secrets.token_hex(8), site.keys.signing
    meter = Meter(slot_seconds=site.settings.slot, start=seconds.start)
    meter.apply(_events(seconds), now=seconds.stop)
    recorder, author = Recorder(instance), Author(key, site.contract, site.mac, source="")
    lines: list[str] = []
    for observation in meter.take_observations():
        assert observation.slot
        line = sign_line(
            key,
            contract=site.contract,
            mac=site.mac,
            instance=instance,
            stamp=observation.slot.start,
            average=observation.slot.average,
            counter=len(lines) + 1,
        )
        lines.append(line.text)
        recorder.add(observation, line.counter, author)
    records = recorder.plan(None, site="made-up-site", final=True).closed
    site.folder.pending_records.write_bytes(join_lines(records))
    site.folder.pending.write_bytes(join_lines(lines))
    return len(lines)


def _events(seconds: range) -> Iterator[Event]:
    """Use rises each day towards noon, less at weekends, and grows a little through the month."""
    yield Seeing(seconds.start)
    for at in seconds[::_STEP_SECONDS]:
        daylight = max(0.0, -math.cos(at % 86400 / 86400 * math.tau))
        height = _WEEKEND_SESSIONS if moment(at).weekday() >= 5 else _WORKDAY_SESSIONS
        growth = 0.8 + 0.2 * (at - seconds.start) / len(seconds)
        yield Unnamed(at, _NIGHT_SESSIONS + round(height * daylight * growth))
    yield Tick(seconds.stop)
