"""The part of a receiver's transfer that speaks: it joins, reports, and tells how it ended."""

import logging
import random
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

from idnc_net.datagrams import Address
from idnc_net.protocol import limits
from idnc_net.protocol.events import BUFFER_ADVICE, ReceiveResult
from idnc_net.protocol.receiver.contact import Contact
from idnc_net.protocol.receiver.intake.base import Counters, Intake, Takes
from idnc_net.protocol.receiver.meter import Meter
from idnc_net.protocol.receiver.reports import build_last_report, build_reports
from idnc_net.protocol.receiver.route import Route
from idnc_net.protocol.receiver.states import TRANSITIONS, Ending, State, events_at_the_end
from idnc_net.protocol.settings import Endpoint, StationSettings
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire import control as wire
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.protocol.wire.schema import ControlMessage

if TYPE_CHECKING:
    from idnc_net.protocol.signing.verifier import Verifier

log = logging.getLogger(__name__)
RETRY_FIRST, _RETRY_GROWTH, HEARTBEAT = 0.03, 1.3, 1.0
_UNANSWERED = 3.0
JOINS_PER_CALL = 3
"""An announcement's source is unconfirmed, so one datagram must not draw a stream of joins."""


class Host(Protocol):
    """What the transfers of one `Station` share."""

    outbox: Outbox
    counters: Counters
    settings: StationSettings
    endpoint: Endpoint
    takes: Takes
    rng: random.Random
    local_drops: Callable[[], int]

    def lets_in(self, newcomer: "Speaker", run: bytes, now: float) -> bool:
        """Whether a transfer whose sender has proved to be trusted may begin."""


class Speaker:
    """Has the state of one transfer, and sends its joins and reports when they are due.

    `IncomingTransfer` adds all that is heard from the sender.
    """

    def __init__(
        self, host: Host, transfer: int, announce: wire.Announce, sender: str, now: float
    ) -> None:
        self.transfer, self.announce = transfer, announce
        self.state = State.JOINING
        self.contact = Contact((sender, announce.port), host.settings.timeout, now)
        self.route = Route(now, fixed=host.settings.sender is not None)
        self.id = host.rng.getrandbits(64)
        self.token: int | None = None
        self.intake: Intake | None = None
        self.ending: Ending | None = None
        self.verifier = _verifier_for(host)
        self._name = f"{announce.origin or transfer:016x}"
        self._acknowledged = False  # The sender needs no last report, or has it.
        self._host = host
        self._meter = Meter(codec.frame_overhead(ipv6=host.endpoint.ipv6))
        self._poll: wire.Poll | None = None  # The one that is to be answered.
        self._called: int | None = None
        self._dry_run = False
        self._spread = self._unasked_spread = announce.spread / wire.MICROSECONDS
        self._crowd_heartbeat = announce.heartbeat / wire.MICROSECONDS  # 0 outside a crowd.
        self._in_crowd = False  # The sender has polled us as one of a crowd.
        self._told_step = wire.Step.JOINED
        self._began = now
        self._speak_at = now + host.rng.random() * self._spread
        self._retry, self._joins_left = RETRY_FIRST, JOINS_PER_CALL
        self._drops_before = host.local_drops()

    @property
    def gone(self) -> bool:
        return self.state is State.ENDED and self.intake is None

    @property
    def established(self) -> bool:
        """Whether its sender has proved to be there and, with trust, to be trusted.

        Until then it takes up no place at the station, and ends without a result.
        """
        return (self.token if self.verifier is None else self.verifier.terms) is not None

    def dismiss(self, reason: str, now: float) -> None:
        """End without a last report, since the sender is gone or has finished with us."""
        self._acknowledged = True
        self.fail(reason, now)

    def fail(self, reason: str, now: float, *, refused: bool = False) -> None:
        """End here, unless everything is verified and only the commit is left."""
        if not self._committing:
            self._end(wire.Step.FAILED, reason, now, refused=refused)

    def cancel(self, reason: str, now: float) -> None:
        """End now, and say so a few times instead of waiting for an acknowledgement."""
        if not self._committing:
            self._end(self._host.takes.cancelled, reason, now)
            for _ in range(3):
                self.repeat_last_report()
            self._acknowledged = True

    def repeat_last_report(self, to: Address | None = None) -> None:
        if self.ending is not None and self.token is not None and not self._acknowledged:
            self._send(replace(self.ending.report, token=self.token), to)

    def _enter(self, state: State) -> None:
        assert state in TRANSITIONS[self.state], (self.state, state)
        log.debug("transfer %016x from %s is %s", self.transfer, self.announce.name, state.name)
        self.state = state

    @property
    def _committing(self) -> bool:
        return self.ending is None and bool(
            self.intake and self.intake.step == wire.Step.COMMITTING
        )

    @property
    def _renewing(self) -> "Verifier | None":
        """The verifier, for as long as the sender has to keep proving itself."""
        if self.verifier is None or self.state is not State.RECEIVING or self._committing:
            return None
        return self.verifier

    @property
    def _signer(self) -> str | None:
        return None if self.verifier is None else self.verifier.signer

    @property
    def _sparing(self) -> bool:
        """Whether it is one of a crowd, and so keeps its ACKs until it is asked for them."""
        intake = self.intake
        special = intake is not None and (intake.partial or intake.comparing)
        return bool(self._crowd_heartbeat) and not special

    @property
    def _heartbeat(self) -> float:
        if self._sparing and self.token is not None and self.ending is None:
            return self._crowd_heartbeat * self._host.rng.uniform(0.75, 1.0)
        return min(HEARTBEAT, self._host.settings.timeout / 8)

    def _speak_soon(self, now: float, *, unasked: bool = False) -> None:
        if unasked and self._crowd_heartbeat:  # All of the crowd may have the same news.
            self._spread = self._unasked_spread
        delay = self._host.rng.random() * self._spread if self._spread else 0.0
        self._speak_at = min(self._speak_at, now + delay)

    def _speak(self, now: float) -> None:
        host, heartbeat = self._host, self._heartbeat
        if self.ending is not None:
            self.repeat_last_report()
        elif self.token is None:
            self._join(now)
        elif not self.route.sure:
            self._speak_at = now + heartbeat
            return
        elif self.intake is None:
            challenge = None if self.verifier is None else self.verifier.challenge(now)
            self._send(wire.Report(self.token, wire.Step.JOINED, challenge=challenge))
            if self._sparing:  # An announcement or a poll will ask for it again.
                self._speak_at = now + heartbeat
                return
        else:
            poll, self._poll = self._poll, None
            reading = None if poll is None else self._meter.reading(host.local_drops(), now)
            reports = build_reports(self.token, self.intake, poll, reading)
            if (verifier := self._renewing) and (challenge := verifier.challenge(now)):
                reports[0] = replace(reports[0], challenge=challenge)
            for report in reports:
                self._send(report)
            self._speak_at, self._told_step = now + heartbeat, self.intake.step
            if self.route.confirmed:
                return
        self._speak_at = now + self._retry + host.rng.random() * self._spread
        longest = heartbeat / 4 if self.ending and self.ending.started else heartbeat
        self._retry = min(_RETRY_GROWTH * self._retry, longest)

    def _join(self, now: float) -> None:
        if not self._joins_left:
            return
        self._joins_left -= 1
        self._send(self._join_message)
        if now - self._began > _UNANSWERED and now - self.contact.heard_at < _UNANSWERED / 2:
            address, port = self.contact.address
            message = (
                f"the sender {self.announce.name} ({address}) is heard here but does not answer: "
                f"our reports do not reach it; open UDP port {port} on it"
            )
            self._host.outbox.notice("unanswered", message, now, about=address)

    @property
    def _join_message(self) -> wire.Join:
        endpoint, settings, takes = self._host.endpoint, self._host.settings, self._host.takes
        name, unicast = limits.fit_name(endpoint.name), settings.sender is not None
        told = endpoint.datagram, settings.place, unicast, int(takes.features)
        join = wire.Join(self.id, name, *told, self._called, unsure=not self.route.sure)
        return takes.extend(replace(join, jumbo=endpoint.jumbo))

    def _send(self, message: ControlMessage, to: Address | None = None) -> None:
        if self.route.changes and isinstance(message, wire.Report):
            message = replace(message, changes=self.route.changes)
        self._host.outbox.send(self.transfer, message, to or self.contact.address)

    def _end(
        self,
        step: wire.Step,
        reason: str | None,
        now: float,
        *,
        timed_out: bool = False,
        refused: bool = False,
    ) -> None:
        if self.ending is not None:
            return
        report = build_last_report(step, reason, self.intake)
        if self._in_crowd and self.intake is not None:
            report = replace(report, loss=round(min(1.0, self.intake.loss) * wire.LOSS_UNITS))
        started = (refused or self.state is State.RECEIVING) and not self._dry_run
        self.ending, self._retry = Ending(report, reason, now, timed_out, started), RETRY_FIRST
        self._enter(State.REPORTING)
        self._acknowledged |= self.token is None
        self._speak_soon(now, unasked=True)
        if self.intake is not None:
            self.intake.close()
        elif started:
            self._show_result(self.ending, now)

    def _show_result(self, ending: Ending, now: float) -> None:
        outbox, intake, self.intake = self._host.outbox, self.intake, None
        if drops := self._host.local_drops() - self._drops_before:
            problem = f"a full socket buffer lost {drops:,} datagrams here"
            outbox.notice("buffer", f"{problem}; if it recurs: {BUFFER_ADVICE}", now)
        sender = self._name, self.announce.name, self.contact.address[0]
        ok, seconds = ending.reason is None, now - self._began
        result = ReceiveResult(*sender, ok, ending.reason, 0, seconds, loss=0.0, repaired=0)
        result = replace(result, signer=self._signer)
        outbox.events.extend(events_at_the_end(result, intake, dry_run=self._dry_run))


def _verifier_for(host: Host) -> "Verifier | None":
    if host.endpoint.trust is None:
        return None
    from idnc_net.protocol.signing.verifier import Verifier

    return Verifier(host.endpoint, host.settings.timeout, host.rng)
