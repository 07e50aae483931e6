"""Reads a YAML settings file so that every error can name its line.

Values stay text until a caller asks for a type, so a password `007` or `no` is never turned into
a number or a boolean. A caller takes the keys it knows from a `Section`; `finish` then refuses
whatever nobody asked for.
"""

import os
import re
from collections.abc import Collection
from datetime import timedelta
from pathlib import Path
from typing import NoReturn, overload
from urllib.parse import urlsplit

import yaml

from meterd.base.clock import duration_doubt, parse_duration
from meterd.base.secret import Secret, read_credential, read_secret_file
from meterd.base.text import closest, printable, read_text
from meterd.errors import ConfigError

BOOLEANS = {
    **dict.fromkeys(("y", "yes", "true", "on"), True),
    **dict.fromkeys(("n", "no", "false", "off"), False),
}
# A tab in the indentation stays an error, as nobody can tell how wide it was meant to be.
_BEFORE_VALUE = re.compile(r"^[ \xa0]*+(?:-[ \t\xa0]+)?(?:[\w.-]++:[ \t\xa0]+)?")
# Stands for a secret that could not be read. It has the form of a token, and matches none.
_UNREAD = Secret(os.urandom(16).hex())


def read_yaml(path: Path, unread_secrets: list[str] | None = None) -> "Section":
    """With `unread_secrets`, a secret that cannot be read is noted there, and is no error."""
    return parse_yaml(read_text(path), path, unread_secrets)


def parse_yaml(text: str, path: Path, unread_secrets: list[str] | None = None) -> "Section":
    text = with_plain_spaces(text)
    try:
        node = yaml.compose(text, Loader=yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        # The error's own text quotes the line, which may hold a password.
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        problem = re.sub(r"(alias|handle|tag) '.*", r"\1", error.problem or "")
        raise ConfigError(
            f"{path}:{line}: not valid YAML: {problem}; indent with spaces, "
            "and put values that hold punctuation in quotes"
        ) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ConfigError(f"{path}:{line}: holds a control character; remove it") from None
    except RecursionError:
        raise ConfigError(f"{path}:1: nested too deeply; is it the right file?") from None
    return Section(path, "", node, 1, unread_secrets)


def with_plain_spaces(text: str) -> str:
    """Tabs, and the no-break spaces of text pasted from a web page, look like spaces but aren't."""
    return "\n".join(
        _BEFORE_VALUE.sub(lambda found: re.sub("[\t\xa0]", " ", found[0]), line.rstrip(" \t\xa0"))
        for line in text.split("\n")
    )


def _is_tag_or_anchor(node: yaml.Node) -> bool:
    """YAML takes an unquoted `!word` for a tag and `&word` for an anchor, and not for text."""
    if not isinstance(node, yaml.ScalarNode) or node.style:
        return False
    written = node.end_mark.index - node.start_mark.index
    return node.tag.startswith("!") or (not node.value and written > 0)


def _is_blank(node: yaml.Node) -> bool:
    """Programs that write YAML, such as Ansible, spell "not set" as `null`."""
    return isinstance(node, yaml.ScalarNode) and (not node.value or node.tag.endswith(":null"))


class Section:
    """One mapping of the file. A key without a value counts as not set."""

    def __init__(
        self,
        file: Path,
        name: str,
        node: yaml.Node | None,
        line: int,
        unread_secrets: list[str] | None = None,
    ) -> None:
        self.file = file
        self._unread_secrets = unread_secrets
        self._name = name
        self._line = line
        self._nodes: dict[str, yaml.Node] = {}
        self._lines: dict[str, int] = {}
        self._asked: set[str] = set()
        self._children: dict[str, Section] = {}
        if node is None or _is_blank(node):
            return
        if not isinstance(node, yaml.MappingNode):
            raise ConfigError(f'{file}:{line}: {name or "the file"} must hold "key: value" lines')
        for key_node, value in node.value:
            key = key_node.value if isinstance(key_node, yaml.ScalarNode) else "?"
            repeated = key in self._lines
            self._lines[key] = key_node.start_mark.line + 1
            if repeated:
                self.fail(key, "is given twice; keep one")
            if _is_tag_or_anchor(value):
                self.fail(key, 'begins with "!" or "&"; put the value in quotes')
            self._nodes[key] = value

    def fail(self, key: str, problem: str) -> NoReturn:
        """Raises `file:line: section.key <problem>`."""
        line = self._lines.get(key, self._line)
        raise ConfigError(f"{self.file}:{line}: {printable(self._dotted(key))} {problem}")

    def missing(self, key: str, fix: str) -> NoReturn:
        """For a required key, as in `section.path("path") or section.missing("path", ...)`."""
        unasked = [name for name in self._nodes if name not in self._asked]
        for typo in closest(key, unasked, cutoff=0.75):
            self.fail(typo, f'is not a setting; did you mean "{key}"?')
        self.fail(key, f"is not set; {fix}")

    def unexpected(self, key: str, expected: str) -> NoReturn:
        self.fail(key, f'is "{printable(self.text(key, ""))}"; expected {expected}')

    def has(self, key: str) -> bool:
        self._asked.add(key)
        return key in self._nodes and not _is_blank(self._nodes[key])

    def names(self) -> list[str]:
        """Every key, for a section whose keys the user chooses."""
        return list(self._nodes)

    def section(self, key: str) -> "Section":
        """An absent section reads as an empty one."""
        self._asked.add(key)
        if key not in self._children:
            line = self._lines.get(key, self._line)
            self._children[key] = Section(
                self.file, self._dotted(key), self._nodes.get(key), line, self._unread_secrets
            )
        return self._children[key]

    @overload
    def text(self, key: str) -> str | None: ...
    @overload
    def text(self, key: str, default: str) -> str: ...
    def text(self, key: str, default: str | None = None) -> str | None:
        if not self.has(key):
            return default
        node = self._nodes[key]
        if not isinstance(node, yaml.ScalarNode):
            self.fail(key, "must be a single value; put it in quotes if it holds punctuation")
        if "\0" in node.value:
            self.fail(key, "holds a NUL character; remove it")
        return str(node.value)

    def texts(self, key: str) -> tuple[str, ...]:
        """A list of values. A single value is a list of one."""
        if not self.has(key):
            return ()
        node = self._nodes[key]
        items = node.value if isinstance(node, yaml.SequenceNode) else [node]
        if not all(isinstance(item, yaml.ScalarNode) for item in items):
            self.fail(key, "must be a list of single values")
        return tuple(item.value for item in items)

    def choice(self, key: str, choices: Collection[str], default: str) -> str:
        """Letter case is ignored, and the choice comes back as `choices` spells it."""
        value = self.text(key, default).strip().lower()
        for choice in choices:
            if choice.lower() == value:
                return choice
        self.unexpected(key, "one of " + ", ".join(choices))

    def boolean(self, key: str, default: bool) -> bool:
        value = self.text(key, str(default)).strip().lower()
        if value not in BOOLEANS:
            self.unexpected(key, "true or false")
        return BOOLEANS[value]

    def integer(self, key: str, default: int, *, low: int = 0, high: int = 10**12) -> int:
        value = self.text(key, str(default)).strip()
        if not (re.fullmatch("[0-9]{1,18}", value) and low <= int(value) <= high):
            self.unexpected(key, f"a number from {low} to {high}")
        return int(value)

    @overload
    def duration(self, key: str, *, deletes: bool = False) -> timedelta | None: ...
    @overload
    def duration(self, key: str, default: timedelta, *, deletes: bool = False) -> timedelta: ...
    def duration(
        self, key: str, default: timedelta | None = None, *, deletes: bool = False
    ) -> timedelta | None:
        """If the setting `deletes` anything, a value with two readings is refused."""
        if (value := self.text(key)) is None:
            return default
        try:
            duration = parse_duration(value)
        except ValueError:
            months = re.search("(?i)mo|[wy]", value)
            self.unexpected(
                key,
                "a length of time such as 30s, 10m, 12h or 7d"
                + ("; give weeks, months and years in days" if months else ""),
            )
        if deletes and (doubt := duration_doubt(value)):
            self.fail(key, f'is "{printable(value)}", which is ambiguous: {doubt}')
        return duration

    def size(self, key: str, default: int, *, deletes: bool = False) -> int:
        """Bytes, written as `500`, `64KB` or `10MB`, in powers of 1024.

        If the setting `deletes` anything, a small number needs its unit.
        """
        value = self.text(key, str(default)).strip().upper()
        found = re.fullmatch("([1-9][0-9]{0,11}) *(?:([KMG])I?)?B?", value)
        if not found:
            self.unexpected(key, "a size such as 500KB or 10MB")
        if deletes and value.isdecimal() and int(value) < 1000:
            self.fail(
                key,
                f'is "{value}", which is ambiguous: it could mean bytes or megabytes; '
                f"write {value}B or {value}MB",
            )
        return int(found[1]) << {None: 0, "K": 10, "M": 20, "G": 30}[found[2]]

    @overload
    def path(self, key: str) -> Path | None: ...
    @overload
    def path(self, key: str, default: str) -> Path: ...
    def path(self, key: str, default: str | None = None) -> Path | None:
        """A relative path starts at the file's folder."""
        value = self.text(key) or default
        return None if value is None else (self.file.parent / value).absolute()

    def url(self, key: str, schemes: Collection[str] = ("http", "https")) -> str | None:
        value = self.text(key)
        if value is None:
            return None
        try:
            return checked_url(value, schemes)
        except ValueError as error:
            self.fail(key, str(error))

    def address(self, key: str) -> tuple[str, int] | None:
        value = self.text(key)
        try:
            return None if value is None else parse_address(value)
        except ValueError:
            self.unexpected(key, "HOST:PORT, such as 127.0.0.1:9464")

    def secret(self, key: str) -> Secret | None:
        """The text itself, or `{env: NAME}`, `{file: PATH}` or `{credential: NAME}`."""
        if not self.has(key):
            node = self._nodes.get(key)
            return Secret(node.value) if node and node.value else None  # `null` may be a password.
        if not isinstance(self._nodes[key], yaml.MappingNode):
            return Secret(self.text(key, ""))
        place = Section(self.file, self._dotted(key), self._nodes[key], self._lines[key])
        if place.names() not in (["env"], ["file"], ["credential"]):
            self.fail(
                key, "must be text in quotes, {env: NAME}, {file: PATH} or {credential: NAME}"
            )
        try:
            return self._read_secret(key, place)
        except ConfigError as error:
            if self._unread_secrets is None:
                raise
            self._unread_secrets.append(str(error))
            return _UNREAD

    def _read_secret(self, key: str, place: "Section") -> Secret:
        try:
            if file := place.path("file"):
                return read_secret_file(file)
            if credential := place.text("credential"):
                return read_credential(credential)
        except ConfigError as error:
            self.fail(key, f"cannot be read: {error}")
        variable = place.text("env", "")
        if variable not in os.environ:
            self.fail(key, f"comes from ${printable(variable)}, which is not set; set it")
        return Secret(os.environ[variable])

    def finish(self) -> None:
        """Refuses any key, here or in a section below, that nobody asked for."""
        for key in self._nodes:
            if key not in self._asked:
                known = sorted(self._asked)
                close = closest(key.lower(), known)
                fix = f'did you mean "{close[0]}"?' if close else "expected " + ", ".join(known)
                self.fail(key, f"is not a setting; {fix}")
        for child in self._children.values():
            child.finish()

    def _dotted(self, key: str) -> str:
        return f"{self._name}.{key}" if self._name else key


def checked_url(text: str, schemes: Collection[str] = ("http", "https")) -> str:
    """Raises ValueError with the rest of a sentence. That never quotes the URL's password."""
    text = text.strip()
    expected = "expected " + " or ".join(f"{scheme}://HOST[:PORT]" for scheme in schemes)
    try:
        parts = urlsplit(text)
        usable = parts.scheme in schemes and ascii_host(parts.hostname or "") and parts.port != 0
    except ValueError:
        usable = False
    if not usable or not text.isprintable() or " " in text:
        raise ValueError(f"is not a usable URL; {expected}")
    if parts.username is not None:
        raise ValueError(f"holds a user name or password, which logs would show; {expected}")
    return text


def ascii_host(name: str) -> bytes:
    """As DNS spells it. Raises UnicodeError. An ordinary name does not load Unicode's tables."""
    is_plain = re.fullmatch(r"(?a)([\w-]{1,63}\.)*[\w-]{1,63}", name)
    return name.encode("ascii" if is_plain else "idna")


def parse_address(text: str) -> tuple[str, int]:
    """`HOST:PORT`, `[::1]:PORT`, or a bare port on loopback. Raises ValueError."""
    host, _, port = text.strip().rpartition(":")
    if not (re.fullmatch("[0-9]{1,5}", port) and int(port) <= 65535):
        raise ValueError(text)
    return host.strip("[]") or "127.0.0.1", int(port)
