"""What the Python that runs the tests may not show."""

import re
from pathlib import Path

import meterd


def test_no_pattern_repeats_a_group_possessively():
    """Before 3.11.5, and so in Debian 12, such a pattern matches wrongly. Use `(?>(?:...)*)`."""
    sources = list(Path(meterd.__file__).parent.rglob("*.py"))
    assert len(sources) > 100
    assert [path for path in sources if re.search(r"\)([*+?]|\{.*\})\+", path.read_text())] == []
