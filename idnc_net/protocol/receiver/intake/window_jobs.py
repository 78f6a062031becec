"""The blocking work on one window: rebuilding its packets from local data, and storing it.

These functions run in jobs, off the event loop, so they change nothing of the intake's.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from idnc_net.datagrams import Rows
from idnc_net.errors import PeerError
from idnc_net.protocol import bundle
from idnc_net.protocol.layout import Layout, whole_units
from idnc_net.protocol.payload import Sink, Span, Store
from idnc_net.protocol.receiver.intake.held import Origin
from idnc_net.protocol.spans import Spans
from idnc_net.protocol.wire.control import Question

Kept = list[tuple[Sequence[Span], Origin]]
"""The bytes of the stream that a job has left in the sink."""


class Recall:
    """Collects the packets of one window that a receiver can make by itself, in `rows`.

    They are only guesses until the window's digest has confirmed them.
    """

    def __init__(self, question: Question, rows: Rows) -> None:
        self.rows = rows
        self.packets = Spans()
        self.extents: list[Span] = []
        """The bytes of the stream that went into them."""
        self.useless = False
        """The window holds nothing that this receiver lacks."""
        self._question, self._buffer = question, rows.reshape(-1).data[: question.size]
        rows[question.packets - 1] = 0

    def plain(self, sink: Sink, offset: int) -> None:
        filled = sink.recall(offset, self._buffer)
        self.extents = [(offset + start, offset + end) for start, end in filled]
        self._take(filled)

    def index(self, store: Store, span: Span) -> None:
        own = store.own_index(span)
        if len(own) == len(self._buffer) and blake3(own).digest() == self._question.digest:
            self._buffer[:] = own
            self._take([(0, len(own))])

    def frames(self, sink: Sink, table: bytes, layout: Layout, held: Spans, staged: Spans) -> None:
        """Compress our own copy of each frame that is held or staged, as the sender did."""
        self._buffer[-len(table) :] = table
        try:
            level, frames = bundle.read_table(self._buffer, len(table), layout.window_bytes)
        except PeerError:
            return  # The digest will tell whether the link or the sender is at fault.
        self.useless = not any(held.gaps(*span) for frame in frames for span in frame.extents)
        compressor, filled = bundle.compressor_for(level), []
        for frame in () if self.useless else frames:
            lacking = (gap for extent in frame.extents for gap in held.gaps(*extent))
            if frame.method == bundle.Method.ZEROS or any(staged.gaps(*gap) for gap in lacking):
                continue
            data = memoryview(bytearray(frame.size))
            for (start, _), place in _places(frame):
                sink.recall(start, data[place])
            if (stored := bundle.rebuild(frame, data, compressor)) is not None:
                self._buffer[frame.place] = stored
                filled.append((frame.place.start, frame.place.stop))
                self.extents += frame.extents
        self._take(filled)

    def set_aside_earlier(self, data: bytes) -> None:
        """Take the packets that `heard_packets` made of this window on an earlier pass."""
        count, size = len(self.rows) - 1, self.rows.shape[1]
        have = np.frombuffer(data[:count], np.bool_)
        if len(data) == count + size * (heard := np.flatnonzero(have)).size:
            self.rows[heard] = np.frombuffer(data, np.uint8, offset=count).reshape(-1, size)
            for packet in heard[heard < self._question.packets].tolist():
                self.packets.add(packet, packet + 1)

    def _take(self, filled: Sequence[Span]) -> None:
        for span in Spans.merging(filled):
            self.packets.add(*whole_units(*span, self.rows.shape[1], len(self._buffer)))


def heard_packets(have: NDArray[np.bool_], rows: Rows) -> bytes:
    """The packets of an unfinished window, in a form that can be set aside."""
    return have[:-1].tobytes() + rows[:-1][have[:-1]].tobytes()


class Target(NamedTuple):
    """Where the bytes of verified bundles go."""

    sink: Sink
    store: Store | None
    layout: Layout

    def store_bundle(self, content: memoryview, table: int, span: Span | None, held: Spans) -> Kept:
        """Write what is not in `held`. If there is a `span`, the frames must fill it in order.

        The span of a pipe's window is known only by its start, and given as empty.
        """
        _, frames = bundle.read_table(content, table, self.layout.window_bytes)
        extents = [extent for frame in frames for extent in frame.extents]
        starts, ends = zip(*extents, strict=True)
        if span is None:
            fits = max(ends) <= (self.layout.size or 0)
        else:
            fits = starts == (span[0], *ends[:-1]) and span[1] in (span[0], ends[-1])
        if not fits:
            raise PeerError("the sender sent a bundle whose bytes lie outside their window")
        kept: Kept = []
        for frame in frames:
            if any(held.gaps(*extent) for extent in frame.extents):
                zeros = frame.method == bundle.Method.ZEROS
                self._write(frame, None if zeros else bundle.unpack(frame, content), held)
                kept.append((frame.extents, Origin.ZEROS if zeros else Origin.FETCHED))
        return kept

    def _write(self, frame: bundle.Frame, data: memoryview | None, held: Spans) -> None:
        for extent, place in _places(frame):
            shift = place.start - extent[0]
            for start, end in held.gaps(*extent):
                if data is not None:
                    self.sink.write(start, data[start + shift : end + shift])
                elif self.store is not None:
                    self.store.write_zeros((start, end))
                else:
                    self.sink.write(start, memoryview(bytes(end - start)))


def _places(frame: bundle.Frame) -> Iterator[tuple[Span, slice]]:
    """Each extent of a frame, and where it lies in the frame's bytes."""
    at = 0
    for start, end in frame.extents:
        yield (start, end), slice(at, at := at + end - start)
