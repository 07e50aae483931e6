"""Builds HTML in which text stays text, with no template engine: the broker host has none."""

from html import escape
from importlib.resources import files


class Html(str):
    """Markup that is safe as it is. Jinja knows it by `__html__`, and does not escape it again."""

    def __html__(self) -> "Html":
        return self


def element(tag: str, *children: str | None, **attributes: object) -> Html:
    """Escapes all but Html. `class_` is written `class`, and `aria_label` `aria-label`."""
    written = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for name, value in attributes.items()
        if value is not None
    )
    return Html(f"<{tag}{written}>{joined(*children)}</{tag}>")


def joined(*children: str | None) -> Html:
    return Html("".join(c if isinstance(c, Html) else escape(c) for c in children if c))


def stylesheet() -> str:
    """For the chart, the tables, and a page around them."""
    return files(__package__).joinpath("report.css").read_text(encoding="utf-8")
