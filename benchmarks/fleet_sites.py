"""Simulated sites, each with its own contract and key, and a signed week of lines and records.

Signing costs more than all that the receiver does with a line. So the sites are made once, in
groups, and kept for later runs of any size.
"""

import json
import math
import random
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from meterd.formats.coverage import short_fingerprint
from meterd.formats.keys import Crypto, PrivateKey
from tests.support.lines import line, record

MONTH, WEEK_SLOTS = "2025-11", 1008
_WEEK_START = 1763942400  # 2025-11-24, so that the week ends with the month.
_DAY_SLOTS, _GROUP = 144, 50
_FOLDER = Path(__file__).parent.parent / "build" / "benchmarks" / "fleet"


@dataclass(frozen=True)
class Site:
    """One site's week. `texts` are its lines, and then a record for each day."""

    number: int
    pem: str
    texts: list[str]

    @property
    def contract(self) -> str:
        return contract_of(self.number)


def contract_of(number: int) -> str:
    return f"SITE-{number:06}"


def averages(number: int) -> list[str]:
    size = 20 + number % 980
    return [
        f"{size * (1.5 + math.sin(slot / _DAY_SLOTS * math.tau + number)):.2f}"
        for slot in range(WEEK_SLOTS)
    ]


def prepare(count: int) -> None:
    _FOLDER.mkdir(parents=True, exist_ok=True)
    (_FOLDER / ".gitignore").write_text("*\n")
    missing = [first for first in range(0, count, _GROUP) if not _file(first).exists()]
    with ProcessPoolExecutor() as pool:
        list(pool.map(_write_group, missing))


def sites(count: int) -> Iterator[Site]:
    for first in range(0, count, _GROUP):
        yield from [Site(**item) for item in json.loads(_file(first).read_text())][: count - first]


def _file(first: int) -> Path:
    return _FOLDER / f"{first:06}.json"


def _write_group(first: int) -> None:
    unfinished = _file(first).with_suffix(".part")
    unfinished.write_text(json.dumps([vars(_site(n)) for n in range(first, first + _GROUP)]))
    unfinished.rename(_file(first))


def _site(number: int) -> Site:
    key, chance = PrivateKey.generate(Crypto.CLASSIC), random.Random(number)
    own = {"signer": key, "contract": contract_of(number), "instance": f"{number:016x}"}
    stamps = range(_WEEK_START, _WEEK_START + WEEK_SLOTS * 600, 600)
    signed = [
        line(slot + 1, average, stamp=stamps[slot], **own)
        for slot, average in enumerate(averages(number))
    ]
    for first in range(0, WEEK_SLOTS, _DAY_SLOTS):
        last, day = first + _DAY_SLOTS, stamps[first : first + _DAY_SLOTS]
        seen = {stamp: (short_fingerprint(chance.randbytes(8).hex()),) for stamp in day}
        signed.append(record(last, first + 1, last, start=day[0], fingerprints=seen, **own))
    return Site(number, key.pem(), [item.text for item in signed])
