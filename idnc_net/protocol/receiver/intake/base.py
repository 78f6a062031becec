"""A receiver's windows. This is where packets are decoded, and ACKs and NACKs are made."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from idnc_net.coding.decoder import InstantDecoder, StoringDecoder, make_decoder
from idnc_net.protocol.events import Notice, ReceiveResult, ReceiveStarted
from idnc_net.protocol.layout import BufferPool, Layout
from idnc_net.protocol.payload import Span
from idnc_net.protocol.receiver.intake.vouched import VouchedPackets
from idnc_net.protocol.spans import Spans
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire import control as wire
from idnc_net.protocol.wire.inbox import Run
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.protocol.wire.schema import MalformedError
from idnc_net.protocol.wire.wants import encode_wants
from idnc_net.records import dataclass

log = logging.getLogger(__name__)


@dataclass
class Counters:
    """What a receiver counts across its transfers."""

    repaired: int = 0
    undecodable: int = 0
    digest_failures: int = 0


@dataclass(eq=False)
class ReceivedWindow:
    index: int
    """The number under which it is sent."""
    decoder: InstantDecoder
    question: wire.Question | None = None
    """Its length and digest, once a poll has told them."""
    table: int = 0
    """The length of the table at its end, if it is a bundle."""
    full: bool = False
    """Every packet is here, and it is being checked, stored or held back."""
    recalling: bool = False
    recalled: bool = False
    """The receiver has looked for its packets in local data, or is `recalling` them now."""
    reused: Sequence[Span] = ()
    """The bytes of the stream from which it has made packets."""
    owed: int = 0
    """The packets that it still wanted after that, until their first repairs have been counted."""
    vouched: VouchedPackets | None = None
    """For messages that must be signed."""

    @property
    def content(self) -> memoryview:
        return self.decoder.rows.reshape(-1).data[: self.question.size if self.question else 0]


class Answers(NamedTuple):
    """Only a subscriber gives more than NACKs."""

    nacks: list[wire.Nack]
    heard: wire.Heard | None = None
    totals: wire.Totals | None = None


class Takes(ABC):
    """What a `Station` takes, `Files` or `Messages`, and all that follows from that choice."""

    role: ClassVar[str]
    """What `idnc status` calls such a station."""
    contents: ClassVar[tuple[str, ...]]
    features: ClassVar[wire.Feature]
    cancelled: ClassVar[wire.Step]
    """The last step of a transfer that the user stops."""

    def extend(self, join: wire.Join) -> wire.Join:
        """Add what the sender has to know of this way of taking."""
        return join

    @abstractmethod
    def capacity(self, *, once: bool) -> int:
        """How many transfers it takes at a time."""

    @abstractmethod
    def retry_after(self, announce: wire.Announce, *, started: bool, timed_out: bool) -> float:
        """Seconds until a transfer that failed here is joined again."""

    @abstractmethod
    def open(
        self, started: ReceiveStarted, welcome: wire.Welcome, outbox: Outbox, counters: Counters
    ) -> "Intake":
        """Make the intake of a transfer. Raises IdncError if it cannot be taken."""


class Intake(ABC):
    """Decodes one transfer's windows. Subclasses choose which to take, and where they go.

    Its `IncomingTransfer` hands it packets and polls, calls `advance` after every input, and then
    looks at `failure`, `step` and `take_news`. At the end it calls `close` and waits for `closed`.
    """

    def __init__(self, layout: Layout, start: int, counters: Counters, spare: int = 1) -> None:
        self.layout = layout
        self.step = wire.Step.DATA
        self.need = Spans.between(start, layout.end)
        """The windows that are not done. Each report carries this, as the ACK of all others."""
        self.gained = self.repaired = 0
        self.jumbo = 0
        """How many datagrams with several packets have arrived."""
        self.size = 0
        """Payload bytes that are dealt with."""
        self.ordered = self.partial = self.comparing = self.closed = False
        self.failure: str | None = None
        self._news = self._new_nack = False
        self._windows: dict[int, ReceivedWindow] = {}
        self._counters = counters
        # One to spare: the next window can begin before a poll says that another is closed.
        self._pool = BufferPool(layout, layout.in_flight + spare)
        self._open = Spans()
        self._near = start
        self._measured = self._lost = 0

    @property
    def loss(self) -> float:
        return self._lost / max(1, self._measured)

    @property
    def notices(self) -> Sequence[Notice]:
        """What the content has to tell the operators of both ends."""
        return ()

    def describe(self, result: ReceiveResult) -> ReceiveResult:
        """Add what this intake knows to the result of its transfer."""
        return replace(result, bytes=self.size, loss=self.loss, repaired=self.repaired)

    def finish_report(self, report: wire.Report) -> wire.Report:
        """Add what the sender's operator should know to the last report."""
        return report

    def take_news(self) -> bool:
        """Whether the sender should get a report now, since there is an ACK or a new step."""
        news, self._news = self._news, False
        return news

    def take_new_nack(self) -> bool:
        """Whether the last poll should be answered again, since a window is no longer busy."""
        new, self._new_nack = self._new_nack, False
        return new

    @property
    def next_deadline(self) -> float:
        """When `advance` is due even if nothing arrives."""
        return math.inf

    @property
    def has_unasked_nacks(self) -> bool:
        """Whether a report should go now, for NACKs that no poll has asked for."""
        return False

    def answers(self, poll: wire.Poll | None) -> Answers:
        """What a report that is about to be sent says of losses, in answer to the poll if any."""
        return Answers([] if poll is None else self.nacks(poll))

    def wants(self, number: int) -> bool:
        return self.layout.needed_as(number) in self.need

    def handle_query(self, query: wire.GapQuery) -> Iterable[wire.GapPage]:
        """The answer to a question about its gaps."""
        return ()

    def handle_vouch(self, vouch: wire.Vouch) -> None:  # noqa: B027
        """Take the hashes of some packets, whose signature has been checked."""

    def allow_commit(self, *, allowed: bool) -> None:  # noqa: B027
        """While this is denied, what has arrived does not replace what was there before."""

    def handle_run(self, run: Run) -> int:
        """Take data packets or repairs. Returns how many packets they gave."""
        end = codec.HEADER.size + run.payload_size
        each, rest = divmod(run.payload_size, self.layout.packet_size)
        if jumbo := run.payload_size > self.layout.packet_size:
            if rest or run.kind != codec.Kind.DATA:
                raise MalformedError("longer than a packet")
            self.jumbo += len(run.rows)
        window = self._window(codec.unwrap(run.window, self._near))
        if window is None or window.full or self.failure:
            return 0
        decoder, payloads = window.decoder, run.rows[:, codec.HEADER.size : end]
        if run.kind == codec.Kind.DATA:
            packets = codec.packet_numbers(run.rows)
            if jumbo:
                packets = (packets[:, None] + np.arange(each)).ravel()
                payloads = payloads.reshape(len(packets), -1)
            if packets.max() >= self.layout.window:
                raise MalformedError("a packet outside its window")
            gained = decoder.add_packets(packets, payloads)
        else:
            sets = codec.coding_sets(run.kind, run.rows[:, end : run.length], self.layout.window)
            if sets is None:
                raise MalformedError("a coding set outside its window")
            if run.kind == codec.Kind.PARITY:
                decoder = window.decoder = StoringDecoder.following(decoder)
            before = decoder.undecodable
            gained = decoder.add_repairs(sets, payloads)
            self._counters.undecodable += decoder.undecodable - before
        if len(gained):
            self.gained += len(gained)
            if not window.recalled:  # Its gaps come as repairs, though the link lost nothing.
                self._measured += len(gained)
                if run.kind != codec.Kind.DATA:
                    self.repaired += len(gained)
                    self._lost += len(gained)
                    self._counters.repaired += len(gained)
            self._take_packets(window, gained)
            self._check(window)
        return len(gained)

    def handle_poll(self, poll: wire.Poll) -> None:
        self._open = Spans(poll.open)
        if poll.open:
            self._near = poll.open[-1]
        tables = dict(poll.tables)
        for question in poll.ask:
            if self.wants(question.window):
                self._validate(question, table := tables.get(question.window, 0))
                window = self._window(question.window)
                if window is not None and not window.full:
                    window.question, window.table = question, table
                    self._measure_repairs(window, window.decoder.need(question.packets))
                    self._asked(window)
                    self._check(window)

    def nacks(self, poll: wire.Poll) -> list[wire.Nack]:
        """A NACK for each window that the poll asks about and that is not done."""
        nacks = []
        for index, *_ in poll.ask:
            if not self.wants(index):
                continue
            window = self._windows.get(index)
            if window is None or window.full or window.recalling or window.question is None:
                nacks.append(wire.Nack(index, 0, b""))
            else:
                mask, deficit = self._wanted(window, window.question.packets)
                nacks.append(wire.Nack(index, deficit, encode_wants(mask)))
                log.debug("window %d: a NACK for %d packets", index, deficit)
        return nacks

    @abstractmethod
    def advance(self, now: float) -> None:
        """Something outside may have changed."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the content, and set `closed` once that is done."""

    def _wanted(self, window: ReceivedWindow, count: int) -> tuple[int, int]:
        """The packets to ask for, as a mask, and how many useful repairs they take."""
        return window.decoder.wants(count), window.decoder.need(count)

    def _validate(self, question: wire.Question, table: int) -> None:
        if question.packets > self.layout.window:
            raise MalformedError("more packets than a window holds")

    @abstractmethod
    def _accepts(self, number: int) -> bool: ...

    def _asked(self, window: ReceivedWindow) -> None:  # noqa: B027
        """A poll has named the window."""

    def _take_packets(  # noqa: B027
        self, window: ReceivedWindow, packets: codec.Indices
    ) -> None:
        """These have just arrived or been decoded."""

    @abstractmethod
    def _take_window(self, window: ReceivedWindow) -> None:
        """It is full. Call `_finish` or `_restart` for it, now or later."""

    def _window(self, index: int) -> ReceivedWindow | None:
        window = self._windows.get(index)
        if window is None and self.wants(index) and self._accepts(index):
            if not self._pool:
                self._evict()
            if self._pool:
                decoder = make_decoder(self._pool.take(), self.layout.storing)
                window = self._windows[index] = ReceivedWindow(index, decoder)
        return window

    def _evict(self) -> None:
        """Give up the oldest unfinished window that the sender has moved on from."""
        for window in self._windows.values():
            if not (window.full or window.recalling or window.index in self._open):
                self._give_up(window)
                return

    def _give_up(self, window: ReceivedWindow) -> None:
        self._discard(window)

    def _check(self, window: ReceivedWindow) -> None:
        question, decoder = window.question, window.decoder
        if question is None or window.full or decoder.held < question.packets:
            return
        if decoder.have[: question.packets].all():
            window.full = True
            self._measure_repairs(window, 0)
            self._take_window(window)

    def _measure_repairs(self, window: ReceivedWindow, still_wanted: int) -> None:
        """A recalled window has no first pass, so its first round of repairs shows the loss."""
        if still_wanted < window.owed:
            self._measured += window.owed
            self._lost += still_wanted
            window.owed = 0

    def _discard(self, window: ReceivedWindow) -> None:
        del self._windows[window.index]
        self._pool.give(window.decoder.rows)

    def _finish(self, window: ReceivedWindow) -> None:
        self._discard(window)
        index = self.layout.needed_as(window.index)
        self.need.remove(index, index + 1)
        self._news = True
        log.debug("window %d is done", window.index)

    def _restart(self, window: ReceivedWindow) -> None:
        window.decoder = make_decoder(window.decoder.rows, self.layout.storing)
        window.full, window.reused = False, ()
