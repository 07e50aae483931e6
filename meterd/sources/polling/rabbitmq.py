"""The source `rabbitmq`: the MQTT connections of one node, from RabbitMQ's management API.

No field says that a connection has made a request, so three signs are read:

- A subscription, or a session that was resumed, has a queue that is named after the client id.
- Before 3.12 a connection has channels, which count its publishes.
- The connection's byte counters. A ping and its answer are equally long, so pings never change the
  difference between the bytes received and the bytes sent. Every request does.

The API lists the whole cluster, whichever node is asked. Only one node's connections are kept, so
that one meterd beside each node bills each node once.
"""

import re
from dataclasses import dataclass, field
from datetime import timedelta
from urllib.parse import quote

from meterd.base.text import printable
from meterd.config.yamlfile import Section
from meterd.errors import FormatError
from meterd.metering.causes import Cause
from meterd.sources.broker_json import BrokerFields, TooLargeError
from meterd.sources.polling.client import ApiClient, RefusedError, UnreachableError, read_endpoint
from meterd.sources.polling.poller import (
    ConnectionInfo,
    Poller,
    PollingSettings,
    Snapshot,
    fingerprint_of_oldest,
    read_polling,
)

_MAX_PAGE_SIZE = 500
# RabbitMQ collects its statistics every 5 s. Polls in step with that would all find them equally
# stale, so the error would depend on the moment at which meterd happened to start.
_DEFAULT_PAUSE = timedelta(seconds=4)
# 3.10 writes "MQTT 3.1.1", and 4.x "MQTT 3-1-1".
_MQTT = re.compile("(Web )?MQTT")
_QUEUE = re.compile("mqtt-subscription-(.*)qos[01]", re.DOTALL)
_CONNECTION_COLUMNS = (
    "name,node,vhost,protocol,connected_at,peer_port,ssl,type,client_properties.client_id,"
    "recv_oct,send_oct,send_cnt"
)
# The counters may be read between a ping and its answer. TLS adds up to 85 bytes to each packet.
_PING_BYTES, _TLS_PING_BYTES = 2, 100
_CONNACK_BYTES = 4
_NEEDS_TAG = "check user and password, and that the user has the tag monitoring"


def read_settings(section: Section) -> PollingSettings:
    endpoint = read_endpoint(section, "/api", "http://127.0.0.1:15672")
    if not endpoint.authorization:
        section.missing("user", "give a RabbitMQ user that has the tag monitoring")
    poller = RabbitmqPoller(section.text("node"))
    return read_polling(section, endpoint, poller, _DEFAULT_PAUSE, _MAX_PAGE_SIZE)


@dataclass(frozen=True)
class RabbitmqPoller(Poller):
    """Fetches the MQTT connections of `node`, or else of the node that answers."""

    node: str | None
    # By session: the bytes received less the bytes sent, when they were first listed.
    _first_balances: dict[str, int] = field(default_factory=dict, compare=False, repr=False)
    _too_long: set[str] = field(default_factory=set, compare=False, repr=False)

    limits = (
        "RabbitMQ lists a session and its requests up to 10s late, "
        "and some clients that only publish show only at a later publish"
    )

    async def fetch(self, api: ApiClient, page_size: int, look_back: float) -> Snapshot:
        node, run, others = await self._node(api)
        listed = await self._list(
            api, "/connections", _CONNECTION_COLUMNS, "connected_at", page_size
        )
        # In a takeover, the old connection may still be listed beside the new one.
        rows = {
            (row.get("vhost", str), _client_id(row)): row
            for row in sorted(listed, key=lambda row: row.optional("connected_at", int) or 0)
            if row.optional("node", str) == node
            and _MQTT.match(row.optional("protocol", str) or "")
        }
        subscribers = await self._subscribers(api, {vhost for vhost, _ in rows}, page_size)
        has_channels = any(row.optional("type", str) == "direct" for row in rows.values())
        publishers = await self._publishers(api, page_size) if has_channels else set()

        connections = []
        for client, row in rows.items():
            name = row.get("name", str)
            session = f"{row.get('connected_at', int)} {name}"
            active = client in subscribers or name in publishers or self._bytes_show(session, row)
            connections.append(ConnectionInfo(session, requested=0 if active else None))
        for session in self._first_balances.keys() - {info.session for info in connections}:
            del self._first_balances[session]

        arrivals = [
            (row.get("connected_at", int), row.optional("peer_port", int) or 0)
            for row in rows.values()
        ]
        warning = None
        if others and not self.node:
            names = printable(", ".join(others))
            warning = f"only {printable(node)} is metered; run a meterd for each of {names} too"
        return Snapshot(connections, run, fingerprint_of_oldest(arrivals), warning)

    async def _node(self, api: ApiClient) -> tuple[str, str, list[str]]:
        """The node to meter, a name for its present run, and the cluster's other nodes."""
        try:
            overview = BrokerFields(
                await api.get_json("/overview", {"columns": "node,disable_stats"})
            )
            # A user without the tag is refused here. Other lists would just be shorter.
            listed = _rows(await api.get_json("/nodes", {"columns": "name,running,os_pid"}))
        except RefusedError as error:
            raise RefusedError(401, _NEEDS_TAG) if error.status == 401 else error from None
        if overview.optional("disable_stats", bool):
            raise UnreachableError(
                "its statistics are switched off, so it does not say which connections are MQTT; "
                "remove management.disable_stats and management_agent.disable_metrics_collector",
                Cause.UNSUPPORTED,
            )
        node = self.node or overview.get("node", str)
        nodes = {row.get("name", str): row for row in listed}
        if (row := nodes.pop(node, None)) is None:
            names = printable(", ".join(nodes))
            raise UnreachableError(
                f"it has no node {printable(node)}; set node to one of {names}", Cause.UNSUPPORTED
            )
        if not row.optional("running", bool):
            raise UnreachableError(f"node {printable(node)} is not running", Cause.BROKER_STOPPED)
        return node, f"{node} {row.label('os_pid')}", sorted(nodes)

    async def _subscribers(
        self, api: ApiClient, vhosts: set[str], page_size: int
    ) -> set[tuple[str, str]]:
        """Each virtual host is asked by name, as the list of all omits those that are forbidden."""
        found = set()
        for vhost in vhosts:
            path = f"/queues/{quote(vhost, safe='', errors='replace')}"
            try:
                rows = await self._list(api, path, "name", "name", page_size, disable_stats="true")
            except RefusedError as error:
                fix = f'give the user empty permissions on the virtual host "{printable(vhost)}"'
                raise RefusedError(401, fix) if error.status == 401 else error from None
            found |= {
                (vhost, m[1]) for row in rows if (m := _QUEUE.fullmatch(row.get("name", str)))
            }
        return found

    async def _publishers(self, api: ApiClient, page_size: int) -> set[str | None]:
        """The names of their connections."""
        columns = "connection_details.name,message_stats.publish"
        return {
            _inner(row, "connection_details").optional("name", str)
            for row in await self._list(api, "/channels", columns, "name", page_size)
            if _inner(row, "message_stats").optional("publish", int)
        }

    def _bytes_show(self, session: str, row: BrokerFields) -> bool:
        """Whether the counters show more than a CONNECT and pings."""
        received, sent = row.optional("recv_oct", int), row.optional("send_oct", int)
        protocol = row.get("protocol", str)
        # Over a websocket, a ping is longer than its answer.
        if not (received and sent) or protocol.startswith("Web"):
            return False
        drift = abs(received - sent - self._first_balances.setdefault(session, received - sent))
        if row.optional("ssl", bool):
            return drift > _TLS_PING_BYTES
        # Where the CONNACK's length is fixed, an answer shows a request from before the first list.
        packets = row.optional("send_cnt", int)
        if packets and protocol.startswith("MQTT 3"):
            return drift > _PING_BYTES or sent > _CONNACK_BYTES + _PING_BYTES * (packets - 1)
        return drift > _PING_BYTES

    async def _list(
        self, api: ApiClient, path: str, columns: str, order: str, page_size: int, **more: str
    ) -> list[BrokerFields]:
        """In one answer if it fits, because RabbitMQ sorts the whole list anew for each page."""
        query = {"columns": columns, **more}
        if path not in self._too_long:
            try:
                return _rows(await api.get_json(path, query))
            except TooLargeError:
                self._too_long.add(path)
        paged = {**query, "sort": order, "page_size": str(min(page_size, _MAX_PAGE_SIZE))}
        count = BrokerFields(await api.get_json(path, {**paged, "page": 1})).get("page_count", int)
        rows = []
        # Last page first: a row that goes moves later rows to pages that are still to be read.
        for number in range(count, 0, -1):
            try:
                page = await api.get_json(path, {**paged, "page": number})
            except RefusedError as error:
                # The list has become shorter than that.
                if error.status != 400 or number == 1:
                    raise
            else:
                rows += BrokerFields(page).objects("items")
        return rows


def _rows(value: object) -> list[BrokerFields]:
    if not isinstance(value, list):
        raise FormatError("not a JSON list")
    # RabbitMQ writes an object without fields as an empty list.
    return [BrokerFields(row or {}) for row in value]


def _inner(row: BrokerFields, name: str) -> BrokerFields:
    try:
        return BrokerFields(row.optional(name, dict) or {})
    except FormatError:
        return BrokerFields({})


def _client_id(row: BrokerFields) -> str:
    return _inner(row, "client_properties").label("client_id") or row.get("name", str)
