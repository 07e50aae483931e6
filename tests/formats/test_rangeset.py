import pytest
from hypothesis import given
from hypothesis import strategies as st

from meterd.errors import FormatError
from meterd.formats.rangeset import RangeSet

numbers = st.sets(st.integers(0, 40))


def test_ranges_are_written_as_the_protocol_says():
    assert str(RangeSet.of([12, 1, 2, 3, 5, 9, 10, 11])) == "1-3,5,9-12"
    assert str(RangeSet()) == ""


@given(numbers, numbers, st.integers(0, 20))
def test_range_sets_behave_as_sets(a, b, count):
    left, right = RangeSet.of(a), RangeSet.parse(str(RangeSet.of(b)))
    assert list(left | right) == sorted(a | b)
    assert list(left & right) == sorted(a & b)
    assert left - right == RangeSet.of(a - b)
    assert list(left.first(count)) == sorted(a)[:count]
    assert len(left) == len(a)
    assert {n for n in range(42) if n in left} == a


def test_a_huge_range_costs_nothing():
    assert str(RangeSet.parse("1-999999999999") - RangeSet.of([7])) == "1-6,8-999999999999"


@pytest.mark.parametrize("text", ["3-1", "1,,2", "-1", "a", "1-", " 1", "1" * 30])
def test_malformed_ranges_are_refused(text):
    with pytest.raises(FormatError):
        RangeSet.parse(text)


@pytest.mark.parametrize("count", range(10))
def test_the_first_members_are_counted_across_ranges(count):
    members = [1, 2, 3, 5, 6, 7, 8, 20]
    assert RangeSet.of(members).first(count) == RangeSet.of(members[:count])
