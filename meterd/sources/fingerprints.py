"""Works out the fingerprints by which two meters of one broker recognise each other.

A false match halves a bill, so a fingerprint is made only from something that chance decided while
the broker ran. Names, settings and stored ids never qualify, because a clone has the same ones.
"""

import hashlib
import json
import re

_UUID = "[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
# Digits alone may be a time or a counter.
_RANDOM = re.compile(f"{_UUID}|(?![0-9]+$)[0-9a-f]{{16,}}", re.IGNORECASE)


def fingerprint(kind: str, *evidence: object) -> str:
    """`kind` names the sort of evidence. Stored records hold the result, so it never changes."""
    return hashlib.sha256(json.dumps([kind, *evidence]).encode()).hexdigest()[:32]


def looks_random(name: str) -> bool:
    """Whether it is a UUID or at least 16 hexadecimal digits, unlike `run-1` or a host's name."""
    return bool(_RANDOM.fullmatch(name))
