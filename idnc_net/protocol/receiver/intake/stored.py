"""Windows that are checked against their digests and written to a `Sink`."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from blake3 import blake3

from idnc_net.datagrams import Rows
from idnc_net.errors import PeerError
from idnc_net.protocol import limits
from idnc_net.protocol.discovery.presence import RECEIVER
from idnc_net.protocol.events import Notice, ReceiveProgress, ReceiveResult, ReceiveStarted
from idnc_net.protocol.layout import Layout
from idnc_net.protocol.payload import Holdings, Sink, Span
from idnc_net.protocol.receiver.intake.base import Counters, Intake, ReceivedWindow, Takes
from idnc_net.protocol.spans import ENDLESS, Spans
from idnc_net.protocol.wire.control import (
    FILES,
    PIPE,
    Announce,
    Feature,
    Poll,
    Question,
    Report,
    Step,
    Welcome,
)
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.protocol.wire.schema import MalformedError

T = TypeVar("T")
log = logging.getLogger(__name__)
_FAILURES_IN_A_ROW = 50
_PROGRESS_EVERY = 0.25
_RETRY_STANDING = 60.0
"""After a failure, how long until a sender that never ends is asked again."""


@dataclass(frozen=True, slots=True)
class Files(Takes):
    """A station's way to take files and pipes."""

    open_sink: Callable[[], Sink]
    role, contents, features, cancelled = RECEIVER, (FILES, PIPE), Feature.ASSUMED, Step.FAILED

    def capacity(self, *, once: bool) -> int:
        return 1 if once else limits.MAX_TRANSFERS

    def retry_after(self, announce: Announce, *, started: bool, timed_out: bool) -> float:
        if timed_out:
            return math.inf if announce.content == PIPE else 0.0
        return _RETRY_STANDING if announce.standing else math.inf

    def open(
        self, started: ReceiveStarted, welcome: Welcome, outbox: Outbox, counters: Counters
    ) -> Intake:
        layout = Layout.from_welcome(welcome)
        if not layout.manifest:
            raise PeerError("the sender has no manifest")
        return StoredIntake(started.transfer, layout, self.open_sink(), outbox, counters)


class StoredIntake(Intake):
    """Takes the manifest, lets the sink prepare, takes the stream, and commits."""

    def __init__(
        self, name: str, layout: Layout, sink: Sink, outbox: Outbox, counters: Counters
    ) -> None:
        super().__init__(layout, 0, counters)
        self.step = Step.MANIFEST
        self._name, self._sink, self._outbox = name, sink, outbox
        self.ordered = self._sink.ordered or layout.size is None
        self._manifest: dict[int, bytes] = {}
        self._local = Spans()  # Windows of which the destination holds some bytes.
        self._storing = False
        self._failures = 0
        self._closing = False
        self._progress_at: float | None = None

    @property
    def notices(self) -> Sequence[Notice]:
        return self._sink.notices

    def handle_poll(self, poll: Poll) -> None:
        super().handle_poll(poll)
        if self.layout.size is None and poll.end is not None:
            self.need.remove(max(poll.end, self.layout.manifest_windows), ENDLESS)
            self._go_on()

    def advance(self, now: float) -> None:
        if self._progress_at is None:
            self._progress_at = now
        elif now >= self._progress_at + _PROGRESS_EVERY:
            self._progress_at, size = now, self.layout.size
            done = max(self.size, min(self.gained * self.layout.packet_size, size or 0))
            self._outbox.events.append(ReceiveProgress(self._name, size, done, self.loss))

    def finish_report(self, report: Report) -> Report:
        if notices := self.notices:
            message = limits.fit_reason("; ".join(each.message for each in notices)) or ""
            report = replace(report, notice=(notices[0].code, message))
        return replace(report, assumed=self._sink.assumed_bytes * (self.step == Step.COMPLETE))

    def describe(self, result: ReceiveResult) -> ReceiveResult:
        result, sink = super().describe(result), self._sink
        if self.step != Step.COMPLETE:
            return result
        paths = tuple(sink.changed_paths)
        result = replace(result, names=tuple(sink.names), assumed_bytes=sink.assumed_bytes)
        return replace(result, changed=bool(paths), changed_paths=paths)

    def close(self) -> None:
        def closed(_: object) -> None:
            self.closed = True

        self._closing = True
        self._sink.interrupt()
        self._outbox.submit(self, self._sink.close, closed, closed)

    def _validate(self, question: Question) -> None:
        super()._validate(question)
        span = self.layout.span(question.window)
        if question.packets != self.layout.packets_in(question.size) or (
            span is not None and question.size != span[1] - span[0]
        ):
            raise MalformedError("a window of the wrong length")

    def _accepts(self, index: int) -> bool:
        if self.step == Step.MANIFEST:
            return index < self.layout.manifest_windows
        within_reach = not self.ordered or index < self.need.bounds[0] + self.layout.in_flight
        return self.step == Step.DATA and within_reach

    def _submit(self, work: Callable[[], T], done: Callable[[T], None]) -> None:
        def unless_closing(value: T) -> None:
            if not self._closing:
                done(value)

        self._outbox.submit(self, work, unless_closing, self._fail)

    def _fail(self, reason: str) -> None:
        self.failure = self.failure or reason

    def _asked(self, window: ReceivedWindow) -> None:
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
        self, window: ReceivedWindow, size: int, outcome: tuple[Rows, Sequence[Span]]
    ) -> None:
        window.recalling = False
        if self._windows.get(window.index) is not window or window.full:
            return
        rows, filled = outcome
        for first, last in _whole_units(filled, self.layout.packet_size, size):
            window.decoder.add_packets(np.arange(first, last), rows[first:last])
        self._check(window)

    def _take_window(self, window: ReceivedWindow) -> None:
        if self.ordered and self.step == Step.DATA:
            self._go_on()
        else:
            self._store(window)

    def _store(self, window: ReceivedWindow) -> None:
        assert window.question is not None
        digest, is_manifest = window.question.digest, self.step == Step.MANIFEST
        content = window.decoder.rows.reshape(-1).data[: window.question.size]
        offset, _ = self.layout.span(window.index) or (self.size, 0)

        def store() -> bool:
            intact = blake3(content).digest() == digest
            if intact and not is_manifest:
                self._sink.write(offset, content)
            return intact

        self._storing = True
        self._submit(store, partial(self._stored, window, content))

    def _stored(self, window: ReceivedWindow, content: memoryview, intact: bool) -> None:
        self._storing = False
        if not intact:
            log.debug("window %d fails its digest, so it is wanted again", window.index)
            self._restart(window)
            self._counters.digest_failures += 1
            # Stale bytes from the destination's own disk say nothing about the link.
            self._failures += window.index not in self._local
            self._local.remove(window.index, window.index + 1)
            if self._failures >= _FAILURES_IN_A_ROW:
                reason = f"{self._failures} windows in a row failed their digest"
                self._fail(f"{reason}: the link or this host corrupts too much")
            return
        self._failures = 0
        if self.step == Step.MANIFEST:
            self._manifest[window.index] = bytes(content)
        else:
            self.size += len(content)
        self._finish(window)
        self._go_on()

    def _go_on(self) -> None:
        """Start whatever can be done next."""
        if self.step == Step.MANIFEST and not self.need.overlaps(0, self.layout.manifest_windows):
            self.step = Step.PREPARING
            manifest = b"".join(part for _, part in sorted(self._manifest.items()))
            self._manifest.clear()
            self._submit(partial(self._sink.begin, manifest, self.layout.size), self._prepared)
        elif self.step == Step.DATA and not self.need:
            self.step = Step.COMMITTING
            self._submit(self._sink.commit, self._committed)
        elif self.step == Step.DATA and self.ordered and not self._storing:
            window = self._windows.get(self.need.bounds[0])
            if window is not None and window.full:
                self._store(window)

    def _prepared(self, holdings: Holdings) -> None:
        layout = self.layout
        base, unit = layout.manifest_windows, layout.window_bytes
        for first, last in _whole_units(holdings.settled, unit, layout.size or 0):
            self.need.remove(base + first, base + last)
            self.size += min(last * unit, layout.size or 0) - first * unit
        for start, end in (*holdings.settled, *holdings.staged):
            self._local.add(base + start // unit, base + -(-end // unit))
        self.partial = bool(self._local)
        self.step = Step.DATA
        self._news = True
        self._go_on()

    def _committed(self, _: None) -> None:
        self.step = Step.COMPLETE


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
