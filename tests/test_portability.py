"""What the Python that runs the tests may not show."""

import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import meterd


def test_no_pattern_repeats_a_group_possessively():
    """Before 3.11.5, and so in Debian 12, such a pattern matches wrongly. Use `(?>(?:...)*)`."""
    sources = list(Path(meterd.__file__).parent.rglob("*.py"))
    assert len(sources) > 100
    assert [path for path in sources if re.search(r"\)([*+?]|\{.*\})\+", path.read_text())] == []


def test_outdated_parser_tables_are_not_rewritten_in_the_installed_package(tmp_path):
    """They are outdated by themselves from Python 3.13 on."""
    package = shutil.copytree(Path(find_spec("luqum").origin).parent, tmp_path / "luqum")
    outdated = (package / "parsetab.py").read_text() + "\n_lr_signature = ''\n"
    (package / "parsetab.py").write_text(outdated)
    code = "from meterd.ledger.lucene import parse; print(repr(parse('a:b')))"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert (done.stdout, done.stderr) == (b"SearchField('a', Word('b'))\n", b"")
    assert (package / "parsetab.py").read_text() == outdated
