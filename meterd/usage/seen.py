"""Tells new lines from repeats by their digests, in a quarter of the memory of a set."""

from collections.abc import Iterable

DIGEST_BYTES = 16

_MOST_PER_BUCKET = 24
_GROWTH = 8


class Seen:
    """A hash table whose buckets are digests laid end to end."""

    def __init__(self, buckets: int = 1 << 16) -> None:
        """`buckets` is a power of two."""
        self._buckets = [b""] * buckets
        self._count = 0

    def add(self, digests: Iterable[bytes]) -> list[int]:
        """The positions of those that were new."""
        buckets, mask, new = self._buckets, len(self._buckets) - 1, []
        for index, digest in enumerate(digests):
            at = hash(digest) & mask
            # `in` would first try the digest as a number, and pay for the exception.
            if buckets[at].find(digest) < 0:
                buckets[at] += digest
                new.append(index)
        self._count += len(new)
        if self._count > _MOST_PER_BUCKET * len(buckets):
            self._grow()
        return new

    def _grow(self) -> None:
        old, self._buckets = self._buckets, [b""] * (len(self._buckets) * _GROWTH)
        self._count = 0
        while old:
            bucket = old.pop()
            self.add(bucket[at : at + DIGEST_BYTES] for at in range(0, len(bucket), DIGEST_BYTES))
