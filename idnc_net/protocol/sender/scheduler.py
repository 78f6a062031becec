"""Chooses what a started sender sends next: a poll that is due, else repairs, else new data."""

import math

from idnc_net.protocol.sender.member import Member
from idnc_net.protocol.sender.open_windows import Flight
from idnc_net.protocol.sender.pacer import Hold
from idnc_net.protocol.sender.pacing import Transmitter
from idnc_net.protocol.sender.polling import Poller, spread_for
from idnc_net.protocol.sender.supply.base import Supply
from idnc_net.protocol.spans import Spans
from idnc_net.protocol.wire.control import MICROSECONDS, Poll

_OPEN_RANGES = 8


class Dispatcher:
    def __init__(
        self,
        supply: Supply,
        flight: Flight,
        poller: Poller,
        transmitter: Transmitter,
        active: dict[int, Member],
    ) -> None:
        self._supply = supply
        self._flight = flight
        self._poller = poller
        self._transmitter = transmitter
        self._active = active
        self._told = supply.frontier

    @property
    def next_send(self) -> float:
        """When `step` has something to send."""
        due = min(self._routine_due, self._flight.poll_due)
        return min(due, self._transmitter.pacer.release) if self._has_packets else due

    def step(self, now: float) -> None:
        """Queue one poll or one burst, if it is time."""
        transmitter, flight = self._transmitter, self._flight
        routine = now >= self._routine_due
        if routine or now >= flight.poll_due:
            self._poll(now, routine=routine)
            return
        if now >= transmitter.pacer.release:
            most = transmitter.burst(flight.layout.packet_size, now)
            if self._supply.waiting and flight.next_to_send() is None:
                self._supply.top_up(most, now)
            if window := flight.next_to_send():
                transmitter.send_packets(flight.take(window, transmitter.transfer, most), now)
        transmitter.pacer.note(Hold.PACED if self._has_packets else Hold.IDLE, now)

    @property
    def _has_packets(self) -> bool:
        return self._flight.next_to_send() is not None or self._supply.waiting

    @property
    def _routine_due(self) -> float:
        if not self._active:
            return math.inf
        frontier = self._supply.frontier
        if frontier.end != self._told.end:
            return -math.inf
        busy = self._flight.under_way or frontier != self._told or frontier.end is not None
        rate = self._transmitter.controller.rate
        return self._poller.routine_due(len(self._active), rate, busy=busy)

    def _poll(self, now: float, *, routine: bool) -> None:
        number = self._poller.number + 1
        ask, only = self._flight.questions(number)
        if routine or (only is not None and len(only) == len(self._active)):
            only = None
        frontier = self._supply.frontier
        if only is None:
            self._told = frontier
        poll = Poll(
            number,
            open=Spans.of(self._flight.windows).covering(_OPEN_RANGES),
            ask=ask,
            only=only,
            spread=int(spread_for(len(self._active if only is None else only)) * MICROSECONDS),
            **frontier._asdict(),
        )
        mark = self._transmitter.mark(now)
        self._poller.sent(mark, self._transmitter.tell_all(poll, now), to_all=only is None)
