"""The part of a sender that hears receivers: it admits them, and carries out each verdict."""

import random
from abc import ABC, abstractmethod
from dataclasses import replace

from idnc_net.datagrams import Address, Batch
from idnc_net.protocol import events, limits
from idnc_net.protocol.congestion.controller import RateController
from idnc_net.protocol.sender import summary
from idnc_net.protocol.sender.calls import Calls
from idnc_net.protocol.sender.members import Change, Member, Roster, State
from idnc_net.protocol.sender.pacing import Transmitter
from idnc_net.protocol.sender.supply.base import Supply
from idnc_net.protocol.sender.transfer import OutgoingTransfer
from idnc_net.protocol.sender.unicast import relays
from idnc_net.protocol.settings import Endpoint, SenderSettings
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire import control as wire
from idnc_net.protocol.wire.inbox import Control, Inbox, Unreadable, explain
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.protocol.wire.relaying import Guests, Seen, report_of
from idnc_net.protocol.wire.schema import MalformedError, Vocabulary

_HEARD: Vocabulary[wire.Hello | wire.Join | wire.Report | Guests] = Vocabulary(
    [wire.Hello, wire.Join, wire.Report, Guests]
)


class Reception(ABC):
    """Answers whatever arrives at a sender's port. `Sender` adds all that goes by the clock."""

    def __init__(
        self,
        supply: Supply,
        settings: SenderSettings,
        endpoint: Endpoint,
        transfer: int,
        rng: random.Random,
        now: float,
    ) -> None:
        self.transfer = transfer
        self.outbox = Outbox(endpoint.key, "from sender")
        self.inbox = Inbox(endpoint.key, "to sender")
        self.endpoint = endpoint
        self.result: events.SendResult | None = None
        self._supply, self._settings = supply, settings
        self._roster = Roster(rng)
        follow_slowest = settings.slow_policy(rewindable=supply.rewindable) == "wait"
        controller = RateController(settings.rate, follow_slowest=follow_slowest)
        signer = None
        if endpoint.signing_key is not None:
            from idnc_net.protocol.signing.signer import Signer

            signer = Signer(endpoint, self.transfer, self._announcement, rng, now)
        parts = self.transfer, self.outbox, controller
        self._transmitter = Transmitter(*parts, endpoint, now=now, signer=signer)
        self._calls = Calls(settings.called, endpoint, self._transmitter, rng, now)
        self._outgoing: OutgoingTransfer | None = None  # Until the start.
        self._joined_at, self._anyone_asked = now, False
        self._mismatch: str | None = None

    @property
    def finished(self) -> bool:
        return self.result is not None

    def handle_batch(self, batch: Batch, now: float) -> None:
        for arrival in self.inbox.sort(batch):
            if isinstance(arrival, Control) and not self.finished:
                try:
                    self._handle_control(arrival, now)
                except MalformedError:
                    self.inbox.malformed += 1
            elif isinstance(arrival, Unreadable) and arrival.transfer in (self.transfer, 0):
                self._mismatch = explain(arrival)
                self.outbox.notice("mismatch", self._mismatch, now, about=arrival.source[0])

    @abstractmethod
    def _announcement(self) -> wire.Announce: ...

    @abstractmethod
    def _announce_soon(self) -> None: ...

    def _handle_control(self, control: Control, now: float) -> None:
        message, source = _HEARD.parse(control.fields), control.source
        if isinstance(message, wire.Hello):
            self._handle_hello(message, control, now)
        elif message is None or control.transfer != self.transfer:
            return
        elif isinstance(message, wire.Join):
            self._handle_join(message, source, now)
        elif (member := self._roster.with_token(message.token)) is None:
            self._handle_unknown(message.token, None, now)
        elif isinstance(message, Guests):
            if member.is_relay and source == member.address and self._speaks_for_guests(member):
                self._handle_guests(member, message, control.time, now)
        else:
            # A report counts wherever it comes from, but we send there only once that is proven.
            if source != member.address and member.tokens[message.token] == source:
                self._move(member, source, now)
            elif source != member.address:
                self._admit(member, source, now)
            if member.number < 0 and member.address != source:
                return
            if message.changes > member.changes and not member.is_relay:
                self._change_over(member, message.changes, now)
            # One with fewer changes answers a poll of the route that the member has left.
            if message.changes == member.changes or message.step >= wire.Step.COMPLETE:
                self._handle_report(member, message, source, control.time, now)

    def _handle_hello(self, hello: wire.Hello, control: Control, now: float) -> None:
        announcement = self._announcement()
        if control.size >= len(announcement.encode()):
            self._transmitter.tell(announcement, control.source, now)

    def _admit(self, member: Member, address: Address, now: float) -> None:
        admit = self._roster.admit(member, address)
        if member.is_relay:
            policy = self._settings.slow_policy(rewindable=self._supply.rewindable)
            admit = replace(admit, slow=policy)
        self._transmitter.tell(admit, address, now)

    def _speaks_for_guests(self, relay: Member) -> bool:
        return relay.number in self._roster.active

    def _handle_guests(self, relay: Member, guests: Guests, arrived: float, now: float) -> None:
        """Take each report that a relay passes on as if its guest had sent it."""
        roster, named = self._roster, []
        for record in guests.new:
            roster.take_guest(record, relay, now)
        for state in guests.states:
            report = report_of(state)
            for tally in state.tallies:
                guest = roster.with_id(tally.id)
                if guest is None or guest.relay is None:
                    self._handle_unknown(tally.id, relay, now)
                    continue
                roster.heard_of(guest, relay, state.seen, tally.loss)
                if Seen.LOST not in guest.seen:
                    own = replace(report, gained=tally.gained)
                    self._handle_report(guest, own, relay.address, arrived, now)
                    named.append(guest)
                elif guest.number in roster.active:
                    reason = f"its relay {relay.name} no longer hears it"
                    self._apply(Change(guest, State.LOST, reason), now)
        known = {key: roster.guest_known_as(key) for key in guests.unknown}
        for key in [key for key, guest in known.items() if guest is None]:
            self._handle_unknown(key, relay, now)
        asked_for = [guest for guest in known.values() if guest is not None]
        for news in *relays.corrections(relay, named), *relays.records(relay, asked_for):
            self._transmitter.tell(news, relay.address, now)

    def _handle_unknown(self, key: int, asker: Member | None, now: float) -> None:
        """A token or a guest's id that is nobody's has come, perhaps from the relay `asker`."""
        if asker is not None:
            self._transmitter.tell(wire.Dismiss(key), asker.address, now)

    def _follow_relay(self, relay: Member, before: State, now: float) -> None:
        """Tell the caller of a relay's coming and going. If it has failed, its guests have too."""
        roster = self._roster
        if relay.number not in roster.active:
            code, news = "relay-gone", f"the relay {relay.name} is gone: {relay.reason}"
        elif before in (State.CANDIDATE, State.LOST):
            code, news = "relay-joined", f"the relay {relay.name} joined"
        else:
            return
        self.outbox.notice(code, news, now, about=relay.number)
        if relay.state is State.FAILED:
            for number in sorted(relay.guests & roster.active.keys()):
                reason = f"its relay {relay.name} has failed: {relay.reason}"
                self._apply(Change(roster.active[number], State.FAILED, reason), now)

    def _handle_join(self, join: wire.Join, source: Address, now: float) -> None:
        self._anyone_asked |= not join.relay
        member = self._roster.handle_join(join, source, now)
        if member.relay is not None:
            return
        self._calls.handle_join(join, member)
        self._admit(member, source, now)
        if join.unsure:  # It wants to know whether multicast reaches it.
            self._announce_soon()
            if member.state is State.CANDIDATE:
                self._joined_at = now

    def _change_over(self, member: Member, changes: int, now: float) -> None:
        """Follow a member that has gone from multicast to unicast, or back."""
        was_unicast = member.unicast
        member.change_over(changes)
        if member.number not in self._roster.active or member.unicast == was_unicast:
            return
        if self._outgoing is not None:
            self._outgoing.follow_route(member, now)
            self._apply(Change(member, State.SERVED), now)  # It may have been put behind as silent.
        self._tell_route(member, now)

    def _tell_route(self, member: Member, now: float) -> None:
        message = summary.route_of(member, self._settings, branches=self._supply.branches)
        self.outbox.notice("unicast", message, now, about=(member.number, member.unicast))

    def _move(self, member: Member, address: Address, now: float) -> None:
        if member.number in self._roster.active:
            message = f"{member.name} has moved from {member.address[0]} to {address[0]}"
            self.outbox.notice("moved", message, now, about=member.number)
        self._roster.move(member, address)
        if self._outgoing is not None and member.number in self._roster.active:
            self._outgoing.follow_address(member, now)

    def _handle_report(
        self, member: Member, report: wire.Report, source: Address, arrived: float, now: float
    ) -> None:
        roster, outgoing = self._roster, self._outgoing
        if report.step == wire.Step.COMPLETE and (outgoing is None or member.number < 0):
            raise MalformedError("complete before it began")
        if member.number not in roster.listed:
            if member.state in (State.CANDIDATE, State.LOST) and report.step == wire.Step.JOINED:
                self._enrol(member, now)
        elif member.state is State.LOST and (
            outgoing is None
            or self._supply.rewindable
            or member.is_relay
            or report.step == wire.Step.COMPLETE
        ):
            self._apply(Change(member, State.SERVED if outgoing else State.WAITING), now)
        roster.heard_from(member, report, now)
        if member.number not in roster.active:
            self._dismiss(member, source, now)
        elif report.step >= wire.Step.COMPLETE:
            if report.notice is not None:
                code, note = report.notice
                code = code if code == "displaced" else "receiver"  # Callers act on our own codes.
                self.outbox.notice(code, f"{member.name}: {note}", now, about=member.number)
            self._apply(member.take_last_report(report), now)
            self._dismiss(member, source, now)
        elif outgoing and (change := outgoing.handle_report(member, report, arrived, now)):
            self._expel(change, now)

    def _enrol(self, member: Member, now: float) -> None:
        """Let in a candidate whose address is proven, in place of its earlier run if it has one."""
        roster, refusal = self._roster, self._refusal(member)
        if roster.full and self._supply.open_ended:
            roster.make_room()
        earlier = roster.predecessor(member)
        if earlier is not None and not (refusal and earlier.state is State.COMPLETE):
            if earlier.number in roster.active:
                taken = "a new receiver took over its directory"
                reason = "it was restarted" if member.is_relay else taken
                self._apply(Change(earlier, State.DROPPED, reason), now)
            roster.unlist(earlier)
        elif earlier is not None or roster.full:
            reason = refusal or f"the sender is at its limit of {limits.MAX_RECEIVERS}"
            roster.apply(Change(member, State.DROPPED, reason))
            self.outbox.notice("refused", f"refused {member.name}: {reason}", now)
            return
        roster.enrol(member, now)
        if member.relay is None:
            self._calls.handle_enrolment(member)
        self._joined_at = now
        self._apply(Change(member, State.SERVED if self._outgoing else State.WAITING), now)
        if member.changes and member.unicast:
            self._tell_route(member, now)
        if refusal:
            self._apply(Change(member, State.FAILED, refusal), now)

    def _refusal(self, member: Member) -> str | None:
        """Why the member cannot be served. Before the start, only its MTU can rule it out."""
        outgoing = self._outgoing
        if member.join.datagram < (outgoing.datagram if outgoing else codec.MIN_DATAGRAM):
            return "its MTU is too small for this transfer; send again with a lower --mtu"
        if outgoing and (lacking := self._supply.required & ~member.join.features):
            needed = wire.describe_features(lacking)
            return f"this transfer needs {needed}; upgrade idnc on the receiver"
        return self._supply.refusal() if outgoing and not member.is_relay else None

    def _apply(self, change: Change, now: float) -> None:
        """Carry out a decision about a member, and tell the caller what it can see of that."""
        member, outgoing = change.member, self._outgoing
        status = None if member.state is State.CANDIDATE else member.status
        state, slow = member.state, member.slow
        self._roster.apply(change)
        if outgoing is not None and member.state is not state:
            outgoing.follow_state(member, now)
        if (member.status, member.slow) != (status, slow) and not member.is_relay:
            self.outbox.events.append(events.ReceiverChanged(self._state_of(member)))
        if member.slow and not slow and member.number in self._roster.active:
            message = f"{member.name} is slow: {change.reason}"
            self.outbox.notice("slow", message, now, about=member.number)
        if member.is_relay:
            self._follow_relay(member, state, now)

    def _expel(self, change: Change, now: float) -> None:
        """Apply a change that the member did not ask for, and tell it if it is out."""
        self._apply(change, now)
        if change.member.number not in self._roster.active:
            self._dismiss(change.member, change.member.address, now)

    def _dismiss(self, member: Member, source: Address, now: float) -> None:
        """Acknowledge a last report from `source`, or say why the member is out."""
        reason = None if member.last_report else limits.fit_reason(member.reason)
        # An address that is not proven gets no reply that is much larger than its request.
        to = member.address if reason else source
        self._transmitter.tell(wire.Dismiss(member.join.id, reason), to, now)

    def _state_of(self, member: Member) -> events.ReceiverState:
        layout = self._outgoing.layout if self._outgoing else None
        return summary.state_of(member, layout, self._payload)

    @property
    def _payload(self) -> int:
        return self._supply.supplied if self._supply.size is None else self._supply.size
