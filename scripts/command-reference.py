"""Writes docs/commands.md from the help texts of the commands.

Run it from an environment in which meterd is installed with its `receiver` extra. With `--print`,
it prints the page and writes nothing, which is how the tests find out that the page is stale.
"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import click

from meterd.cli.main import meterd

PAGE = Path(__file__).parent.parent / "docs" / "commands.md"

_LINE_CHARS = 120
_OPENING = """\
<!-- Generated from the help texts by `python scripts/command-reference.py`. Do not edit. -->

# Commands

This page lists every command and option. Add `--help` to a command to see its part in a terminal.
"""
# Words of a help text that are code: elements, options, variables, paths, file names and `-`.
_CODE = re.compile(
    r"""`[^`]*`
    | <\w+>
    | (?<![\w/-])
      (?: --[a-z][\w-]*
        | \$\w+
        | [\w.]* (?:/[\w.*-]*\w)+
        | [\w*-]+ (?:[._][\w*]+)+
        | -(?=\ for\ )
      )""",
    re.VERBOSE,
)
_DEFAULT_IN_HELP = re.compile(r"\s*\[default: (.*)\]$")


@click.command()
@click.option("--print", "print_only", is_flag=True, help="Print the page instead of writing it.")
def main(print_only: bool) -> None:
    top = click.Context(meterd, info_name="meterd")
    page = "\n\n".join([_OPENING.rstrip(), *_sections(top)]) + "\n"
    if print_only:
        click.echo(page.encode(), nl=False)
    else:
        PAGE.write_text(page, encoding="utf-8")
        click.echo(f"Wrote {PAGE}")


def _sections(context: click.Context) -> Iterator[str]:
    """The paragraphs on one command, followed by those on its subcommands."""
    command, children = context.command, list(_subcommands(context))
    nested = context.parent and context.parent.parent
    yield f"{'###' if nested else '##'} {context.command_path}"
    summary, *details = _paragraphs(command)
    yield summary
    usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
    yield f"```text\n{usage}\n```"
    yield from details
    options = [p for p in command.params if isinstance(p, click.Option) and not p.hidden]
    if options:
        yield _table(("Option", "Meaning"), [_option_row(option, context) for option in options])
    if children:
        yield _table(("Command", "Purpose"), [_command_row(child) for child in children])
    for child in children:
        yield from _sections(child)


def _subcommands(context: click.Context) -> Iterator[click.Context]:
    if isinstance(group := context.command, click.Group):
        for name in group.list_commands(context):
            command = group.get_command(context, name)
            if command and not command.hidden:
                yield click.Context(command, parent=context, info_name=name)


def _paragraphs(command: click.Command) -> Iterator[str]:
    if not command.help:
        raise click.ClickException(f"the command {command.name} has no help; give it a docstring")
    for text in inspect.cleandoc(command.help).partition("\f")[0].strip().split("\n\n"):
        if text.startswith("\b\n"):  # Click's mark for a paragraph that must not be wrapped.
            yield f"```text\n{textwrap.dedent(text[2:])}\n```"
        else:
            yield textwrap.fill(
                _markdown(text), _LINE_CHARS, break_on_hyphens=False, break_long_words=False
            )


def _command_row(context: click.Context) -> tuple[str, str]:
    anchor = context.command_path.replace(" ", "-")
    first_sentence = re.split(r"(?<=\.)\s", next(_paragraphs(context.command)))[0]
    return f"[`{context.info_name}`](#{anchor})", first_sentence


def _option_row(option: click.Option, context: click.Context) -> tuple[str, str]:
    spelling = " / ".join(
        ", ".join(names) for names in (option.opts, option.secondary_opts) if names
    )
    if not (option.is_flag or option.count):
        spelling += f" {option.make_metavar(context)}"
    sentences = [_markdown(_DEFAULT_IN_HELP.sub(r" The default is \1.", option.help or ""))]
    extra = option.get_help_extra(context)
    if "default" in extra:
        sentences.append(f"The default is `{extra['default']}`.")
    if "range" in extra:
        sentences.append(_range(option) or f"The range is `{extra['range']}`.")
    if option.required:
        sentences.append("Required.")
    return f"`{spelling}`", " ".join(filter(None, sentences))


def _range(option: click.Option) -> str | None:
    kind = option.type
    if not isinstance(kind, click.IntRange) or kind.min is None or kind.min_open or kind.max_open:
        return None
    if kind.max is None:
        return f"It must be at least {kind.min:,}."
    return f"It must be from {kind.min:,} to {kind.max:,}."


def _table(headings: tuple[str, str], rows: list[tuple[str, str]]) -> str:
    def line(cells: tuple[str, str]) -> str:
        return "| " + " | ".join(" ".join(c.split()).replace("|", r"\|") for c in cells) + " |"

    return "\n".join([line(headings), "|---|---|", *map(line, rows)])


def _markdown(text: str) -> str:
    """Puts code in backticks, which also keeps an element such as <path> from vanishing as HTML."""
    return _CODE.sub(lambda code: f"`{code[0].strip('`')}`", " ".join(text.split()))


if __name__ == "__main__":
    main()
