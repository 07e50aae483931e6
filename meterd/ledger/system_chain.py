"""Turns the receiver's trail events into entries of the system chain."""

from sqlalchemy import Connection

from meterd.ledger.chain import append
from meterd.ledger.context import Ledger
from meterd.ledger.entry import SYSTEM_CHAIN, Draft, Entry, EntryType
from meterd.trail.events import Event, Point

# An output of this name tells the sink that the action has made its entry itself.
ENTERED = "ledger_entry"

_MAX_KEY_CHARACTERS, _MAX_VALUE_CHARACTERS = 256, 2000
_ENDINGS = {Point.INPUT: " (no end seen)", Point.OUTPUT: "", Point.EXCEPTION: " (failed)"}


def enter(ledger: Ledger, connection: Connection, event: Event) -> Entry:
    """For an event that must be committed with its change, or not at all."""
    return append(ledger, connection, SYSTEM_CHAIN, [draft_of(event)])


def draft_of(event: Event) -> Draft:
    context = event.context
    parameters = {
        **event.parameters,
        "auditPoint": event.point.value,
        "requestId": context.request_id,
        "requestPath": context.request_path,
        "sessionId": context.session_id,
        "eventTime": str(int(event.time * 1000)),
    }
    contract = _storable(context.tenant_identification, _MAX_KEY_CHARACTERS)
    kind = EntryType.BUSINESS_LOGIC_ENTRY if contract or context.user_id else EntryType.SYSTEM_EVENT
    return Draft(
        actor_id=_storable(context.user_id, _MAX_KEY_CHARACTERS),
        actor_name=_storable(context.user_name, _MAX_KEY_CHARACTERS),
        action=event.kind.name,
        entity_type="contract" if contract else "",
        entity_id=contract,
        details=event.kind.description + _ENDINGS[event.point],
        entry_type=kind.value,
        parameters={n: _storable(v, _MAX_VALUE_CHARACTERS) for n, v in parameters.items() if v},
        address=context.request_ip or "",
    )


def _storable(text: str | None, max_characters: int) -> str:
    """PostgreSQL takes no NUL, and neither engine takes half of a surrogate pair."""
    return (
        (text or "")[:max_characters]
        .replace("\0", "\\0")
        .encode(errors="backslashreplace")
        .decode()
    )
