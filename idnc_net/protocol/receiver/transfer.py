"""One transfer at a receiver, from the join to the last acknowledgement.

    joining -> admitted -> receiving -> ended -> gone

The receiver drives the handshake and repeats its last report until the sender answers. Nothing is
allocated or stored before the sender has echoed this reception's own random id.
"""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

from idnc_net.datagrams import Address
from idnc_net.errors import IdncError
from idnc_net.protocol import limits
from idnc_net.protocol.events import BUFFER_ADVICE, ReceiveProgress, ReceiveResult, ReceiveStarted
from idnc_net.protocol.layout import Layout
from idnc_net.protocol.payload import Sink, Tap
from idnc_net.protocol.receiver.contact import Contact
from idnc_net.protocol.receiver.intake.base import Intake, Signals, Tally
from idnc_net.protocol.receiver.intake.live import LiveIntake
from idnc_net.protocol.receiver.intake.stored import StoredIntake
from idnc_net.protocol.receiver.meter import Meter
from idnc_net.protocol.receiver.reports import build_last_report, build_reports
from idnc_net.protocol.settings import Endpoint, StationSettings
from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire.control import (
    MESSAGES,
    MICROSECONDS,
    Admit,
    Announce,
    Dismiss,
    End,
    Join,
    Poll,
    Report,
    Stage,
    Welcome,
)
from idnc_net.protocol.wire.inbox import Run
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.protocol.wire.schema import Message, fit_text

_RETRY_FIRST, _RETRY_GROWTH, _HEARTBEAT = 0.03, 1.3, 1.0
_UNANSWERED = 3.0
_JOINS_PER_CALL = 3
"""An announcement's source is unconfirmed, so one datagram must not draw a stream of joins."""
_LINGER = 2.0
"""The silence after which a sender that has not acknowledged our last report is taken as gone."""
_PROGRESS_EVERY = 0.25


@dataclass(frozen=True, slots=True)
class Files:
    """A station's way to take files and pipes."""

    open_sink: Callable[[], Sink]


@dataclass(frozen=True, slots=True)
class Messages:
    """A station's way to take messages. `open_tap` gets the transfer's id and the sender's name."""

    open_tap: Callable[[str, str], Tap]


class Host(Protocol):
    """What receptions share."""

    outbox: Outbox
    tally: Tally
    settings: StationSettings
    endpoint: Endpoint
    takes: Files | Messages
    rng: random.Random
    local_drops: Callable[[], int]


class Reception:
    def __init__(
        self, host: Host, transfer: int, announce: Announce, sender: str, now: float
    ) -> None:
        self.transfer = transfer
        self.announce = announce
        self.contact = Contact((sender, announce.port), host.settings.timeout, now)
        self.id = host.rng.getrandbits(64)
        self.token: int | None = None
        self.intake: Intake | None = None
        self.started = False
        self.last_report: Report | None = None
        """Set once the transfer has ended here."""
        self.acknowledged = False
        self.timed_out = False
        self.gone = False
        self._host = host
        self._meter = Meter(wire.frame_overhead(ipv6=host.endpoint.ipv6))
        self._member = -1
        self._latest_poll = -1
        self._poll: Poll | None = None  # The one that is to be answered.
        self._spread = announce.spread / MICROSECONDS
        self._began = self._progress_at = self.ended_at = now
        self._speak_at = now + host.rng.random() * self._spread
        self._retry = _RETRY_FIRST
        self._joins_left = _JOINS_PER_CALL
        self._closing = False
        self._drops_before = host.local_drops()

    @property
    def name(self) -> str:
        return f"{self.transfer:016x}"

    @property
    def next_deadline(self) -> float:
        if self.last_report is not None:
            if self.acknowledged or self._speak_at == math.inf:
                return math.inf  # At most the sink is still closing, and that wakes us.
            return min(self._speak_at, self._lingers_until)
        return min(self._speak_at, self.contact.silent_at, self._probe_at)

    @property
    def _probe_at(self) -> float:
        committing = self.intake is not None and self.intake.stage == Stage.COMMITTING
        return math.inf if self.token is None or committing else self.contact.probe_at

    @property
    def _lingers_until(self) -> float:
        longest = _LINGER if self.timed_out else self._host.settings.timeout
        return min(self.contact.heard_at + _LINGER, self.ended_at + longest)

    def handle_run(self, run: Run, now: float) -> None:
        self.contact.heard_at = now
        self._meter.count(run)
        if self.intake is not None and self.last_report is None:
            gained = self.intake.gained
            self.intake.handle_run(run, now)
            if self.intake is not None and self.intake.gained > gained:
                self.contact.progressed(now)

    def handle_message(self, message: Message, source: Address, arrived: float, now: float) -> None:
        if isinstance(message, Poll):
            self._handle_poll(message, arrived, now)
        elif isinstance(message, Announce):
            self._handle_announce((source[0], message.port), now)
        elif isinstance(message, End):
            self._dismissed(message.reason or "the sender finished without this receiver", now)
        elif isinstance(message, Admit) and message.id == self.id:
            self._handle_admit(message, source, now)
        elif isinstance(message, Welcome) and message.id == self.id:
            if self.token is not None and not self.started and self.last_report is None:
                self._start(message, now)
        elif isinstance(message, Dismiss) and message.id == self.id:
            self.started |= message.reason is not None and self.last_report is None  # Refused.
            why = message.reason or "it had not heard from it for too long"
            self._dismissed(f"the sender gave up on this receiver: {why}", now)
        if isinstance(message, Poll | Announce):
            self._meter.datagrams += 1
            self._joins_left = _JOINS_PER_CALL

    def advance(self, now: float) -> None:
        if self.last_report is None:
            if self.intake is not None:
                self.intake.advance(now)
                self._show_progress(self.intake, now)
            self._watch_sender(now)
        if self.last_report is not None and (self.acknowledged or now >= self._lingers_until):
            self._speak_at = math.inf
        if now >= self._speak_at:
            self._speak(now)
        if self.last_report is not None and self._speak_at == math.inf:
            self.gone = not self._closing

    def repeat_last_report(self, to: Address | None = None) -> None:
        if self.last_report is not None and self.token is not None and not self.acknowledged:
            self._send(replace(self.last_report, token=self.token), to)

    def fail(self, reason: str, now: float, stage: Stage = Stage.FAILED) -> None:
        """End here, unless everything is verified and only the commit is left."""
        if self.intake is None or self.intake.stage != Stage.COMMITTING:
            self._end(stage, reason, now)

    def _dismissed(self, reason: str, now: float) -> None:
        self.acknowledged = True
        self.fail(reason, now)

    def _handle_announce(self, address: Address, now: float) -> None:
        self.contact.heard_at = now
        if self.token is None:
            self.contact.address = address
        elif address != self.contact.address:
            self.contact.claim(address)
            self._send(self._join_message, address)

    def _handle_admit(self, admit: Admit, source: Address, now: float) -> None:
        """Take the token. A sender gives a new one when our address has changed."""
        moved, previous = self.contact.answered(source, now), self.token
        if moved:
            message = f"the sender {self.announce.name} has moved to {source[0]}"
            self._host.outbox.notice("moved", message, now, about=self.transfer)
        self.token = admit.token
        if (moved or admit.token != previous) and self._speak_at < math.inf:
            self._speak_at, self._retry = now, _RETRY_FIRST

    def _watch_sender(self, now: float) -> None:
        contact, timeout = self.contact, self._host.settings.timeout
        if now >= contact.silent_at:
            self._time_out(
                f"nothing from the sender for {timeout:g} s: it has stopped, or its multicast to "
                f"UDP port {self._host.endpoint.group_port} no longer arrives",
                now,
            )
        elif now >= self._probe_at:
            contact.probed(now)
            if not contact.deaf:
                self._send(self._join_message)
                return
            self._time_out(
                f"the sender is heard here but has not answered for {timeout:g} s: our reports to "
                f"its UDP port {contact.address[1]} no longer arrive",
                now,
            )

    def _time_out(self, reason: str, now: float) -> None:
        self.timed_out = True
        self.fail(reason, now)
        if self.last_report is None:  # Committing; that ends by itself.
            self.contact.heard_at = now
        self.repeat_last_report()

    def _start(self, welcome: Welcome, now: float) -> None:
        host = self._host
        self.started, self._began, self._member = True, now, welcome.member
        host.outbox.events.append(
            ReceiveStarted(self.name, self.announce.name, self.contact.address[0], welcome.size)
        )
        signals = Signals(self._progressed, lambda why, at: self._end(Stage.FAILED, why, at))
        try:
            layout = Layout.from_welcome(welcome)
            if isinstance(host.takes, Messages):
                tap = host.takes.open_tap(self.name, self.announce.name)
                self.intake = LiveIntake(layout, welcome, tap, host.tally, signals)
            else:
                open_sink = host.takes.open_sink
                self.intake = StoredIntake(layout, open_sink, host.outbox, host.tally, signals)
        except IdncError as error:
            self.fail(str(error), now)
            return
        self._speak_at = now + _HEARTBEAT

    def _handle_poll(self, poll: Poll, arrived: float, now: float) -> None:
        if poll.number <= self._latest_poll:
            return
        self._latest_poll, self.contact.heard_at = poll.number, now
        if self.token is None or self.last_report is not None:
            return
        if self.intake is None:
            self._speak_soon(now)
            return
        self.intake.handle_poll(poll, now)
        if poll.only is None or self._member in poll.only:
            self._poll, self._spread = poll, poll.spread / MICROSECONDS
            self._meter.polled(arrived, now)
            self._speak_soon(now)

    def _speak_soon(self, now: float) -> None:
        delay = self._host.rng.random() * self._spread if self._spread else 0.0
        self._speak_at = min(self._speak_at, now + delay)

    def _progressed(self, now: float) -> None:
        if self.intake is not None and self.intake.stage == Stage.COMPLETE:
            self._end(Stage.COMPLETE, None, now)
        elif self.last_report is None:
            self._speak_soon(now)

    def _speak(self, now: float) -> None:
        host = self._host
        heartbeat = min(_HEARTBEAT, host.settings.timeout / 8)
        if self.last_report is not None:
            self.repeat_last_report()
        elif self.token is None:
            self._join(now)
        elif self.intake is None:
            self._send(Report(self.token, Stage.JOINED))
        else:
            poll, self._poll = self._poll, None
            reading = None if poll is None else self._meter.reading(host.local_drops(), now)
            for report in build_reports(self.token, self.intake, poll, reading):
                self._send(report)
            self._speak_at = now + heartbeat
            return
        self._speak_at = now + self._retry + host.rng.random() * self._spread
        self._retry = min(_RETRY_GROWTH * self._retry, heartbeat / 4 if self.started else heartbeat)

    def _join(self, now: float) -> None:
        if not self._joins_left:
            return
        self._joins_left -= 1
        host = self._host
        self._send(self._join_message)
        if now - self._began > _UNANSWERED and now - self.contact.heard_at < _UNANSWERED / 2:
            address, port = self.contact.address
            host.outbox.notice(
                "unanswered",
                f"the sender {self.announce.name} ({address}) is heard here but does not answer: "
                f"our reports do not reach it; open UDP port {port} on it",
                now,
                about=address,
            )

    @property
    def _join_message(self) -> Join:
        endpoint, settings = self._host.endpoint, self._host.settings
        name = fit_text(endpoint.name, limits.MAX_NAME_BYTES)
        return Join(self.id, name, endpoint.datagram, settings.place, settings.sender is not None)

    def _send(self, message: Message, to: Address | None = None) -> None:
        self._host.outbox.send(self.transfer, message, to or self.contact.address)

    def _end(self, stage: Stage, reason: str | None, now: float) -> None:
        if self.last_report is not None:
            return
        self.last_report = build_last_report(self.token or 0, stage, reason, self.intake)
        self.ended_at, self._retry = now, _RETRY_FIRST
        self.acknowledged |= self.token is None
        self._speak_soon(now)
        if self.intake is not None:
            self._closing = True
            self.intake.close(lambda at: self._closed(reason, at), now)
        elif self.started:
            self._closed(reason, now)

    def _closed(self, reason: str | None, now: float) -> None:
        intake, self.intake, self._closing = self.intake, None, False
        if drops := self._host.local_drops() - self._drops_before:
            problem = f"a full socket buffer lost {drops:,} datagrams here"
            self._host.outbox.notice("buffer", f"{problem}; if it recurs: {BUFFER_ADVICE}", now)
        self._host.outbox.events.extend(intake.notices if intake else ())
        self._host.outbox.events.append(
            ReceiveResult(
                transfer=self.name,
                sender=self.announce.name,
                address=self.contact.address[0],
                ok=reason is None,
                reason=reason,
                bytes=intake.size if intake else 0,
                seconds=now - self._began,
                loss=intake.loss if intake else 0.0,
                repaired=intake.repaired if intake else 0,
                names=intake.names if intake else (),
                changed=bool(intake and intake.changed_paths),
                changed_paths=intake.changed_paths if intake else (),
                assumed_bytes=intake.assumed_bytes if intake else 0,
            )
        )

    def _show_progress(self, intake: Intake, now: float) -> None:
        if now >= self._progress_at + _PROGRESS_EVERY and self.announce.content != MESSAGES:
            self._progress_at, size = now, intake.layout.size
            done = max(intake.size, min(intake.gained * intake.layout.packet_size, size or 0))
            self._host.outbox.events.append(ReceiveProgress(self.name, size, done, intake.loss))
