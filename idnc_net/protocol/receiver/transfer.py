"""One transfer at a receiver, from the join to the last acknowledgement."""

import contextlib
import math
from dataclasses import replace
from typing import TYPE_CHECKING

from idnc_net.datagrams import Address
from idnc_net.errors import IdncError, PeerError
from idnc_net.protocol.events import ReceiveStarted
from idnc_net.protocol.receiver.backlog import Backlog, HeardPoll
from idnc_net.protocol.receiver.intake.base import Intake
from idnc_net.protocol.receiver.route import SILENCE
from idnc_net.protocol.receiver.speaker import HEARTBEAT, JOINS_PER_CALL, RETRY_FIRST, Host, Speaker
from idnc_net.protocol.receiver.states import Ending, State
from idnc_net.protocol.wire import control as wire
from idnc_net.protocol.wire.inbox import Run
from idnc_net.protocol.wire.schema import ControlMessage, MalformedError

if TYPE_CHECKING:
    from idnc_net.protocol.signing.verifier import Verifier

_CROWD_SILENCE = 2 * SILENCE
"""Some of a lossy crowd always miss a few announcements, and their probes would add up."""
_POLLS_OVERTAKEN = 8
"""With trust, a poll that lies further behind the latest shows that the latest was forged."""
_LINGER = 2.0
"""The silence after which a sender that has not acknowledged our last report is taken as gone."""


class IncomingTransfer(Speaker):
    """Talks with one sender: joins, hands its packets to an `Intake`, and reports.

    The `Station` passes on what arrives, calls `advance` after every input, and forgets the
    transfer once it is `gone`.
    """

    def __init__(
        self, host: Host, transfer: int, announce: wire.Announce, sender: str, now: float
    ) -> None:
        super().__init__(host, transfer, announce, sender, now)
        self.distrusted = False
        """It was refused for want of a trusted signature."""
        self._last_poll: wire.Poll | None = None
        self._member = self._latest_poll = -1
        self._backlog = Backlog()

    @property
    def next_deadline(self) -> float:
        if self.state is State.ENDED:
            return math.inf  # At most the sink is still closing, and that wakes us.
        if self.ending is not None:
            return min(self._speak_at, self._lingers_until(self.ending))
        deadline = min(self._speak_at, self.contact.silent_at, self._probe_at, self._doubt_at)
        if self.intake is not None:
            deadline = min(deadline, self.intake.next_deadline)
        if verifier := self._renewing:
            return min(deadline, verifier.asks_at, verifier.gives_up_at)
        return deadline

    def handle_run(self, run: Run, now: float) -> None:
        self.contact.heard_at = now
        self.route.take_packets(now)
        if self._awaits_terms:
            self._backlog.keep_run(run)
        else:
            self._take_run(run, now)

    def handle_message(
        self, message: ControlMessage, source: Address, arrived: float, now: float
    ) -> None:
        if isinstance(message, wire.Announce) or (
            isinstance(message, wire.Poll) and not message.direct
        ):
            self._take_multicast(now)
        if isinstance(message, wire.Poll):
            if not self.route.takes_poll(direct=message.direct):
                return
            if self.token is not None and message.number > self._latest_poll:
                self._heard_from((source[0], self.contact.address[1]), now)
            self._handle_poll(message, arrived, now)
        elif isinstance(message, wire.Announce):
            self._heard_from((source[0], message.port), now)
            self._follow_crowd(message, now)
        elif isinstance(message, wire.End):
            self.dismiss(message.reason or "the sender finished without this receiver", now)
        elif isinstance(message, wire.Admit) and message.id == self.id:
            self._handle_admit(message, source, now)
        elif isinstance(message, wire.Welcome) and message.id == self.id:
            if self.verifier is not None:
                self._handle_proof(self.verifier, message, now)
            elif self.state is State.ADMITTED:
                self._start(message, now)
        elif isinstance(message, wire.Vouch):
            self._handle_vouch(message, now)
        elif isinstance(message, wire.GapQuery) and message.id == self.id:
            if self.intake is not None and self.token is not None and self.ending is None:
                for page in self.intake.handle_query(message):
                    self._send(wire.Report(self.token, wire.Step.DATA, gaps=page))
        elif isinstance(message, wire.Dismiss) and message.id == self.id:
            why = message.reason or "it had not heard from it for too long"
            self._acknowledged = True
            refused = message.reason is not None
            if refused and self.verifier is not None and not self.established:
                self._refuse(f"it turns this receiver away: {why}", now)
            self.fail(f"the sender gave up on this receiver: {why}", now, refused=refused)
        if isinstance(message, wire.Poll | wire.Announce):
            self._meter.datagrams += 1
            self._joins_left = JOINS_PER_CALL

    def handle_call(self, sender: Address, called: int | None, now: float, *, first: bool) -> None:
        """The sender has broadcast, or has `called` this host and awaits an answer."""
        if first:
            self.route.doubt()
        # A sender with several addresses may call from another, so that alone is no move.
        if self.token is None or now - self.contact.heard_at > SILENCE:
            self._heard_from(sender, now)
        self._joins_left, self._called = JOINS_PER_CALL, called or self._called
        if called is not None and not first and self.ending is None:
            self._send(self._join_message)

    def advance(self, now: float) -> None:
        if verifier := self._renewing:
            self._renew(verifier, now)
        if self.intake is not None and self.ending is None:
            self._follow(self.intake, now)
        if self.ending is None:
            self._watch_sender(now)
        if now >= self._doubt_at:
            self.route.probed(now)
            self._send(replace(self._join_message, unsure=True))
        if self.ending is not None:
            if self.intake is not None and self.intake.closed:
                self._show_result(self.ending, now)
            over = self._acknowledged or now >= self._lingers_until(self.ending)
            if over and self.state is State.REPORTING:
                self._enter(State.ENDED)
        if now >= self._speak_at and self.state is not State.ENDED:
            self._speak(now)

    def overtake(self) -> None:
        """Another trusted transfer has begun, which this one must not undo by coming late."""
        if self.verifier is not None:
            self.verifier.overtake()
            if self.intake is not None:
                self.intake.allow_commit(allowed=False)

    @property
    def _awaits_terms(self) -> bool:
        """Whether what arrives is of use once the welcome has come. Messages start after it."""
        return self.state is State.ADMITTED and self.announce.content != wire.MESSAGES

    @property
    def _probe_at(self) -> float:
        return math.inf if self.token is None or self._committing else self.contact.probe_at

    @property
    def _doubt_at(self) -> float:
        """When to ask the sender for a sign by multicast."""
        return math.inf if self.ending or self._committing else self.route.probe_at

    def _take_multicast(self, now: float) -> None:
        was_sure = self.route.sure
        if self.route.take_multicast(now):
            self._change_over(now)
        elif not was_sure:
            self._speak_soon(now)

    def _change_over(self, now: float) -> None:
        """Each route numbers its own polls."""
        self._latest_poll, self._poll, self._last_poll = -1, None, None
        self._backlog.take()
        self._speak_at, self._retry, self._crowd_heartbeat = now, RETRY_FIRST, 0.0
        message = self.route.describe(f"{self.announce.name} ({self.contact.address[0]})")
        self._host.outbox.notice("unicast", message, now, about=message)

    def _lingers_until(self, ending: Ending) -> float:
        longest = _LINGER if ending.timed_out else self._host.settings.timeout
        return min(self.contact.heard_at + _LINGER, ending.at + longest)

    def _heard_from(self, address: Address, now: float) -> None:
        """If the sender speaks from a new address, ask there whether it is really the sender."""
        self.contact.heard_at = now
        if self.token is None:
            self.contact.address = address
        elif address != self.contact.address:
            self.contact.claim(address)
            self._send(self._join_message, address)

    def _follow_crowd(self, announce: wire.Announce, now: float) -> None:
        if self.route.fell_back:
            return
        was_crowd = self._crowd_heartbeat
        self._crowd_heartbeat = announce.heartbeat / wire.MICROSECONDS
        self._unasked_spread = announce.spread / wire.MICROSECONDS
        self.route.silence = _CROWD_SILENCE if announce.heartbeat else SILENCE
        if self.state is State.ADMITTED and announce.awaits(self.id):
            self._speak_soon(now)
        elif was_crowd and not announce.heartbeat and self.ending is None:
            self._speak_at = min(self._speak_at, now + self._host.rng.random() * HEARTBEAT)

    def _handle_admit(self, admit: wire.Admit, source: Address, now: float) -> None:
        """Take the token. A sender gives a new one when our address has changed."""
        if moved := self.contact.answered(source, now):
            message = f"the sender {self.announce.name} has moved to {source[0]}"
            self._host.outbox.notice("moved", message, now, about=self.transfer)
        if moved or admit.token != self.token:
            self.token, self._speak_at, self._retry = admit.token, now, RETRY_FIRST
        if self.state is State.JOINING:
            self._enter(State.ADMITTED)
        if self.ending is None and self.route.take_answer(now, offered=admit.lines):
            self._change_over(now)
        if self.route.fell_back:
            self.contact.heard_at = now

    def _take_run(self, run: Run, now: float) -> None:
        self._meter.count(run)
        if self.verifier is not None and not self.verifier.is_live(now):
            return
        if self.intake and self.ending is None and self.intake.handle_run(run):
            self.contact.progressed(now)

    def _handle_poll(self, poll: wire.Poll, arrived: float, now: float) -> None:
        forged_ahead = self.verifier and poll.number < self._latest_poll - _POLLS_OVERTAKEN
        if poll.number <= self._latest_poll and not forged_ahead:
            return
        self._latest_poll, self.contact.heard_at = poll.number, now
        if self._awaits_terms:
            self._backlog.keep_poll(poll, arrived)
        if self.state is State.ADMITTED:
            self._spread = poll.spread / wire.MICROSECONDS
            self._speak_soon(now)
        else:
            self._take_poll(poll, arrived, now)

    def _take_poll(self, poll: wire.Poll, arrived: float, now: float) -> None:
        if self.intake is not None and self.ending is None:
            poll = poll if self.verifier is None else self.verifier.signed_part(poll, now)
            self.intake.handle_poll(poll)
            self._in_crowd |= bool(poll.calls)
            if poll.only is None or self._member in poll.only or self._is_called(poll):
                self._poll = self._last_poll = poll
                self._spread = poll.spread / wire.MICROSECONDS
                self._meter.polled(arrived, now)
                self._speak_soon(now)

    def _is_called(self, poll: wire.Poll) -> bool:
        nacks = self.intake.nacks(poll) if poll.calls and self.intake else ()
        return any(nack.deficit and nack.window in poll.calls for nack in nacks)

    def _handle_proof(self, verifier: "Verifier", welcome: wire.Welcome, now: float) -> None:
        """Begin with the terms that a trusted key has signed, or go on under a new proof."""
        if self.state is not State.ADMITTED and not self._renewing:
            return
        try:
            terms = verifier.check(welcome, now)
            if terms is not None and terms.announce.content not in self._host.takes.contents:
                raise PeerError(f"its signature is for {terms.announce.content}")
        except PeerError as error:
            self.distrusted = True
            self._refuse(str(error), now)
            return
        if terms is not None and self.established:
            verifier.accept(terms)
        elif terms and terms.welcome and self._host.lets_in(self, terms.run, now):
            verifier.accept(terms)
            self.announce, self._name = terms.announce, f"{terms.transfer:016x}"
            signed = replace(terms.welcome, id=welcome.id, member=welcome.member)
            self._start(replace(signed, uses=signed.uses & welcome.uses), now)

    def _handle_vouch(self, vouch: wire.Vouch, now: float) -> None:
        verifier, intake = self._renewing, self.intake
        if verifier and intake and intake.wants(vouch.window) and verifier.is_genuine(vouch, now):
            intake.handle_vouch(vouch)

    def _refuse(self, reason: str, now: float) -> None:
        if not self.established and self.ending is None:
            address = self.contact.address[0]
            message = f"took nothing from {self.announce.name} ({address}): {reason}"
            self._host.outbox.notice("untrusted", message, now, about=(address, reason))
        self.fail(reason, now)

    def _renew(self, verifier: "Verifier", now: float) -> None:
        if now >= verifier.gives_up_at:
            self._end(wire.Step.FAILED, verifier.failure, now, timed_out=True)
        elif self.intake is not None:
            self.intake.allow_commit(allowed=verifier.is_current(now))
            if now >= verifier.asks_at:
                self._speak_at = now

    def _start(self, welcome: wire.Welcome, now: float) -> None:
        host, name, sender = self._host, self._name, self.announce.name
        self._enter(State.RECEIVING)
        self._began, self._member, self._speak_at = now, welcome.member, now + self._heartbeat
        started = ReceiveStarted(name, sender, self.contact.address[0], welcome.size, self._signer)
        self._dry_run = bool(welcome.features & wire.Feature.DRY_RUN)
        if not self._dry_run:
            host.outbox.events.append(started)
        try:
            if lacking := welcome.features & ~int(host.takes.features):
                needed = wire.describe_features(lacking)
                raise PeerError(f"this transfer needs {needed}; upgrade idnc")
            self.intake = host.takes.open(started, welcome, host.outbox, host.counters)
        except IdncError as error:
            self.fail(str(error), now)
        for kept in self._backlog.take():
            with contextlib.suppress(MalformedError):
                if isinstance(kept, HeardPoll):
                    self._take_poll(*kept, now)
                else:
                    self._take_run(kept, now)

    def _follow(self, intake: Intake, now: float) -> None:
        intake.advance(now)
        if intake.failure is not None:
            self._end(wire.Step.FAILED, intake.failure, now)
        elif intake.step == wire.Step.COMPLETE:
            self._end(wire.Step.COMPLETE, None, now)
        elif intake.take_new_nack():
            self._poll = self._poll or self._last_poll
            self._speak_soon(now)
        if intake.has_unasked_nacks:
            self._speak_at = now
        is_ready = intake.step == wire.Step.DATA > self._told_step
        if intake.take_news() and (is_ready or not self._sparing):
            self._speak_soon(now, unasked=True)

    def _watch_sender(self, now: float) -> None:
        contact, timeout = self.contact, self._host.settings.timeout
        if now >= contact.silent_at:
            reason = (
                f"nothing from the sender for {timeout:g} s: it has stopped, or its multicast to "
                f"UDP port {self._host.endpoint.group_port} no longer arrives"
            )
        elif now < self._probe_at:
            return
        else:
            contact.probed(now)
            if not contact.deaf:
                self._send(self._join_message)
                return
            reason = (
                f"the sender is heard here but has not answered for {timeout:g} s: our reports to "
                f"its UDP port {contact.address[1]} no longer arrive"
            )
        if self._committing:  # That ends by itself.
            contact.heard_at = now
        else:
            self._end(wire.Step.FAILED, reason, now, timed_out=True)
            self.repeat_last_report()
