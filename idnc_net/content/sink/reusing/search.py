"""Finds missing blocks at any position in local files, where insertions or renames have put them.

Trying every position would take about ten times as long as reading. So a file is sampled: one
sample tries all the positions in one block's length, which finds any run of blocks that passes
through it. The run is then followed in both directions by its strong hashes alone.
"""

import threading
from array import array
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from idnc_net.content import blocks
from idnc_net.content.blocks import BLOCK, ENTRY_BYTES, WEAK_BYTES
from idnc_net.content.fs.files import check_running, read_at
from idnc_net.protocol.payload import Span
from idnc_net.protocol.spans import Spans

_DENSE_SAMPLES, _LONGEST_STEP = 1, 32
"""After this many samples without a find, the step doubles up to that many blocks."""
_FILTER_BITS, _MOST_FILTER_BITS = 8, 24
"""The filter of weak hashes has this many address bits more than the blocks need, up to that."""
_TRIES_PER_SAMPLE, _SAME_WEAK = 16, 1024
"""They bound the work for data that repeats, and for an index that is made to collide."""
_FIRST_SAMPLES, _MISSING_PER_SAMPLE = 128, 2**18
"""A sample takes as long as fetching a block or two on a fast link. So there are only this many,
one more for so many missing bytes, and one more for each block that is found."""
_RUN_BYTES = 2**20
_LEAST_BUDGET, _BUDGET_PER_BYTE = 2**26, 4
"""Bytes of unlisted files that may be passed over in vain, in all and for each missing byte."""


class Missing:
    """Blocks that were not in their own place."""

    def __init__(self) -> None:
        self.offsets, self.lengths, self.entries = array("Q"), array("I"), bytearray()

    def __len__(self) -> int:
        return len(self.offsets)

    def add(self, offset: int, length: int, entry: bytes) -> None:
        self.offsets.append(offset)
        self.lengths.append(length)
        self.entries += entry


class Search:
    """Call `scan` for each file. `keep` gets each run that is found, with its stream offset."""

    def __init__(
        self, missing: Missing, keep: Callable[[int, memoryview], None], stop: threading.Event
    ) -> None:
        self.found = Spans()
        self._keep, self._stop = keep, stop
        offsets = np.frombuffer(missing.offsets, np.uint64)
        order = offsets.argsort()
        self._offsets, self._lengths = offsets[order], np.asarray(missing.lengths)[order]
        self._entries = np.frombuffer(missing.entries, np.uint8).reshape(-1, ENTRY_BYTES)[order]
        weak = self._entries[:, :WEAK_BYTES].copy().view("<u4").reshape(-1).astype(np.int64)
        self._by_weak = weak.argsort()
        self._sorted_weak = weak[self._by_weak]
        self._shift = 32 - min(_MOST_FILTER_BITS, _FILTER_BITS + len(order).bit_length())
        self._filter = np.zeros(2 ** (32 - self._shift), np.bool_)
        self._filter[weak >> self._shift] = True
        self._wanted, self._left = np.ones(len(order), np.bool_), len(order)
        self._short = set(self._lengths.tolist())
        self._budget = _LEAST_BUDGET + _BUDGET_PER_BYTE * int(self._lengths.sum())
        self._samples = _FIRST_SAMPLES + int(self._lengths.sum()) // _MISSING_PER_SAMPLE
        self._buffer = memoryview(bytearray(_RUN_BYTES + BLOCK))

    @property
    def gives_up(self) -> bool:
        """Whether so much has been searched in vain that fetching the rest is likely faster."""
        return self._budget < 0

    def is_worth_opening(self, size: int) -> bool:
        return self._left > 0 and (size > BLOCK or size in self._short)

    def scan(self, descriptor: int, size: int, regions: Iterable[Span]) -> None:
        """Look for runs that begin in or pass through these parts of a file. Raises OSError."""
        self._budget -= 4096
        reached = 0
        for start, end in regions:
            at, failures = max(start, reached), 0
            # With no samples left, a file is still tried at its start, where a renamed one matches.
            while at < end and self._left and (self._samples > 0 or at == 0):
                check_running(self._stop)
                if (stop := self._sample(descriptor, at, size)) > at:
                    reached, at, failures = stop, stop, 0
                    continue
                step = BLOCK * min(_LONGEST_STEP, 2 ** max(0, failures - _DENSE_SAMPLES))
                self._budget -= min(step, end - at)
                at, failures = at + step, min(failures + 1, 2 * _LONGEST_STEP)

    def _sample(self, descriptor: int, at: int, size: int) -> int:
        """Follow each run that has a block here, and return where in the file the last one ends."""
        data = bytes(self._buffer[: read_at(descriptor, at, self._buffer[: 2 * BLOCK])])
        reached, tries = 0, _TRIES_PER_SAMPLE
        everywhere = size > BLOCK and self._samples > 0
        self._samples -= everywhere
        for shift, block in self._candidates(data, everywhere=everywhere):
            if not self._wanted[block]:
                continue
            if self._matches(block, data[shift : shift + int(self._lengths[block])]):
                reached = max(reached, self._follow(descriptor, at + shift, block))
            elif (tries := tries - 1) == 0:
                break
        return reached

    def _candidates(self, data: bytes, *, everywhere: bool) -> Iterator[tuple[int, int]]:
        """The positions in `data` and the blocks whose weak hashes agree."""
        if data == bytes(len(data)):
            return
        weak = (
            blocks.weak_hashes(data) if everywhere else np.array([blocks.weak_hash(data[:BLOCK])])
        )
        shifts = np.flatnonzero(self._filter.take(weak >> self._shift))
        if not len(shifts):
            return
        values, first = np.unique(weak[shifts], return_index=True)
        lows = self._sorted_weak.searchsorted(values)
        highs = self._sorted_weak.searchsorted(values, "right")
        for hit in np.flatnonzero(highs > lows).tolist():
            same = self._by_weak[lows[hit] : min(highs[hit], lows[hit] + _SAME_WEAK)]
            for block in same[self._wanted[same]].tolist():
                yield int(shifts[first[hit]]), block

    def _matches(self, block: int, data: bytes | memoryview) -> bool:
        whole = len(data) == self._lengths[block]
        return whole and blocks.strong_hash(data) == self._entries[block, WEAK_BYTES:].tobytes()

    def _adjoins(self, block: int) -> bool:
        """Whether this block comes right after the one before it in the stream."""
        inside = 0 < block < len(self._offsets)
        return (
            inside and self._offsets[block - 1] + self._lengths[block - 1] == self._offsets[block]
        )

    def _read_block(self, descriptor: int, at: int, block: int, place: int) -> bool:
        """Read a block into the buffer, and return whether it is wanted and right."""
        into = self._buffer[place : place + int(self._lengths[block])]
        wanted = at >= 0 and self._wanted[block]
        return bool(wanted) and self._matches(block, into[: read_at(descriptor, at, into)])

    def _follow(self, descriptor: int, at: int, block: int) -> int:
        """Keep the whole run around a block that lies at `at`, and return where it ends."""
        while self._adjoins(block):
            before = at - int(self._lengths[block - 1])
            if not self._read_block(descriptor, before, block - 1, 0):
                break
            at, block = before, block - 1
        offset, filled, going = int(self._offsets[block]), 0, True
        while going:
            if going := self._read_block(descriptor, at, block, filled):
                self._wanted[block], self._left = False, self._left - 1
                self._samples += 1
                length, block = int(self._lengths[block]), block + 1
                at, filled, going = at + length, filled + length, self._adjoins(block)
            if filled and (not going or filled >= _RUN_BYTES):
                check_running(self._stop)
                self._keep(offset, self._buffer[:filled])
                self.found.add(offset, offset + filled)
                offset, filled = offset + filled, 0
        return at
