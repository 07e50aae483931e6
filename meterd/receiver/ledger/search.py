"""Finds entries through the database's indexes. Every value is a bound parameter."""

import contextlib
import operator
import sqlite3
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    Select,
    and_,
    cast,
    column,
    func,
    literal_column,
    not_,
    or_,
    select,
    table,
    true,
)
from sqlalchemy.dialects.postgresql import TSQUERY
from sqlalchemy.exc import OperationalError

from meterd.receiver.ledger.chain import entry_of
from meterd.receiver.ledger.entry import Entry
from meterd.receiver.ledger.query import Compare, Condition, Either, Every, Not, Phrase, read_query
from meterd.receiver.ledger.tables import entries
from meterd.receiver.refusal import Refusal

DEEPEST_RESULT = 100_000
PATIENCE_SECONDS = 10.0

_FTS = table("ledger_tokens", column("rowid"), column("tokens"))
_VECTOR = literal_column("array_to_tsvector(string_to_array(btrim(tokens), ' '))", TSQUERY)
_CANCELLED = "57014"
_SHOWN = [item for item in entries.c if item.name not in ("tokens", "seal")]


@dataclass(frozen=True)
class Search:
    """`start` and `end` are milliseconds, and both count as inside."""

    chain: str
    query: str = ""
    start: int | None = None
    end: int | None = None
    skip: int = 0
    count: int = 20


def find(connection: Connection, search: Search) -> list[Entry]:
    """The newest first. Raises Refusal."""
    if search.skip >= DEEPEST_RESULT:
        raise Refusal(400, f"pages end after {DEEPEST_RESULT} entries; narrow the time instead")
    parts = list(_all_of(read_query(search.query)))
    parts += [Compare("time", "ge", search.start)] if search.start is not None else []
    parts += [Compare("time", "le", search.end)] if search.end is not None else []
    statement = _Writer(connection.dialect.name == "sqlite").select(search.chain, parts)
    with _deadline(connection):
        rows = connection.execute(statement.offset(search.skip).limit(search.count)).mappings()
        return [entry_of(row) for row in rows]


@dataclass(frozen=True)
class _Writer:
    is_sqlite: bool

    def select(self, chain: str, parts: list[Condition]) -> Select[Any]:
        found = select(*_SHOWN).where(entries.c.chain == chain)
        texts = [phrases for part in parts if (phrases := _phrases(part))]
        is_keyed = any(isinstance(part, Compare) and part.operator == "eq" for part in parts)
        if self.is_sqlite and texts and not is_keyed:
            # SQLite would collect every match first. Walking the index backwards stops at a page.
            match = " AND ".join(f"({_fts_query(phrases)})" for phrases in texts)
            return found.where(
                _FTS.c.tokens.op("MATCH")(match),
                entries.c.number == _FTS.c.rowid + 0,  # The sum keeps the index the outer loop.
                *(self._test(part, indexed=False) for part in parts),
            ).order_by(_FTS.c.rowid.desc())
        tests = (self._test(part, indexed=not (self.is_sqlite and is_keyed)) for part in parts)
        return found.where(*tests).order_by(entries.c.time.desc(), entries.c.number.desc())

    def _test(self, condition: Condition, *, indexed: bool) -> ColumnElement[bool]:
        """The index knows which tokens an entry has, and the row itself their order."""
        if phrases := _phrases(condition):
            position = func.instr if self.is_sqlite else func.strpos
            in_row = or_(*(position(entries.c.tokens, _substring(p)) > 0 for p in phrases))
            return and_(self._in_index(phrases), in_row) if indexed else in_row
        match condition:
            case Compare(name, comparison, value):
                test: ColumnElement[bool] = getattr(operator, comparison)(entries.c[name], value)
                return test
            case Not(part):
                return not_(self._test(part, indexed=False))
            case Either(parts):
                return or_(*(self._test(part, indexed=indexed) for part in parts))
        assert isinstance(condition, Every)
        return and_(true(), *(self._test(part, indexed=indexed) for part in condition.parts))

    def _in_index(self, phrases: list[Phrase]) -> ColumnElement[bool]:
        if self.is_sqlite:
            matches = select(_FTS.c.rowid).where(_FTS.c.tokens.op("MATCH")(_fts_query(phrases)))
            return entries.c.number.in_(matches.correlate(None))
        query = " | ".join(
            " & ".join(f"'{token}'" for token in phrase.tokens) + ":*" * phrase.is_prefix
            for phrase in phrases
        )
        return _VECTOR.bool_op("@@")(cast(query, TSQUERY))


def _all_of(condition: Condition) -> Iterator[Condition]:
    match condition:
        case Every(parts) | Either((_,) as parts):
            for part in parts:
                yield from _all_of(part)
        case _:
            yield condition


def _phrases(condition: Condition) -> list[Phrase]:
    """Those of a condition that asks for any one of some phrases, and for nothing else."""
    match condition:
        case Phrase():
            return [condition]
        case Either(parts) | Every((_,) as parts):
            found = [_phrases(part) for part in parts]
            return [phrase for phrases in found for phrase in phrases] if all(found) else []
    return []


def _fts_query(phrases: list[Phrase]) -> str:
    """No token holds a quote, or any other character that either engine reads as syntax."""
    return " OR ".join(
        " AND ".join(f'"{token}"' for token in phrase.tokens) + "*" * phrase.is_prefix
        for phrase in phrases
    )


def _substring(phrase: Phrase) -> str:
    return " " + " ".join(phrase.tokens) + ("" if phrase.is_prefix else " ")


@contextlib.contextmanager
def _deadline(connection: Connection) -> Iterator[None]:
    driver, end = connection.connection.driver_connection, time.monotonic() + PATIENCE_SECONDS
    if isinstance(driver, sqlite3.Connection):
        driver.set_progress_handler(lambda: time.monotonic() > end, 20_000)
    else:
        settings = {
            "statement_timeout": str(max(1, int(PATIENCE_SECONDS * 1000))),
            "plan_cache_mode": "force_custom_plan",  # A rare value and a common one need two plans.
            "jit": "off",
        }
        connection.execute(select(*(func.set_config(*item, True) for item in settings.items())))
    try:
        yield
    except OperationalError as error:
        interrupted = getattr(error.orig, "sqlite_errorcode", None) == sqlite3.SQLITE_INTERRUPT
        if interrupted or getattr(error.orig, "sqlstate", None) == _CANCELLED:
            raise Refusal(
                400, f"the query took over {PATIENCE_SECONDS:g} s; add a field, or narrow the time"
            ) from None
        raise
    finally:
        if isinstance(driver, sqlite3.Connection):
            driver.set_progress_handler(None, 0)
