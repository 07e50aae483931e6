"""What each logging route makes of its request."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from meterd.base.text import printable
from meterd.receiver.ledger.entry import Draft, EntryType
from meterd.receiver.ledger.incoming import Incoming, as_object, as_text, one_of, storable
from meterd.receiver.ledger.signatures import check_signature
from meterd.receiver.refusal import Refusal

Drafter = Callable[[Incoming], list[Draft]]

MOST_IN_BATCH = 1000
LONGEST_KEY = 500
MOST_ENTRY_BYTES = 256 << 10
MOST_LABELS = 100

_AUTH_ACTIONS = ("LOGIN", "LOGOUT", "SIGNUP", "AUTO_LOGIN", "LOGIN_AS", "LOGIN_FAILED")
_GDPR_REQUESTS = tuple(
    f"GDPR_{right}"
    for right in ("ERASURE", "RESTRICTION", "ACCESS", "PORTABILITY", "RECTIFICATION", "OBJECTION")
)
_ROLES, _NAME, _CHALLENGE = "actorRoles", "actorDisplayName", "loginChallenge"


def action(request: Incoming) -> list[Draft]:
    return [within_limits(_single(request))]


def authentication(request: Incoming) -> list[Draft]:
    """The user signs the parameter `loginChallenge`, or else the body."""
    one_of(request.path["action"], "the action", _AUTH_ACTIONS)
    signature, key = request.header("Signed-Login-Challenge"), request.header("User-Public-Key")
    signed = request.query[_CHALLENGE].encode() if _CHALLENGE in request.query else request.body
    check = check_signature(key, signature, signed)
    draft = replace(_single(request), challenge=signature, challenge_key=key, challenge_check=check)
    return [within_limits(draft)]


def batch(request: Incoming) -> list[Draft]:
    items = request.json()
    if not isinstance(items, list) or not items:
        raise Refusal(400, "the body must be a JSON list of one or more entries")
    if len(items) > MOST_IN_BATCH:
        raise Refusal(413, f"a batch may hold {MOST_IN_BATCH} entries at most")
    common, drafts = _without_details(request), []
    for number, item in enumerate(items, 1):
        try:
            drafts.append(within_limits(_batch_entry(request, common, item)))
        except Refusal as refusal:
            raise Refusal(refusal.status, f"entry {number} of the batch: {refusal}") from None
    return drafts


def consent(request: Incoming) -> list[Draft]:
    return _about_subject(request, "GDPR_CONSENT")


def gdpr_request(request: Incoming) -> list[Draft]:
    return _about_subject(request, one_of(request.path["type"], "the type", _GDPR_REQUESTS))


def gdpr_result(request: Incoming) -> list[Draft]:
    kind = one_of(request.path["type"], "the type", _GDPR_REQUESTS)
    return _about_subject(request, f"{kind}_RESULT")


def within_limits(draft: Draft) -> Draft:
    keys = {
        "actorId": draft.actor_id,
        "action": draft.action,
        "entityType": draft.entity_type,
        "entityId": draft.entity_id,
    }
    for name, value in keys.items():
        if len(value) > LONGEST_KEY:
            raise Refusal(400, f"{name} has {len(value)} characters; the most is {LONGEST_KEY}")
    if max(len(draft.roles), len(draft.parameters)) > MOST_LABELS:
        raise Refusal(400, f"an entry may have {MOST_LABELS} roles and as many parameters at most")
    texts = draft.details, draft.actor_name, *draft.roles, *map("".join, draft.parameters.items())
    if sum(len(text.encode()) for text in (*texts, draft.signature)) > MOST_ENTRY_BYTES:
        raise Refusal(413, f"an entry may hold {MOST_ENTRY_BYTES} bytes at most")
    return draft


def _single(request: Incoming) -> Draft:
    return replace(_without_details(request), details=request.text())


def _without_details(request: Incoming) -> Draft:
    path, signature = request.path, request.header("Signature")
    return Draft(
        actor_id=path.get("actorId", ""),
        actor_name=request.query.get(_NAME, ""),
        roles=_roles(request.query.get(_ROLES, "")),
        action=path.get("action", ""),
        entity_type=path.get("entityType", ""),
        entity_id=path.get("entityId", ""),
        entry_type=_entry_type(request.header("Audit-Log-Entry-Type"), "Audit-Log-Entry-Type"),
        parameters={
            name: text for name, text in request.query.items() if name not in (_ROLES, _NAME)
        },
        address=request.address,
        signature=signature,
        signature_check=check_signature(request.application.public_key, signature, request.body),
    )


def _batch_entry(request: Incoming, common: Draft, item: object) -> Draft:
    """What an entry leaves out is taken from the request's headers and query."""
    fields = as_object(item, "it")
    actor, what, given = (
        as_object(fields.get(name), name)
        for name in ("actorData", "actionData", "additionalParams")
    )
    roles = actor.get(_ROLES)
    roles = roles if isinstance(roles, list) else [roles]
    parameters = {storable(name, "a parameter's name"): _text(given, name) for name in given}
    draft = replace(
        common,
        actor_id=_text(actor, "actorId"),
        actor_name=_text(actor, _NAME) or common.actor_name,
        roles=tuple(filter(None, (as_text(role, _ROLES) for role in roles))) or common.roles,
        action=_text(what, "action"),
        entity_type=_text(what, "entityType"),
        entity_id=_text(what, "entityId"),
        details=_text(what, "details"),
        entry_type=_entry_type(_text(what, "entryType") or common.entry_type, "entryType"),
        parameters={**common.parameters, **parameters},
    )
    if signature := parameters.get("signature"):
        check = check_signature(request.application.public_key, signature, draft.details.encode())
        return replace(draft, signature=signature, signature_check=check)
    return draft


def _about_subject(request: Incoming, action: str) -> list[Draft]:
    fields, draft = as_object(request.json(), "the body"), _single(request)
    asked = _text(fields, "requestEntryId")
    draft = replace(
        draft,
        actor_id=_text(fields, "dataSubjectId"),
        actor_name=_text(fields, "dataSubjectName") or draft.actor_name,
        action=action,
        entity_type="GDPR_REQUEST" if asked else "",
        entity_id=asked,
    )
    return [within_limits(draft)]


def _text(fields: Mapping[str, object], name: str) -> str:
    return as_text(fields.get(name), f'"{printable(name)}"')


def _roles(text: str) -> tuple[str, ...]:
    return tuple(role.strip() for role in text.split(",") if role.strip())


def _entry_type(text: str, name: str) -> str:
    return one_of(text, name, EntryType.__members__) if text else Draft.entry_type
