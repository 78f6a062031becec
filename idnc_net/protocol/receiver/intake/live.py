"""Windows whose packets go to a `Tap` the moment that they arrive or are decoded."""

from collections.abc import Callable

from idnc_net.errors import PeerError
from idnc_net.protocol.layout import Layout
from idnc_net.protocol.payload import Tap
from idnc_net.protocol.receiver.intake.base import Intake, ReceivedWindow, Signals, Tally
from idnc_net.protocol.spans import ENDLESS
from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire.control import Poll, Stage, Welcome


class LiveIntake(Intake):
    """A slow reader holds full windows back; with every buffer taken, nothing more comes in."""

    def __init__(
        self, layout: Layout, welcome: Welcome, tap: Tap, tally: Tally, signals: Signals
    ) -> None:
        super().__init__(layout, welcome.start, tally, signals)
        self._tap = tap
        self._expiring = welcome.expiring
        self._mark = 0
        self._total: int | None = None
        self._held: list[ReceivedWindow] = []
        tap.begin(welcome.first)

    def handle_poll(self, poll: Poll, now: float) -> None:
        if not self._expiring and self.need.overlaps(0, poll.floor):
            self._signals.failed("the publisher gave up on this subscriber and went on", now)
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
        super().handle_poll(poll, now)

    def _give_up(self, window: ReceivedWindow) -> None:
        # Its packets were delivered, so it counts against a slow reader like a full one.
        window.full = True
        self._held.append(window)

    def advance(self, now: float) -> None:
        if not self._tap.congested:  # Or gaps would pile up before a reader that has stopped.
            self._tap.settle(self._mark)
            for window in self._held:
                self._finish(window, now)
            self._held.clear()
        if self._total is not None and not self.need and self.stage == Stage.DATA:
            self._tap.settle(self._total)
            self.stage = Stage.COMPLETE
            self._signals.progressed(now)

    def close(self, then: Callable[[float], None], now: float) -> None:
        self._tap.settle(self._mark)
        self._tap.close()
        self.size = self._tap.size
        then(now)

    def _accepts(self, index: int) -> bool:
        return True

    def _evict(self) -> None:
        """Never: a window taken a second time would deliver its packets twice."""

    def _take_packets(self, window: ReceivedWindow, packets: wire.Indices, now: float) -> None:
        rows = window.decoder.rows
        try:
            self._tap.deliver([rows[packet].tobytes() for packet in packets.tolist()])
        except PeerError as error:
            self._signals.failed(str(error), now)

    def _take_window(self, window: ReceivedWindow, now: float) -> None:
        self._held.append(window)
