"""The one event model behind the trail of both daemons and the receiver's ledger."""

import os
import pwd
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, StrEnum, unique


class Crud(StrEnum):
    CREATE = "CREATE"
    READ = "READ"
    UPDATE = "UPDATE"
    DELETE = "DELETE"
    CREATE_OR_UPDATE = "CREATE_OR_UPDATE"
    UNKNOWN = "UNKNOWN"


class Point(StrEnum):
    INPUT = "METHOD_INPUT"
    OUTPUT = "METHOD_OUTPUT"
    EXCEPTION = "METHOD_EXCEPTION"


@unique
class Kind(Enum):
    """Each name is a MSGID."""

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
    LICENCE_ISSUE = Crud.CREATE, "Issue a licence"
    LICENCE_VALIDATE = Crud.READ, "Validate a licence online"
    LICENCE_CHANGE = Crud.UPDATE, "Another licence is in force"
    CONTRACT_CREATE = Crud.CREATE, "Create a contract"
    CONTRACT_UPDATE = Crud.UPDATE, "Change a contract"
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
    """Who asked, as far as that is known. No field may hold a cookie or a secret URL."""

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
    time: float
    kind: Kind
    point: Point
    context: Context
    parameters: Mapping[str, str]


def as_text(parameters: Mapping[str, object]) -> dict[str, str]:
    """None is left out."""
    return {name: str(value) for name, value in parameters.items() if value is not None}


def own_event(time: float, kind: Kind, /, **parameters: object) -> Event:
    """One that the trail makes about itself."""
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
