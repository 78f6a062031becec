"""Windows that are checked against their digests and written to a `Sink`."""

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
from blake3 import blake3

from idnc_net.protocol import limits
from idnc_net.protocol.deletions import DELETED, Deletions
from idnc_net.protocol.events import Notice, ReceiveProgress, ReceiveResult
from idnc_net.protocol.layout import Layout, WindowKind
from idnc_net.protocol.payload import Holdings, Sink, Span, Store
from idnc_net.protocol.receiver.intake.base import Counters, Intake, ReceivedWindow
from idnc_net.protocol.receiver.intake.held import Held, Origin
from idnc_net.protocol.receiver.intake.window_jobs import Kept, Recall, Target, heard_packets
from idnc_net.protocol.spans import ENDLESS, Spans
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire import control as wire
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.protocol.wire.schema import MalformedError

T = TypeVar("T")
log = logging.getLogger(__name__)
_FAILURES_IN_A_ROW = 50
_PROGRESS_EVERY = 0.25
_WORTH_SETTING_ASIDE = 1 / 16
_SET_ASIDE_AT_ONCE = 2
_DATA = (WindowKind.PLAIN, WindowKind.PACKED)


class StoredIntake(Intake):
    """Takes the manifest, lets the sink prepare, compares, takes what is missing, and commits.

    Comparing means taking the index windows that the sink's store asks for. Whatever kind of window
    brings bytes, they are added to `_held`, and a plain window that is wholly held is done.
    """

    def __init__(
        self,
        name: str,
        layout: Layout,
        welcome: wire.Welcome,
        sink: Sink,
        outbox: Outbox,
        counters: Counters,
        *,
        early: bool = False,
    ) -> None:
        """With `early`, windows of the stream are taken, and held back, until it has prepared."""
        super().__init__(layout, 0, counters)
        self.step, self.need = wire.Step.MANIFEST, layout.all_windows(welcome.uses)
        self.ordered = sink.ordered or layout.size is None
        self._name, self._sink, self._outbox = name, sink, outbox
        self._uses, self._dry_run = welcome.uses, bool(welcome.features & wire.Feature.DRY_RUN)
        self._store: Store | None = None
        self._deletions: Deletions | None = None
        self._manifest: dict[int, bytes] = {}
        self._held = Held()
        self._most_runs = math.inf
        self._staged = Spans()  # Other bytes that the sink can recall, which are not verified.
        self._aside: set[int] = set()  # Windows of which the store has some packets.
        self._setting_aside = self._failures = self._skipped = 0
        self._queried = self._storing = self._searching = self._closing = False
        self._may_commit, self._early = True, early
        self._progress_at: float | None = None

    @property
    def notices(self) -> Sequence[Notice]:
        return self._sink.notices

    def handle_poll(self, poll: wire.Poll) -> None:
        super().handle_poll(poll)
        if self.layout.size is None and poll.end is not None:
            self.need.remove(max(poll.end, self.layout.manifest_windows), ENDLESS)
            self._go_on()
        for window in self._windows.values():
            # The sender has gone on without us. Have it ask before it sends that window again.
            self.partial |= window.index not in self._open and self._is_worth_keeping(window)

    def handle_query(self, query: wire.GapQuery) -> Iterable[wire.GapPage]:
        first, _ = self.layout.numbers(WindowKind.GATHERED)
        if self.step != wire.Step.DATA or self.comparing or not self.need.overlaps(first, ENDLESS):
            return ()
        self._queried = True
        self.need.remove(first, query.first)
        self._go_on()
        return self._held.gap_pages(query.start, self.layout.size or 0)

    def allow_commit(self, *, allowed: bool) -> None:
        before, self._may_commit = self._may_commit, allowed
        if allowed and not before:
            self._go_on()

    def advance(self, now: float) -> None:
        if self._progress_at is None or self._dry_run:
            self._progress_at = now
        elif now >= self._progress_at + _PROGRESS_EVERY:
            self._progress_at, size = now, self.layout.size
            received = 0 if self.comparing else self.gained * self.layout.packet_size
            done = max(self.size, min(received, size or 0))
            progress = ReceiveProgress(self._name, size, done, self.loss, self.comparing)
            self._outbox.events.append(progress)

    def finish_report(self, report: wire.Report) -> wire.Report:
        if (gone := self._deletions) is not None:
            paths = gone.for_report() if report.reason is None else ()  # Not both would fit.
            report = replace(report, deleted=gone.count, deleted_paths=paths)
        if notices := [each for each in self.notices if each.code != DELETED]:
            message = limits.fit_reason("; ".join(each.message for each in notices)) or ""
            report = replace(report, notice=(notices[0].code, message))
        if self.step != wire.Step.COMPLETE:
            return report
        reused, fetched = self._reused_and_fetched
        report = replace(report, assumed=self._sink.assumed_bytes, skipped=self._skipped)
        return replace(report, reused=reused, fetched=fetched)

    def describe(self, result: ReceiveResult) -> ReceiveResult:
        (reused, fetched), sink = self._reused_and_fetched, self._sink
        result = replace(super().describe(result), reused_bytes=reused, fetched_bytes=fetched)
        if (gone := self._deletions) is not None:
            result = replace(result, deleted=gone.count, deleted_paths=gone.for_result())
        if self.step != wire.Step.COMPLETE:
            return result
        paths = tuple(sink.changed_paths)
        result = replace(result, names=tuple(sink.names), assumed_bytes=sink.assumed_bytes)
        result = replace(result, changed=bool(paths or result.deleted), changed_paths=paths)
        return replace(result, skipped_bytes=self._skipped)

    def close(self) -> None:
        def closed(_: object) -> None:
            self.closed = True

        self._closing = True
        self._sink.interrupt()
        self._outbox.submit(self, self._sink.close, closed, closed)

    @property
    def _reused_and_fetched(self) -> tuple[int, int]:
        counts = self._held.counts
        forecast = (self.layout.size or 0) - self.size if self._dry_run else 0
        return counts[Origin.REUSED], counts[Origin.FETCHED] + forecast

    def _submit(self, work: Callable[[], T], done: Callable[[T], None]) -> None:
        def unless_closing(value: T) -> None:
            if not self._closing:
                done(value)

        self._outbox.submit(self, work, unless_closing, self._fail)

    def _fail(self, reason: str) -> None:
        self.failure = self.failure or reason

    # The steps of a transfer.

    def _go_on(self) -> None:
        """Start whatever can be done next."""
        layout, need = self.layout, self.need
        if self.step == wire.Step.MANIFEST and not need.overlaps(0, layout.manifest_windows):
            self.step = wire.Step.PREPARING
            manifest = b"".join(part for _, part in sorted(self._manifest.items()))
            self._manifest.clear()
            self._submit(partial(self._prepare, manifest), self._prepared)
        elif self.step != wire.Step.DATA:
            return
        elif self.comparing and self._store is not None:
            if not (self._searching or need.overlaps(*layout.numbers(WindowKind.INDEX))):
                self._searching = True
                self._submit(self._store.search, self._compared)
        elif self._dry_run:
            self.step = wire.Step.DATA if need.overlaps(layout.end, ENDLESS) else wire.Step.COMPLETE
        elif not need.overlaps(0, layout.end):
            if self._may_commit:
                self.step, self.need = wire.Step.COMMITTING, Spans()
                self._submit(self._sink.commit, self._committed)
        elif self.ordered and not self._storing:
            for window in self._forms_of(need.bounds[0]):
                if window.full:
                    self._keep(window)

    def _prepare(self, manifest: bytes) -> tuple[Holdings, Sequence[int]]:
        holdings = self._sink.begin(manifest, self.layout.size, dry_run=self._dry_run)
        if holdings.store is None or not self._uses & wire.Feature.INDEX:
            return holdings, ()
        return holdings, holdings.store.worth_comparing(self.layout.window_bytes)

    def _prepared(self, outcome: tuple[Holdings, Sequence[int]]) -> None:
        holdings, units = outcome
        self._deletions, self._skipped = holdings.deletions, Spans.merging(holdings.skipped).total
        staged = [*holdings.staged, *(() if self._uses else holdings.older)]
        self._store, self._staged = holdings.store, Spans.merging(staged)
        self._hold([(holdings.holes, Origin.ZEROS), (holdings.settled, Origin.REUSED)])
        first, end = self.layout.numbers(WindowKind.INDEX)
        for span in Spans.of(first + unit for unit in units).gaps(first, end):
            self.need.remove(*span)
        self.step, self.comparing = wire.Step.DATA, self.need.overlaps(first, end)
        early = list(self._windows.values())
        if self.comparing:
            log.debug("comparing %d windows with what is here", len(units))
            self._news = True
            for window in early:  # The destination was not empty after all.
                self._discard(window)
        else:
            self._compared(())
            for window in early:
                if window.full:
                    self._take_window(window)

    def _compared(self, found: Sequence[Span]) -> None:
        self._hold([(found, Origin.REUSED)])
        reused = self._held.counts[Origin.REUSED]
        log.debug("%d bytes are here already", reused)
        self.comparing, self._news = False, True
        self._most_runs = self._held.runs + limits.MAX_SCATTERED
        self.partial = bool(reused or self._staged)
        if not self._dry_run and (not (reused or self._skipped) or self._store is None):
            self.need.remove(*self.layout.numbers(WindowKind.GATHERED))
        self._go_on()

    def _committed(self, _: None) -> None:
        self.step = wire.Step.COMPLETE

    def _hold(self, kept: Kept) -> None:
        """Note bytes that the sink has for good, and stop wanting the windows that they fill."""
        layout, unit, touched = self.layout, self.layout.window_bytes, Spans()
        for spans, origin in kept:
            self._held.add(spans, origin)
            for start, end in spans if layout.size is not None else ():
                touched.add(start - start % unit, end + -end % unit)
        for around in touched:
            for start, end in self._held.spans.within(*around):
                if end - start >= unit or end == layout.size:
                    self.need.remove(*layout.windows_within(start, end))
        if self._held.runs > self._most_runs:  # Plain windows join them up again.
            self.need.remove(*layout.numbers(WindowKind.GATHERED))
        self.size = self._held.total
        for window in list(self._windows.values()):
            if not window.full and not self.wants(window.index):
                self._discard(window)

    # Which windows are taken.

    def _validate(self, question: wire.Question, table: int) -> None:
        super()._validate(question, table)
        layout, kind = self.layout, self.layout.kind(question.window)
        span, size = layout.span(question.window), question.size
        is_bundle = kind in (WindowKind.PACKED, WindowKind.GATHERED)
        may_be_bundle = is_bundle or (kind is WindowKind.PLAIN and span is None)
        if question.packets != layout.packets_in(size) or (
            kind <= WindowKind.PLAIN and span is not None and size != span[1] - span[0]
        ):
            raise MalformedError("a window of the wrong length")
        if table > size * may_be_bundle or (is_bundle and not table):
            raise MalformedError("a table that does not fit its window")

    def _accepts(self, number: int) -> bool:
        kind, index = self.layout.kind(number), self.layout.needed_as(number)
        if kind is WindowKind.MANIFEST or self.step > wire.Step.DATA:
            return self.step == wire.Step.MANIFEST
        if self.step < wire.Step.DATA:
            # One buffer is kept for the manifest, without which nothing can be stored.
            held = sum(n >= self.layout.manifest_windows for n in self._windows)
            if not (self._early and kind in _DATA and held < self.layout.in_flight):
                return False
        if kind is WindowKind.INDEX or self.comparing or self._dry_run:
            return kind is WindowKind.INDEX
        if kind is WindowKind.GATHERED:
            return self._queried
        first = self.need.first_from(self.layout.manifest_windows) or 0
        if self.ordered and index >= first + self.layout.in_flight:
            return False
        return not any(window.full for window in self._forms_of(index))

    def _forms_of(self, index: int) -> list[ReceivedWindow]:
        """What there is of a plain window, as it is or packed."""
        numbers = {index, self.layout.packed(index)}
        return [self._windows[number] for number in numbers if number in self._windows]

    def _is_worth_keeping(self, window: ReceivedWindow) -> bool:
        if self._store is None or window.full or self.layout.kind(window.index) not in _DATA:
            return False
        packets = window.question.packets if window.question else self.layout.window
        return window.decoder.held >= _WORTH_SETTING_ASIDE * packets

    def _give_up(self, window: ReceivedWindow) -> None:
        def done(_: None) -> None:
            self._setting_aside -= 1

        has_room = self._setting_aside < _SET_ASIDE_AT_ONCE
        if self._store is not None and has_room and self._is_worth_keeping(window):
            self._aside.add(window.index)
            self._setting_aside, self.partial = self._setting_aside + 1, True
            packets = heard_packets(window.decoder.have, window.decoder.rows)
            self._submit(partial(self._store.set_aside, window.index, packets), done)
        super()._give_up(window)

    # Packets that are made from local data.

    def _asked(self, window: ReceivedWindow) -> None:
        question, store = window.question, self._store
        if question is None or window.recalled or not window.decoder.need(question.packets):
            return
        number, layout, steps = window.index, self.layout, list[Callable[[Recall], None]]()
        kind, span = layout.kind(number), layout.span(number)
        if kind is WindowKind.INDEX and store is not None and span is not None:
            steps.append(partial(Recall.index, store=store, span=span))
        elif self._may_hold_some(window) and not window.table and span is not None:
            steps.append(partial(Recall.plain, sink=self._sink, offset=span[0]))
        elif self._may_hold_some(window):
            if self._lacks_of_table(window):
                return
            table = bytes(window.content[-window.table :])
            copies = Spans(self._held.spans.bounds), self._staged
            steps.append(lambda recall: recall.frames(self._sink, table, layout, *copies))
        if number in self._aside and store is not None:
            self._aside.remove(number)
            steps.append(lambda recall: recall.set_aside_earlier(store.take_back(number)))

        def work() -> Recall:
            recall = Recall(question, self._pool.make())
            for step in steps:
                step(recall)
            return recall

        if steps:
            window.recalling = window.recalled = True
            self._submit(work, partial(self._recalled, window))

    def _take_packets(self, window: ReceivedWindow, packets: codec.Indices) -> None:
        if window.table:  # They may be the last of its table.
            self._asked(window)

    def _may_hold_some(self, window: ReceivedWindow) -> bool:
        kind, span = self.layout.kind(window.index), self.layout.span(window.index)
        if kind in _DATA and span is not None:
            reused = self._held.counts[Origin.REUSED] > 0 and self._held.spans.overlaps(*span)
            return reused or self._staged.overlaps(*span)
        return kind is WindowKind.GATHERED

    def _lacks_of_table(self, window: ReceivedWindow) -> int:
        """The packets with the window's table that are missing, as a mask."""
        assert window.question is not None
        first = (window.question.size - window.table) // self.layout.packet_size
        return window.decoder.wants(window.question.packets) >> first << first

    def _wanted(self, window: ReceivedWindow, count: int) -> tuple[int, int]:
        waits = window.table and not window.recalled and self._may_hold_some(window)
        if waits and (mask := self._lacks_of_table(window)):
            return mask, mask.bit_count()
        return super()._wanted(window, count)

    def _recalled(self, window: ReceivedWindow, recall: Recall) -> None:
        window.recalling = False
        if self._windows.get(window.index) is not window or window.full:
            return
        if recall.useless and self.layout.kind(window.index) is WindowKind.GATHERED:
            self._finish(window)
            return
        window.reused = recall.extents
        for first, last in recall.packets:
            window.decoder.add_packets(np.arange(first, last), recall.rows[first:last])
        window.owed = window.decoder.need(window.question.packets if window.question else 0)
        self._check(window)
        self._new_nack |= not window.full

    # Full windows.

    def _take_window(self, window: ReceivedWindow) -> None:
        forms = self._forms_of(self.layout.needed_as(window.index))
        is_second = self.layout.kind(window.index) in _DATA and sum(w.full for w in forms) > 1
        if is_second or not self.wants(window.index):
            self._discard(window)
        elif self.layout.kind(window.index) is WindowKind.MANIFEST:
            self._keep(window)
        elif self.ordered:
            self._go_on()
        elif self.step == wire.Step.DATA:
            self._keep(window)

    def _keep(self, window: ReceivedWindow) -> None:
        """Verify a full window, and hand its bytes to whatever they are for."""
        assert window.question is not None
        content, digest, table = window.content, window.question.digest, window.table
        kind, span = self.layout.kind(window.index), self.layout.span(window.index)
        if span is None and kind is WindowKind.PLAIN:
            span = self.size, self.size  # A pipe's window starts where the last one ended.
        held = Spans(self._held.spans.bounds if table else ())

        def work() -> Kept | None:
            if blake3(content).digest() != digest:
                return None
            if table:
                target = Target(self._sink, self._store, self.layout)
                return target.store_bundle(content, table, span, held)
            if kind is WindowKind.INDEX and self._store and span:
                found, zeros = self._store.reuse(span, bytes(content))
                return [(found, Origin.REUSED), (zeros, Origin.ZEROS)]
            if kind is WindowKind.PLAIN and span:
                self._sink.write(span[0], content)
                return [([(span[0], span[0] + len(content))], Origin.FETCHED)]
            return []

        self._storing = True
        self._submit(work, partial(self._kept, window))

    def _kept(self, window: ReceivedWindow, kept: Kept | None) -> None:
        self._storing = False
        if kept is None:
            self._refuse(window)
            return
        self._failures = 0
        if self.step == wire.Step.MANIFEST:
            self._manifest[window.index] = bytes(window.content)
        self._finish(window)
        # What was recalled came from a table that no digest had confirmed, and may be another's.
        stored = Spans.merging([span for spans, _ in kept for span in spans])
        reused = [part for span in window.reused for part in stored.within(*span)]
        self._hold([(reused, Origin.REUSED), *kept])
        self._go_on()

    def _refuse(self, window: ReceivedWindow) -> None:
        """Want all of a window again, without trusting local data for it a second time."""
        log.debug("window %d fails its digest, so it is wanted again", window.index)
        self._counters.digest_failures += 1
        self._failures += not window.reused  # Stale local bytes say nothing about the link.
        window.recalled |= self._may_hold_some(window)
        self._restart(window)
        if self._failures >= _FAILURES_IN_A_ROW:
            reason = f"{self._failures} windows in a row failed their digest"
            self._fail(f"{reason}: the link or this host corrupts too much")
