"""Reads an XML settings file by the rules of edition.xml, so that every error can name its line.

Names ignore letter case, a blank element is not set, and a value may be a `$variable`. Variables
are looked up only when a value is asked for, so those meant for another product cause no noise.
"""

import os
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn
from xml.parsers import expat

from meterd.base.secret import Secret, read_credential
from meterd.base.text import decode, printable, read_small_file
from meterd.config.yamlfile import BOOLEANS
from meterd.errors import ConfigError

_MAX_DEPTH = 50
_MAX_ELEMENTS = 5000
_CREDENTIAL_PREFIX = "credential."
# XML wants the declaration first, but people and their tools put blank lines and comments above it.
_DECLARATION = re.compile(r"(?is)\A(?>(?:\s+|<!--.*?-->)*)<\?xml\s[^>]*\?>")
_ENCODING = re.compile(r"""encoding\s*=\s*["']\s*([\w.:-]+)[^>]*>\Z""", re.IGNORECASE)


@dataclass
class Document:
    """What all elements of one file share: its path, its `env_prefix` and its warnings."""

    path: Path
    env_prefix: str | None = None
    warnings: list[str] = field(default_factory=list)


def read_xml_text(path: Path) -> str:
    """The file's text. Any declaration in it now says UTF-8, so that it can be saved as that."""
    data = read_small_file(path)
    text = decode(data, path, _declared_encoding(data))
    return _DECLARATION.sub(
        lambda found: re.sub(r"""(?i)(encoding\s*=\s*["']\s*)[\w.:-]+""", r"\1UTF-8", found[0]),
        text,
    )


def parse_xml(text: str, path: Path) -> "Element":
    # The declaration has done its work. Its line breaks stay, so that the lines keep their numbers.
    text = _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), text)
    root = _TreeBuilder(Document(path)).parse(text)
    root.document.env_prefix = root.find("env_prefix").text()
    return root


def _declared_encoding(data: bytes) -> str | None:
    declaration = _DECLARATION.match(data.decode("latin-1"))
    found = _ENCODING.search(declaration[0][-200:]) if declaration else None
    name = found[1] if found else None
    # A declaration that reads as ASCII is not in UTF-16, whatever the editor left in it.
    return None if name is None or re.match("(?i)utf-?(16|32)|unicode$", name) else name


@dataclass
class Element:
    """One XML element. An element that the file lacks is a blank one on its parent's line."""

    document: Document = field(repr=False)
    name: str
    line: int
    attributes: dict[str, str] = field(default_factory=dict, repr=False)
    children: list["Element"] = field(default_factory=list, repr=False)
    content: str = field(default="", repr=False)

    def walk(self) -> Iterator["Element"]:
        """This element and all below it, in the file's order."""
        yield self
        for child in self.children:
            yield from child.walk()

    def find_all(self, name: str) -> list["Element"]:
        return [element for element in self.walk() if element.name == name]

    def find(self, name: str, *, inside: str | None = None) -> "Element":
        """The one element of that name, at any depth. Blank and identical repeats do no harm."""
        scopes = self.find_all(inside) if inside else [self]
        found = [element for scope in scopes for element in scope.find_all(name)]
        given = [element for element in found if element.content.strip() or element.children]
        for repeat in given[1:]:
            if repeat.content.strip() != given[0].content.strip():
                repeat.fail(f"is given twice, first on line {given[0].line}; keep one")
        return (given or found or [Element(self.document, name, self.line)])[0]

    def fail(self, problem: str) -> NoReturn:
        raise ConfigError(self._with_location(problem))

    def warn(self, problem: str) -> None:
        self.document.warnings.append(self._with_location(problem))

    def unexpected(self, expected: str) -> NoReturn:
        self.fail(f'is "{printable(self.text() or "")}"; expected {expected}')

    def text(self) -> str | None:
        return self._value(secret=False)

    def secret(self) -> Secret | None:
        value = self._value(secret=True)
        return None if value is None else Secret(value)

    def choice(self, choices: Collection[str]) -> str | None:
        """Letter case is ignored, and the choice comes back as `choices` spells it."""
        if (value := self.text()) is None:
            return None
        for choice in choices:
            if choice.lower() == value.lower():
                return choice
        self.unexpected("one of " + ", ".join(choices))

    def boolean(self, default: bool) -> bool:
        if (value := self.text()) is None:
            return default
        if value.lower() not in BOOLEANS:
            self.unexpected("Y or N")
        return BOOLEANS[value.lower()]

    def port(self) -> int | None:
        if (value := self.text()) is None:
            return None
        if not (re.fullmatch("[0-9]{1,5}", value) and 1 <= int(value) <= 65535):
            self.unexpected("a number from 1 to 65535")
        return int(value)

    def path(self) -> Path | None:
        """A relative path starts at the file's folder, and may be written as on Windows."""
        if (value := self.text()) is None:
            return None
        if not value.isprintable():
            self.unexpected("a path on one line")
        return Path(os.path.realpath(self.document.path.parent / value.replace("\\", "/")))

    def _value(self, *, secret: bool) -> str | None:
        if self.children:
            self.fail('holds another element; expected only text, with "<" written as &lt;')
        value = self.content.strip()
        prefix = self.attributes.get("prop_prefix", "$")
        if prefix and value.startswith(prefix):
            value = self._variable(value.removeprefix(prefix), secret=secret)
            return (value if secret else value.strip()) or None
        return (self.content if self.attributes.get("xml:space") == "preserve" else value) or None

    def _variable(self, name: str, *, secret: bool) -> str:
        env_prefix = self.document.env_prefix
        if env_prefix and name.startswith(env_prefix):
            name = name.removeprefix(env_prefix)
            if name in os.environ:
                return os.environ[name]
            problem = f"${printable(name)} is not in the environment; set it"
        elif name.startswith(_CREDENTIAL_PREFIX):
            try:
                return read_credential(name.removeprefix(_CREDENTIAL_PREFIX)).value
            except ConfigError as error:
                problem = printable(str(error), 500)
        elif name.startswith("env.") and not env_prefix:
            problem = "to read the environment, add <env_prefix>env.</env_prefix> to the file"
        else:
            # What looks like a variable's name may be the password itself.
            what = "its value" if secret else f'"{printable(name)}"'
            problem = (
                f"{what} names an undefined variable; "
                'if it is meant literally, give the element the attribute prop_prefix=""'
            )
        self.warn(f"counts as not set: {problem}")
        return ""

    def _with_location(self, problem: str) -> str:
        return f"{self.document.path}:{self.line}: <{printable(self.name)}> {problem}"


class _TreeBuilder:
    """Builds the tree of elements from expat's events, and refuses entities and huge files."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self._open = [Element(document, "", 1)]
        self._count = 0
        # expat fetches nothing by itself, and every way to declare or use an entity is refused.
        self._parser = expat.ParserCreate()
        self._parser.buffer_text = True
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = lambda _name: self._open.pop()
        self._parser.CharacterDataHandler = self._characters
        self._parser.EntityDeclHandler = self._entity
        self._parser.SkippedEntityHandler = self._entity

    def parse(self, text: str) -> Element:
        try:
            self._parser.Parse(text.encode(errors="surrogatepass"), True)
        except expat.ExpatError as error:
            self._fail(
                f"not valid XML: {expat.ErrorString(error.code)}; {self._suggest_fix(error.code)}"
            )
        return self._open[0].children[0]

    def _suggest_fix(self, code: int) -> str:
        inside = self._open[-1]
        if len(self._open) == 1:
            return "one root element must enclose all the others"
        unclosed = (expat.errors.XML_ERROR_TAG_MISMATCH, expat.errors.XML_ERROR_NO_ELEMENTS)
        # In a password, what looks like a tag is part of the secret.
        in_password = any("password" in element.name for element in self._open[:-1])
        if expat.errors.messages[code] in unclosed and not in_password:
            return f"close the <{printable(inside.name)}> of line {inside.line}, spelt the same"
        return 'write "&" as &amp; and "<" as &lt;, and keep "--" out of comments'

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        if len(self._open) > _MAX_DEPTH:
            self._fail("nested too deeply; is it the right file?")
        self._count += 1
        if self._count > _MAX_ELEMENTS:
            self._fail(f"more than {_MAX_ELEMENTS} elements; is it the right file?")
        element = Element(
            self._document,
            name.rpartition(":")[2].lower(),
            self._parser.CurrentLineNumber,
            {key.lower(): value for key, value in attributes.items()},
        )
        self._open[-1].children.append(element)
        self._open.append(element)

    def _characters(self, text: str) -> None:
        self._open[-1].content += text

    def _entity(self, *_details: object) -> NoReturn:
        self._fail("entities are never expanded; write the value itself, or use a $variable")

    def _fail(self, problem: str) -> NoReturn:
        line = self._parser.CurrentLineNumber
        raise ConfigError(f"{self._document.path}:{line}: {problem}") from None
