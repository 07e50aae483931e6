"""Sets values in the text of a YAML settings file, and leaves its comments and layout alone.

The parser says where each key and value stands, and only that stretch of the text is replaced. A
key that the file lacks is added at the end of its section.
"""

import math
import re
from collections.abc import Mapping, Sequence

import yaml

Value = str | Mapping[str, "Value"]


def with_value(text: str, keys: Sequence[str], value: Value) -> str:
    """`text` must be a valid file of "key: value" lines. `keys` leads through its sections."""
    top = yaml.compose(text, Loader=yaml.SafeLoader)
    assert isinstance(top, yaml.MappingNode)
    return _set(text, top, keys, value)


def _set(text: str, section: yaml.MappingNode, keys: Sequence[str], value: Value) -> str:
    name, *below = keys
    found = next((pair for pair in section.value if pair[0].value == name), None)
    if found and below and isinstance(found[1], yaml.MappingNode):
        return _set(text, found[1], below, value)
    for key in reversed(below):
        value = {key: value}
    if section.flow_style:
        entry, indent = f"{_quoted(name)}: {_quoted(value)}", ""
    else:
        indent = " " * section.value[0][0].start_mark.column
        entry = _entry(name, value, indent)
    if found:
        end = len(text[: _end(found[1])].rstrip())  # A block of text ends on the next line.
        return text[: found[0].start_mark.index] + entry + text[end:]
    if section.flow_style:
        start = text.index("{", section.start_mark.index) + 1
        return f"{text[:start]}{entry}, {text[start:]}"
    end = f"{text}\n".index("\n", _end(section) - 1)
    return f"{text[:end]}\n{indent}{entry}{text[end:]}"


def _end(node: yaml.Node) -> int:
    """A block's own end lies after the comments that follow it, which belong to the next key."""
    if isinstance(node, yaml.CollectionNode) and not node.flow_style:
        last = node.value[-1]
        return _end(last[1] if isinstance(node, yaml.MappingNode) else last)
    return int(node.end_mark.index)


def _entry(name: str, value: Value, indent: str) -> str:
    if isinstance(value, str):
        return f"{_scalar(name)}: {_scalar(value)}"
    inner = f"{indent}  "
    return f"{_scalar(name)}:" + "".join(
        f"\n{inner}{_entry(key, item, inner)}" for key, item in value.items()
    )


def _scalar(value: str) -> str:
    plain = re.fullmatch(r"[\w/][\w/.:-]*(?<!:)", value) and value.lower() != "null"
    return str(value) if plain else _quoted(value)


def _quoted(value: Value) -> str:
    return yaml.safe_dump(
        value, default_style='"', default_flow_style=True, allow_unicode=True, width=math.inf
    ).strip()
