"""Which bytes of a stream a receiver holds, where they came from, and what is still missing."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from enum import Enum, auto

from idnc_net.protocol.payload import Span
from idnc_net.protocol.spans import Spans
from idnc_net.protocol.wire.control import GapPage

_BOUNDS_PER_PAGE, _PAGES_PER_QUERY = 100, 8


class Origin(Enum):
    REUSED = auto()
    FETCHED = auto()
    ZEROS = auto()


class Held:
    """The bytes that the sink has for good: verified, or part of an up-to-date file."""

    def __init__(self) -> None:
        self.spans = Spans()
        self.counts = dict.fromkeys(Origin, 0)

    @property
    def total(self) -> int:
        return sum(self.counts.values())

    @property
    def runs(self) -> int:
        return len(self.spans.bounds) // 2

    def add(self, spans: Iterable[Span], origin: Origin) -> None:
        """A byte that is held already keeps its first origin."""
        for span in spans:
            self.counts[origin] += sum(end - start for start, end in self.spans.gaps(*span))
            self.spans.add(*span)

    def gap_pages(self, start: int, size: int) -> Iterator[GapPage]:
        """The first gaps from `start` on, in pages that fit a datagram each."""
        held, start = self.spans.bounds, min(start, size)
        # Look no further than these pages reach, since there may be millions of gaps.
        beyond = bisect_right(held, start) + _BOUNDS_PER_PAGE * _PAGES_PER_QUERY + 2
        gaps = self.spans.gaps(start, held[beyond] if beyond < len(held) else size)
        bounds = [bound for gap in gaps for bound in gap]
        for page in range(_PAGES_PER_QUERY):
            first, rest = page * _BOUNDS_PER_PAGE, (page + 1) * _BOUNDS_PER_PAGE
            finished = rest >= len(bounds)
            end = max(size, start + 1) if finished else bounds[rest]
            last = finished or page + 1 == _PAGES_PER_QUERY
            yield GapPage(start, end, tuple(bounds[first:rest]), last)
            if finished:
                return
            start = end
