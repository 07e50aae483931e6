"""Sets of counters or seconds, written `1-3,5,9-12`.

The cost of an operation depends on the number of ranges, not on the number of members.
"""

import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from meterd.errors import FormatError

_RANGE = re.compile("([0-9]{1,15})(?:-([0-9]{1,15}))?")


@dataclass(frozen=True)
class RangeSet:
    """A set of integers, stored as ranges.

    `ranges` are inclusive and ascending, and never touch. The class methods make sure of that.
    """

    ranges: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(cls, numbers: Iterable[int]) -> "RangeSet":
        return cls.spanning((number, number) for number in numbers)

    @classmethod
    def spanning(cls, ranges: Iterable[tuple[int, int]]) -> "RangeSet":
        merged: list[tuple[int, int]] = []
        for low, high in sorted(ranges):
            if merged and low <= merged[-1][1] + 1:
                merged[-1] = (merged[-1][0], max(high, merged[-1][1]))
            else:
                merged.append((low, high))
        return cls(tuple(merged))

    @classmethod
    def parse(cls, text: str) -> "RangeSet":
        ranges = []
        for part in text.split(",") if text else ():
            found = _RANGE.fullmatch(part)
            if not found or int(found[1]) > int(found[2] or found[1]):
                raise FormatError("not a set of ranges such as 1-3,5,9-12")
            ranges.append((int(found[1]), int(found[2] or found[1])))
        return cls.spanning(ranges)

    def __str__(self) -> str:
        return ",".join(str(low) if low == high else f"{low}-{high}" for low, high in self.ranges)

    def __len__(self) -> int:
        return sum(high - low + 1 for low, high in self.ranges)

    def __bool__(self) -> bool:
        return bool(self.ranges)

    def __iter__(self) -> Iterator[int]:
        for low, high in self.ranges:
            yield from range(low, high + 1)

    def __contains__(self, number: int) -> bool:
        after = bisect_right(self.ranges, number, key=lambda pair: pair[0])
        return after > 0 and number <= self.ranges[after - 1][1]

    def __or__(self, other: "RangeSet") -> "RangeSet":
        return RangeSet.spanning(self.ranges + other.ranges)

    def __and__(self, other: "RangeSet") -> "RangeSet":
        return self - (self - other)

    def __sub__(self, other: "RangeSet") -> "RangeSet":
        left: list[tuple[int, int]] = []
        cuts, at = other.ranges, 0
        for low, high in self.ranges:
            while at < len(cuts) and cuts[at][0] <= high:
                cut_low, cut_high = cuts[at]
                if cut_low > low:
                    left.append((low, cut_low - 1))
                low = max(low, cut_high + 1)
                if cut_high > high:
                    break  # This cut may reach into the next range too.
                at += 1
            if low <= high:
                left.append((low, high))
        return RangeSet(tuple(left))

    def first(self, count: int) -> "RangeSet":
        """The `count` lowest members."""
        taken = []
        for low, high in self.ranges:
            if count <= 0:
                break
            taken.append((low, min(high, low + count - 1)))
            count -= high - low + 1
        return RangeSet(tuple(taken))
