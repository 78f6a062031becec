"""A receiver's windows: it decodes what arrives and says what is still wanted."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from idnc_net.coding.decoder import InstantDecoder, make_decoder
from idnc_net.protocol.events import Notice
from idnc_net.protocol.layout import BufferPool, Layout
from idnc_net.protocol.spans import Spans
from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire.control import Answer, Poll, Question, Stage
from idnc_net.protocol.wire.inbox import Run
from idnc_net.protocol.wire.schema import MalformedError
from idnc_net.protocol.wire.wants import encode_wants


@dataclass(slots=True)
class Tally:
    """Counters that outlive a transfer."""

    repaired: int = 0
    undecodable: int = 0
    digest_failures: int = 0


@dataclass(eq=False, slots=True)
class ReceivedWindow:
    index: int
    decoder: InstantDecoder
    question: Question | None = None
    """Its length and digest, once a poll has told them."""
    full: bool = False
    """Every packet is here, and it is being checked, stored or held back."""
    recalling: bool = False
    recalled: bool = False


@dataclass(frozen=True, slots=True)
class Signals:
    """How an intake reaches its reception."""

    progressed: Callable[[float], None]
    """There is news for the sender."""
    failed: Callable[[str, float], None]


class Intake(ABC):
    """Subclasses decide which windows to take, and what to do with packets and full windows."""

    def __init__(self, layout: Layout, start: int, tally: Tally, signals: Signals) -> None:
        self.layout = layout
        self.stage = Stage.DATA
        self.need = Spans.between(start, layout.end)
        self.gained = 0
        self.repaired = 0
        self.size = 0
        """Payload bytes that are dealt with."""
        self.names: tuple[str, ...] = ()
        self.changed_paths: tuple[str, ...] = ()
        self.assumed_bytes = 0
        self.ordered = False
        self.partial = False
        self._windows: dict[int, ReceivedWindow] = {}
        self._tally = tally
        self._signals = signals
        # One to spare: the next window can begin before a poll says that another is closed.
        self._pool = BufferPool(layout, layout.in_flight + 1)
        self._open = Spans()
        self._near = start
        self._measured = 0

    @property
    def loss(self) -> float:
        return self.repaired / max(1, self._measured)

    @property
    def notices(self) -> Sequence[Notice]:
        """What the content has to tell the operators of both ends."""
        return ()

    def handle_run(self, run: Run, now: float) -> None:
        end = wire.HEADER.size + run.payload_size
        if run.payload_size > self.layout.packet_size:
            raise MalformedError("longer than a packet")
        window = self._window(wire.unwrap(run.window, self._near))
        if window is None or window.full:
            return
        decoder, payloads = window.decoder, run.rows[:, wire.HEADER.size : end]
        if run.kind == wire.Kind.DATA:
            packets = wire.packet_numbers(run.rows)
            if packets.max() >= self.layout.window:
                raise MalformedError("a packet outside its window")
            gained = decoder.add_packets(packets, payloads)
        else:
            sets = wire.coding_sets(run.kind, run.rows[:, end : run.length], self.layout.window)
            if sets is None:
                raise MalformedError("a coding set outside its window")
            before = decoder.undecodable
            gained = decoder.add_repairs(sets, payloads)
            self._tally.undecodable += decoder.undecodable - before
        if len(gained):
            self.gained += len(gained)
            if not window.recalled:  # Its gaps come as repairs, though the link lost nothing.
                self._measured += len(gained)
                if run.kind != wire.Kind.DATA:
                    self.repaired += len(gained)
                    self._tally.repaired += len(gained)
            self._take_packets(window, gained, now)
            self._check(window, now)

    def handle_poll(self, poll: Poll, now: float) -> None:
        self._open = Spans(poll.open)
        if poll.open:
            self._near = poll.open[-1]
        for question in poll.ask:
            if question.window in self.need:
                self._validate(question)
                window = self._window(question.window)
                if window is not None and not window.full:
                    window.question = question
                    self._asked(window, now)
                    self._check(window, now)

    def answers(self, poll: Poll) -> list[Answer]:
        answers = []
        for index, *_ in poll.ask:
            if index not in self.need:
                continue
            window = self._windows.get(index)
            if window is None or window.full or window.recalling or window.question is None:
                answers.append(Answer(index, 0, b""))
            else:
                count = window.question.packets
                wants = encode_wants(window.decoder.wants(count))
                answers.append(Answer(index, window.decoder.need(count), wants))
        return answers

    def advance(self, now: float) -> None:  # noqa: B027
        """Something outside may have changed."""

    @abstractmethod
    def close(self, then: Callable[[float], None], now: float) -> None:
        """Let go of the content; call `then` once that is done."""

    def _validate(self, question: Question) -> None:
        if question.packets > self.layout.window:
            raise MalformedError("more packets than a window holds")

    @abstractmethod
    def _accepts(self, index: int) -> bool: ...

    def _asked(self, window: ReceivedWindow, now: float) -> None:  # noqa: B027
        """A poll has named the window."""

    def _take_packets(  # noqa: B027
        self, window: ReceivedWindow, packets: wire.Indices, now: float
    ) -> None:
        """These have just arrived or been decoded."""

    @abstractmethod
    def _take_window(self, window: ReceivedWindow, now: float) -> None:
        """It is full. Call `_finish` or `_restart` for it, now or later."""

    def _window(self, index: int) -> ReceivedWindow | None:
        window = self._windows.get(index)
        if window is None and index in self.need and self._accepts(index):
            if not self._pool:
                self._evict()
            if self._pool:
                decoder = make_decoder(self._pool.take(), self.layout.storing)
                window = self._windows[index] = ReceivedWindow(index, decoder)
        return window

    def _evict(self) -> None:
        """Give up the oldest unfinished window that the sender has moved on from."""
        for window in self._windows.values():
            if not window.full and window.index not in self._open:
                self._discard(window)
                return

    def _check(self, window: ReceivedWindow, now: float) -> None:
        question, decoder = window.question, window.decoder
        if question is None or window.full or decoder.held < question.packets:
            return
        if decoder.have[: question.packets].all():
            window.full = True
            self._take_window(window, now)

    def _discard(self, window: ReceivedWindow) -> None:
        del self._windows[window.index]
        self._pool.give(window.decoder.rows)

    def _finish(self, window: ReceivedWindow, now: float) -> None:
        self._discard(window)
        self.need.remove(window.index, window.index + 1)
        self._signals.progressed(now)

    def _restart(self, window: ReceivedWindow) -> None:
        window.decoder = make_decoder(window.decoder.rows, self.layout.storing)
        window.full = False
