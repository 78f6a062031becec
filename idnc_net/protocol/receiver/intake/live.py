"""Windows whose packets go to a `Tap` the moment that they arrive or are decoded."""

import math
from collections.abc import Callable

from idnc_net.errors import PeerError
from idnc_net.protocol import limits
from idnc_net.protocol.discovery.presence import SUBSCRIBER
from idnc_net.protocol.events import ReceiveStarted
from idnc_net.protocol.layout import Layout
from idnc_net.protocol.payload import Tap
from idnc_net.protocol.receiver.intake.base import Counters, Intake, ReceivedWindow, Takes
from idnc_net.protocol.spans import ENDLESS
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire.control import MESSAGES, Announce, Feature, Poll, Step, Welcome
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.records import dataclass

_RETRY_STREAM = 1.0


@dataclass(frozen=True, slots=True)
class Messages(Takes):
    """A station's way to take messages. `open_tap` gets the transfer's id and the sender's name."""

    open_tap: Callable[[str, str], Tap]
    role, contents, features, cancelled = SUBSCRIBER, (MESSAGES,), Feature(0), Step.LEFT

    def capacity(self, *, once: bool) -> int:
        return limits.MAX_PUBLISHERS

    def retry_after(self, announce: Announce, *, started: bool, timed_out: bool) -> float:
        return _RETRY_STREAM if started else 0.0 if timed_out else math.inf

    def open(
        self, started: ReceiveStarted, welcome: Welcome, outbox: Outbox, counters: Counters
    ) -> Intake:
        layout = Layout.from_welcome(welcome)
        return LiveIntake(
            layout, welcome, self.open_tap(started.transfer, started.sender), counters
        )


class LiveIntake(Intake):
    """A slow reader holds full windows back; with every buffer taken, nothing more comes in."""

    def __init__(self, layout: Layout, welcome: Welcome, tap: Tap, counters: Counters) -> None:
        super().__init__(layout, welcome.start, counters)
        self._tap = tap
        self._expiring = welcome.expiring
        self._mark = 0
        self._total: int | None = None
        self._held: list[ReceivedWindow] = []
        tap.begin(welcome.first)

    def handle_poll(self, poll: Poll) -> None:
        if not self._expiring and self.need.overlaps(0, poll.floor):
            self.failure = "the publisher gave up on this subscriber and went on"
            return
        self.need.remove(0, poll.floor)
        self._near = max(self._near, poll.floor)
        for window in list(self._windows.values()):
            if window.index < poll.floor and not window.full:
                self._give_up(window)
        self._mark = max(self._mark, poll.mark)
        if poll.end is not None:
            self.need.remove(poll.end, ENDLESS)
            self._total = poll.total
        super().handle_poll(poll)

    def _give_up(self, window: ReceivedWindow) -> None:
        # Its packets were delivered, so it counts against a slow reader like a full one.
        window.full = True
        self._held.append(window)

    def advance(self, now: float) -> None:
        if self.failure:
            return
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

    def _accepts(self, number: int) -> bool:
        return True

    def _evict(self) -> None:
        """Never: a window taken a second time would deliver its packets twice."""

    def _take_packets(self, window: ReceivedWindow, packets: codec.Indices) -> None:
        rows = window.decoder.rows
        try:
            self._tap.deliver([rows[packet].tobytes() for packet in packets.tolist()])
        except PeerError as error:
            self.failure = str(error)

    def _take_window(self, window: ReceivedWindow) -> None:
        self._held.append(window)
