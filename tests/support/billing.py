"""A billing clerk at a receiver's commands, and months of lines for them to bill."""

import json
import shlex
from contextlib import ExitStack, nullcontext
from datetime import datetime
from decimal import Decimal

import pytest

from meterd.base.clock import Clock, iso
from meterd.cli.receiver import opening
from meterd.formats.line import Line
from meterd.formats.statement import Statement
from meterd.receiver.store import lines
from tests.support.lines import CONTRACT, MAC, key, line
from tests.support.wire import Receiver

HOUR, DAY = 3600, 86400
OTHER_MAC = "02:42:AC:11:00:09"


def at(text):
    """`2025-11-01` or `2025-11-01 09:00` in UTC, or with an offset such as `+09:00`."""
    if isinstance(text, int):
        return text
    moment = datetime.fromisoformat(text)
    return int((moment if moment.tzinfo else datetime.fromisoformat(f"{moment}Z")).timestamp())


def run_of(start, end, average="10.00", *, counter=1, peaks=None, slot=600, signer=None, **fields):
    """An instance's lines from `start` until `end`. `peaks` gives some times another average.

    `start` and `end` are as `at` takes them. `average` may be a function of the stamp.
    Without a `signer` they all bear one signature, which does for what never looks at it.
    """
    values = {at(time): value for time, value in (peaks or {}).items()}
    fields = {"contract": CONTRACT, "mac": MAC, "type": "S", "instance": "first"} | fields
    signature, made = line(1).text.rpartition("|")[2], []
    head = "|".join(fields[name] for name in ("contract", "mac", "type", "instance"))
    for number, stamp in enumerate(range(at(start), at(end), slot), counter):
        value = values.get(stamp, average(stamp) if callable(average) else average)
        if signer:
            made.append(line(number, value, stamp=stamp, signer=signer, **fields))
            continue
        time = iso(stamp).replace("T", " ").replace("Z", " UTC")
        text = f"{head}|{time}|{value}|{number}|{signature}"
        made.append(Line(**fields, stamp=stamp, average=Decimal(value), counter=number, text=text))
    return made


def store(service, items, signer=None, *, received=None):
    fingerprint = (signer or key()).public.fingerprint
    with service.database.writing() as connection:
        verified = [lines.VerifiedLine(item, fingerprint) for item in items]
        lines.add_lines(connection, verified, now=received and at(received))


class Clerk:
    """Runs `meterd receiver ...` in this process. `ID` in a command stands for CONTRACT."""

    def __init__(self, command, conf):
        self._command, self._conf = command, conf

    def run(self, words, expect=0):
        name, *rest = (CONTRACT if word == "ID" else word for word in shlex.split(words))
        return self._command("receiver", name, "--conf", self._conf, *rest, expect=expect)

    def rows(self, month="2025-11"):
        return json.loads(self.run(f"month-end {month} --json").out)

    def row(self, month="2025-11", *names):
        """The row of CONTRACT, or these of its fields."""
        [row] = [row for row in self.rows(month) if row["contract"] == CONTRACT]
        return [row[name] for name in names] if names else row

    def statement(self, month="2025-11"):
        return Statement.parse(self.run(f"statement ID {month}").out.strip())


class QuickClerk(Clerk):
    """One whose commands share an open `Receiver`, as opening one takes longer than a command."""

    def __init__(self, command, monkeypatch, receiver):
        super().__init__(command, "unused")
        self.receiver, self.service = receiver, receiver.service
        monkeypatch.setattr(opening, "read_settings", lambda conf: None)
        monkeypatch.setattr(opening, "open_service", lambda settings: nullcontext(self.service))

    def store(self, items, signer=None, *, received=None):
        store(self.service, items, signer, received=received)


@pytest.fixture(name="open_clerk")
def open_clerk_fixture(tmp_path, command, monkeypatch):
    """Takes a `database_location`. The receiver has the contract CONTRACT, and the real clock."""
    with ExitStack() as stack:

        def opened(location=tmp_path / "receiver.db"):
            receiver = Receiver(location, Clock())
            stack.callback(receiver.service.close)
            receiver.add_contract(key().public)
            return QuickClerk(command, monkeypatch, receiver)

        yield opened


@pytest.fixture(name="clerk")
def clerk_fixture(open_clerk):
    return open_clerk()
