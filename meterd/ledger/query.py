"""Reads a query in Lucene's syntax into a tree of the few conditions that the database can test.

luqum parses the text. Its tree is then translated node by node. Syntax that we do not support is
refused with its position, because ignoring it would give wrong results without a warning.
"""

import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal, NoReturn

from luqum import tree
from luqum.exceptions import ParseError

from meterd.base.text import printable
from meterd.ledger import fulltext
from meterd.ledger.entry import CORRELATION_KEY
from meterd.ledger.errors import InvalidInput
from meterd.ledger.lucene import lexer, parse

MAX_QUERY_CHARACTERS, MAX_TERMS, MAX_DEPTH = 2000, 50, 12
DAY_MILLISECONDS = 86_400_000

_COLUMNS = {
    "actorId": "actor_id",
    "action": "action",
    "entityType": "entity_type",
    "entityId": "entity_id",
    "id": "id",
    "hash": "hash",
}
_TEXTS = {"details": fulltext.DETAILS, "actorDisplayName": fulltext.NAME}
_TAGS = {name: name for name in (fulltext.ROLES, *fulltext.TAGGED)}
_TAGS[CORRELATION_KEY] = f".{CORRELATION_KEY}"
_TIME, _PARAMETERS = "timestamp", ("additionalParams", "params")
_UNSUPPORTED = {
    tree.Fuzzy: "fuzzy search",
    tree.Proximity: "proximity search",
    tree.Boost: "boosting",
    tree.Regex: "a regular expression",
}
_ESCAPED = re.compile(r"\\(.)", re.DOTALL)
_LAST_CHARACTER = "\U0010ffff"
# luqum's parser keeps its state in one object.
_parsing = threading.Lock()


@dataclass(frozen=True)
class Compare:
    """A condition that compares one column with a value."""

    column: str
    operator: Literal["eq", "lt", "le", "gt", "ge"]
    value: str | int


@dataclass(frozen=True)
class Phrase:
    """A condition that these tokens stand in a row. With `is_prefix`, the last may be longer."""

    tokens: tuple[str, ...]
    is_prefix: bool


@dataclass(frozen=True)
class Not:
    """A condition that holds when its part does not."""

    part: "Condition"


@dataclass(frozen=True)
class AllOf:
    """A condition that holds when all of its parts do. With no parts, it matches every entry."""

    parts: tuple["Condition", ...] = ()


@dataclass(frozen=True)
class AnyOf:
    """A condition that holds when at least one of its parts does."""

    parts: tuple["Condition", ...]


Condition = Compare | Phrase | Not | AllOf | AnyOf


def read_query(text: str) -> Condition:
    """Raises InvalidInput that quotes the part at fault. An empty query matches everything."""
    if len(text) > MAX_QUERY_CHARACTERS:
        raise InvalidInput(
            f"the query has {len(text)} characters; the most is {MAX_QUERY_CHARACTERS}"
        )
    if not text.strip():
        return AllOf()
    try:
        with _parsing:
            parsed = parse(text, lexer=lexer.clone())
    except ParseError as error:
        cause = " ".join(str(error).removeprefix("Syntax error in input :").rstrip("!").split())
        raise InvalidInput(f"the query is broken: {printable(cause)}") from None
    except (ValueError, ArithmeticError):
        raise InvalidInput('the query is broken: what follows "~" or "^" is no number') from None
    return _Translator(text).read(parsed, None, 0)


def read_moment(text: str) -> tuple[int, int] | None:
    """The first and last millisecond of a number, an ISO 8601 time or a whole day in UTC."""
    if re.fullmatch("-?[0-9]{1,18}", text):
        return int(text), int(text)
    try:
        moment = datetime.fromisoformat(text)
        first = round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1000)
    except (ValueError, OverflowError):
        return None
    return first, first + DAY_MILLISECONDS - 1 if len(text) <= len("2026-03-05") else first


class _Translator:
    """Translates luqum's tree of one query into a `Condition`, and enforces the limits."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._terms = 0

    def read(self, node: tree.Item, field: str | None, depth: int) -> Condition:
        if depth > MAX_DEPTH:
            self._refuse(node, f"is nested more than {MAX_DEPTH} deep")
        match node:
            case tree.SearchField():
                if field:
                    self._refuse(
                        node, f'is a field inside "{printable(field)}"; write a ":" as \\:'
                    )
                return self.read(node.expr, self._field(node), depth)
            case tree.BaseGroup() | tree.Plus():
                return self.read(node.children[0], field, depth + 1)
            case tree.Not() | tree.Prohibit():
                return Not(self.read(node.a, field, depth + 1))
            case tree.AndOperation():
                return AllOf(tuple(self.read(part, field, depth + 1) for part in node.children))
            case tree.OrOperation() | tree.UnknownOperation():
                return self._clauses(node, field, depth + 1)
        if type(node) in _UNSUPPORTED:
            self._refuse(node, f"is {_UNSUPPORTED[type(node)]}, which is not supported")
        self._terms += 1
        if self._terms > MAX_TERMS:
            self._refuse(node, f"is one term too many; the most is {MAX_TERMS}")
        match node:
            case tree.Range():
                low = self._bound(node.low, field, "ge" if node.include_low else "gt", node)
                high = self._bound(node.high, field, "le" if node.include_high else "lt", node)
                return AllOf((low, high))
            case tree.From():
                return self._bound(node.a, field, "ge" if node.include else "gt", node)
            case tree.To():
                return self._bound(node.a, field, "le" if node.include else "lt", node)
        return self._term(node, field)

    def _clauses(self, node: tree.Item, field: str | None, depth: int) -> Condition:
        """As in Lucene: one of the plain clauses must match, unless another has a plus."""
        needed: list[Condition] = []
        optional: list[Condition] = []
        has_plus = False
        for part, is_needed in _side_by_side(node):
            (needed if is_needed else optional).append(self.read(part, field, depth))
            has_plus |= isinstance(part, tree.Plus)
        return AllOf((*needed, AnyOf(tuple(optional))) if optional and not has_plus else (*needed,))

    def _field(self, node: tree.SearchField) -> str | None:
        name = _ESCAPED.sub(r"\1", node.name)
        known = (*_COLUMNS, *_TEXTS, *_TAGS, _TIME)
        start, _, rest = name.partition(".")
        if name not in (*known, "*") and not (start in _PARAMETERS and rest):
            expected = f"{', '.join(known)} or {_PARAMETERS[0]}.NAME"
            self._refuse(node, f'names the unknown field "{printable(name)}"; expected {expected}')
        return None if name == "*" else name

    def _term(self, node: tree.Term, field: str | None) -> Condition:
        value, is_prefix = self._value(node)
        if field in (None, _TIME) and is_prefix and not value:
            return AllOf()
        if field == _TIME:
            return AllOf(
                (self._bound(node, field, "ge", node), self._bound(node, field, "le", node))
            )
        if field in _COLUMNS:
            column = _COLUMNS[field]
            if not is_prefix:
                return Compare(column, "eq", value)
            low = Compare(column, "ge" if value else "gt", value)
            return AllOf((low, Compare(column, "le", value + _LAST_CHARACTER)))
        if field is None or field in _TEXTS:
            marks = [_TEXTS[field]] if field else [*_TEXTS.values(), fulltext.OTHER]
            if not fulltext.words(value, ""):
                if field and is_prefix and not value:
                    return Compare("details" if field == "details" else "actor_name", "gt", "")
                self._refuse(node, "has no letter or digit to search for")
            return AnyOf(
                tuple(self._phrase(node, fulltext.words(value, m), is_prefix) for m in marks)
            )
        name = _TAGS.get(field) or "." + field.partition(".")[2]
        return self._phrase(node, [fulltext.tag(name, value)], is_prefix)

    def _phrase(self, node: tree.Term, found: list[str], is_prefix: bool) -> Phrase:
        if is_prefix and len(found[-1]) > fulltext.MAX_TOKEN_CHARACTERS:
            self._refuse(node, 'has too much text before its "*"')
        return Phrase(tuple(found), is_prefix)

    def _bound(
        self,
        node: tree.Item,
        field: str | None,
        operator: Literal["lt", "le", "gt", "ge"],
        whole: tree.Item,
    ) -> Condition:
        if field != _TIME and field not in _COLUMNS:
            self._refuse(whole, f"is a range, which only {', '.join(_COLUMNS)} and {_TIME} have")
        is_negative = isinstance(node, tree.Prohibit)
        value, is_prefix = self._value(node.a if is_negative else node)
        value = "-" * is_negative + value
        if is_prefix and value:
            self._refuse(whole, 'has a "*" in a bound or a time, where it may only stand alone')
        if field in _COLUMNS:
            # An entry without the field is in no range of it.
            present = Compare(_COLUMNS[field], "gt", "")
            bound = Compare(_COLUMNS[field], operator, value)
            return (
                present if is_prefix else bound if operator[0] == "g" else AllOf((present, bound))
            )
        if is_prefix:
            return AllOf()
        if not (span := read_moment(value)):
            self._refuse(whole, "holds no time; expected milliseconds, or 2026-03-05T10:20:00Z")
        return Compare("time", operator, span[operator in ("gt", "le")])

    def _value(self, node: tree.Term) -> tuple[str, bool]:
        """The text, and whether a wildcard follows it."""
        if isinstance(node, tree.Phrase):
            return _ESCAPED.sub(r"\1", node.value[1:-1]), False
        bare = _ESCAPED.sub("x", node.value)
        if bare in ("&&", "||") or bare.startswith("!"):
            self._refuse(node, "is not supported; write AND, OR and NOT")
        if "?" in bare or "*" in bare[:-1]:
            self._refuse(node, 'has a wildcard that is not supported; only a "*" at the end is')
        is_prefix = bare.endswith("*")
        return _ESCAPED.sub(r"\1", node.value[:-1] if is_prefix else node.value), is_prefix

    def _refuse(self, node: tree.Item, problem: str) -> NoReturn:
        part = printable(self._text[node.pos : node.pos + node.size].strip(), 80)
        raise InvalidInput(f'in the query, "{part}" at position {node.pos} {problem}')


def _side_by_side(node: tree.Item) -> Iterator[tuple[tree.Item, bool]]:
    """The clauses that OR or a space joins, each with whether it must hold."""
    waiting = [(node, False)]
    while waiting:
        part, is_spaced = waiting.pop()
        if isinstance(part, tree.OrOperation | tree.UnknownOperation):
            waiting += [(c, isinstance(part, tree.UnknownOperation)) for c in part.children[::-1]]
        else:
            excludes = is_spaced and isinstance(part, tree.Not | tree.Prohibit)
            yield part, excludes or isinstance(part, tree.Plus)
