"""The source `emqx`: the connected clients in EMQX 5's REST API."""

import itertools
from dataclasses import dataclass
from datetime import timedelta

from meterd.config.yamlfile import Section
from meterd.sources.broker_json import BrokerFields
from meterd.sources.polling.client import ApiClient, RefusedError, read_endpoint
from meterd.sources.polling.poller import (
    ConnectionInfo,
    Poller,
    PollingSettings,
    Snapshot,
    fingerprint_of_oldest,
    read_polling,
)

# A new session is created a moment before its connection counts as made.
_CREATION_SECONDS = 2
_MAX_PAGE_SIZE_BEFORE_5_5 = 1000


def read_settings(section: Section) -> PollingSettings:
    endpoint = read_endpoint(section, "/api/v5/clients", "http://127.0.0.1:18083")
    if not endpoint.authorization:
        section.missing("user", "give an EMQX API key as user, and its secret as password")
    poller = EmqxPoller(section.text("node"))
    return read_polling(section, endpoint, poller, timedelta(seconds=15), _MAX_PAGE_SIZE_BEFORE_5_5)


@dataclass(frozen=True)
class EmqxPoller(Poller):
    """Fetches the connected clients of an EMQX cluster, or of one `node` in it."""

    node: str | None

    limits = (
        "shorter sessions can be missed, as can a client that moves between two pages, "
        "and EMQX's counters lag by up to 15s"
    )

    async def fetch(self, api: ApiClient, page_size: int, look_back: float) -> Snapshot:
        query = {"conn_state": "connected"} | ({"node": self.node} if self.node else {})
        # By client id, as one that reconnects between two pages is listed twice.
        connections: dict[str, ConnectionInfo] = {}
        arrivals: dict[str, tuple[int, int]] = {}
        for number in itertools.count(1):
            page = await _page(api, query, page_size, number)
            rows = page.objects("data")
            for row in rows:
                if row.get("connected", bool):
                    client = row.get("clientid", str)
                    session = f"{row.label('connected_at')} {client}"
                    connections[client] = ConnectionInfo(
                        session, requested=0 if _is_active(row) else None
                    )
                    began, port = row.moment("connected_at"), row.optional("port", int)
                    if began is not None and port:
                        arrivals[client] = round(began * 1000), port
            more = BrokerFields(page.get("meta", dict)).optional("hasnext", bool)
            if not rows or not (len(rows) >= page_size if more is None else more):
                break
        return Snapshot(
            list(connections.values()), fingerprint=fingerprint_of_oldest(arrivals.values())
        )


async def _page(api: ApiClient, query: dict[str, str], size: int, number: int) -> BrokerFields:
    try:
        return await api.get({**query, "limit": size, "page": number})
    except RefusedError as error:
        if error.status == 400 and size > _MAX_PAGE_SIZE_BEFORE_5_5:
            raise RefusedError(400, "up to EMQX 5.4, page_size must be 1000 or less") from None
        if error.status == 500 and "node" in query:
            raise RefusedError(500, "check that node names a running node") from None
        raise


def _is_active(row: BrokerFields) -> bool:
    if row.optional("subscriptions_cnt", int) or row.optional("recv_msg", int):
        return True
    if row.optional("clean_start", bool) is not False:
        return False
    created, connected = row.moment("created_at"), row.moment("connected_at")
    return created is not None and connected is not None and connected - created > _CREATION_SECONDS
