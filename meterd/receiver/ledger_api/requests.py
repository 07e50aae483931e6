"""Reads a call of the API, and makes draft entries of it.

LogSentinel spreads an entry's fields over the path, the query, the headers and the body, in a
different way for each route. So each route has one function here. None of them stores anything, and
each raises a LedgerError for bad input.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NoReturn

from meterd.base.text import printable
from meterd.ledger.applications import Application
from meterd.ledger.context import Ledger
from meterd.ledger.entry import Draft, EntryType, within_limits
from meterd.ledger.errors import InvalidInput, LedgerError, TooLarge
from meterd.ledger.signatures import check_signature
from meterd.ledger.values import JsonNumber, as_object, as_text, one_of, storable

MAX_BATCH_ENTRIES = 1000

_AUTH_ACTIONS = ("LOGIN", "LOGOUT", "SIGNUP", "AUTO_LOGIN", "LOGIN_AS", "LOGIN_FAILED")
_GDPR_REQUESTS = tuple(
    f"GDPR_{right}"
    for right in ("ERASURE", "RESTRICTION", "ACCESS", "PORTABILITY", "RECTIFICATION", "OBJECTION")
)
_ROLES, _NAME, _CHALLENGE = "actorRoles", "actorDisplayName", "loginChallenge"


@dataclass(frozen=True)
class ApiRequest:
    """A call by an authenticated application. `query` joins repeated values with commas."""

    ledger: Ledger
    application: Application
    address: str
    path: Mapping[str, str]
    query: Mapping[str, str]
    headers: Mapping[str, str]
    body: bytes
    charset: str

    def text(self) -> str:
        try:
            return storable(self.body.decode(self.charset), "the body")
        except (LookupError, ValueError):
            problem = f"the body is not {printable(self.charset)} text; send binary data as Base64"
            raise InvalidInput(problem) from None

    def json(self) -> object:
        try:
            text = self.text().removeprefix("\ufeff")
            return json.loads(text, parse_float=JsonNumber, parse_constant=_not_a_number)
        except RecursionError:
            raise InvalidInput("the body is nested too deeply") from None
        except ValueError as error:
            raise InvalidInput(f"the body is not JSON: {printable(str(error))}") from None

    def header(self, name: str) -> str:
        return storable(self.headers.get(name, ""), f"the header {name}")

    def needed(self, name: str) -> str:
        if not self.query.get(name):
            raise InvalidInput(f'the parameter "{name}" is missing')
        return self.query[name]

    def number(self, name: str, low: int = 0, high: int = 2**63 - 1) -> int | None:
        return whole_number(self.query.get(name, ""), name, low, high)


def whole_number(text: str, name: str, low: int = 0, high: int = 2**63 - 1) -> int | None:
    if text and not (
        text.isascii() and text.isdecimal() and len(text) < 20 and low <= int(text) <= high
    ):
        raise InvalidInput(f'{name} is "{printable(text)}"; expected a number from {low} to {high}')
    return int(text) if text else None


def _not_a_number(name: str) -> NoReturn:
    raise ValueError(f"{name} is not a number")


Drafter = Callable[[ApiRequest], list[Draft]]
"""What one logging route makes of its request."""


def action(request: ApiRequest) -> list[Draft]:
    return [within_limits(_single(request))]


def authentication(request: ApiRequest) -> list[Draft]:
    """The user signs the parameter `loginChallenge`, or else the body."""
    one_of(request.path["action"], "the action", _AUTH_ACTIONS)
    signature, key = request.header("Signed-Login-Challenge"), request.header("User-Public-Key")
    signed = request.query[_CHALLENGE].encode() if _CHALLENGE in request.query else request.body
    check = check_signature(key, signature, signed)
    draft = replace(_single(request), challenge=signature, challenge_key=key, challenge_check=check)
    return [within_limits(draft)]


def batch(request: ApiRequest) -> list[Draft]:
    items = request.json()
    if not isinstance(items, list) or not items:
        raise InvalidInput("the body must be a JSON list of one or more entries")
    if len(items) > MAX_BATCH_ENTRIES:
        raise TooLarge(f"a batch may hold {MAX_BATCH_ENTRIES} entries at most")
    common, drafts = _without_details(request), []
    for number, item in enumerate(items, 1):
        try:
            drafts.append(within_limits(_batch_entry(request, common, item)))
        except LedgerError as error:
            raise type(error)(f"entry {number} of the batch: {error}") from None
    return drafts


def consent(request: ApiRequest) -> list[Draft]:
    return _about_subject(request, "GDPR_CONSENT")


def gdpr_request(request: ApiRequest) -> list[Draft]:
    return _about_subject(request, one_of(request.path["type"], "the type", _GDPR_REQUESTS))


def gdpr_result(request: ApiRequest) -> list[Draft]:
    kind = one_of(request.path["type"], "the type", _GDPR_REQUESTS)
    return _about_subject(request, f"{kind}_RESULT")


def _single(request: ApiRequest) -> Draft:
    return replace(_without_details(request), details=request.text())


def _without_details(request: ApiRequest) -> Draft:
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


def _batch_entry(request: ApiRequest, common: Draft, item: object) -> Draft:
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


def _about_subject(request: ApiRequest, action: str) -> list[Draft]:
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
