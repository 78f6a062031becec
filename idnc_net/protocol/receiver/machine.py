"""The receiving end: one place on the group that takes part in any number of transfers."""

import math
import random
from collections.abc import Callable

from idnc_net.datagrams import Batch, Transmit
from idnc_net.protocol import limits
from idnc_net.protocol.discovery.presence import RECEIVER, SUBSCRIBER, Responder
from idnc_net.protocol.events import ReceiverStatistics
from idnc_net.protocol.receiver.intake.base import Tally
from idnc_net.protocol.receiver.transfer import Files, Messages, Reception
from idnc_net.protocol.settings import Endpoint, StationSettings
from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire.control import (
    FILES,
    HELLO_PADDING,
    MESSAGES,
    PIPE,
    Admit,
    Announce,
    Dismiss,
    End,
    Hello,
    Poll,
    Stage,
    Welcome,
)
from idnc_net.protocol.wire.inbox import Control, Inbox, Run, Unreadable, explain
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.protocol.wire.schema import MalformedError, Message, Vocabulary
from idnc_net.protocol.wire.throttle import Throttle

_HEARD: Vocabulary[Message] = Vocabulary([Announce, Admit, Welcome, Poll, Dismiss, End])
_JOINING = 32
_REMEMBERED = 256
_RETRY_STANDING = 60.0
"""After a failure, how long until a sender that never ends is asked again."""
_RETRY_STREAM = 1.0
_HELLO_EVERY = 0.5
_REJOIN_SILENT, _REJOIN_IDLE = 2.0, 60.0


class Station:
    """A `Machine`. `rng` must be unpredictable outside tests: its ids are what stops replays."""

    def __init__(
        self,
        takes: Files | Messages,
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
        self.tally = Tally()
        self.receptions: dict[int, Reception] = {}
        self.local_drops: Callable[[], int] = lambda: 0
        self.rejoin: Callable[[], None] = lambda: None
        """Called when silence suggests that a switch has forgotten our membership."""
        messages = isinstance(takes, Messages)
        role = SUBSCRIBER if messages else RECEIVER
        self._presence = Responder(self.outbox, endpoint, role, rng.getrandbits(64))
        self._contents = (MESSAGES,) if messages else (FILES, PIPE)
        self._capacity = limits.MAX_PUBLISHERS if messages else limits.MAX_TRANSFERS
        if settings.once and not messages:
            self._capacity = 1
        self._past: dict[int, Reception] = {}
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
            digest_failures=self.tally.digest_failures,
            repaired=self.tally.repaired,
            active=self._active,
        )

    @property
    def finished(self) -> bool:
        return self._stopping and not self.receptions

    @property
    def next_deadline(self) -> float:
        deadlines = [reception.next_deadline for reception in self.receptions.values()]
        return min(self._hello_at, self._rejoin_at, self._lonely_at, *deadlines)

    def handle_batch(self, batch: Batch, now: float) -> None:
        for arrival in self.inbox.sort(batch):
            try:
                if isinstance(arrival, Run):
                    if reception := self.receptions.get(arrival.transfer):
                        reception.handle_run(arrival, now)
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
        stage = Stage.LEFT if isinstance(self.takes, Messages) else Stage.FAILED
        for reception in self.receptions.values():
            reception.fail(reason, now, stage)
            for _ in range(3):  # Instead of waiting for an acknowledgement.
                reception.repeat_last_report()
            reception.acknowledged = reception.last_report is not None

    def advance(self, now: float) -> None:
        for reception in list(self.receptions.values()):
            reception.advance(now)
            if reception.gone:
                self._retire(reception)
        self._active = sum(r.intake is not None for r in self.receptions.values())
        if now >= self._hello_at:
            self._hello_at = now + _HELLO_EVERY
            self.outbox.send(0, Hello(bytes(HELLO_PADDING)), self.settings.sender)
        if now >= self._rejoin_at:
            self._rejoined_at = now
            self.rejoin()
        if now >= self._lonely_at:
            self._lonely_at = math.inf
            self.outbox.notice("no-sender", self._loneliness(), now)

    def poll_transmit(self, now: float) -> Transmit | None:
        return self.outbox.transmits.popleft() if self.outbox.transmits else None

    @property
    def _rejoin_at(self) -> float:
        if self.settings.sender is not None:
            return math.inf
        heard = [r.contact.heard_at for r in self.receptions.values() if r.last_report is None]
        if not heard:
            return self._rejoined_at + _REJOIN_IDLE
        return max(self._rejoined_at, *heard) + min(_REJOIN_SILENT, self.settings.timeout / 3)

    def _loneliness(self) -> str:
        if self.settings.sender is not None:
            host, port = self.settings.sender
            return f"no answer from {host} yet; if it is sending, open UDP port {port} on it"
        return (
            "no sender heard yet; if one is running, its multicast does not arrive here: open UDP "
            f"port {self.endpoint.group_port} on this host, or use --sender HOST"
        )

    def _handle_control(self, control: Control, now: float) -> None:
        message = _HEARD.parse(control.fields)
        if message is None:
            statistics = self.statistics
            self._presence.handle(
                control, now, active=statistics.active, drops=statistics.local_drops
            )
            return
        self._lonely_at = math.inf
        reception = self.receptions.get(control.transfer)
        if reception is None:
            self._handle_stranger(control, message, now)
            return
        admits = isinstance(message, Admit) and message.id == reception.id
        if admits and reception.token is None and not self._make_room(reception, now):
            return  # It will ask again.
        reception.handle_message(message, control.source, control.time, now)

    def _handle_stranger(self, control: Control, message: Message, now: float) -> None:
        if past := self._past.pop(control.transfer, None):
            self._past[past.transfer] = past
            if isinstance(message, Dismiss | End):
                past.acknowledged = True
            elif self._replies.allows(past.transfer, now):
                past.repeat_last_report(control.source)  # It may have moved since.
            if not self._tries_again(past, now):
                return
        wanted = isinstance(message, Announce) and message.content in self._contents
        if not isinstance(message, Announce) or not wanted or self._stopping:
            return
        joining = [r for r in self.receptions.values() if r.token is None]
        if len(joining) >= _JOINING:
            del self.receptions[joining[0].transfer]
        self._past.pop(control.transfer, None)
        reception = Reception(self, control.transfer, message, control.source[0], now)
        self.receptions[control.transfer] = reception

    @staticmethod
    def _tries_again(past: Reception, now: float) -> bool:
        if past.last_report is None or past.last_report.stage == Stage.COMPLETE:
            return False
        if past.announce.content == MESSAGES and past.started:
            return now - past.ended_at > _RETRY_STREAM
        if past.timed_out:
            return past.announce.content != PIPE
        return past.announce.standing and now - past.ended_at > _RETRY_STANDING

    def _make_room(self, newcomer: Reception, now: float) -> bool:
        """Whether the newcomer may go on now that its sender has proved to be there."""
        admitted = [r for r in self.receptions.values() if r.token is not None]
        replaced = [r for r in admitted if r.contact.address == newcomer.contact.address]
        for reception in replaced:
            # Two senders cannot hold one port. The newcomer waits until the old one's staging
            # area is let go, so that it can resume from it.
            reception.acknowledged = True
            reception.fail("the sender was restarted", now)
        if replaced or self._stopping:
            return False
        running = [r for r in admitted if r.last_report is None or self.settings.once]
        if len(running) >= self._capacity > 1:
            message = f"{newcomer.announce.name} must wait: {self._capacity} transfers is the limit"
            self.outbox.notice("busy", message, now)
        return len(running) < self._capacity and len(admitted) < _REMEMBERED

    def _retire(self, reception: Reception) -> None:
        del self.receptions[reception.transfer]
        if reception.token is not None:
            if len(self._past) >= _REMEMBERED:
                del self._past[next(iter(self._past))]
            self._past[reception.transfer] = reception
        self._had_one |= reception.started
        alone = all(other.token is None for other in self.receptions.values())
        if self.settings.once and self._had_one and alone:
            self._stopping = True
            self.receptions.clear()

    def _handle_unreadable(self, unreadable: Unreadable, now: float) -> None:
        about_hello = unreadable.transfer == 0 and self.settings.sender is not None
        if unreadable.transfer in self.receptions or (unreadable.told and not about_hello):
            return
        self._lonely_at = math.inf
        self.outbox.notice("mismatch", explain(unreadable), now, about=unreadable.source[0])
        if not unreadable.told and self._replies.allows(unreadable.transfer, now):
            reply = wire.mismatch_datagram(unreadable.transfer, unreadable.why)
            self.outbox.transmits.append(Transmit(wire.as_rows(reply), unreadable.source))
