"""The windows in flight and their repair rounds."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from idnc_net.coding.encoder import CodingSet
from idnc_net.coding.matrix import LossMatrix
from idnc_net.datagrams import Rows
from idnc_net.protocol.events import FirstPass, RoundPlanned
from idnc_net.protocol.layout import BufferPool, Layout
from idnc_net.protocol.sender.member import Member
from idnc_net.protocol.sender.planner import Planner
from idnc_net.protocol.sender.polling import Poller
from idnc_net.protocol.sender.window import Phase, SentWindow
from idnc_net.protocol.wire.control import Answer, Question
from idnc_net.protocol.wire.outbox import Job, Outbox
from idnc_net.protocol.wire.wants import decode_wants

_RETRIES = 5
"""Polls for missing reports before a round goes on without them. Leaving a receiver out costs
repairs of its own later, and the link is busy with other windows meanwhile."""
_QUESTIONS_PER_POLL = 12
_NAMED_PER_POLL = 64
_WHOLE_WINDOW_FROM = 64


class Flight:
    def __init__(
        self,
        layout: Layout,
        members: dict[int, Member],
        planner: Planner,
        poller: Poller,
        outbox: Outbox,
        on_failure: Callable[[str, float], None],
    ) -> None:
        self.layout = layout
        self.windows: dict[int, SentWindow] = {}
        """In the order in which they were opened."""
        self.pool = BufferPool(layout, layout.in_flight)
        self.outrun: set[int] = set()
        """Members that would lose most of their repairs too, so new data goes before those."""
        self._members = members
        self._planner = planner
        self._poller = poller
        self._outbox = outbox
        self._on_failure = on_failure
        self._plans = 0
        self._fresh = 0  # No window from here on was sent before.

    def open(self, index: int, pending: set[int]) -> SentWindow:
        """The manifest does without the pool: data may be waiting for whoever lacks it."""
        pooled = index >= self.layout.manifest_windows
        rows = self.pool.take() if pooled else self.pool.make()
        rows[-1] = 0
        window = SentWindow(index, rows, pooled, pending, np.zeros(len(rows), np.intp))
        if pooled:
            window.unmeasured = {n for n in pending if not self._members[n].partial}
            window.fresh = index >= self._fresh
            self._fresh = max(self._fresh, index + 1)
        self.windows[index] = window
        return window

    def send(self, window: SentWindow) -> None:
        """The window is full: make or finish its uncoded pass, unless all may hold some of it."""
        if window.pooled and all(self._members[n].partial for n in window.pending):
            window.cursor = window.count
        window.phase = Phase.SENDING
        self._ask_when_sent(window)

    def close(self, window: SentWindow) -> None:
        self._report_first_pass(window)
        del self.windows[window.index]
        if window.pooled:
            self.pool.give(window.rows)

    def release(self, member: Member) -> None:
        """Keep no window open for this member."""
        for window in self.windows.values():
            self._forget(window, member.number)

    def stop_waiting_for(self, member: Member) -> None:
        for window in self.windows.values():
            window.waiting.discard(member.number)

    @property
    def under_way(self) -> bool:
        return any(window.phase is not Phase.FILLING for window in self.windows.values())

    def handle_report(
        self, member: Member, poll: int | None, answers: tuple[Answer, ...], now: float
    ) -> None:
        for window in self.windows.values():
            if member.number in window.pending and window.index not in member.need:
                self._measure(window, member, 0)
                self._forget(window, member.number)
        for answer in answers:
            asked = self.windows.get(answer.window)  # Reports can outlive their window.
            if (
                asked is not None
                and asked.phase is Phase.ASKING
                and member.number in asked.pending
                and asked.asked is not None
                and poll is not None
                and poll >= asked.asked
            ):
                self._handle_answer(asked, member, answer, now)

    def _handle_answer(
        self, window: SentWindow, member: Member, answer: Answer, now: float
    ) -> None:
        mask = decode_wants(answer.wants, window.count) if answer.need else 0
        window.waiting.discard(member.number)
        self._measure(window, member, mask)
        if mask:
            if not window.wants:
                window.first_want_at = now
            window.wants[member.number] = mask, answer.need
            window.busy.discard(member.number)
        else:
            window.wants.pop(member.number, None)
            window.busy.add(member.number)

    def advance(self, now: float) -> None:
        """Close the windows that nobody lacks, and plan the rounds whose reports are in."""
        for window in list(self.windows.values()):
            if not window.pending and window.phase is not Phase.FILLING:
                self.close(window)
            elif now >= self._round_ends(window):
                self._plan(window, now)

    @property
    def next_deadline(self) -> float:
        return min(map(self._round_ends, self.windows.values()), default=math.inf)

    @property
    def poll_due(self) -> float:
        """When a window needs a poll: at once for a new round, later for missing reports."""
        due = math.inf
        for window in self.windows.values():
            if window.phase is Phase.ASKING:
                if window.asked is None:
                    return -math.inf
                if window.waiting and window.retries < _RETRIES:
                    due = self._poller.last_at + self._poller.patience
        return due

    def questions(self, poll: int) -> tuple[tuple[Question, ...], tuple[int, ...] | None]:
        """What the poll of this number asks, and whom if that is only a few."""
        asking = [window for window in self.windows.values() if window.phase is Phase.ASKING]
        asking.sort(key=lambda window: (window.asked is not None, not window.waiting))
        del asking[_QUESTIONS_PER_POLL:]
        named: set[int] = set()
        for window in asking:
            if window.asked is None:
                window.asked = poll
                window.waiting = {n for n in window.pending if not self._members[n].quiet}
            else:
                window.retries += 1
            named |= window.waiting
        only = tuple(sorted(named)) if len(named) <= _NAMED_PER_POLL else None
        return tuple(window.question for window in asking), only

    def next_to_send(self) -> SentWindow | None:
        """Repairs go first, then the manifest, then the oldest window."""
        ready = [w for w in self.windows.values() if w.repairs or w.cursor < w.count]
        return min(ready, key=lambda w: (not w.repairs, w.pooled), default=None)

    def take(self, window: SentWindow, transfer: int, most: int) -> Rows:
        if window.repairs:
            rows = window.take_repairs(transfer, most, bitmap=self.layout.storing)
        else:
            rows = window.take_data(transfer, most)
        self._ask_when_sent(window)
        return rows

    def _ask_when_sent(self, window: SentWindow) -> None:
        if window.phase is Phase.SENDING and not window.repairs and window.cursor == window.count:
            window.phase, window.asked, window.retries = Phase.ASKING, None, 0

    def _round_ends(self, window: SentWindow) -> float:
        if window.phase is not Phase.ASKING or not window.wants:
            return math.inf
        if not window.wants.keys().isdisjoint(self.outrun) and self.next_to_send() is not None:
            return math.inf
        if not window.waiting:
            return -math.inf
        return window.first_want_at + (_RETRIES + 1) * self._poller.patience

    def _plan(self, window: SentWindow, now: float) -> None:
        self._report_first_pass(window)
        reports, window.wants = sorted(window.wants.items()), {}
        window.waiting = set()
        for number, _ in reports:
            if self._members[number].starved_since is None:
                self._members[number].starved_since = now
        if any(need == window.count >= _WHOLE_WINDOW_FROM for _, (_, need) in reports):
            window.cursor, window.phase = 0, Phase.SENDING  # No code beats sending it again.
            return
        wants = tuple((self._members[number].name, mask) for number, (mask, _) in reports)
        needs = tuple(need for _, (_, need) in reports) if self.layout.storing else None
        matrix = LossMatrix(window.count, tuple(mask for _, mask in wants), needs)
        window.phase = Phase.PLANNING
        self._plans += 1
        job = Job(
            self._planner,
            partial(self._planner.plan, matrix, self._plans),
            partial(self._planned, window, wants),
            self._on_failure,
        )
        if self._planner.is_quick(matrix):
            job.run()(now)
        else:
            self._outbox.jobs.append(job)

    def _planned(
        self,
        window: SentWindow,
        wants: tuple[tuple[str, int], ...],
        sets: list[CodingSet],
        now: float,
    ) -> None:
        if self.windows.get(window.index) is window:
            window.repairs.extend(sets)
            window.phase = Phase.SENDING
            if window.pooled:
                number = window.index - self.layout.manifest_windows
                self._outbox.events.append(RoundPlanned(number, tuple(sets), wants))

    def _measure(self, window: SentWindow, member: Member, lost: int) -> None:
        if member.number in window.unmeasured and window.phase is Phase.ASKING:
            window.first_losses[member.number] = lost
            member.first_pass_seen += window.count
            member.first_pass_lost += lost.bit_count()
        window.unmeasured.discard(member.number)

    def _report_first_pass(self, window: SentWindow) -> None:
        if window.first_losses and window.fresh:
            number = window.index - self.layout.manifest_windows
            losses = tuple(sorted(window.first_losses.items()))
            self._outbox.events.append(FirstPass(number, window.count, losses))
        window.first_losses, window.unmeasured = {}, set()

    @staticmethod
    def _forget(window: SentWindow, number: int) -> None:
        window.pending.discard(number)
        window.waiting.discard(number)
        window.busy.discard(number)
        window.unmeasured.discard(number)
        window.wants.pop(number, None)
