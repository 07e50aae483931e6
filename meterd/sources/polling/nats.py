"""The source `nats`: the MQTT connections in a NATS server's `/connz`.

The open ones are read first and the recently closed ones after, so that none can slip between the
two lists. Ages come from the server's own `now`, so its clock need not agree with ours. The server
draws its id at random each time it starts, so that is its fingerprint.
"""

from dataclasses import dataclass
from datetime import timedelta

from meterd.config.yamlfile import Section
from meterd.errors import FormatError
from meterd.metering.causes import Cause
from meterd.sources.broker_json import BrokerFields
from meterd.sources.fingerprints import fingerprint
from meterd.sources.polling.client import ApiClient, UnreachableError, read_endpoint
from meterd.sources.polling.poller import (
    ConnectionInfo,
    Poller,
    PollingSettings,
    Snapshot,
    read_polling,
)

_FIRST_CLOSED_PAGE = 64


def read_settings(section: Section) -> PollingSettings:
    endpoint = read_endpoint(section, "/connz", "http://127.0.0.1:8222")
    return read_polling(section, endpoint, NatsPoller(), timedelta(seconds=5))


@dataclass(frozen=True)
class NatsPoller(Poller):
    """Fetches the open and the recently closed MQTT connections of a NATS server."""

    limits = "NATS tells when a connection made its latest request, not its first"

    async def fetch(self, api: ApiClient, page_size: int, look_back: float) -> Snapshot:
        page = await api.get({"sort": "cid", "limit": page_size})
        now, server = _time(page, "now"), page.get("server_id", str)
        connections = await _open(api, page, page_size, now)
        connections |= await _closed(api, server, page_size, now, look_back)
        return Snapshot(list(connections.values()), server, fingerprint("nats", server))


async def _open(
    api: ApiClient, page: BrokerFields, page_size: int, now: float
) -> dict[str, ConnectionInfo]:
    """Pages overlap, because each connection that closes moves all later ones up the list."""
    connections: dict[str, ConnectionInfo] = {}
    server = page.get("server_id", str)
    offset, reached, overlap = 0, -1, page_size // 10
    while True:
        rows = page.objects("connections")
        if offset and not (rows and rows[0].get("cid", int) <= reached):
            offset = max(0, offset - page_size // 2)
        else:
            connections |= _connections(rows, now)
            if len(rows) < page_size:
                return connections
            reached = rows[-1].get("cid", int)
            offset += page_size - overlap
        page = await _page(api, server, sort="cid", limit=page_size, offset=offset)


async def _closed(
    api: ApiClient, server: str, page_size: int, now: float, look_back: float
) -> dict[str, ConnectionInfo]:
    """Latest first, so a connection that closes meanwhile repeats a row and hides none."""
    connections: dict[str, ConnectionInfo] = {}
    offset, limit = 0, min(page_size, _FIRST_CLOSED_PAGE)
    while True:
        page = await _page(api, server, state="closed", sort="stop", limit=limit, offset=offset)
        rows = page.objects("connections")
        connections |= _connections(rows, now)
        if len(rows) < limit or now - _time(rows[-1], "stop") > look_back:
            return connections
        offset, limit = offset + limit, page_size


async def _page(api: ApiClient, server: str, **query: str | int) -> BrokerFields:
    """Each run of a server numbers its connections from 1, so their pages must not be mixed."""
    page = await api.get(query)
    if page.get("server_id", str) != server:
        raise UnreachableError(
            "the broker restarted, or the URL leads to several servers", Cause.BROKER_STOPPED
        )
    return page


def _connections(rows: list[BrokerFields], now: float) -> dict[str, ConnectionInfo]:
    """As things stood at `now`. What happened later is left to the next poll."""
    connections = {}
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
            connections[session] = ConnectionInfo(
                session,
                connected=now - start,
                requested=now - latest if active else None,
                disconnected=now - stop if stop is not None and stop <= now else None,
            )
    return connections


def _time(fields: BrokerFields, key: str) -> float:
    moment = fields.moment(key)
    if moment is None:
        raise FormatError(f'"{key}" is missing')
    return moment
