"""Windows whose packets go to a `Tap` the moment that they arrive or are decoded."""

import math
import random
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from idnc_net.errors import PeerError
from idnc_net.protocol import limits
from idnc_net.protocol.discovery.presence import SUBSCRIBER
from idnc_net.protocol.events import ReceiveProgress, ReceiveStarted
from idnc_net.protocol.layout import Layout
from idnc_net.protocol.payload import Tap
from idnc_net.protocol.receiver.intake.base import Answers, Counters, Intake, ReceivedWindow, Takes
from idnc_net.protocol.receiver.intake.prompt import NackTimer
from idnc_net.protocol.receiver.intake.vouched import VouchedPackets
from idnc_net.protocol.spans import ENDLESS
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire.control import (
    MESSAGES,
    MICROSECONDS,
    Announce,
    Feature,
    Join,
    Nack,
    Poll,
    Report,
    Step,
    Totals,
    Vouch,
    Welcome,
)
from idnc_net.protocol.wire.inbox import Run
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.protocol.wire.wants import encode_wants
from idnc_net.records import dataclass

_RETRY_STREAM = 1.0
_PROGRESS_EVERY = 0.4
_PROMPT_WINDOWS = 16
"""NACKs go unasked for this many of the latest windows. Older ones wait for a poll."""


@dataclass(frozen=True)
class Messages(Takes):
    """A station's way to take messages. `open_tap` gets the transfer's id and the sender's name."""

    open_tap: Callable[[str, str], Tap]
    latency: float | None = None
    output: int | None = None
    """The port from which the messages are sent on as datagrams, if they are."""
    role, contents, features, cancelled = SUBSCRIBER, (MESSAGES,), Feature.PROMPT, Step.LEFT

    def extend(self, join: Join) -> Join:
        latency = None if self.latency is None else max(1, round(self.latency * MICROSECONDS))
        return replace(join, latency=latency, output=self.output)

    def capacity(self, *, once: bool) -> int:
        return limits.MAX_PUBLISHERS

    def retry_after(self, announce: Announce, *, started: bool, timed_out: bool) -> float:
        return _RETRY_STREAM if started else 0.0 if timed_out else math.inf

    def open(
        self, started: ReceiveStarted, welcome: Welcome, outbox: Outbox, counters: Counters
    ) -> Intake:
        layout, tap = Layout.from_welcome(welcome), self.open_tap(started.transfer, started.sender)
        return LiveIntake(layout, welcome, tap, counters, started, outbox, self.latency)


class LiveIntake(Intake):
    """A slow reader holds full windows back; with every buffer taken, nothing more comes in."""

    def __init__(
        self,
        layout: Layout,
        welcome: Welcome,
        tap: Tap,
        counters: Counters,
        started: ReceiveStarted,
        outbox: Outbox,
        latency: float | None,
    ) -> None:
        super().__init__(layout, welcome.start, counters)
        self._tap, self._signed = tap, started.signer is not None
        self._transfer, self._outbox, self._latency = started.transfer, outbox, latency
        self._expiring = welcome.expiring or latency is not None
        self._timer = NackTimer(welcome.start, random.Random(welcome.id))
        self._prompt = False  # The latest poll has given a pace.
        self._lacking: dict[int, int] = {}
        self._changed = False  # Since `_lacking` was worked out.
        self._now = self._progress_at = -math.inf
        self._newest = self._noted = welcome.start  # The latest window that has given a message.
        self._passing: deque[tuple[float, int]] = deque()  # When all below a window is too late.
        self._mark = 0
        self._total: int | None = None
        self._held: list[ReceivedWindow] = []
        tap.begin(welcome.first)

    @property
    def next_deadline(self) -> float:
        passes_at = self._passing[0][0] if self._passing else math.inf
        return min(passes_at, self._timer.next_deadline) if self._prompt else passes_at

    @property
    def has_unasked_nacks(self) -> bool:
        return self._prompt and self._now >= self._timer.due

    def answers(self, poll: Poll | None) -> Answers:
        nacks, totals = super().answers(poll).nacks, None if poll is None else self._totals
        if not self._prompt:
            return Answers(nacks, None, totals)
        asked = {nack.window for nack in nacks}
        for index, mask in self._lacking.items():
            if index not in asked:
                nacks.append(Nack(index, mask.bit_count(), encode_wants(mask)))
        self._timer.told(self._lacking, self._now)
        return Answers(nacks, self._timer.heard, totals)

    def take_news(self) -> bool:
        """Polls ask about an unconfirmed window often enough, so its ACK can go with an answer."""
        return super().take_news() and not (self._prompt and self._windows)

    def finish_report(self, report: Report) -> Report:
        return replace(report, totals=self._totals)

    @property
    def _totals(self) -> Totals:
        delay = max(0, int(self._tap.delay * MICROSECONDS))
        return Totals(self._measured, self._lost, self._tap.missing, delay)

    def handle_run(self, run: Run) -> int:
        gained, self._changed = super().handle_run(run), True
        if run.kind == codec.Kind.DATA:
            last = min(codec.packet_numbers(run.rows[-1:]).item(), self.layout.window - 1)
            self._timer.saw_data(codec.unwrap(run.window, self._near), last)
        return gained

    def handle_poll(self, poll: Poll) -> None:
        self._prompt, self._changed = poll.pace is not None, True
        self._timer.saw_poll(poll.number, poll.head, poll.pace)
        if not self._expiring and self.need.overlaps(0, poll.floor):
            self.failure = "the publisher gave up on this subscriber and went on"
            return
        self._near = max(self._near, poll.floor)
        self._give_up_below(poll.floor)
        self._mark = max(self._mark, poll.mark)
        if poll.end is not None:
            self.need.remove(poll.end, ENDLESS)
            self._total = poll.total
        super().handle_poll(poll)

    def handle_vouch(self, vouch: Vouch) -> None:
        window = self._window(vouch.window)
        if window is not None and not window.full and not self.failure:
            self._deliver(window, self._vouched(window).learn(vouch, window.decoder))

    def _give_up_below(self, floor: int) -> None:
        self.need.remove(0, floor)
        for window in list(self._windows.values()):
            if window.index < floor and not window.full:
                self._give_up(window)

    def _give_up(self, window: ReceivedWindow) -> None:
        if window.question is not None:  # Or a link too slow for any repair would show no loss.
            never_came = window.decoder.need(window.question.packets)
            self._measured, self._lost = self._measured + never_came, self._lost + never_came
        # Its packets were delivered, so it counts against a slow reader like a full one.
        window.full = True
        self._held.append(window)

    def advance(self, now: float) -> None:
        if self.failure:
            return
        self._now = now
        if self._latency is not None:
            self._pass_old_windows(self._latency, now)
        self._time_nacks(now)
        if now >= self._progress_at:
            self._progress_at, tap = now + _PROGRESS_EVERY, self._tap
            so_far = self._transfer, None, tap.size, self.loss
            self._outbox.events.append(
                ReceiveProgress(
                    *so_far, repaired=self.repaired, missed=tap.missing, delay=tap.delay
                )
            )
        if not self._tap.congested:  # Or gaps would pile up before a reader that has stopped.
            self._tap.settle(self._mark)
            for window in self._held:
                self._finish(window)
            self._held.clear()
        if self._total is not None and not self.need and self.step == Step.DATA:
            self._tap.settle(self._total)
            self.step = Step.COMPLETE

    def close(self) -> None:
        self._tap.settle(self._mark)
        self._tap.close()
        self.size, self.closed = self._tap.size, True

    def _pass_old_windows(self, latency: float, now: float) -> None:
        """A window is of no more use one latency after a later one has begun."""
        if self._newest > self._noted:
            self._noted = self._newest
            self._passing.append((now + latency, self._newest))
        while self._passing and now >= self._passing[0][0]:
            if self.need.overlaps(0, floor := self._passing.popleft()[1]):
                self._give_up_below(floor)
                self._changed = True

    def _time_nacks(self, now: float) -> None:
        timer, head = self._timer, self._timer.head
        timer.advance(now)
        if self._prompt and (self._changed or timer.head != head):
            self._changed, self._lacking = False, self._find_lacking(*timer.head)
            timer.schedule(self._lacking, now)

    def _find_lacking(self, newest: int, packets: int) -> dict[int, int]:
        """What is missing before this place. A window of unknown length may be a full one."""
        lacking, head = {}, (newest, packets)
        for span in self.need.within(max(0, newest - _PROMPT_WINDOWS), newest + 1):
            for index in range(*span):
                count = min(packets, self.layout.window) if index == newest else self.layout.window
                if (window := self._windows.get(index)) is None:
                    mask = (1 << count) - 1 if self._pool and self._accepts(index) else 0
                else:
                    count = window.question.packets if window.question else count
                    is_all_there = window.decoder.held == count and self._timer.latest == head
                    mask = 0 if window.full or is_all_there else window.decoder.wants(count)
                if mask:
                    lacking[index] = mask
        return lacking

    def _accepts(self, number: int) -> bool:
        return not self._tap.crowded or number <= self.need.bounds[0] + 1

    def _evict(self) -> None:
        """Only a window that may be forged: any other would deliver its packets twice."""
        for window in self._windows.values() if self._signed else ():
            if not (window.full or window.question or self._vouched(window).any):
                self._discard(window)
                return

    def _take_packets(self, window: ReceivedWindow, packets: codec.Indices) -> None:
        numbers = packets.tolist()
        if self._signed:
            numbers = self._vouched(window).sift(numbers, window.decoder)
        self._deliver(window, numbers)

    def _take_window(self, window: ReceivedWindow) -> None:
        if self._signed and window.question is not None:
            self._deliver(window, self._vouched(window).rest(window.question, window.decoder))
        if window.full:
            self._held.append(window)

    def _deliver(self, window: ReceivedWindow, packets: list[int]) -> None:
        rows, vouched = window.decoder.rows, window.vouched
        try:
            if packets:
                self._newest = max(self._newest, window.index)
                self._tap.deliver([rows[packet].tobytes() for packet in packets])
        except PeerError as error:
            self.failure = str(error)
        if vouched is not None and vouched.spoilt:
            self._counters.digest_failures += 1
            self._restart(window)
            good, vouched.spoilt = np.array(sorted(vouched.passed), np.intp), False
            window.decoder.add_packets(good, rows[good])

    @staticmethod
    def _vouched(window: ReceivedWindow) -> VouchedPackets:
        window.vouched = window.vouched or VouchedPackets()
        return window.vouched
