"""Sets of window numbers or stream positions, kept as ranges so that they stay small."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from itertools import pairwise

from idnc_net.protocol.payload import Span

ENDLESS = 2**63
"""The end of a range in a stream whose length is not known yet."""


class Spans:
    """Half-open ranges of integers, as the ascending list of their starts and ends."""

    __slots__ = ("bounds",)

    def __init__(self, bounds: Iterable[int] = ()) -> None:
        self.bounds = list(bounds)

    @classmethod
    def between(cls, start: int, end: int) -> "Spans":
        return cls((start, end) if start < end else ())

    @classmethod
    def of(cls, numbers: Iterable[int]) -> "Spans":
        spans = cls()
        for number in numbers:
            spans.add(number, number + 1)
        return spans

    @classmethod
    def merging(cls, spans: Iterable[Span]) -> "Spans":
        """Return the union of ranges, which may overlap and come in any order."""
        merged = cls()
        for start, end in sorted(spans):
            merged.add(start, end)
        return merged

    @property
    def total(self) -> int:
        return sum(end - start for start, end in self)

    def __bool__(self) -> bool:
        return bool(self.bounds)

    def __contains__(self, number: int) -> bool:
        return bisect_right(self.bounds, number) % 2 == 1

    def __iter__(self) -> Iterator[Span]:
        return zip(self.bounds[::2], self.bounds[1::2], strict=True)

    def count_below(self, limit: int) -> int:
        return sum(min(end, limit) - start for start, end in self if start < limit)

    def first_from(self, number: int) -> int | None:
        """The least member that is not below `number`."""
        place = bisect_right(self.bounds, number)
        if place % 2:
            return number
        return self.bounds[place] if place < len(self.bounds) else None

    def overlaps(self, start: int, end: int) -> bool:
        first = self.first_from(start)
        return first is not None and first < end

    def part(self, start: int, end: int) -> "Spans":
        """Return the members in a range as a set, without visiting each of its ranges."""
        low, high = bisect_right(self.bounds, start), bisect_left(self.bounds, end)
        return Spans([start] * (low % 2) + self.bounds[low:high] + [end] * (high % 2))

    def within(self, start: int, end: int) -> list[Span]:
        """Return the parts of the range that are in the set."""
        return self._parts(start, end, inside=True)

    def gaps(self, start: int, end: int) -> list[Span]:
        """Return the parts of the range that are not in the set."""
        return self._parts(start, end, inside=False)

    def _parts(self, start: int, end: int, *, inside: bool) -> list[Span]:
        bounds = self.bounds
        first = bisect_right(bounds, start)
        skip = first % 2 != inside
        if first == len(bounds) or bounds[first] >= end:  # No bound cuts the range.
            return [] if skip or start >= end else [(start, end)]
        return list(pairwise([start, *bounds[first : bisect_left(bounds, end)], end]))[skip::2]

    def add(self, start: int, end: int) -> None:
        if start < end:
            low, high = bisect_left(self.bounds, start), bisect_right(self.bounds, end)
            self.bounds[low:high] = [start] * (1 - low % 2) + [end] * (1 - high % 2)

    def remove(self, start: int, end: int) -> None:
        if start < end:
            low, high = bisect_left(self.bounds, start), bisect_right(self.bounds, end)
            self.bounds[low:high] = [start] * (low % 2) + [end] * (high % 2)

    def keep_only(self, other: "Spans") -> None:
        edges = [0, *other.bounds, ENDLESS]
        for start, end in zip(edges[::2], edges[1::2], strict=True):
            self.remove(start, end)

    def covering(self, most: int) -> tuple[int, ...]:
        """The bounds of a superset in at most `most` ranges: the last spans all the rest."""
        if len(self.bounds) <= 2 * most:
            return tuple(self.bounds)
        return (*self.bounds[: 2 * most - 1], self.bounds[-1])
