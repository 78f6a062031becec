"""Takes the blocks of a transfer from what the receiver already has."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import groupby
from typing import NamedTuple

import numpy as np

from idnc_net.content import blocks
from idnc_net.content.fs.directory import NEW_FILE
from idnc_net.content.fs.files import read_at, write_all
from idnc_net.content.manifest import TOP
from idnc_net.content.sink.comparison import Comparison
from idnc_net.content.sink.context import SinkContext
from idnc_net.content.sink.reusing.search import Missing, Search
from idnc_net.content.sink.reusing.strays import Strays
from idnc_net.content.sink.staged import Place, StagedFiles
from idnc_net.errors import TransferError
from idnc_net.protocol import limits
from idnc_net.protocol.payload import Span
from idnc_net.protocol.spans import Spans

_INDEX_PAYS_FROM = 4
"""An index is asked for if the bytes that it may save are this many times its own."""
_LEAST_SAVING = 256
_GROWTH = 16
"""An old file is compared with at most this many times its length of the new one."""
_PATCH = 2 * blocks.BLOCK
_CLONED_FROM = 2**18
_COPIES_BYTES = 48 * 2**20
_MOST_MISSING = 2**19
"""Blocks that wait for the search. They stand for 8 GiB and take about 30 MiB of memory."""
_ASIDE = b"aside-%d"
_LARGEST_ASIDE = 2**25


class _Copy(NamedTuple):
    """Our own bytes for one window, and the entry of each block; None where we have none."""

    buffer: bytearray
    blocks: list[slice]
    entries: list[bytes | None]


class Reuse:
    """The `Store` of a `TreeSink`.

    Each block is first looked for in its own place, in the stage or the old file. The others are
    searched for afterwards, anywhere in the old files and in files that the transfer does not list.
    A block is written from the same bytes in memory that were hashed, or hashed where it lies in
    the stage, so a local file that changes meanwhile can never spoil the copy. With `no_reuse`,
    only stages are looked at.
    """

    def __init__(
        self,
        context: SinkContext,
        comparison: Comparison,
        files: StagedFiles,
        stages: Sequence[Place],
        failure: Callable[[OSError, int], TransferError],
        *,
        no_reuse: bool,
    ) -> None:
        self._context, self._manifest, self._comparison = context, context.manifest, comparison
        self._files, self._stages, self._failure = files, stages, failure
        self._in_place = Spans.merging(files.journal.spans if files.journal else ())
        self._strays = Strays(context, comparison)
        self._old_sizes = {} if no_reuse else comparison.old_sizes
        self._no_reuse, self._missing = no_reuse, Missing()
        self._copies: dict[Span, _Copy] = {}
        self._spare: list[bytearray] = []  # New buffers would cost a page fault every 4 KiB.
        self._aside: set[int] = set()

    def worth_comparing(self, unit: int) -> Sequence[int]:
        manifest, offsets = self._manifest, self._manifest.offsets
        similar = Spans.merging(span for _, spans in self._stages for span in spans)
        for index, old_size in self._old_sizes.items():
            length = min(manifest.sizes[index], _GROWTH * old_size)
            similar.add(offsets[index], offsets[index] + length)
        for index in () if self._no_reuse else self._strays.find():
            similar.add(offsets[index], offsets[index + 1])
        savings = Counter[int]()
        for start, end in (gap for span in similar for gap in self._lacking(*span)):
            room = limits.MAX_COMPARED - len(savings)
            for number in range(start // unit, -(-end // unit))[:room]:
                savings[number] += min(end, (number + 1) * unit) - max(start, number * unit)
        units = np.array(sorted(savings), np.uint64)
        starts = np.frombuffer(offsets, np.uint64)
        files = starts.searchsorted((units + 1) * unit) - starts.searchsorted(units * unit)
        costs = _INDEX_PAYS_FROM * blocks.ENTRY_BYTES * (files + unit // blocks.BLOCK + 1)
        pairs = zip(units.tolist(), costs.tolist(), strict=True)
        return [number for number, cost in pairs if savings[number] > cost + _LEAST_SAVING]

    def own_index(self, span: Span) -> bytes:
        with self._reporting():
            copy = self._copies[span] = self._copy(span)
        while sum(len(each.buffer) for each in self._copies.values()) > _COPIES_BYTES:
            del self._copies[next(iter(self._copies))]
        entries = [entry for entry in copy.entries if entry is not None]
        return (
            blocks.encode(entries, span[1] - span[0]) if len(entries) == len(copy.blocks) else b""
        )

    def reuse(self, span: Span, index: bytes) -> tuple[Sequence[Span], Sequence[Span]]:
        offset, found, zeros = span[0], Spans(), Spans()
        with self._reporting():
            copy = self._copies.pop(span, None) or self._copy(span)
            entries, wanted = (
                blocks.decode(index, len(copy.blocks)),
                Spans.merging(self._lacking(*span)),
            )
            at = 0
            for (is_zero, is_same), alike in groupby(
                (theirs == blocks.ZERO, theirs == ours)
                for ours, theirs in zip(copy.entries, entries, strict=False)
            ):
                first, at = at, at + len(list(alike))
                start, end = offset + copy.blocks[first].start, offset + copy.blocks[at - 1].stop
                if is_zero or is_same:
                    for part in wanted.within(start, end):
                        (zeros if is_zero else found).add(*part)
                    continue
                for block, entry in zip(copy.blocks[first:at], entries[first:at], strict=True):
                    if wanted.overlaps(offset + block.start, offset + block.stop):
                        self._missing.add(offset + block.start, block.stop - block.start, entry)
            data = memoryview(copy.buffer)
            for start, end in found:
                for left, right in self._in_place.gaps(start, end):
                    self._write(left, data[left - offset : right - offset])
                self._files.note(start, end)
            self._spare.append(copy.buffer)
        for run in zeros:
            self.write_zeros(run)
        return [*found, *(self.search() if len(self._missing) >= _MOST_MISSING else ())], list(
            zeros
        )

    def search(self) -> Sequence[Span]:
        def keep(offset: int, data: memoryview) -> None:
            with self._reporting():
                self._write(offset, data)
                self._files.note(offset, offset + len(data))

        self._copies.clear()
        self._spare, missing, self._missing = [], self._missing, Missing()
        if not missing:
            return ()
        search, offsets = Search(missing, keep, self._context.stop), self._manifest.offsets
        for index, size in self._old_sizes.items():
            base, end = offsets[index], offsets[index + 1]
            # What was found in its own place has not moved anywhere else.
            regions = [(a - base, b - base) for a, b in self._lacking(base, min(end, base + size))]
            if size == end - base and regions != [(0, size)]:  # A few blocks were overwritten.
                regions = [(a, b) for a, b in regions if b - a > _PATCH]
            if search.is_worth_opening(size) and (regions or size > end - base):
                with suppress(OSError), self._context.opened(index) as descriptor:
                    search.scan(descriptor, size, [*regions, (end - base, size)])
        for stray in self._strays.likeliest_first():
            if search.is_worth_opening(stray.size) and not search.gives_up:
                with suppress(OSError), self._strays.opened(stray) as descriptor:
                    search.scan(descriptor, stray.size, [(0, stray.size)])
        return list(search.found)

    def write_zeros(self, span: Span) -> None:
        with self._reporting():
            for gap in self._comparison.spans.gaps(*span):
                for index, start, place in self._manifest.pieces(*gap):
                    self._files.write_zeros(index, start, place.stop - place.start)
                self._files.note(*gap)

    def set_aside(self, key: int, data: bytes) -> None:
        stage, room = self._files.directory, self._files.directory.free_space().size
        lacking = (self._manifest.size or 0) - self._files.written.total
        if room is None or room > lacking + len(data):  # The transfer itself comes first.
            self._aside.add(key)
            with suppress(OSError):
                stage.remove(_ASIDE % key)
                with stage.opened(_ASIDE % key, NEW_FILE) as descriptor:
                    write_all(descriptor, data)

    def take_back(self, key: int) -> bytes:
        data = bytearray()
        with suppress(OSError):
            with self._files.directory.opened(_ASIDE % key) as descriptor:
                data = bytearray(min(os.fstat(descriptor).st_size, _LARGEST_ASIDE))
                del data[read_at(descriptor, 0, memoryview(data)) :]
            self._files.directory.remove(_ASIDE % key)
            self._aside.discard(key)
        return bytes(data)

    def close(self) -> None:
        """Remove what was set aside, which no later run could use."""
        for key in self._aside:
            with suppress(OSError):
                self._files.directory.remove(_ASIDE % key)

    def _lacking(self, start: int, end: int) -> list[Span]:
        spans = [(start, end)]
        for held in (self._comparison.spans, self._manifest.holes, self._files.written):
            spans = [gap for span in spans for gap in held.gaps(*span)]
        return spans

    def _copy(self, span: Span) -> _Copy:
        (offset, end), manifest, old = span, self._manifest, Spans()
        pieces = list(manifest.pieces(offset, end))
        for index, _, _ in pieces:
            whole = manifest.offsets[index], manifest.offsets[index + 1]
            if old_size := self._old_sizes.get(index):
                old.add(*whole)
                if old_size >= _CLONED_FROM and self._files.clone(index):
                    self._in_place.add(whole[0], min(whole[1], whole[0] + old_size))
            if self._in_place.overlaps(*whole) and not self._comparison.spans.overlaps(*whole):
                self._files.prepare(index)
        buffer = self._spare.pop() if self._spare else bytearray()
        buffer = buffer if len(buffer) >= end - offset else bytearray(end - offset)
        data, cuts = memoryview(buffer)[: end - offset], blocks.cut(pieces)
        filled = self._files.read([(self._files.directory, self._in_place)], offset, data)
        for gap in filled.gaps(offset, end):
            self._in_place.remove(*gap)  # The stage does not have what its record claims.
            part = data[gap[0] - offset : gap[1] - offset]
            for run in self._files.read([*self._stages, (None, old)], gap[0], part):
                filled.add(*run)
        entries: list[bytes | None] = []
        if not filled.gaps(offset, end):
            return _Copy(buffer, cuts, [*blocks.entries_of(data, cuts)])
        for is_filled, group in groupby(
            cuts, lambda b: not filled.gaps(offset + b.start, offset + b.stop)
        ):
            alike = list(group)
            entries += blocks.entries_of(data, alike) if is_filled else [None] * len(alike)
        return _Copy(buffer, cuts, entries)

    def _write(self, offset: int, data: memoryview) -> None:
        for index, start, place in self._manifest.pieces(offset, offset + len(data)):
            self._files.write(index, start, data[place])

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        self._context.confirm()
        try:
            yield
        except OSError as error:
            raise self._failure(error, TOP) from error
