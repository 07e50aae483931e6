"""The vendor's signed statement of what a contract allows. It never limits the broker."""

import re
from dataclasses import asdict, dataclass
from datetime import UTC, date, datetime

from meterd.errors import FormatError
from meterd.formats.keys import PrivateKey, PublicKey
from meterd.formats.signed import read_statement, sign_statement


@dataclass(frozen=True)
class Licence:
    """The terms of a contract. `expires` is the last valid day, in UTC."""

    contract: str
    mac: str | None = None
    expires: date | None = None
    limit: int | None = None
    audit_logs_required: bool = True

    def has_expired(self, now: float) -> bool:
        return self.expires is not None and datetime.fromtimestamp(now, UTC).date() > self.expires

    def sign(self, key: PrivateKey) -> str:
        expires = self.expires and self.expires.isoformat()
        return sign_statement("licence", {**asdict(self), "expires": expires}, key)

    @classmethod
    def read(cls, text: str, key: PublicKey) -> "Licence":
        # Mail programs fold a long line; no field of ours holds a line break.
        fields = read_statement("licence", re.sub(r"[ \t]*\n[ \t]*", "", text), key)
        expires, mac = fields.optional("expires", str), fields.optional("mac", str)
        try:
            return cls(
                contract=fields.get("contract", str),
                mac=mac and normal_mac(mac),
                expires=date.fromisoformat(expires) if expires else None,
                limit=fields.optional("limit", int),
                audit_logs_required=fields.get("audit_logs_required", bool),
            )
        except ValueError:
            raise FormatError("not a licence: its MAC or its expiry is malformed") from None


def normal_mac(text: str) -> str:
    """`02:42:AC:11:00:02`, from any usual spelling. Raises ValueError."""
    digits = re.sub("[-:. ]", "", text).upper()
    if not re.fullmatch("[0-9A-F]{12}", digits):
        raise ValueError(text)
    return ":".join(re.findall("..", digits))
