"""The source `nats`: the MQTT connections in a NATS server's `/connz`.

The open ones are read first and the lately closed ones after, so that none can slip between the two
lists. Ages come from the server's own `now`, so its clock need not agree with ours.
"""

from datetime import timedelta

from meterd.config.yamlfile import Section
from meterd.errors import FormatError
from meterd.sources.api import Api, read_endpoint
from meterd.sources.fields import BrokerFields
from meterd.sources.polling import PollingSettings, Sighting, Survey, Surveyor, read_polling

_FIRST_CLOSED_PAGE = 64


def read_settings(section: Section) -> PollingSettings:
    endpoint = read_endpoint(section, "/connz", "http://127.0.0.1:8222")
    return read_polling(section, endpoint, NatsSurveyor(), timedelta(seconds=5))


class NatsSurveyor(Surveyor):
    limits = "NATS tells when a connection made its latest request, not its first"

    async def survey(self, api: Api, page_size: int, look_back: float) -> Survey:
        page = await api.get({"sort": "cid", "limit": page_size})
        now, server = _time(page, "now"), page.get("server_id", str)
        sightings = await _open(api, page, page_size, now)
        sightings |= await _closed(api, page_size, now, look_back)
        return Survey(list(sightings.values()), server)


async def _open(api: Api, page: BrokerFields, page_size: int, now: float) -> dict[str, Sighting]:
    """Pages overlap, because each connection that closes moves all later ones up the list."""
    sightings: dict[str, Sighting] = {}
    offset, reached, overlap = 0, -1, page_size // 10
    while True:
        rows = page.objects("connections")
        if offset and not (rows and rows[0].get("cid", int) <= reached):
            offset = max(0, offset - page_size // 2)
        else:
            sightings |= _sightings(rows, now)
            if len(rows) < page_size:
                return sightings
            reached = rows[-1].get("cid", int)
            offset += page_size - overlap
        page = await api.get({"sort": "cid", "limit": page_size, "offset": offset})


async def _closed(api: Api, page_size: int, now: float, look_back: float) -> dict[str, Sighting]:
    """Latest first, so a connection that closes meanwhile repeats a row and hides none."""
    sightings: dict[str, Sighting] = {}
    offset, limit = 0, min(page_size, _FIRST_CLOSED_PAGE)
    while True:
        page = await api.get({"state": "closed", "sort": "stop", "limit": limit, "offset": offset})
        rows = page.objects("connections")
        sightings |= _sightings(rows, now)
        if len(rows) < limit or now - _time(rows[-1], "stop") > look_back:
            return sightings
        offset, limit = offset + limit, page_size


def _sightings(rows: list[BrokerFields], now: float) -> dict[str, Sighting]:
    """As things stood at `now`. What happened later is left to the next survey."""
    sightings = {}
    for row in rows:
        if row.optional("type", str) != "mqtt" or not row.optional("mqtt_client", str):
            continue
        start, latest, stop = _time(row, "start"), _time(row, "last_activity"), row.moment("stop")
        # Only the time shows an UNSUBSCRIBE. Neither CONNECT nor a ping moves it.
        active = (
            row.optional("in_msgs", int) or row.optional("subscriptions", int) or latest > start
        )
        if start <= now:
            session = str(row.get("cid", int))
            sightings[session] = Sighting(
                session,
                connected=now - start,
                requested=now - latest if active else None,
                disconnected=now - stop if stop is not None and stop <= now else None,
            )
    return sightings


def _time(fields: BrokerFields, key: str) -> float:
    moment = fields.moment(key)
    if moment is None:
        raise FormatError(f'"{key}" is missing')
    return moment
