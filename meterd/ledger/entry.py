"""One entry of the ledger, its size limits, and LogSentinel's hash of it."""

import base64
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from meterd.ledger.errors import InvalidInput, TooLarge

# The receiver's own chain. Every other one has the id of its application.
SYSTEM_CHAIN = "00000000-0000-0000-0000-000000000000"
SYSTEM_CHAIN_NAME = "receiver"

HASH_VERSION = 1
CORRELATION_KEY = "gdprCorrelationKey"

MAX_KEY_CHARACTERS = 500
MAX_ENTRY_BYTES = 256 << 10
MAX_LABELS = 100

# What Java's String.trim removes.
_BLANKS = "".join(map(chr, range(0x21)))


class EntryType(StrEnum):
    """LogSentinel's three kinds of entry."""

    BUSINESS_LOGIC_ENTRY = "BUSINESS_LOGIC_ENTRY"
    DATABASE_QUERY = "DATABASE_QUERY"
    SYSTEM_EVENT = "SYSTEM_EVENT"


@dataclass(frozen=True)
class Draft:
    """An event before it has a place in a chain. What is not known is empty."""

    actor_id: str = ""
    actor_name: str = ""
    roles: tuple[str, ...] = ()
    action: str = ""
    entity_type: str = ""
    entity_id: str = ""
    details: str = ""
    entry_type: str = EntryType.BUSINESS_LOGIC_ENTRY.value
    parameters: Mapping[str, str] = field(default_factory=dict)
    address: str = ""
    signature: str = ""
    signature_check: str = ""
    challenge: str = ""
    challenge_key: str = ""
    challenge_check: str = ""


@dataclass(frozen=True)
class Entry:
    """An event in its place in a chain. `position` counts from 1, and `time` is in milliseconds."""

    id: str
    chain: str
    position: int
    time: int
    previous: str
    hash: str
    draft: Draft


def hashable_content(draft: Draft, chain: str, time: int) -> str:
    parts = (
        *(draft.actor_id, ",".join(draft.roles), draft.action, draft.entity_id, draft.entity_type),
        *(draft.details, str(time), chain, draft.entry_type),
    )
    parameters = (f"{name}={value}|" for name, value in draft.parameters.items())
    return "".join([part.strip(_BLANKS) for part in parts]) + "".join(parameters)


def chained_hash(content: str, previous_hash: str) -> str:
    digest = hashlib.sha512((content + previous_hash).encode(errors="surrogatepass")).digest()
    return base64.urlsafe_b64encode(digest).decode()


def within_limits(draft: Draft) -> Draft:
    keys = {
        "actorId": draft.actor_id,
        "action": draft.action,
        "entityType": draft.entity_type,
        "entityId": draft.entity_id,
    }
    for name, value in keys.items():
        if len(value) > MAX_KEY_CHARACTERS:
            raise InvalidInput(
                f"{name} has {len(value)} characters; the most is {MAX_KEY_CHARACTERS}"
            )
    if max(len(draft.roles), len(draft.parameters)) > MAX_LABELS:
        raise InvalidInput(f"an entry may have {MAX_LABELS} roles and as many parameters at most")
    texts = draft.details, draft.actor_name, *draft.roles, *map("".join, draft.parameters.items())
    if sum(len(text.encode()) for text in (*texts, draft.signature)) > MAX_ENTRY_BYTES:
        raise TooLarge(f"an entry may hold {MAX_ENTRY_BYTES} bytes at most")
    return draft
