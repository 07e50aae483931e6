"""The one event model behind the trail of both daemons and the receiver's ledger."""

import os
import pwd
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, StrEnum, unique


class Crud(StrEnum):
    """The `crudType` of a record: what the action does to its subject."""

    CREATE = "CREATE"
    READ = "READ"
    UPDATE = "UPDATE"
    DELETE = "DELETE"
    CREATE_OR_UPDATE = "CREATE_OR_UPDATE"
    UNKNOWN = "UNKNOWN"


class Point(StrEnum):
    """The `auditPoint` of a record: whether the action begins, succeeds or fails."""

    INPUT = "METHOD_INPUT"
    OUTPUT = "METHOD_OUTPUT"
    EXCEPTION = "METHOD_EXCEPTION"


@unique
class Kind(Enum):
    """A kind of event. Each member's name is a MSGID."""

    START = Crud.UNKNOWN, "Start the service"
    STOP = Crud.UNKNOWN, "Stop the service"
    CONFIG_RELOAD = Crud.UPDATE, "Reload the configuration"
    CONFIG_CHANGE = Crud.UPDATE, "Settings differ from those last in force"
    SLOT_WRITE = Crud.CREATE, "Sign a slot's line"
    UPLOAD = Crud.CREATE_OR_UPDATE, "Upload lines"
    SYNC = Crud.CREATE_OR_UPDATE, "Reconcile lines"
    MANUAL_LOAD = Crud.CREATE_OR_UPDATE, "Load audit logs by hand"
    EXPORT = Crud.READ, "Export lines"
    KEY_ADD = Crud.CREATE, "Add a key"
    KEY_ROTATE = Crud.UPDATE, "Replace a key"
    KEY_REVOKE = Crud.DELETE, "Revoke a key"
    INVITATION_CREATE = Crud.CREATE, "Create an invitation"
    INVITATION_REVOKE = Crud.DELETE, "Revoke an invitation"
    JOIN = Crud.CREATE, "Join a contract by invitation"
    LICENCE_ISSUE = Crud.CREATE, "Issue a licence"
    LICENCE_VALIDATE = Crud.READ, "Validate a licence online"
    LICENCE_CHANGE = Crud.UPDATE, "Another licence is in force"
    CONTRACT_CREATE = Crud.CREATE, "Create a contract"
    CONTRACT_UPDATE = Crud.UPDATE, "Change a contract"
    MONTH_CLOSE = Crud.CREATE, "Sign a month's statement"
    VOID_CREATE = Crud.CREATE, "Void usage"
    VOID_UNDO = Crud.DELETE, "Undo a void"
    TOKEN_CREATE = Crud.CREATE, "Create an API token"
    TOKEN_REVOKE = Crud.DELETE, "Revoke an API token"
    USER_CREATE = Crud.CREATE, "Create a user"
    USER_UPDATE = Crud.UPDATE, "Change a user"
    USER_DELETE = Crud.DELETE, "Remove a user"
    APP_CREATE = Crud.CREATE, "Create a ledger application"
    APP_UPDATE = Crud.UPDATE, "Change a ledger application"
    LOGIN = Crud.CREATE, "Log in"
    LOGOUT = Crud.DELETE, "Log out"
    NOT_AUTHENTICATED = Crud.UNKNOWN, "Refused: not authenticated"
    NOT_AUTHORISED = Crud.UNKNOWN, "Refused: not authorised"
    NOT_FOUND = Crud.UNKNOWN, "Unknown resource"
    TECHNICAL_ERROR = Crud.UNKNOWN, "Technical error"
    SUPPRESSED = Crud.UNKNOWN, "Summary of a flood"
    TRAIL_GAP = Crud.UNKNOWN, "Records could not be written"
    CHAIN_START = Crud.CREATE, "Start of an audit log chain"
    CHAIN_END = Crud.UPDATE, "End of current audit log chain"

    def __init__(self, crud: Crud, description: str) -> None:
        self.crud = crud
        self.description = description


def list_kinds() -> list[dict[str, str]]:
    return [{"msgid": k.name, "crudType": k.crud, "description": k.description} for k in Kind]


@dataclass(frozen=True)
class Context:
    """The origin of a request, as far as it is known. No field may hold a cookie or secret URL."""

    request_id: str = field(default_factory=lambda: str(uuid.uuid4()))
    request_ip: str | None = None
    request_path: str | None = None
    session_id: str | None = None
    tenant_domain: str | None = None
    tenant_identification: str | None = None
    user_id: str | None = None
    user_name: str | None = None


@dataclass(frozen=True)
class Event:
    """One thing that happened, before it is formatted as a record."""

    time: float
    kind: Kind
    point: Point
    context: Context
    parameters: Mapping[str, str]


def as_text(parameters: Mapping[str, object]) -> dict[str, str]:
    """The parameters as strings. A parameter that is None is left out."""
    return {name: str(value) for name, value in parameters.items() if value is not None}


def internal_event(time: float, kind: Kind, /, **parameters: object) -> Event:
    """An event that the trail records about itself."""
    return Event(time, kind, Point.OUTPUT, Context(), as_text(parameters))


def local_user(contract: str | None = None) -> Context:
    """The context of a command run at the machine itself."""
    try:
        name = pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        name = None
    return Context(
        tenant_identification=contract,
        user_id=os.environ.get("SUDO_UID", str(os.getuid())),
        user_name=os.environ.get("SUDO_USER", name),
    )
