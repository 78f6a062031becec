"""The receiving end: one place on the group that takes part in any number of transfers."""

import logging
import math
import random
from collections.abc import Callable
from dataclasses import replace

from idnc_net.datagrams import Batch, Transmit
from idnc_net.protocol.discovery.presence import Responder
from idnc_net.protocol.events import ReceiverStatistics
from idnc_net.protocol.receiver.calls import CallFilter
from idnc_net.protocol.receiver.intake.base import Counters, Takes
from idnc_net.protocol.receiver.speaker import Speaker
from idnc_net.protocol.receiver.transfer import IncomingTransfer
from idnc_net.protocol.settings import Endpoint, StationSettings
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire import control as wire
from idnc_net.protocol.wire.inbox import Control, Inbox, Run, Unreadable, explain
from idnc_net.protocol.wire.keyring import Keyring
from idnc_net.protocol.wire.outbox import Outbox, Throttle
from idnc_net.protocol.wire.schema import ControlMessage, MalformedError, Vocabulary

log = logging.getLogger(__name__)
_HEARD: Vocabulary[ControlMessage] = Vocabulary(
    [
        wire.Announce,
        wire.Call,
        wire.Admit,
        wire.Welcome,
        wire.Poll,
        wire.GapQuery,
        wire.Dismiss,
        wire.End,
        wire.Vouch,
    ]
)
_ANNOUNCEMENTS = Vocabulary([wire.Announce])
_JOINING = 32
_REMEMBERED = 256
_HELLO_EVERY = 0.5
_RETRY_TRUSTED = 1.0
_REJOIN_SILENT, _REJOIN_IDLE = 2.0, 60.0


class Station:
    """Joins each transfer that is announced, as an `IncomingTransfer`. It does no I/O.

    Drive it as `Machine` describes. It runs until it is cancelled or, with `settings.once`, until
    one transfer has ended. `rng` must be unpredictable outside tests: its ids stop replays.
    """

    def __init__(
        self,
        takes: Takes,
        settings: StationSettings,
        endpoint: Endpoint,
        rng: random.Random,
        now: float,
    ) -> None:
        self.takes = takes
        self.settings = settings
        self.endpoint = endpoint
        self.rng = rng
        self.outbox = Outbox(endpoint.key, "to sender")
        self.inbox = Inbox(endpoint.key, "from sender")
        self.counters = Counters()
        self.transfers: dict[int, IncomingTransfer] = {}
        self.local_drops: Callable[[], int] = lambda: 0
        self.rejoin: Callable[[], None] = lambda: None
        """Called when silence suggests that a switch has forgotten our membership."""
        self._presence = Responder(self.outbox, endpoint, takes.role, rng.getrandbits(64))
        self._calls = CallFilter(self.outbox, endpoint)
        self._capacity = takes.capacity(once=settings.once)
        self._past: dict[int, IncomingTransfer] = {}
        self._repeating: set[int] = set()  # Ended transfers that are not to be remembered.
        self._replies = Throttle(0.25)
        self._active = 0
        self._stopping = False
        self._had_one = False
        self._hello_at = math.inf if settings.sender is None else now
        self._rejoined_at = now
        self._lonely_at = now + settings.timeout

    @property
    def statistics(self) -> ReceiverStatistics:
        """The counters. It reads only plain numbers, so any thread may ask."""
        return ReceiverStatistics(
            datagrams=self.inbox.datagrams,
            malformed=self.inbox.malformed,
            local_drops=self.local_drops(),
            digest_failures=self.counters.digest_failures,
            repaired=self.counters.repaired,
            active=self._active,
        )

    @property
    def finished(self) -> bool:
        return self._stopping and not self.transfers

    @property
    def next_deadline(self) -> float:
        deadlines = [incoming.next_deadline for incoming in self.transfers.values()]
        return min(self._hello_at, self._rejoin_at, self._lonely_at, *deadlines)

    def handle_batch(self, batch: Batch, now: float) -> None:
        for arrival in self.inbox.sort(batch):
            try:
                if isinstance(arrival, Run):
                    if incoming := self.transfers.get(arrival.transfer):
                        incoming.handle_run(arrival, now)
                elif isinstance(arrival, Control):
                    self._handle_control(arrival, now)
                else:
                    self._handle_unreadable(arrival, now)
            except MalformedError:
                self.inbox.malformed += len(arrival.rows) if isinstance(arrival, Run) else 1

    def handle_blocked(self, now: float) -> None:
        """Reports wait in the outbox."""

    def cancel(self, reason: str, now: float) -> None:
        self._stopping = True
        for incoming in self.transfers.values():
            incoming.cancel(reason, now)

    def repeat_served(self, now: float) -> None:
        """Take the transfers of standing senders again, as soon as they are next announced."""
        self._past = {n: past for n, past in self._past.items() if not past.announce.standing}
        ended = (incoming for incoming in self.transfers.values() if incoming.ending is not None)
        self._repeating = {incoming.transfer for incoming in ended if incoming.announce.standing}

    def advance(self, now: float) -> None:
        for incoming in list(self.transfers.values()):
            incoming.advance(now)
            if incoming.gone:
                self._retire(incoming)
        self._active = sum(r.intake is not None for r in self.transfers.values())
        if now >= self._hello_at:
            self._hello_at = now + _HELLO_EVERY
            self.outbox.send(0, self._hello(), self.settings.sender)
        if now >= self._rejoin_at:
            self._rejoined_at = now
            self.rejoin()
        if now >= self._lonely_at:
            self._lonely_at = math.inf
            self.outbox.notice("no-sender", self._loneliness(), now)

    def poll_transmit(self, now: float) -> Transmit | None:
        return self.outbox.transmits.popleft() if self.outbox.transmits else None

    def lets_in(self, newcomer: Speaker, run: bytes, now: float) -> bool:
        """Whether a transfer whose sender has proved to be trusted may begin."""
        for other in *self.transfers.values(), *self._past.values():
            terms = other.verifier and other.verifier.terms
            if terms and terms.run == run and (other.ending is None or _is_complete(other)):
                newcomer.fail("it takes or has taken this transfer by another way", now)
                return False
        if not self._make_room(newcomer, now):
            return False
        for other in self.transfers.values():
            if other is not newcomer:
                other.overtake()
        return True

    @property
    def _rejoin_at(self) -> float:
        if self.settings.sender is not None:
            return math.inf
        going = [r.route for r in self.transfers.values() if r.ending is None]
        heard = [route.heard_at for route in going]
        if not heard:
            return self._rejoined_at + _REJOIN_IDLE
        return max(self._rejoined_at, *heard) + min(_REJOIN_SILENT, self.settings.timeout / 3)

    def _hello(self) -> wire.Hello:
        return wire.Hello(bytes(wire.HELLO_PADDING))

    def _incoming(
        self, transfer: int, announce: wire.Announce, sender: str, now: float
    ) -> IncomingTransfer:
        return IncomingTransfer(self, transfer, announce, sender, now)

    def _loneliness(self) -> str:
        if self.settings.sender is not None:
            host, port = self.settings.sender
            return f"no answer from {host} yet; if it is sending, open UDP port {port} on it"
        return (
            "no sender heard yet; if one is running, nothing of it arrives here: open UDP port "
            f"{self.endpoint.group_port} on this host, or use --sender HOST, or --to at the sender"
        )

    def _handle_control(self, control: Control, now: float) -> None:
        message = _HEARD.parse(control.fields)
        if message is None:
            statistics = self.statistics
            self._presence.handle(
                control, now, active=statistics.active, drops=statistics.local_drops
            )
            return
        if isinstance(message, wire.Call):
            self._handle_call(message, control, now)
            return
        self._lonely_at = math.inf
        incoming = self.transfers.get(control.transfer)
        if incoming is None:
            self._handle_stranger(control, message, now)
            return
        admits = isinstance(message, wire.Admit) and message.id == incoming.id
        if admits and incoming.token is None:
            find_room = self._make_room if incoming.verifier is None else self._has_room
            if not find_room(incoming, now):
                return  # It will ask again.
        incoming.handle_message(message, control.source, control.time, now)

    def _handle_call(self, call: wire.Call, control: Control, now: float) -> None:
        if (caller := self._calls.caller(call, control, now)) is None:
            return
        announce = _ANNOUNCEMENTS.parse_inner(call.announce)
        self._lonely_at, is_new = math.inf, call.transfer not in self.transfers
        if is_new:
            as_announced = replace(control, transfer=call.transfer, source=(caller, announce.port))
            self._handle_stranger(as_announced, announce, now)
        if incoming := self.transfers.get(call.transfer):
            incoming.handle_call((caller, announce.port), call.called, now, first=is_new)

    def _handle_stranger(self, control: Control, message: ControlMessage, now: float) -> None:
        if past := self._past.pop(control.transfer, None):
            self._past[past.transfer] = past
            if isinstance(message, wire.Dismiss | wire.End):
                past.dismiss("it is over", now)
            elif self._replies.allows(past.transfer, now):
                past.repeat_last_report(control.source)  # It may have moved since.
            if not self._tries_again(past, message, now):
                return
        if not isinstance(message, wire.Announce) or self._stopping:
            return
        if message.content not in self.takes.contents:
            if message.content not in (wire.FILES, wire.PIPE, wire.MESSAGES):
                text = f"{message.name} sends {message.content}, which needs a later idnc here"
                self.outbox.notice("mismatch", text, now, about=control.source[0])
            return
        log.debug("joining the %s of %s at %s", message.content, message.name, control.source[0])
        self.endpoint.refresh_keys()
        joining = [r for r in self.transfers.values() if not r.established]
        if len(joining) >= _JOINING:
            del self.transfers[joining[0].transfer]
        self._past.pop(control.transfer, None)
        incoming = self._incoming(control.transfer, message, control.source[0], now)
        self.transfers[control.transfer] = incoming

    def _tries_again(self, past: IncomingTransfer, heard: ControlMessage, now: float) -> bool:
        end = past.ending
        if end is None or end.report.step == wire.Step.COMPLETE:
            return False
        wait = self.takes.retry_after(past.announce, started=end.started, timed_out=end.timed_out)
        if (
            past.distrusted
            and isinstance(heard, wire.Announce)
            and self.endpoint.trusts(heard.signer)
        ):
            wait = _RETRY_TRUSTED  # Its key or our trust has changed.
        return now - end.at >= wait

    def _make_room(self, newcomer: Speaker, now: float) -> bool:
        """Whether the newcomer may go on now that its sender has proved to be there."""
        admitted = [r for r in self.transfers.values() if r.established]
        replaced = [r for r in admitted if r.contact.address == newcomer.contact.address]
        for incoming in replaced:
            # Two senders cannot hold one port. The newcomer waits until the old one's staging
            # area is let go, so that it can resume from it.
            incoming.dismiss("the sender was restarted", now)
        return not replaced and self._has_room(newcomer, now)

    def _has_room(self, newcomer: Speaker, now: float) -> bool:
        if self._stopping:
            return False
        admitted = [r for r in self.transfers.values() if r.established]
        running = [r for r in admitted if r.ending is None or self.settings.once]
        if len(running) >= self._capacity > 1:
            message = f"{newcomer.announce.name} must wait: {self._capacity} transfers is the limit"
            self.outbox.notice("busy", message, now)
        return len(running) < self._capacity and len(admitted) < _REMEMBERED

    def _retire(self, incoming: IncomingTransfer) -> None:
        del self.transfers[incoming.transfer]
        if incoming.transfer in self._repeating:
            self._repeating.remove(incoming.transfer)
        elif incoming.token is not None:
            if len(self._past) >= _REMEMBERED:
                # What was signed and complete goes last, so that junk cannot make it new again.
                del self._past[min(self._past.values(), key=_is_signed_and_complete).transfer]
            self._past[incoming.transfer] = incoming
        self._had_one |= incoming.ending is not None and incoming.ending.started
        alone = not any(other.established for other in self.transfers.values())
        if self.settings.once and self._had_one and alone:
            self._stopping = True
            self.transfers.clear()

    def _has_new_keys(self, now: float) -> bool:
        ring = self.endpoint.key
        if not (isinstance(ring, Keyring) and self._replies.allows("keys", now)):
            return False
        before = ring.keys
        self.endpoint.refresh_keys()
        return ring.keys != before

    def _handle_unreadable(self, unreadable: Unreadable, now: float) -> None:
        about_hello = unreadable.transfer == 0 and self.settings.sender is not None
        if unreadable.transfer in self.transfers or (unreadable.told and not about_hello):
            return
        self._lonely_at = math.inf
        if self._has_new_keys(now):
            return
        self.outbox.notice("mismatch", explain(unreadable), now, about=unreadable.source[0])
        if not unreadable.told and self._replies.allows(unreadable.transfer, now):
            reply = codec.mismatch_datagram(unreadable.transfer, unreadable.why)
            self.outbox.transmits.append(Transmit(codec.as_rows(reply), unreadable.source))


def _is_complete(incoming: IncomingTransfer) -> bool:
    return incoming.ending is not None and incoming.ending.report.step == wire.Step.COMPLETE


def _is_signed_and_complete(incoming: IncomingTransfer) -> bool:
    return incoming.verifier is not None and _is_complete(incoming)
