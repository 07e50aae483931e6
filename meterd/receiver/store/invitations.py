"""Invitations, and the sites that have used them. Only a hash of each secret is stored."""

from collections import defaultdict
from dataclasses import asdict, dataclass
from enum import StrEnum

from sqlalchemy import ColumnElement, Connection, insert, select, true, update

from meterd.db.schema import invitation_uses, invitations
from meterd.formats.invitation import Invitation, invitation_id


class State(StrEnum):
    """Whether another site can join with an invitation, and if not, why."""

    OPEN = "open"
    USED = "used"
    EXPIRED = "expired"
    REVOKED = "revoked"


@dataclass(frozen=True)
class Use:
    """A site that has joined. `fingerprint` is its key's, and `confirmation` is signed."""

    fingerprint: str
    site: str
    address: str | None
    time: int
    confirmation: str


@dataclass(frozen=True)
class StoredInvitation:
    """An invitation as the receiver knows it. `uses` is the number of sites that may join."""

    id: str
    contract: str
    created: int
    expires: int
    uses: int
    revoked: int | None
    used_by: tuple[Use, ...]

    def state(self, now: float) -> State:
        if self.revoked is not None:
            return State.REVOKED
        if len(self.used_by) >= self.uses:
            return State.USED
        return State.EXPIRED if now >= self.expires else State.OPEN


def add_invitation(
    connection: Connection, invitation: Invitation, *, uses: int, expires: int, now: float
) -> None:
    names = {"id": invitation.id, "contract": invitation.contract, "digest": invitation.digest}
    connection.execute(
        insert(invitations).values(**names, created=int(now), expires=expires, uses=uses)
    )


def list_invitations(connection: Connection, contract: str | None = None) -> list[StoredInvitation]:
    """The oldest first."""
    return _read(connection, true() if contract is None else invitations.c.contract == contract)


def find_by_id(connection: Connection, name: str) -> StoredInvitation | None:
    return next(iter(_read(connection, invitations.c.id == name)), None)


def find_by_digest(connection: Connection, digest: str) -> StoredInvitation | None:
    which = (invitations.c.id == invitation_id(digest)) & (invitations.c.digest == digest)
    return next(iter(_read(connection, which)), None)


def add_use(connection: Connection, name: str, use: Use) -> None:
    connection.execute(insert(invitation_uses).values(invitation=name, **asdict(use)))


def revoke_invitation(connection: Connection, name: str, *, now: float) -> None:
    which = invitations.c.id == name, invitations.c.revoked.is_(None)
    connection.execute(update(invitations).where(*which).values(revoked=int(now)))


def _read(connection: Connection, which: ColumnElement[bool]) -> list[StoredInvitation]:
    used: dict[str, list[Use]] = defaultdict(list)
    uses = select(invitation_uses).join(invitations).where(which).order_by(invitation_uses.c.time)
    for row in connection.execute(uses):
        use = Use(row.fingerprint, row.site, row.address, row.time, row.confirmation)
        used[row.invitation].append(use)
    query = select(invitations).where(which).order_by(invitations.c.created, invitations.c.id)
    return [
        StoredInvitation(
            r.id, r.contract, r.created, r.expires, r.uses, r.revoked, tuple(used[r.id])
        )
        for r in connection.execute(query)
    ]
