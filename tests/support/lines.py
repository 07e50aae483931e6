"""Keys and signed lines for tests. Keys are made once for each process."""

from decimal import Decimal
from functools import cache

from meterd.formats.coverage import Coverage, Period, Quality, sign_record
from meterd.formats.keys import Crypto, PrivateKey
from meterd.formats.line import sign_line
from meterd.formats.rangeset import RangeSet
from tests.support.clock import MARCH_5

CONTRACT = "ACME-2026"
MAC = "02:42:AC:11:00:02"
INSTANCE = "9f1c0e7a5b3d4c21"


@cache
def key(name="site", crypto=Crypto.CLASSIC):
    return PrivateKey.generate(crypto)


def line(counter, average="1.00", *, signer=None, stamp=None, **fields):
    """Unless `stamp` is given, counter 1 is the first slot of 5 March 2026."""
    return sign_line(
        signer or key(),
        **{"contract": CONTRACT, "mac": MAC, "instance": INSTANCE, **fields},
        stamp=MARCH_5 + (counter - 1) * 600 if stamp is None else stamp,
        average=Decimal(average),
        counter=counter,
    )


def texts(counters, **fields):
    return [line(counter, **fields).text for counter in counters]


def record(counter=1, first=1, last=1, *, signer=None, contract=CONTRACT, mac=MAC, **fields):
    """The record of `line(first)` to `line(last)`, all seen exactly. `fields` change that."""
    instance = fields.pop("instance", INSTANCE)
    start = fields.pop("start", MARCH_5 + (first - 1) * 600)
    end = start + (last - first + 1) * fields.get("slot_seconds", 600)
    usual = {
        "site": "site-1",
        "slot_seconds": 600,
        "start": start,
        "end": end,
        "lines": RangeSet(((first, last),)),
        "periods": (Period(start * 1000, end * 1000, Quality.EXACT),),
    }
    return sign_record(
        signer or key(),
        contract=contract,
        mac=mac,
        instance=instance,
        counter=counter,
        coverage=Coverage(**usual | fields),
    )
