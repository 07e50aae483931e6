"""Stored lines that share one signature, for work that never looks at it."""

import math
from collections.abc import Iterator
from decimal import Decimal

from meterd.base.clock import iso
from meterd.formats.line import Line
from meterd.receiver.context import Service
from meterd.receiver.store import contracts, lines
from tests.support.lines import key, line

_NEW_YEAR = 1735689600


def store_lines(service: Service, contract: str, servers: int, slots: int) -> None:
    signer = key().public.fingerprint
    with service.database.writing() as connection:
        contracts.add_contract(connection, contract, now=0)
        for server in range(servers):
            genuine = (lines.VerifiedLine(one, signer) for one in _lines(contract, server, slots))
            lines.add_lines(connection, genuine)


def _lines(contract: str, server: int, slots: int) -> Iterator[Line]:
    signature, mac = line(1).text.rpartition("|")[2], f"02:42:AC:11:00:{server:02X}"
    for slot in range(slots):
        month, counter = divmod(slot, 30 * 144)
        instance, stamp = f"{server:08x}{month:08x}", _NEW_YEAR + slot * 600
        average = f"{500 + 300 * math.sin(slot / 144 * math.tau + server):.2f}"
        start = iso(stamp).replace("T", " ").replace("Z", " UTC")
        text = f"{contract}|{mac}|S|{instance}|{start}|{average}|{counter + 1}|{signature}"
        yield Line(contract, mac, "S", instance, stamp, Decimal(average), counter + 1, text)
