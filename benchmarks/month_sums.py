"""What the receiver spends on a month's sums after one upload, early and late in the month.

Every server has lines and coverage records. The time is the CPU time of bringing the stored sums
up to date, on SQLite, without storing the upload itself.
"""

import tempfile
import time
from pathlib import Path

from benchmarks.result import Result
from meterd.base.clock import Clock
from meterd.receiver.figures import sum_next_month
from meterd.receiver.store import contracts
from tests.support.billing import DAY, store
from tests.support.wire import Receiver
from tests.support.worlds import Broker, Sidecar

SERVERS = 10
_START = 1764547200  # 2025-12-01
_ROUNDS = 3


def run(scale: int = 1) -> list[Result]:
    signed: list = []
    for number in range(SERVERS * scale):
        load = {_START + day * DAY: 100 + number + day for day in range(31)}
        site = Sidecar(Broker(str(number), load), signed, f"site-{number}", f"mac-{number}")
        site.run(_START, _START + 31 * DAY)

    def days(first: int, last: int) -> list:
        return [x for x in signed if _START + (first - 1) * DAY <= x.stamp < _START + last * DAY]

    whole = _seconds([], days(1, 31))
    early, late = _seconds(days(1, 1), days(2, 2)), _seconds(days(1, 29), days(30, 30))
    week = _seconds(days(1, 23), days(24, 30))
    return [
        Result("after a day's lines, on day 30", late, "on day 2", early, "s"),
        Result("after a day's lines, on day 30", late, "the whole month", whole, "s", at_most=0.25),
        Result("after a week's lines, on day 30", week, "the whole month", whole, "s", at_most=0.5),
    ]


def _seconds(before: list, upload: list) -> float:
    return min(_once(before, upload) for _ in range(_ROUNDS))


def _once(before: list, upload: list) -> float:
    with tempfile.TemporaryDirectory() as folder:
        service = Receiver(Path(folder, "receiver.db"), Clock()).service
        try:
            with service.database.writing() as connection:
                contracts.add_contract(connection, upload[0].contract, now=0)
            for items in (before, upload):
                store(service, items)
                start = time.process_time()
                while sum_next_month(service, upload[0].contract):
                    pass
            return time.process_time() - start
        finally:
            service.close()
