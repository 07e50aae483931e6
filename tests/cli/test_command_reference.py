"""docs/commands.md is what the code generates today, and leaves nothing out."""

import re
import subprocess
import sys
from pathlib import Path

from click.testing import CliRunner

from meterd.cli.main import meterd

ROOT = Path(__file__).parents[2]
SCRIPT = "scripts/command-reference.py"
PAGE = ROOT / "docs/commands.md"
REGENERATE = f"docs/commands.md is out of date; run: python {SCRIPT}"


def test_the_command_reference_is_up_to_date():
    generated = subprocess.check_output([sys.executable, ROOT / SCRIPT, "--print"], cwd=ROOT)
    assert PAGE.read_text("utf-8") == generated.decode(), REGENERATE


def help_texts(*path):
    """What `--help` prints for a command, and for each command that this lists."""
    text = CliRunner().invoke(meterd, [*path, "--help"], catch_exceptions=False).output
    yield " ".join(["meterd", *path]), text
    for name in re.findall(r"(?m)^  (\S+)", text.partition("\nCommands:\n")[2]):
        yield from help_texts(*path, name)


def test_the_reference_has_every_command_and_option_that_help_shows():
    sections = dict(re.findall(r"(?ms)^#+ (meterd[^\n]*)\n(.*?)(?=^#|\Z)", PAGE.read_text("utf-8")))
    shown = dict(help_texts())
    assert list(sections) == list(shown), REGENERATE
    for command, text in shown.items():
        options = set(re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", text)) - {"--help"}
        rows = set(re.findall(r"(?m)^\| `(?:-\w, )?(--[\w-]+)", sections[command]))
        assert rows == options, f"{command}: {REGENERATE}"
