"""What the full-text index holds of an entry.

The text is split here and not by the database, so that both engines find the same entries. A token
is a word in lower case, or a tag: a field's name with its whole value. A mark in front tells where
a word came from. The marks are neither ASCII, where SQLite would split, nor letters or digits.
"""

import hashlib
import re
import unicodedata

from meterd.ledger.entry import Draft

DETAILS, NAME, OTHER = "", "¤", "¶"
MAX_TOKEN_CHARACTERS = 200
# Besides the additional parameters: each field's name in a query, and in a `Draft`.
TAGGED = {
    "entryType": "entry_type",
    "ipAddress": "address",
    "signatureCheck": "signature_check",
    "loginChallengeCheck": "challenge_check",
}
ROLES = "actorRoles"

_TAG, _BREAK = "§", "¦"
# Chinese and Japanese have no spaces, so each character is a word, and a word is a phrase.
_UNSPACED = "\u3041-\u3096\u30a1-\u30fa\u3400-\u4dbf\u4e00-\u9fff"
_WORD = re.compile(rf"[^\W_{_UNSPACED}]+|[{_UNSPACED}]")
_NOT_IN_WORD = re.compile(r"[\W_]")


def tokens_of(draft: Draft) -> str:
    """With a space on either side of each token, so that a phrase is a substring."""
    found = words(draft.details, DETAILS) + words(draft.actor_name, NAME)
    named = (draft.actor_id, draft.action, draft.entity_type, draft.entity_id)
    for text in (*named, *draft.roles, *draft.parameters.values()):
        if text:
            found += [_BREAK, *words(text, OTHER)]
    tags = [
        *((name, getattr(draft, field)) for name, field in TAGGED.items()),
        *((ROLES, role) for role in draft.roles),
        *((f".{name}", value) for name, value in draft.parameters.items()),
    ]
    found += [tag(name, value) for name, value in tags if value]
    return f" {' '.join(found)} "


def words(text: str, mark: str) -> list[str]:
    folded = unicodedata.normalize("NFC", text.casefold())
    return [_shortened(mark + word) for word in _WORD.findall(folded)]


def tag(name: str, value: str) -> str:
    """An additional parameter's name has a dot in front."""
    text = _TAG.join(_NOT_IN_WORD.sub(_escape, part) for part in ("", name, value))
    return _shortened(text)


def _escape(found: re.Match[str]) -> str:
    return f"¬{ord(found[0]):x}¬"


def _shortened(token: str) -> str:
    if len(token) <= MAX_TOKEN_CHARACTERS:
        return token
    return token[:MAX_TOKEN_CHARACTERS] + _BREAK + hashlib.sha256(token.encode()).hexdigest()[:32]
