import re

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from meterd.config.yamledit import with_value

LAYOUTS = [
    "a:  # one\n  # two\n  b: old  # three\n  c: [1, 2]\n\n# four\nd: 1\n",
    "a:\n    c:\n    - 1\n    - 2\n# four\nd: 1",
    "d: 1\na:\n  b:\n  # two\n",
    "d: 1\na:",
    "d: 1 # one",
    "d: 1\na: {c: [1, 2]}\n",
    "d: 1\na: {}\n",
    "d: 1\na:\n  b: >\n    folded\n    text\n  c: [1, 2]\n",
    "d: 1\na:\n  c: |\n    kept\n",
    "a:\n  b:\n    file: x\n  # two\n  c: 2\nd: 1\n",
    '{"a": {"b": "old"}, "d": 1}',
    "---\n  d: 1\n...\n",
]


@pytest.mark.parametrize("text", LAYOUTS)
@settings(max_examples=25)
@given(st.sampled_from(["null", "~", "a: b", "http://h:1/", "# x"]) | st.text(min_size=1))
def test_one_value_changes_and_the_others_and_the_comments_stay(text, value):
    expected = yaml.load(text, yaml.BaseLoader)
    expected["a"] = {**(expected.get("a") or {}), "b": value}
    edited = with_value(text, ["a", "b"], value)
    assert yaml.load(edited, yaml.BaseLoader) == expected
    assert all(comment in edited for comment in re.findall("# [a-z]+", text))
