"""Windows that are checked against their digests and written to a `Sink`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from blake3 import blake3

from idnc_net.datagrams import Rows
from idnc_net.errors import PeerError
from idnc_net.protocol.events import Notice
from idnc_net.protocol.layout import Layout
from idnc_net.protocol.payload import Holdings, Sink, Span
from idnc_net.protocol.receiver.intake.base import Intake, ReceivedWindow, Signals, Tally
from idnc_net.protocol.spans import ENDLESS, Spans
from idnc_net.protocol.wire.control import Poll, Question, Stage
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.protocol.wire.schema import MalformedError

T = TypeVar("T")
_FAILURES_IN_A_ROW = 50


class StoredIntake(Intake):
    """Takes the manifest, lets the sink prepare, takes the stream, and commits."""

    def __init__(
        self,
        layout: Layout,
        open_sink: Callable[[], Sink],
        outbox: Outbox,
        tally: Tally,
        signals: Signals,
    ) -> None:
        if not layout.manifest:
            raise PeerError("the sender has no manifest")
        super().__init__(layout, 0, tally, signals)
        self.stage = Stage.MANIFEST
        self._sink = open_sink()
        self.ordered = self._sink.ordered or layout.size is None
        self._outbox = outbox
        self._manifest: dict[int, bytes] = {}
        self._local = Spans()  # Windows of which the destination holds some bytes.
        self._storing = False
        self._failures = 0
        self._closed = False

    @property
    def notices(self) -> Sequence[Notice]:
        return self._sink.notices

    def handle_poll(self, poll: Poll, now: float) -> None:
        super().handle_poll(poll, now)
        if self.layout.size is None and poll.end is not None:
            self.need.remove(max(poll.end, self.layout.manifest_windows), ENDLESS)
            self._step(now)

    def close(self, then: Callable[[float], None], now: float) -> None:
        self._closed = True
        self._sink.interrupt()
        self._outbox.submit(self, self._sink.close, lambda _, at: then(at), lambda _, at: then(at))

    def _validate(self, question: Question) -> None:
        super()._validate(question)
        span = self.layout.span(question.window)
        if question.packets != self.layout.packets_in(question.size) or (
            span is not None and question.size != span[1] - span[0]
        ):
            raise MalformedError("a window of the wrong length")

    def _accepts(self, index: int) -> bool:
        if self.stage == Stage.MANIFEST:
            return index < self.layout.manifest_windows
        within_reach = not self.ordered or index < self.need.bounds[0] + self.layout.in_flight
        return self.stage == Stage.DATA and within_reach

    def _submit(self, work: Callable[[], T], done: Callable[[T, float], None]) -> None:
        def unless_closed(value: T, now: float) -> None:
            if not self._closed:
                done(value, now)

        self._outbox.submit(self, work, unless_closed, self._signals.failed)

    def _asked(self, window: ReceivedWindow, now: float) -> None:
        span = self.layout.span(window.index)
        if span is None or window.recalled or window.index not in self._local:
            return
        window.recalling = window.recalled = True

        def recall() -> tuple[Rows, Sequence[Span]]:
            rows, size = self._pool.make(), span[1] - span[0]
            rows[self.layout.packets_in(size) - 1] = 0
            return rows, self._sink.recall(span[0], rows.reshape(-1).data[:size])

        self._submit(recall, partial(self._recalled, window, span[1] - span[0]))

    def _recalled(
        self, window: ReceivedWindow, size: int, outcome: tuple[Rows, Sequence[Span]], now: float
    ) -> None:
        window.recalling = False
        if self._windows.get(window.index) is not window or window.full:
            return
        rows, filled = outcome
        for first, last in _whole_units(filled, self.layout.packet_size, size):
            window.decoder.add_packets(np.arange(first, last), rows[first:last])
        self._check(window, now)

    def _take_window(self, window: ReceivedWindow, now: float) -> None:
        if self.ordered and self.stage == Stage.DATA:
            self._step(now)
        else:
            self._store(window)

    def _store(self, window: ReceivedWindow) -> None:
        assert window.question is not None
        digest, is_manifest = window.question.digest, self.stage == Stage.MANIFEST
        content = window.decoder.rows.reshape(-1).data[: window.question.size]
        offset, _ = self.layout.span(window.index) or (self.size, 0)

        def store() -> bool:
            intact = blake3(content).digest() == digest
            if intact and not is_manifest:
                self._sink.write(offset, content)
            return intact

        self._storing = True
        self._submit(store, partial(self._stored, window, content))

    def _stored(
        self, window: ReceivedWindow, content: memoryview, intact: bool, now: float
    ) -> None:
        self._storing = False
        if not intact:
            self._restart(window)
            self._tally.digest_failures += 1
            # Stale bytes from the destination's own disk say nothing about the link.
            self._failures += window.index not in self._local
            self._local.remove(window.index, window.index + 1)
            if self._failures >= _FAILURES_IN_A_ROW:
                reason = f"{self._failures} windows in a row failed their digest"
                self._signals.failed(f"{reason}: the link or this host corrupts too much", now)
            return
        self._failures = 0
        if self.stage == Stage.MANIFEST:
            self._manifest[window.index] = bytes(content)
        else:
            self.size += len(content)
        self._finish(window, now)
        self._step(now)

    def _step(self, now: float) -> None:
        """Start whatever can be done next."""
        if self.stage == Stage.MANIFEST and not self.need.overlaps(0, self.layout.manifest_windows):
            self.stage = Stage.PREPARING
            manifest = b"".join(part for _, part in sorted(self._manifest.items()))
            self._manifest.clear()
            self._submit(partial(self._sink.begin, manifest, self.layout.size), self._prepared)
        elif self.stage == Stage.DATA and not self.need:
            self.stage = Stage.COMMITTING
            self._submit(self._sink.commit, self._committed)
        elif self.stage == Stage.DATA and self.ordered and not self._storing:
            window = self._windows.get(self.need.bounds[0])
            if window is not None and window.full:
                self._store(window)

    def _prepared(self, holdings: Holdings, now: float) -> None:
        layout = self.layout
        base, unit = layout.manifest_windows, layout.window_bytes
        for first, last in _whole_units(holdings.settled, unit, layout.size or 0):
            self.need.remove(base + first, base + last)
            self.size += min(last * unit, layout.size or 0) - first * unit
        for start, end in (*holdings.settled, *holdings.staged):
            self._local.add(base + start // unit, base + -(-end // unit))
        self.partial = bool(self._local)
        self.stage = Stage.DATA
        self._signals.progressed(now)
        self._step(now)

    def _committed(self, _: None, now: float) -> None:
        self.stage, self.assumed_bytes = Stage.COMPLETE, self._sink.assumed_bytes
        self.names, self.changed_paths = tuple(self._sink.names), tuple(self._sink.changed_paths)
        self._signals.progressed(now)


def _whole_units(spans: Sequence[Span], unit: int, total: int) -> list[Span]:
    """The ranges of units that the spans cover wholly; the unit that ends at `total` is short."""
    merged: list[list[int]] = []
    for start, end in spans:
        if merged and merged[-1][1] == start:
            merged[-1][1] = end
        else:
            merged.append([start, end])
    ranges = [(-(-a // unit), -(-b // unit) if b == total else b // unit) for a, b in merged]
    return [(first, last) for first, last in ranges if first < last]
