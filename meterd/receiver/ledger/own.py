"""The receiver's own trail events, as entries of its own chain."""

from sqlalchemy import Connection

from meterd.receiver.ledger.chain import append
from meterd.receiver.ledger.entry import OWN_CHAIN, Draft, Entry, EntryType
from meterd.receiver.service import Service
from meterd.trail.events import Event, Point

# An output of this name tells the sink that the action has made its entry itself.
ENTERED = "ledger_entry"

_LONGEST_KEY, _LONGEST_VALUE = 256, 2000
_ENDINGS = {Point.INPUT: " (no end seen)", Point.OUTPUT: "", Point.EXCEPTION: " (failed)"}


def enter(service: Service, connection: Connection, event: Event) -> Entry:
    """For an event that must be committed with its change, or not at all."""
    return append(service, connection, OWN_CHAIN, [draft_of(event)])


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
    contract = _storable(context.tenant_identification, _LONGEST_KEY)
    kind = EntryType.BUSINESS_LOGIC_ENTRY if contract or context.user_id else EntryType.SYSTEM_EVENT
    return Draft(
        actor_id=_storable(context.user_id, _LONGEST_KEY),
        actor_name=_storable(context.user_name, _LONGEST_KEY),
        action=event.kind.name,
        entity_type="contract" if contract else "",
        entity_id=contract,
        details=event.kind.description + _ENDINGS[event.point],
        entry_type=kind.value,
        parameters={n: _storable(v, _LONGEST_VALUE) for n, v in parameters.items() if v},
        address=context.request_ip or "",
    )


def _storable(text: str | None, longest: int) -> str:
    """PostgreSQL takes no NUL, and neither engine takes half of a surrogate pair."""
    return (text or "")[:longest].replace("\0", "\\0").encode(errors="backslashreplace").decode()
