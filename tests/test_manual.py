"""The manual's links lead somewhere, and its commands, options and messages exist."""

import ast
import re
from pathlib import Path

import click
import pytest

from meterd.cli.main import meterd

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
PROTOCOL_LABELS = {"meterd envelope", "meterd reply"}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    headings = re.findall("(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


@each_page
def test_commands_and_their_options_exist(page):
    text = page.read_text().replace("\\\n", "")
    code = re.findall("`(meterd [^`]*)`", text) + re.findall(r"(?m)^    (meterd .*)", text)
    for block in re.findall(r"(?s)```sh\n(.*?)```", text):
        code += re.findall(r"(?m)^(meterd [^#|\n]*)", block)
    for line in set(code) - PROTOCOL_LABELS:
        command, words = meterd, line.split()[1:]
        while isinstance(command, click.Group) and words and words[0][0].islower():
            command = command.get_command(click.Context(command), words.pop(0))
            assert command, line
        known = {name for option in command.params for name in option.opts + option.secondary_opts}
        assert {word for word in words if word.startswith("--")} <= known, line


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES if page.name not in readme] == ["README.md"]


@pytest.mark.parametrize("name", ["CONTRIBUTING.md", "docs/architecture.md"])
def test_the_files_that_contributors_are_sent_to_exist(name):
    paths = set(re.findall(r"`([\w-]+/[\w./-]*)`", (ROOT / name).read_text()))
    homes = [ROOT, ROOT / "meterd", ROOT / "meterd/cli"]
    assert paths
    assert [path for path in paths if not any((home / path).exists() for home in homes)] == []


def test_the_messages_that_troubleshooting_quotes_are_in_the_code():
    page = " ".join((ROOT / "docs/troubleshooting.md").read_text().split())
    quoted = re.findall('"([^"]+)"', page)
    messages = "\n".join(
        text for path in ROOT.glob("meterd/**/*.py") for text in strings(path.read_text())
    )
    assert quoted
    assert [words for words in quoted if words not in messages] == []


def strings(source):
    """Those that the code uses, which leaves out docstrings."""
    nodes = list(ast.walk(ast.parse(source)))
    unused = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = (node for node in nodes if isinstance(node, ast.Constant) and node not in unused)
    return [node.value for node in constants if isinstance(node.value, str)]
