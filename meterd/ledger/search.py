"""Finds entries through the database's indexes.

A query's conditions become one SQL test of a row, which alone decides what matches. The full-text
index only narrows the rows to test, so SQLite and PostgreSQL give the same answer. Every value is a
bound parameter, and the database stops a query that takes too long.
"""

import contextlib
import operator
import sqlite3
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    Select,
    and_,
    any_,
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

from meterd.db.schema import entries
from meterd.ledger.chain import entry_of
from meterd.ledger.entry import Entry
from meterd.ledger.errors import InvalidInput
from meterd.ledger.query import AllOf, AnyOf, Compare, Condition, Not, Phrase, read_query

MAX_SKIPPED_ENTRIES = 100_000
TIMEOUT_SECONDS = 10.0

_FTS = table("ledger_tokens", column("rowid"), column("ledger_tokens"))
_VECTOR = literal_column("array_to_tsvector(string_to_array(btrim(tokens), ' '))", TSQUERY)
_FTS_SYNTAX = '"', "*", " AND ", " OR "
_TSQUERY_SYNTAX = "'", ":*", " & ", " | "
# How many of the newest entries are read for each one wanted, before any other index is asked.
_TRIED = 50
_CANCELLED = "57014"
_SHOWN = [item for item in entries.c if item.name not in ("tokens", "seal")]

_Test = ColumnElement[bool]


@dataclass(frozen=True)
class Search:
    """A request for one page of entries. `start` and `end` are inclusive, in milliseconds."""

    chain: str
    query: str = ""
    start: int | None = None
    end: int | None = None
    skip: int = 0
    count: int = 20


def find(connection: Connection, search: Search) -> list[Entry]:
    """The newest first. Raises InvalidInput."""
    if search.skip >= MAX_SKIPPED_ENTRIES:
        raise InvalidInput(
            f"pages end after {MAX_SKIPPED_ENTRIES} entries; narrow the time instead"
        )
    parts = list(_all_of(read_query(search.query)))
    parts += [Compare("time", "ge", search.start)] if search.start is not None else []
    parts += [Compare("time", "le", search.end)] if search.end is not None else []
    with _deadline(connection):
        return _Finder(connection, search).find(parts)


class _Finder:
    """Builds and runs the SQL for one search."""

    def __init__(self, connection: Connection, search: Search) -> None:
        self._connection, self._search = connection, search
        self._is_sqlite = connection.dialect.name == "sqlite"

    def find(self, parts: list[Condition]) -> list[Entry]:
        """The planners cannot tell a common word or prefix from a rare one, so this tries it out.

        Its index yields all of the matches before they can be sorted, which is slow for a common
        one. But a common one fills the page from the newest entries alone.
        """
        search, tests = self._search, [self._test(part) for part in parts]
        ordered = [self._test(part) for part in parts if _keeps_order(part)]
        if len(ordered) == len(parts):
            return self._page(tests)
        tried = _TRIED * (search.skip + search.count)
        query = self._ordered(select(entries.c.time), ordered).offset(tried).limit(1)
        if (edge := self._connection.scalar(query)) is None:
            return self._page(tests)
        found = self._page([self._with_likelihood(entries.c.time >= edge, "0.00001"), *tests])
        return found if len(found) == search.count else self._page([*tests, *self._in_index(parts)])

    def _page(self, tests: list[_Test]) -> list[Entry]:
        query = self._ordered(select(*_SHOWN), tests)
        rows = self._connection.execute(query.offset(self._search.skip).limit(self._search.count))
        return [entry_of(row) for row in rows.mappings()]

    def _ordered(self, query: Select[Any], tests: list[_Test]) -> Select[Any]:
        query = query.where(entries.c.chain == self._search.chain, *tests)
        return query.order_by(entries.c.time.desc(), entries.c.number.desc())

    def _test(self, condition: Condition) -> _Test:
        """By the row alone."""
        match condition:
            case Compare(name, comparison, value):
                test: _Test = getattr(operator, comparison)(entries.c[name], value)
                # Clients send a span of time with every search, and it is mostly a wide one.
                return self._with_likelihood(test, "0.9") if name == "time" else test
            case Phrase(tokens, is_prefix):
                text = " " + " ".join(tokens) + ("" if is_prefix else " ")
                return (func.instr if self._is_sqlite else func.strpos)(entries.c.tokens, text) > 0
            case Not(part):
                return not_(self._test(part))
            case AnyOf(parts):
                return or_(*map(self._test, parts))
            case AllOf(parts):
                return and_(true(), *map(self._test, parts))

    def _with_likelihood(self, test: _Test, share: str) -> _Test:
        """Tells SQLite, which keeps no statistics of values, what share of the rows will pass."""
        return func.likelihood(test, literal_column(share)) if self._is_sqlite else test

    def _in_index(self, parts: Sequence[Condition]) -> Iterator[_Test]:
        """Tests that every match of all the parts passes, and that an index can answer."""
        if texts := tuple(part for part in parts if _is_text(part)):
            yield self._has_tokens(self._index_query(AllOf(texts)))
        for part in (part for part in parts if part not in texts):
            if isinstance(part, AnyOf):
                yield or_(*(and_(true(), *self._in_index(list(_all_of(p)))) for p in part.parts))
            elif isinstance(part, Compare):
                yield self._test(part)

    def _index_query(self, condition: Condition) -> str:
        """No token holds a quote, or any other character that either engine reads as syntax."""
        quote, star, both, either = _FTS_SYNTAX if self._is_sqlite else _TSQUERY_SYNTAX
        if isinstance(condition, Phrase):
            text = both.join(quote + token + quote for token in condition.tokens)
            return f"({text}{star * condition.is_prefix})"
        assert isinstance(condition, AllOf | AnyOf)
        joint = both if isinstance(condition, AllOf) else either
        return f"({joint.join(map(self._index_query, condition.parts))})"

    def _has_tokens(self, query: str) -> _Test:
        if self._is_sqlite:
            matches = select(_FTS.c.rowid).where(_FTS.c[_FTS.name].bool_op("MATCH")(query))
            return entries.c.number.in_(matches)
        matches = select(entries.c.number).where(_VECTOR.bool_op("@@")(cast(query, TSQUERY)))
        return entries.c.number == any_(func.array(matches.correlate(None).scalar_subquery()))


def _all_of(condition: Condition) -> Iterator[Condition]:
    match condition:
        case AllOf(parts) | AnyOf((_,) as parts):
            for part in parts:
                yield from _all_of(part)
        case _:
            yield condition


def _is_text(condition: Condition) -> bool:
    """Whether it only asks for phrases to be there."""
    if isinstance(condition, AllOf | AnyOf):
        return bool(condition.parts) and all(map(_is_text, condition.parts))
    return isinstance(condition, Phrase)


def _keeps_order(condition: Condition) -> bool:
    """Whether an index has its matches in order of time."""
    return isinstance(condition, Compare) and (
        condition.operator == "eq" or condition.column == "time"
    )


@contextlib.contextmanager
def _deadline(connection: Connection) -> Iterator[None]:
    driver, end = connection.connection.driver_connection, time.monotonic() + TIMEOUT_SECONDS
    if isinstance(driver, sqlite3.Connection):
        driver.set_progress_handler(lambda: time.monotonic() > end, 20_000)
    else:
        settings = {
            "statement_timeout": str(max(1, int(TIMEOUT_SECONDS * 1000))),
            "plan_cache_mode": "force_custom_plan",  # A rare value and a common one need two plans.
            "jit": "off",
        }
        connection.execute(select(*(func.set_config(*item, True) for item in settings.items())))
    try:
        yield
    except OperationalError as error:
        interrupted = getattr(error.orig, "sqlite_errorcode", None) == sqlite3.SQLITE_INTERRUPT
        if interrupted or getattr(error.orig, "sqlstate", None) == _CANCELLED:
            raise InvalidInput(
                f"the query took over {TIMEOUT_SECONDS:g} s; add a field, or narrow the time"
            ) from None
        raise
    finally:
        if isinstance(driver, sqlite3.Connection):
            driver.set_progress_handler(None, 0)
