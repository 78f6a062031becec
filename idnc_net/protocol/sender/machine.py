"""The sending end of one transfer: it gathers receivers, starts, and gives the verdict."""

import math
import random

from idnc_net.datagrams import Address, Batch, Transmit
from idnc_net.protocol import limits
from idnc_net.protocol.congestion.controller import RateController
from idnc_net.protocol.events import (
    ReceiverChanged,
    ReceiverState,
    SendProgress,
    SendResult,
    SendStarted,
    Status,
)
from idnc_net.protocol.layout import Layout, packet_size_for
from idnc_net.protocol.sender import verdict
from idnc_net.protocol.sender.member import Member
from idnc_net.protocol.sender.members import Roster
from idnc_net.protocol.sender.pacer import Hold
from idnc_net.protocol.sender.pacing import Transmitter
from idnc_net.protocol.sender.polling import Poller, spread_for, tick_for
from idnc_net.protocol.sender.supply.base import Supply
from idnc_net.protocol.sender.transfer import Campaign
from idnc_net.protocol.settings import Endpoint, SenderSettings
from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire.control import (
    MESSAGES,
    MICROSECONDS,
    Announce,
    End,
    Hello,
    Join,
    Report,
    Stage,
)
from idnc_net.protocol.wire.inbox import Control, Inbox, Unreadable, explain
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.protocol.wire.schema import MalformedError, Vocabulary, fit_text

_HEARD: Vocabulary[Hello | Join | Report] = Vocabulary([Hello, Join, Report])
_ANNOUNCE_FIRST, _ANNOUNCE_EVERY, _IDLE_EVERY = 0.02, 0.25, 1.0
_QUIET_JOINING = 1.0
_PROGRESS_EVERY = 0.2
_END_COPIES = 3
_SHOWN_FOR = 60.0
"""How long a standing sender keeps a receiver that has ended."""
_VERDICTS: dict[int, Status] = {
    Stage.COMPLETE: "complete",
    Stage.FAILED: "failed",
    Stage.LEFT: "dropped",
}


class Sender:
    """A `Machine`. `rng` must be unpredictable outside tests: it draws the address tokens."""

    def __init__(
        self,
        supply: Supply,
        settings: SenderSettings,
        endpoint: Endpoint,
        report_port: int,
        rng: random.Random,
        now: float,
    ) -> None:
        self.transfer = rng.getrandbits(64) or 1
        self.outbox = Outbox(endpoint.key, "from sender")
        self.inbox = Inbox(endpoint.key, "to sender")
        self.result: SendResult | None = None
        self.failure: str | None = None
        """Set when the source or the encoder ended the transfer."""
        self._supply = supply
        self._settings = settings
        self._endpoint = endpoint
        self._report_port = report_port
        follow_slowest = settings.slow_policy(rewindable=supply.rewindable) == "wait"
        controller = RateController(settings.rate, follow_slowest=follow_slowest)
        self._transmitter = Transmitter(
            self.transfer, self.outbox, controller, ipv6=endpoint.ipv6, now=now
        )
        self._roster = Roster(
            rng, lambda message, to: self._transmitter.tell(message, to, self._now), self._changed
        )
        self._transmitter.unicast = self._roster.unicast
        self._poller = Poller()
        self._campaign: Campaign | None = None
        self._datagram = endpoint.datagram
        self._now = self._began = self._joined_at = now
        self._announce_at = self._ticked_at = self._progress_at = now
        self._announce_every = _ANNOUNCE_FIRST
        self._start_by = now if settings.standing else now + settings.wait
        self._hurried = False
        self._done = 0
        self._admitted = False
        self._mismatch: str | None = None
        self._blocked = False

    def handle_batch(self, batch: Batch, now: float) -> None:
        self._now = now
        for arrival in self.inbox.sort(batch):
            if isinstance(arrival, Control) and self.result is None:
                try:
                    self._handle_control(arrival, now)
                except MalformedError:
                    self.inbox.malformed += 1
            elif isinstance(arrival, Unreadable) and arrival.transfer in (self.transfer, 0):
                self._mismatch = explain(arrival)
                self.outbox.notice("mismatch", self._mismatch, now, about=arrival.source[0])

    def handle_blocked(self, now: float) -> None:
        self._blocked = True
        self._transmitter.pacer.note(Hold.BLOCKED, now)

    def hurry(self) -> None:
        """Start with those present, or with the first who comes."""
        self._hurried = True

    def cancel(self, reason: str, now: float) -> None:
        self._now = now
        if self.result is None:
            self._say_end(reason, now)
            for member in list(self._roster.active.values()):
                self._roster.conclude(member, "failed", reason)
            self._finish(reason, now)

    def advance(self, now: float) -> None:
        self._now = now
        if self.result is not None:
            return
        if now >= self._ticked_at + self._tick:
            self._review(now)
        if self.finished:
            return
        if self._campaign is None:
            if now < self._starts_at:
                return
            self._start(now)
        assert self._campaign is not None
        self._campaign.advance(now)
        over = not (self._roster.active or self._settings.standing) and self._supply.needs_members
        if over and self.result is None:
            self._say_end(None, now)
            self._finish(self._shortfall(), now)

    @property
    def finished(self) -> bool:
        return self.result is not None

    @property
    def serving(self) -> bool:
        """Whether any receiver is at work."""
        return bool(self._roster.active)

    @property
    def next_deadline(self) -> float:
        if self.result is not None:
            return math.inf
        campaign = self._campaign
        deadline = self._starts_at if campaign is None else campaign.next_deadline
        if not self._blocked:
            sending = math.inf if campaign is None else campaign.dispatcher.next_send
            deadline = min(deadline, sending, self._announce_at)
        return min(deadline, self._ticked_at + self._tick)

    def poll_transmit(self, now: float) -> Transmit | None:
        self._blocked = False
        if not self.outbox.transmits and self.result is None:
            if now >= self._announce_at:
                self._announce(now)
            elif self._campaign is not None:
                self._campaign.dispatcher.step(now)
        return self.outbox.transmits.popleft() if self.outbox.transmits else None

    def _announcement(self) -> Announce:
        joining = max(self._settings.receivers or 0, len(self._roster.members))
        return Announce(
            content=self._supply.content,
            name=fit_text(self._endpoint.name, limits.MAX_NAME_BYTES),
            port=self._report_port,
            size=self._supply.size,
            receivers=len(self._roster.active),
            started=self._campaign is not None,
            done=self._done,
            standing=self._settings.standing,
            spread=int(spread_for(joining) * MICROSECONDS),
        )

    def _announce(self, now: float) -> None:
        self._transmitter.tell_all(self._announcement(), now)
        self._announce_at = now + self._announce_every
        idle = self._campaign is not None and not self._roster.active
        longest = _IDLE_EVERY if idle else _ANNOUNCE_EVERY
        self._announce_every = min(1.5 * self._announce_every, longest)

    @property
    def _starts_at(self) -> float:
        present, expected = len(self._roster.active), self._settings.receivers
        if (expected is not None and present >= expected) or (present and self._hurried):
            return -math.inf
        if present and expected is None:
            return min(self._start_by, self._joined_at + _QUIET_JOINING)
        return self._start_by

    def _start(self, now: float) -> None:
        settings, supply, roster = self._settings, self._supply, self._roster
        for member in list(roster.members.values()):
            if member.status != "waiting":
                roster.remove(member)
        self._began = now
        self._datagram = min([self._datagram, *(m.join.datagram for m in roster.active.values())])
        storing, sealed = settings.encoder.storing, self._endpoint.key is not None
        usual = packet_size_for(self._datagram, 0, storing=False, sealed=sealed)
        window, in_flight = supply.shape(settings, usual, len(roster.active))
        packet_size = packet_size_for(self._datagram, window, storing=storing, sealed=sealed)
        layout = Layout(packet_size, window, in_flight, storing, supply.manifest_size, supply.size)
        self._campaign = Campaign(
            layout, supply, settings, roster, self._poller, self._transmitter, self._fail, now
        )
        if roster.active or settings.standing or not supply.needs_members:
            self.outbox.events.append(SendStarted(supply.size, len(roster.active)))
        for member in roster.active.values():
            member.status = "receiving"
            self._campaign.serve(member)
            self._campaign.welcome(member, now)

    def _handle_control(self, control: Control, now: float) -> None:
        message = _HEARD.parse(control.fields)
        if isinstance(message, Hello):
            announcement = self._announcement()
            if control.size >= len(announcement.encode()):
                self._transmitter.tell(announcement, control.source, now)
        elif control.transfer != self.transfer:
            return
        elif isinstance(message, Join):
            self._admitted = True
            self._roster.handle_join(message, control.source, now)
        elif message and (member := self._roster.author_of(message)):
            self._follow(member, message.token, control.source, now)
            if member.number >= 0 or member.address == control.source:
                self._handle_report(member, message, control, now)

    def _follow(self, member: Member, token: int, source: Address, now: float) -> None:
        """A report counts wherever it comes from, but we send there only once that is confirmed."""
        if source == member.address:
            return
        if member.tokens[token] != source:
            self._roster.admit(member, source)
            return
        message = f"{member.name} has moved from {member.address[0]} to {source[0]}"
        if member.number in self._roster.active:
            self.outbox.notice("moved", message, now, about=member.number)
        self._roster.move(member, source)
        self._transmitter.controller.forget(member.number)  # The path is a new one.

    def _handle_report(self, member: Member, report: Report, control: Control, now: float) -> None:
        roster, campaign = self._roster, self._campaign
        if report.stage == Stage.COMPLETE and (campaign is None or member.number < 0):
            raise MalformedError("complete before it began")
        if member.number not in roster.members:
            if member.status in ("waiting", "lost") and report.stage == Stage.JOINED:
                self._enrol(member, now)
        elif member.status == "lost":
            if campaign is None:
                roster.activate(member, "waiting")
            elif self._supply.rewindable or report.stage == Stage.COMPLETE:
                roster.activate(member, "receiving")
                campaign.serve(member)
        member.last_heard = now
        if member.number not in roster.active:
            roster.dismiss(member, control.source)
        elif report.stage >= Stage.COMPLETE:
            member.stage = report.stage
            reason = (
                None if report.stage == Stage.COMPLETE else report.reason or "it gave no reason"
            )
            if report.stage == Stage.COMPLETE:
                member.assumed_bytes = report.assumed if member.partial else report.assumed or 0
            if report.notice is not None:
                code, member.note = report.notice
                self.outbox.notice(code, f"{member.name}: {member.note}", now, about=member.number)
            roster.conclude(member, _VERDICTS[report.stage], reason)
            roster.dismiss(member, control.source)
        elif campaign is not None:
            campaign.handle_report(member, report, control.time, now)

    def _enrol(self, member: Member, now: float) -> None:
        roster, campaign = self._roster, self._campaign
        refusal = self._supply.refusal() if campaign else None
        if member.join.datagram < (self._datagram if campaign else wire.MIN_DATAGRAM):
            refusal = "its MTU is too small for this transfer; send again with a lower --mtu"
        if roster.full and self._supply.content == MESSAGES:
            roster.forget_one()
        earlier = roster.predecessor(member)
        if earlier is not None and not (refusal and earlier.status == "complete"):
            if earlier.number in roster.active:
                roster.conclude(earlier, "dropped", "a new receiver took over its directory")
            roster.remove(earlier)
        elif earlier is not None or roster.full:
            member.status = "dropped"
            member.reason = refusal or f"the sender is at its limit of {limits.MAX_RECEIVERS}"
            self.outbox.notice("refused", f"refused {member.name}: {member.reason}", now)
            return
        self._poller.heard_after(min(1.0, now - member.last_heard))
        member.answered, self._joined_at = self._poller.number, now
        roster.enrol(member, "receiving" if campaign else "waiting")
        if refusal:
            roster.conclude(member, "failed", refusal)
        elif campaign:
            campaign.serve(member)

    def _changed(self, member: Member) -> None:
        if self._campaign is not None and member.number not in self._roster.active:
            self._campaign.release(member, self._now)
        self.outbox.events.append(ReceiverChanged(self._state_of(member)))
        if self._campaign is not None and not self._roster.active:
            self._report_progress(self._campaign, 0.0, self._now)

    def _state_of(self, member: Member) -> ReceiverState:
        return verdict.state_of(member, self._campaign.layout if self._campaign else None)

    @property
    def _states(self) -> tuple[ReceiverState, ...]:
        return tuple(map(self._state_of, self._roster.members.values()))

    @property
    def _tick(self) -> float:
        return tick_for(len(self._roster.active)) if self._roster.active else _IDLE_EVERY

    def _review(self, now: float) -> None:
        elapsed, self._ticked_at = now - self._ticked_at, now
        roster, transmitter, timeout = self._roster, self._transmitter, self._settings.timeout
        for member in list(roster.members.values()):
            if member.number in roster.active:
                if now - member.last_heard > timeout:
                    roster.conclude(member, "lost", verdict.silence(timeout, self._report_port))
            elif self._settings.standing and now - member.last_heard > _SHOWN_FOR:
                roster.remove(member)
        if self._campaign is None:
            return
        self._campaign.review(elapsed, now)
        if self.result is not None:
            return
        rate = transmitter.recent_rate(now)
        if now >= self._progress_at:
            self._report_progress(self._campaign, rate, now)

    def _report_progress(self, campaign: Campaign, rate: float, now: float) -> None:
        self._progress_at, self._done = now + _PROGRESS_EVERY, campaign.done
        sent = self._transmitter.counts, self._transmitter.wire_bytes
        progress = SendProgress(self._supply.size, self._done, rate, *sent, self._states)
        self.outbox.events.append(progress)

    def _shortfall(self) -> str | None:
        if self._roster.members or (
            self._settings.receivers == 0 and self._supply.content == MESSAGES
        ):
            return verdict.shortfall(self._roster.members.values(), self._settings.receivers)
        if self._mismatch is not None:
            return f"no receiver joined; {self._mismatch}"
        ports = self._endpoint.group_port, self._report_port
        return verdict.nobody_came(*ports, admitted=self._admitted)

    def _fail(self, reason: str, now: float) -> None:
        if self.result is None:
            self.failure = reason
            self.cancel(reason, now)

    def _say_end(self, reason: str | None, now: float) -> None:
        for _ in range(_END_COPIES):
            self._transmitter.tell_all(
                End(reason and fit_text(reason, limits.MAX_REASON_BYTES)), now
            )

    def _finish(self, reason: str | None, now: float) -> None:
        self._supply.stop()
        self.result = SendResult(
            ok=reason is None,
            bytes=self._supply.supplied if self._supply.size is None else self._supply.size,
            seconds=now - self._began,
            encoder=self._settings.encoder.name,
            packets=self._transmitter.counts,
            receivers=self._states,
            wire_bytes=self._transmitter.wire_bytes,
            expected=self._settings.receivers,
            reason=reason,
        )
