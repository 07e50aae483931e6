"""The wording of Mosquitto 2.0 and 2.1: what one message can mean, taken by itself.

Ids, user names and topics stand unescaped in these messages, so each is taken apart from the side
on which the broker's own words are. Where that leaves several readings, all are returned.
"""

import re
from typing import NamedTuple

# An id is known by this many of its first bytes, as the broker may cut off the rest.
MAX_ID_BYTES = 700

# The broker cuts a line at 999 bytes, timestamp included. A message shorter than this is whole.
# In a longer one, an id of up to MAX_ID_BYTES is still whole, and so are the words that follow it.
MAX_WHOLE_BYTES = 880

# No client can put a tab into an id or a topic, so none can imitate the plugin.
PLUGIN = re.compile(r"meterd:\t(?:logging each )?first (publish|request)(?: from (.*))?")
PLUGIN_CLOSED = "meterd:\tclosed "
HEARTBEAT = re.compile(
    r"meterd:\theartbeat (\d{1,18}), every (\d{1,9}) s, logging each first (publish|request)"
    r"(?:, ([0-9a-f]{16}))?"
)
LIFECYCLE = re.compile(r"mosquitto version (\d+)\.(\d+)\S* (starting|running|terminating)")
LISTENER = re.compile(r"Opening (ipv[46]|websockets) listen socket on port (\d{1,5})\.")
EXPIRY = re.compile(r"Expiring client (.*) due to timeout\.")
BEFORE_USER = re.compile(r" \(p\d, c[01], k(\d{1,5}), u'")
BEFORE_TOPIC = re.compile(r" \(d[01], q\d, r[01], m\d+, '")
BEFORE_FILTER = re.compile(r" (?=[012] )")
BEFORE_WORD = re.compile(" ")

RELOAD = "Reloading config."
SAVED = "Saving in-memory "
# A connection that the broker closed at once, as when it is full or the TLS handshake fails.
TURNED_AWAY = "Client connection from "
PUBLISHES = ("Received PUBLISH from ", "Denied PUBLISH from ", "Dropped too large PUBLISH from ")
DEBUG = ("Received ", "Sending ", "No will message", "Will message ", "\t", *PUBLISHES)
ENDINGS = ("Client ", "Bad socket ", "Socket error ")
MEANINGFUL = (*ENDINGS, "New ", "mosquitto version ", *DEBUG)
# Known to say nothing about sessions, and so not to be taken for a subscribe line.
IGNORED = (
    *("Bad client ", "Bridge ", "Connecting bridge ", "Empty ", "Error", "Invalid ", "OpenSSL "),
    *("Outgoing messages ", "Plugin ", "Protocol error ", "Too high QoS ", "Warning: "),
)

_CONNECT = re.compile(r"New (?:client|bridge) connected from (.*?:\d+) as (.*)")
_WITHOUT_USER = re.compile(r"(.*) \(p(\d), c([01]), k(\d{1,5})\)\.")
_CONNACK = re.compile(r"(.*) \((\d), (\d+)\)")
_ENDING = re.compile(
    r"Client (.*) (disconnected\.|closed its connection\.|has exceeded timeout, disconnecting\."
    r"|already connected, closing old connection\.|been disconnected by administrative action\."
    r"|disconnected(?:,| due to|:) .+)"
)
_BAD_SOCKET = re.compile(
    r"(?:Bad socket read/write|Socket error) on client (.*)(: .+|, disconnecting\.)"
)


class Connect(NamedTuple):
    """The contents of a line that reports a client's connect."""

    address: str
    clients: list[str]
    """The possible ids, shortest first."""
    protocol: str
    persistent: bool
    keepalive: int


def parse_connect(message: str) -> Connect | None:
    if not (found := _CONNECT.match(message)):
        return None
    address, rest = found.groups()
    whole = len(message) < MAX_WHOLE_BYTES
    if whole and (plain := _WITHOUT_USER.fullmatch(rest)):
        return Connect(address, [plain[1][:MAX_ID_BYTES]], plain[2], plain[3] == "0", int(plain[4]))
    hits = [hit for hit in BEFORE_USER.finditer(rest) if hit.start() < MAX_ID_BYTES]
    clients = [rest[: hit.start()] for hit in hits]
    if not whole or BEFORE_USER.search(rest, MAX_ID_BYTES):
        clients.append(rest[:MAX_ID_BYTES])
    if not hits:
        return Connect(address, clients, "", False, 1) if clients else None
    protocol = hits[0][0][3] if len(clients) == 1 else ""
    return Connect(address, clients, protocol, ", c0," in hits[0][0], int(hits[0][1]))


def parse_connack(rest: str) -> tuple[str, bool, bool | None]:
    """The id, whether a session was resumed, and whether it was let in, unless that is cut off."""
    if found := _CONNACK.fullmatch(rest):
        return found[1][:MAX_ID_BYTES], found[2] == "1", found[3] == "0"
    return rest[:MAX_ID_BYTES], False, None


def parse_ending(message: str) -> tuple[str, str] | None:
    """Who left, and how. Version 2.1 ends the first part with ` [address]`."""
    if len(message) >= MAX_WHOLE_BYTES:
        for prefix in ("Client ", "Bad socket read/write on client "):
            if message.startswith(prefix):
                return message[len(prefix) :][:MAX_ID_BYTES], ""
    found = _ENDING.fullmatch(message) or _BAD_SOCKET.fullmatch(message)
    return (found[1], found[2]) if found else None


def possible_ids(text: str, end: re.Pattern[str]) -> list[str]:
    """The ids with which `text` may begin, given what follows an id. The longest comes first.

    It is the one to prefer: a client can make its own id begin with that of any other, but it can
    make its topic complete another's id only if that id was made for the purpose.
    """
    if len(text) <= MAX_ID_BYTES and not end.search(text):
        return []
    found = [text[: hit.start()] for hit in end.finditer(text, 0, MAX_ID_BYTES + 40)]
    if len(text) > MAX_ID_BYTES:
        found.append(text)
    return [client[:MAX_ID_BYTES] for client in reversed(found)]
