"""An event as one RFC 5424 record.

    <134>1 TIME HOST APP PROCID MSGID [SD-ID auditPoint="..." ...] Description [name="value"] ...

Every value may come from outside, so each is escaped until it can neither end the record nor pass
for one of the seal's markers, and cut short until the record fits what syslog servers accept.
"""

import os
import re
import socket
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import accumulate

from meterd.trail.events import Event, Kind

MAX_RECORD_BYTES = 2048

# The markers that sealing adds to a record. They are spelt as in Acra's logs.
BEFORE_TAG = b" integrity="
CHAIN_NEW = b" chain=new"
CHAIN_END = b" chain=end"
END_TEXT = "End of current audit log chain"
TAG_FIELD_BYTES = len(BEFORE_TAG) + 64
MAX_SEAL_BYTES = TAG_FIELD_BYTES + len(CHAIN_NEW)

_VALUE_LIMITS_BYTES = (1500, 1024, 512, 256, 128, 64, 32)
_QUOTED = {'"': '\\"', "\\": "\\\\", "]": "\\]"}
_NEEDS_ESCAPE = re.compile(r'[^ -~]|["\\\]]')
_MARKER = re.compile(rf"(?<=integrity)=|(?<=chain)=|{END_TEXT[0]}(?={END_TEXT[1:]})")
_PARAMETER = re.compile(rb' \[([\w.-]+)="((?>(?:[^"\\]+|\\.)*))"\]')
_RECORD = re.compile(rb"<[0-9]{1,3}>1 ([!-~]+) [!-~]+ [!-~]+ [!-~]+ ([A-Z_]+) \[")


@dataclass(frozen=True)
class SyslogHeader:
    """The header fields that are the same in all records of one program."""

    app_name: str = "meterd"
    process_id: str | None = None
    facility: int = 16
    severity: int = 6
    sd_id: str = "meterd@32473"


def format_record(event: Event, header: SyslogHeader) -> bytes:
    """With no line ending, and with room left for the seal."""
    time = datetime.fromtimestamp(event.time, UTC).astimezone().isoformat(timespec="microseconds")
    host = re.sub("[^!-~]", "_", socket.gethostname())[:255] or "-"
    start = (
        f"<{header.facility * 8 + header.severity}>1 {time} {host} {header.app_name} "
        f"{header.process_id or os.getpid()} {event.kind.name} [{header.sd_id}"
    )
    fields = _fields(event)
    parameters = [(_name(name), value) for name, value in event.parameters.items()]
    limits, limit = iter(_VALUE_LIMITS_BYTES), 0
    while True:
        if shorter := next(limits, None):
            limit = shorter
        else:
            parameters.pop()
        data = "".join(f' {name}="{_value(value, limit)}"' for name, value in fields)
        message = event.kind.description + "".join(
            f' [{name}="{_value(value, limit)}"]' for name, value in parameters
        )
        # RFC 5424 wants a message in UTF-8 to say so.
        mark = "" if message.isascii() else "\ufeff"
        record = f"{start}{data}] {mark}{message}".encode()
        if len(record) <= MAX_RECORD_BYTES - MAX_SEAL_BYTES:
            return record + CHAIN_END if event.kind is Kind.CHAIN_END else record


def _fields(event: Event) -> list[tuple[str, str]]:
    context = event.context
    fields = {
        "auditPoint": event.point,
        "crudType": event.kind.crud,
        "requestId": context.request_id,
        "requestIp": context.request_ip,
        "requestPath": context.request_path,
        "sessionId": context.session_id,
        "tenantDomain": context.tenant_domain,
        "tenantIdentification": context.tenant_identification,
        "userId": context.user_id,
        "userName": context.user_name,
    }
    return [(name, str(value)) for name, value in fields.items() if value is not None]


def _name(name: str) -> str:
    return re.sub("[^A-Za-z0-9_.-]", "_", name[:32]) or "_"


def _value(text: str, limit: int) -> str:
    escaped = _escaped(text[: limit + 1])
    if len(escaped.encode()) <= limit:
        return escaped
    sizes = accumulate(len(_escaped(character).encode()) for character in text[:limit])
    return _escaped(text[: sum(size <= limit - 3 for size in sizes)]) + "..."


def _escaped(text: str) -> str:
    return _MARKER.sub(lambda found: f"\\x{ord(found[0]):02x}", _NEEDS_ESCAPE.sub(_escape, text))


def _escape(found: re.Match[str]) -> str:
    character = found[0]
    return _QUOTED.get(character, character) if character.isprintable() else ascii(character)[1:-1]


@dataclass(frozen=True)
class ParsedRecord:
    """The parts of a record that verification needs. Values stay escaped."""

    time: str
    msgid: str
    parameters: dict[str, str]

    @property
    def moment(self) -> float:
        try:
            return datetime.fromisoformat(self.time).timestamp()
        except ValueError:
            return 0


def read_record(line: bytes) -> ParsedRecord | None:
    if not (found := _RECORD.match(line)):
        return None
    parameters = {
        name.decode(): value.decode(errors="replace")
        for name, value in _PARAMETER.findall(line, found.end())
    }
    return ParsedRecord(found[1].decode(), found[2].decode(), parameters)
