"""Answers in LogSentinel's shapes, as JSON or as XML."""

import re
from collections.abc import Mapping
from xml.sax.saxutils import escape, quoteattr

from aiohttp import web

from meterd.ledger.entry import CORRELATION_KEY, HASH_VERSION, Entry
from meterd.ledger.values import dump

_JSON, _XML = "application/json", ("application/xml", "text/xml")
_QUALITY = re.compile(r";\s*q=([01](?:\.[0-9]*)?)")
_XML_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.-]*")
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def reply(accept: str, root: str, value: object) -> web.Response:
    """`root` names the outermost element in XML."""
    if (kind := _preferred(accept)) == _JSON:
        text = dump(value, -1)
    else:
        text = '<?xml version="1.0" encoding="UTF-8"?>' + _NOT_IN_XML.sub(
            "\ufffd", _xml(root, value)
        )
    body = text.encode(errors="replace")
    return web.Response(body=body, content_type=kind, charset="utf-8", headers={"Vary": "Accept"})


def described(entry: Entry, activity: Mapping[str, object] | None) -> dict[str, object]:
    draft = entry.draft
    optional = {
        "actorId": draft.actor_id,
        "actorDisplayName": draft.actor_name,
        "action": draft.action,
        "entityId": draft.entity_id,
        "entityType": draft.entity_type,
        "ipAddress": draft.address,
        "previousEntryId": entry.previous,
        "signature": draft.signature,
        "signatureCheck": draft.signature_check,
        "signedLoginChallenge": draft.challenge,
        "userPublicKey": draft.challenge_key,
        "loginChallengeCheck": draft.challenge_check,
        CORRELATION_KEY: draft.parameters.get(CORRELATION_KEY),
        "gdprRecordId": activity and activity["id"],
    }
    return {
        "id": entry.id,
        "timestamp": entry.time,
        "applicationId": entry.chain,
        "position": entry.position,
        "entryType": draft.entry_type,
        "actorRoles": draft.roles,
        "details": draft.details,
        "additionalParams": draft.parameters,
        **{name: value or None for name, value in optional.items()},
        "hash": entry.hash,
        "hashVersion": HASH_VERSION,
        "timestampGroupSize": 1,
    }


def _preferred(accept: str) -> str:
    """JSON on a tie: the generated clients list both kinds, and read only that one."""
    weights = {}
    for offer in accept.lower().split(","):
        quality = _QUALITY.search(offer)
        weights[offer.partition(";")[0].strip()] = float(quality[1]) if quality else 1.0
    best = max(_XML, key=lambda kind: weights.get(kind, 0))
    weight, anything = weights.get(best, 0), weights.get("*/*", 0)
    wins = weight > weights[_JSON] if _JSON in weights else 0 < weight >= anything
    return best if wins else _JSON


def _xml(name: str, value: object) -> str:
    if isinstance(value, Mapping):
        content = "".join(_xml(key, item) for key, item in value.items())
    elif isinstance(value, list | tuple):
        content = "".join(_xml("item", item) for item in value)
    else:
        text = "" if value is None else value if isinstance(value, str) else dump(value)
        content = escape(text, {"\r": "&#13;"})
    if _XML_NAME.fullmatch(name):
        return f"<{name}>{content}</{name}>"
    return f"<entry key={quoteattr(name)}>{content}</entry>"
