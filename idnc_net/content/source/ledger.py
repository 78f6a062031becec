"""Remembers the digest of every part of a stream that has been read."""

import threading
from bisect import bisect_left, insort

from idnc_net.protocol.payload import Span

MAX_READS = 2**16
"""About 15 MiB of memory. At the default window, that covers several hundred GiB."""


class Ledger:
    """Any thread may use it. Reads beyond `MAX_READS` are not remembered, and it says so."""

    def __init__(self) -> None:
        self.newest: Span | None = None
        """The span of the latest read, unless it had been read before."""
        self._digests: dict[Span, bytes] = {}
        self._spans: list[Span] = []
        self._longest = 0
        self._forgotten: Span | None = None  # Encloses every read that found no room.
        self._lock = threading.Lock()

    def add(self, span: Span, digest: bytes) -> bool:
        """Note a read. False if the same span had other bytes before."""
        with self._lock:
            self.newest = None if span in self._digests else span
            if span in self._digests:
                return self._digests[span] == digest
            if len(self._spans) < MAX_READS:
                self._digests[span] = digest
                self._longest = max(self._longest, span[1] - span[0])
                insort(self._spans, span)
            else:
                start, end = self._forgotten or span
                self._forgotten = min(start, span[0]), max(end, span[1])
            return True

    def touching(self, start: int, end: int) -> dict[Span, bytes] | None:
        """The reads that took any of these bytes. None if one may have been forgotten."""
        with self._lock:
            if self._forgotten and self._forgotten[0] < end and start < self._forgotten[1]:
                return None
            first = bisect_left(self._spans, (start - self._longest, 0))
            spans = self._spans[first : bisect_left(self._spans, (end, 0))]
            return {span: self._digests[span] for span in spans if span[1] > start}
