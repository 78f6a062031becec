"""Holds the windows that a relay's sender has open, exactly as they were sent."""

import logging
import math

from blake3 import blake3

from idnc_net.datagrams import Rows
from idnc_net.protocol.discovery.presence import RELAY
from idnc_net.protocol.events import ReceiveStarted
from idnc_net.protocol.layout import Layout
from idnc_net.protocol.receiver.intake.base import Counters, Intake, ReceivedWindow, Takes
from idnc_net.protocol.receiver.intake.vouched import VouchedPackets
from idnc_net.protocol.spans import Spans
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire import control as wire
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.protocol.wire.schema import MalformedError
from idnc_net.records import dataclass, field

log = logging.getLogger(__name__)
_RETRY_STANDING = 60.0
_FAILURES_IN_A_ROW = 50
_MANIFEST_WINDOWS = 2
"""A sender has this many open, besides those in flight."""


class Everything(Takes):
    """A station's way to take whatever is sent, for a relay to pass on."""

    role, cancelled = RELAY, wire.Step.FAILED
    contents = (wire.FILES, wire.PIPE, wire.MESSAGES)
    features = ~wire.Feature(0)

    def capacity(self, *, once: bool) -> int:
        return 2  # One is passed on. The other may be its successor.

    def retry_after(self, announce: wire.Announce, *, started: bool, timed_out: bool) -> float:
        return 0.0 if timed_out else _RETRY_STANDING if announce.standing else math.inf

    def open(
        self, started: ReceiveStarted, welcome: wire.Welcome, outbox: Outbox, counters: Counters
    ) -> Intake:
        return RelayIntake(welcome, counters, signed=started.signer is not None)


@dataclass(eq=False)
class HeldWindow:
    """What may be passed on of one window. Only the intake changes it."""

    number: int
    rows: Rows
    arrived: list[int] = field(default_factory=list)
    """Its packets, in the order in which they came."""
    question: wire.Question | None = None
    """Set once it is whole and its digest holds."""
    table: int = 0
    voucher: bytes = b""
    vouches: list[wire.Vouch] = field(default_factory=list)


class RelayIntake(Intake):
    """Asks for all of each window that is open, and calls itself busy with it once it is whole.

    It confirms nothing. The sender closes a window when the guests have it, and it is let go then.
    """

    def __init__(self, welcome: wire.Welcome, counters: Counters, *, signed: bool) -> None:
        layout = Layout.from_welcome(welcome)
        super().__init__(layout, welcome.start, counters, spare=1 + _MANIFEST_WINDOWS)
        self.welcome, self.need = welcome, Spans()
        self.held: dict[int, HeldWindow] = {}
        """By the number under which they are sent."""
        self.poll = wire.Poll(0)
        """The latest."""
        self._is_live = not layout.manifest
        self._vouched: dict[int, VouchedPackets] | None = {} if signed and self._is_live else None
        self._failures = 0

    def wants(self, number: int) -> bool:
        return number >= self.poll.floor

    def handle_poll(self, poll: wire.Poll) -> None:
        self.poll, is_open = poll, Spans(poll.open)
        asked = {question.window: question for question in poll.ask}
        for number, window in list(self._windows.items()):
            has_changed = window.question and asked.get(number, window.question) != window.question
            if number not in is_open or has_changed:
                self._discard(window)
            elif number in asked:  # So the one that was named longest ago comes first.
                self._windows[number] = self._windows.pop(number)
        super().handle_poll(poll)

    def handle_vouch(self, vouch: wire.Vouch) -> None:
        window = self._window(vouch.window) if self._is_live else None
        if window is None or window.full:
            return
        if len(vouches := self.held[window.index].vouches) < self.layout.window:
            vouches.append(vouch)
        if self._vouched is not None:
            self._pass(window, self._vouched[window.index].learn(vouch, window.decoder))

    def advance(self, now: float) -> None:
        """It waits for nothing."""

    def close(self) -> None:
        self.closed = True

    def _validate(self, question: wire.Question, table: int) -> None:
        super()._validate(question, table)
        fits = question.packets == self.layout.packets_in(question.size) and table <= question.size
        if not (fits or (self._is_live and not table)):
            raise MalformedError("a window of the wrong length")

    def _accepts(self, number: int) -> bool:
        return True

    def _window(self, index: int) -> ReceivedWindow | None:
        window = super()._window(index)
        if window is not None and index not in self.held:
            self.held[index] = HeldWindow(index, window.decoder.rows)
            if self._vouched is not None:
                self._vouched[index] = VouchedPackets()
        return window

    def _evict(self) -> None:
        """The sender has fewer open than there are buffers, so it has closed one of these."""
        self._discard(next(iter(self._windows.values())))

    def _discard(self, window: ReceivedWindow) -> None:
        super()._discard(window)
        del self.held[window.index]
        if self._vouched is not None:
            del self._vouched[window.index]

    def _asked(self, window: ReceivedWindow) -> None:
        self.held[window.index].voucher = dict(self.poll.vouchers).get(window.index, b"")

    def _take_packets(self, window: ReceivedWindow, packets: codec.Indices) -> None:
        if self._vouched is None:
            self._pass(window, packets.tolist())
        else:
            self._pass(window, self._vouched[window.index].sift(packets.tolist(), window.decoder))

    def _pass(self, window: ReceivedWindow, packets: list[int]) -> None:
        self.held[window.index].arrived += packets

    def _take_window(self, window: ReceivedWindow) -> None:
        question, held = window.question, self.held[window.index]
        assert question is not None
        if self._vouched is not None:
            self._pass(window, self._vouched[window.index].rest(question, window.decoder))
            is_sound = not self._vouched[window.index].spoilt
        else:
            is_sound = self._is_live or blake3(window.content).digest() == question.digest
        if is_sound and len(held.arrived) == question.packets:
            held.question, held.table, self._failures = question, window.table, 0
            return
        log.debug("window %d fails its digest, so it is wanted again", window.index)
        self._discard(window)
        self._counters.digest_failures += 1
        self._failures += 1
        if self._failures >= _FAILURES_IN_A_ROW:
            reason = f"{self._failures} windows in a row failed their digest"
            self.failure = f"{reason}: the link or this host corrupts too much"
