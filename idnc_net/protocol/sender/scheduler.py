"""Chooses what a started sender sends next: a poll that is due, else repairs, else new data."""

import math
from collections.abc import Iterable
from dataclasses import replace

from idnc_net.protocol.layout import WindowKind
from idnc_net.protocol.sender.crowd import Crowd
from idnc_net.protocol.sender.jumbo import Jumbo
from idnc_net.protocol.sender.members import Member
from idnc_net.protocol.sender.open_windows import OpenWindows
from idnc_net.protocol.sender.pacing import Hold, Transmitter
from idnc_net.protocol.sender.polling import Poller, spread_for, tick_for
from idnc_net.protocol.sender.supply.base import Frontier, Supply
from idnc_net.protocol.sender.window import SentWindow
from idnc_net.protocol.spans import Spans
from idnc_net.protocol.wire.control import MESSAGES, MICROSECONDS, Poll, Vouch

_OPEN_RANGES = 8
_NAMED_PER_POLL = 64
_LACKING_ONE_IN = 10
"""At most about this share of a crowd answers when a window is called."""


class Scheduler:
    """Call `step` whenever the socket has room and `poll_due` or `packets_due` has come."""

    def __init__(
        self,
        supply: Supply,
        windows: OpenWindows,
        poller: Poller,
        crowd: Crowd,
        jumbo: Jumbo,
        transmitter: Transmitter,
        active: dict[int, Member],
    ) -> None:
        self._supply, self._windows, self._poller = supply, windows, poller
        self._transmitter, self._active, self._crowd = transmitter, active, crowd
        self._jumbo, self._told = jumbo, Frontier()
        self._polled_at = math.inf
        self._idle_seconds = self._calm = 0.0

    @property
    def poll_due(self) -> float:
        return min(self._routine_due, self._rounds_due, self._crowd.roll_call_due)

    @property
    def packets_due(self) -> float:
        return self._transmitter.pacer.release if self._has_packets else math.inf

    def step(self, now: float, limit: int | None = None) -> None:
        """Queue one poll or one burst of up to `limit` packets, if it is time."""
        transmitter, windows = self._transmitter, self._windows
        routine = now >= self._routine_due
        if routine or now >= min(self._rounds_due, self._crowd.roll_call_due):
            self._poll(now, routine=routine)
            return
        if now >= transmitter.pacer.release:
            most = transmitter.burst(windows.layout.packet_size, now)
            most = most if limit is None else min(most, limit)
            window = windows.next_to_send()
            if self._supply.waiting and (window is None or window.background):
                self._supply.top_up(most, now)
                window = windows.next_to_send()
            if window is not None:
                for vouch in self._unsent_vouches(window):
                    transmitter.send_vouch(vouch, now)
                rows = windows.take(window, *self._jumbo.shape(window, most))
                transmitter.send_packets(rows, windows.layout.packet_size, now)
                if window.kind <= WindowKind.PLAIN:
                    self._calm = 0.0
        transmitter.pacer.note(Hold.PACED if self._has_packets else Hold.IDLE, now)

    def _unsent_vouches(self, window: SentWindow) -> Iterable[Vouch]:
        signer = self._transmitter.signer
        if signer is not None and self._supply.content == MESSAGES:
            done, window.vouched = window.vouched, window.count
            return signer.vouches(window.number, window.rows[: window.count], done)
        done, window.passed_on = window.passed_on, len(window.vouches)
        return window.vouches[done:]

    @property
    def _has_packets(self) -> bool:
        return self._windows.next_to_send() is not None or self._supply.waiting

    @property
    def _rounds_due(self) -> float:
        """When a round needs a poll. While new data keeps the link busy, rounds share polls.

        One that has begun cannot wait, since it soon goes on without the reports that it lacks.
        """
        due, windows = self._windows.poll_due, self._windows
        if due > -math.inf or self._supply.content == MESSAGES or not windows.has_backlog:
            return due
        window_seconds = 8 * windows.layout.window_bytes / self._transmitter.controller.rate
        tick = tick_for(len(self._active), crowd=self._crowd.on)
        return min(windows.retry_due, self._poller.last_at + min(tick / 2, window_seconds))

    @property
    def _routine_due(self) -> float:
        """When everyone, or a crowd's panel, is to be polled even if no window waits for it."""
        if not self._active:
            return math.inf
        frontier = self._supply.frontier
        if frontier.end != self._told.end:
            return -math.inf
        busy = self._windows.under_way or frontier != self._told or frontier.end is not None
        rate = self._transmitter.controller.rate
        tick = tick_for(len(self._active), crowd=self._crowd.on)
        return self._poller.routine_due(tick, rate, self._calm, busy=busy)

    def _note_calm(self, now: float) -> None:
        """Plain windows are calm while nothing is sent, others while the link is mostly idle."""
        before, self._idle_seconds = self._idle_seconds, self._transmitter.idle_seconds(now)
        elapsed, self._polled_at = max(0.0, now - self._polled_at), now
        mostly_idle = self._idle_seconds - before > elapsed / 2
        self._calm = self._calm + elapsed if mostly_idle else 0.0

    def _poll(self, now: float, *, routine: bool) -> None:
        number, frontier = self._poller.number + 1, self._supply.frontier
        ask, tables, vouchers, calls, named, head, pace = self._windows.questions(number)
        everyone, crowd = len(self._active), self._crowd
        to_all = len(named) > _NAMED_PER_POLL or len(named) == everyone
        if crowd.on:
            named |= crowd.names(_NAMED_PER_POLL - len(named), now, routine=routine)
            self._poller.named(() if to_all else named, now)
        else:
            to_all |= routine
        if routine or to_all:
            self._told = frontier
            self._note_calm(now)
        answering = everyone if to_all else everyone // _LACKING_ONE_IN if calls else 0
        poll = Poll(
            number,
            open=Spans.of(w.number for w in self._windows.by_index.values()).covering(_OPEN_RANGES),
            ask=ask,
            tables=tables,
            calls=calls,
            head=head,
            pace=pace,
            direct=self._transmitter.direct,
            only=None if to_all else tuple(sorted(named)),
            spread=int(spread_for(answering) * MICROSECONDS),
            floor=frontier.floor,
            mark=frontier.mark,
            end=frontier.end,
            total=frontier.total,
            vouchers=vouchers,
            frontier=frontier.signed,
        )
        if self._transmitter.signer is not None and self._supply.size is None:
            poll = replace(poll, frontier=self._transmitter.signer.frontier(poll))
        mark = self._transmitter.mark(now)
        bits = self._transmitter.tell_all(poll, now)
        self._poller.sent(mark, bits, routine=routine or to_all, to_all=to_all)
