"""Who takes part in a transfer. Every change to a member is made in this file.

A receiver is a `CANDIDATE` from its first `join` until a report echoes the token that was sent to
its address. It then waits for the start, or is served at once if the start has passed. A member
that holds the others up is put `BEHIND` them, and served again later. Every other state is a
verdict. Only `LOST` can be undone, by a report that arrives after all.
"""

import logging
import random
from enum import Enum, auto
from typing import NamedTuple

from idnc_net.datagrams import Address
from idnc_net.protocol import limits
from idnc_net.protocol.events import Status
from idnc_net.protocol.layout import Layout
from idnc_net.protocol.spans import ENDLESS, Spans
from idnc_net.protocol.wire.control import (
    LOSS_UNITS,
    MICROSECONDS,
    Admit,
    Feature,
    Join,
    Report,
    Step,
    Totals,
    short_id,
)
from idnc_net.protocol.wire.relaying import Guest, Seen, join_of
from idnc_net.records import dataclass, field

log = logging.getLogger(__name__)
_TOKENS_KEPT = 4
_ABSENCE = 2.0
"""Two heartbeats. A member that is busy with its disk may miss many polls, but not those."""
_NO_FEATURES = Feature(0)


class State(Enum):
    CANDIDATE = auto()
    WAITING = auto()
    SERVED = auto()
    BEHIND = auto()
    COMPLETE = auto()
    FAILED = auto()
    LEFT = auto()  # A subscriber that has gone of its own accord.
    DROPPED = auto()  # Too slow, replaced by its own restart, or never let in.
    LOST = auto()


_SHORTFALLS = {State.FAILED, State.LEFT, State.DROPPED, State.LOST}
_TRANSITIONS = {
    State.CANDIDATE: {State.WAITING, State.SERVED, State.DROPPED},
    State.WAITING: {State.SERVED, *_SHORTFALLS},
    State.SERVED: {State.BEHIND, State.COMPLETE, *_SHORTFALLS},
    State.BEHIND: {State.SERVED, State.COMPLETE, *_SHORTFALLS},
    State.LOST: {State.WAITING, State.SERVED, State.DROPPED},
}
_STATUSES: dict[State, Status] = {
    State.WAITING: "waiting",
    State.SERVED: "receiving",
    State.BEHIND: "receiving",
    State.COMPLETE: "complete",
    State.FAILED: "failed",
    State.LEFT: "dropped",
    State.DROPPED: "dropped",
    State.LOST: "lost",
}
_LAST_STEPS = {Step.COMPLETE: State.COMPLETE, Step.FAILED: State.FAILED, Step.LEFT: State.LEFT}


@dataclass(eq=False)
class Member:
    """What a sender knows about one receiver. Other modules only read its fields."""

    join: Join
    address: Address
    """The latest one from which it has echoed a token. Only this one is sent data."""
    last_heard: float
    tokens: dict[int, Address] = field(default_factory=dict)
    """Each token that it was given, with the address to which that went. The oldest is first."""
    number: int = -1
    round_trip: float = 0.0
    """What its handshake took."""
    changes: int = 0
    """How often it has changed over between multicast and unicast."""
    last_direct_poll: int = -1
    """The number that the polls of its earlier unicast lines have reached."""
    state: State = State.CANDIDATE
    reason: str | None = None
    """Why it has its verdict."""
    slow: bool = False
    """It could not keep up with the others at some point."""
    step: int = Step.JOINED
    need: Spans = field(default_factory=lambda: Spans.between(0, ENDLESS))
    """The windows for which it has sent no ACK. This only ever shrinks."""
    bounded: bool = False
    """`need` has been cut down to the windows that exist."""
    gained: int = 0
    """Packets that it has received or decoded."""
    ordered: bool = False
    """It can store windows only in order."""
    partial: bool = False
    """It holds some of the data already, so ask before sending it a window."""
    compared: bool = False
    """It has prepared, and found whatever it can reuse, so it is ready for data."""
    held: int = 0
    """Bytes of the stream that it has, if it is `partial`."""
    uses: Feature = _NO_FEATURES
    """The features that it has and the transfer offers."""
    local_drops: int = 0
    first_pass_sent: int = 0
    first_pass_lost: int = 0
    last_report: Report | None = None
    """The report with which it ended."""
    challenge: bytes | None = None
    """The latest that it has sent, if it takes only what is signed."""
    relay: "Member | None" = None
    """The relay that speaks for it here. Its `address` is then that relay's."""
    guest: Guest | None = None
    """What its own relay must know of it, if it is behind one."""
    seen: Seen = Seen.WELCOMED
    """What `relay` has last said of it."""
    told_loss: int | None = None
    totals: Totals | None = None
    """A subscriber's own counts."""
    guests: set[int] = field(default_factory=set)
    """If it is a relay: the listed members that it speaks for."""

    @property
    def name(self) -> str:
        return self.join.name

    @property
    def unicast(self) -> bool:
        """Whether it, or its relay, is to be sent a copy of its own."""
        return self.relay is not None or self.join.unicast != (self.changes % 2 == 1)

    @property
    def is_relay(self) -> bool:
        """A relay needs nothing for itself, and is in no count or summary."""
        return self.join.relay

    @property
    def latency(self) -> float | None:
        """The seconds after their publication past which it has no use for messages."""
        return None if self.join.latency is None else self.join.latency / MICROSECONDS

    @property
    def status(self) -> Status:
        """Its state as the public API names it."""
        return _STATUSES[self.state]

    @property
    def loss(self) -> float:
        """The share of packets that it loses. Few of a crowd are asked, so the rest tell theirs."""
        if self.last_report is not None and self.last_report.loss is not None:
            return self.last_report.loss / LOSS_UNITS
        if self.totals is not None:
            return min(1.0, self.totals.lost / max(1, self.totals.packets))
        if self.told_loss is not None:
            return self.told_loss / LOSS_UNITS
        return self.first_pass_lost / max(1, self.first_pass_sent)

    @property
    def absent_from(self) -> float:
        """When it stops being worth waiting for, if no report comes before."""
        return self.last_heard + _ABSENCE

    @property
    def loss_rate(self) -> float:
        """An estimate from the first passes so far. It stays below 1, whatever the member lost."""
        return self.first_pass_lost / (self.first_pass_sent + 1)

    def agree_on(self, offered: Feature) -> None:
        self.uses, self.bounded = Feature(self.join.features & int(offered)), False
        if offered & ~self.uses & Feature.SKIP:  # It would take the index's word for those zeros.
            self.uses &= ~Feature.INDEX

    def change_over(self, changes: int) -> None:
        self.changes = changes

    def leave_line(self, last_poll: int) -> None:
        self.last_direct_poll = last_poll

    def take_report(self, report: Report, layout: Layout) -> None:
        """Note what it says of itself. A window that it no longer needs is an ACK."""
        self.step = max(self.step, report.step)
        self.gained = max(self.gained, report.gained)
        self.ordered |= report.ordered
        self.totals = report.totals or self.totals
        self.partial |= report.partial
        if report.reading is not None:
            self.local_drops = max(self.local_drops, report.reading.local_drops)
        self.held = max(self.held, report.held)
        whole = report.need is not None  # Not one of those that only carry more NACKs or gaps.
        self.compared |= whole and report.step >= Step.DATA and not report.comparing
        if len(self.need.bounds) > limits.MAX_NEED_BOUNDS:
            self.need = Spans(layout.rounded_up(self.need, limits.MAX_NEED_BOUNDS // 8))
        if not self.bounded:
            self.bounded = True
            self.need.keep_only(layout.all_windows(self.uses))
        if report.need is not None and not self.is_relay:
            self.need.keep_only(Spans(report.need))
        for start, end in Spans(report.done) if report.done else ():
            self.need.remove(start, end)

    def take_last_report(self, report: Report) -> "Change":
        """Note the report with which it ends, and return the verdict that follows."""
        self.step, self.last_report = report.step, report
        self.totals = report.totals or self.totals
        if report.step == Step.COMPLETE:
            self.need = Spans()
            return Change(self, State.COMPLETE)
        return Change(self, _LAST_STEPS[Step(report.step)], report.reason or "it gave no reason")

    def count_first_pass(self, sent: int, lost: int) -> None:
        self.first_pass_sent += sent
        self.first_pass_lost += lost


class Change(NamedTuple):
    """A decision about a member. Whoever makes it returns it, and the `Sender` carries it out."""

    member: Member
    state: State
    reason: str | None = None
    slow: bool = False
    """The cause is that it cannot keep up. The state may then be the one that it has."""


class Roster:
    """Owns the members: it admits them, finds the author of a report, and changes their states."""

    def __init__(self, rng: random.Random) -> None:
        self.listed: dict[int, Member] = {}
        """Everyone in the summary, by number."""
        self.active: dict[int, Member] = {}
        """Those without a verdict."""
        self.relays: dict[int, Member] = {}
        """Those of the active that are relays."""
        self._rng = rng
        self._by_token: dict[int, Member] = {}
        self._by_id: dict[int, Member] = {}
        self._by_guest_token: dict[int, Member] = {}
        self._by_place: dict[tuple[str, bytes], Member] = {}
        self._unlisted: dict[int, Member] = {}  # Candidates and former members, oldest first.
        self._joined = 0

    @property
    def full(self) -> bool:
        return len(self.listed) >= limits.MAX_RECEIVERS

    @property
    def present(self) -> int:
        """How many receivers are active."""
        return len(self.active) - len(self.relays)

    @property
    def receivers(self) -> list[Member]:
        """The listed members that are no relays."""
        return [member for member in self.listed.values() if not member.is_relay]

    def with_id(self, join: int) -> Member | None:
        return self._by_id.get(join)

    def guest_known_as(self, key: int) -> Member | None:
        """The guest that has this id, or this token at its own relay."""
        member = self._by_guest_token.get(key) or self._by_id.get(key)
        return member if member is not None and member.guest is not None else None

    def take_guest(self, guest: Guest, relay: Member | None, now: float) -> None:
        """Take the record of a guest of `relay`, or of our own. Raises MalformedError."""
        join, address = join_of(guest), (guest.host, guest.port)
        member = self._by_id.get(join.id)
        if member is None:
            member = self.handle_join(join, address if relay is None else relay.address, now)
            member.relay = relay
        elif (member.relay is None) != (relay is None):
            return
        self.introduce(member, guest)
        if relay is None and guest.token not in self._by_token:
            self._give_token(member, guest.token, address)

    def introduce(self, member: Member, guest: Guest) -> None:
        if member.guest is not None:
            self._by_guest_token.pop(member.guest.token, None)
        member.guest, self._by_guest_token[guest.token] = guest, member

    def heard_of(self, guest: Member, relay: Member, seen: int, loss: int) -> None:
        """A relay has spoken for a guest. It may be another than before, or have moved."""
        if guest.address != relay.address:
            self.move(guest, relay.address)
        if guest.relay is not None and guest.number in self.listed:
            guest.relay.guests.discard(guest.number)
            relay.guests.add(guest.number)
        guest.relay, guest.round_trip = relay, relay.round_trip
        guest.seen, guest.told_loss = Seen(seen & int(~Seen(0))), loss

    def handle_join(self, join: Join, source: Address, now: float) -> Member:
        """The member that has sent it, who may be a new candidate."""
        member = self._by_id.get(join.id)
        if member is None:
            member = self._by_id[join.id] = Member(join, source, now)
            self._remember(member)
        elif member.state is State.CANDIDATE or (join.unsure and member.number in self.active):
            member.last_heard = now  # Any other must report, or its probes would keep it for ever.
        return member

    def admit(self, member: Member, address: Address) -> Admit:
        """A token that only this address gets, so that its echo proves the member to be there."""
        token = next((token for token, to in member.tokens.items() if to == address), None)
        if token is None:
            self._give_token(member, token := self._rng.getrandbits(64), address)
        return Admit(member.join.id, token, lines=True)

    def awaited(self, now: float, heartbeat: float) -> bytes:
        """The short ids of those whose first report, or whose heartbeat, seems to be lost."""
        ids = [
            short_id(member.join.id)
            for member in reversed(self._unlisted.values())
            if member.state is State.CANDIDATE and now - member.last_heard < heartbeat
        ]
        silent = (m for m in self.active.values() if now - m.last_heard > 2 * heartbeat)
        return b"".join([*ids, *(short_id(m.join.id) for m in silent)][: limits.MAX_AWAITED])

    def with_token(self, token: int) -> Member | None:
        return self._by_token.get(token)

    def heard_from(self, member: Member, report: Report, now: float) -> None:
        member.last_heard, member.challenge = now, report.challenge or member.challenge

    def move(self, member: Member, address: Address) -> None:
        """The member has shown that it is at another address now."""
        if self.predecessor(member) is member:
            del self._by_place[member.address[0], member.join.place]
            self._by_place.setdefault((address[0], member.join.place), member)
        member.address = address

    def predecessor(self, member: Member) -> Member | None:
        """The member that this one is a restart of: the same destination on the same host."""
        return self._by_place.get((member.address[0], member.join.place))

    def enrol(self, member: Member, now: float, number: int | None = None) -> None:
        """Give a candidate a place in the summary, under the next number or this one."""
        del self._unlisted[member.join.id]
        member.number, self._joined = self._joined if number is None else number, self._joined + 1
        if member.relay is None:
            member.round_trip = min(1.0, now - member.last_heard)
        else:
            member.relay.guests.add(member.number)
        self.listed[member.number] = member
        if member.join.place:
            self._by_place[member.address[0], member.join.place] = member

    def apply(self, change: Change) -> None:
        """Move a member to another state, which the table at the top of this file must allow."""
        member, state = change.member, change.state
        assert state is member.state or state in _TRANSITIONS[member.state], (member.state, state)
        log.debug("%s is now %s: %s", member.name, state.name, change.reason or "as planned")
        active = state in (State.WAITING, State.SERVED, State.BEHIND)
        member.state, member.reason = state, None if active else change.reason
        member.slow |= change.slow
        for table in (self.active, self.relays) if member.is_relay else (self.active,):
            if active:
                table[member.number] = member
            else:
                table.pop(member.number, None)

    def unlist(self, member: Member) -> None:
        """Leave a member that has its verdict out of the summary."""
        del self.listed[member.number]
        if member.relay is not None:
            member.relay.guests.discard(member.number)
        if self.predecessor(member) is member:
            del self._by_place[member.address[0], member.join.place]
        self._remember(member)

    def make_room(self) -> None:
        """Unlist one member that has ended. The first failure stays on record."""
        ended = [member for member in self.listed.values() if member.number not in self.active]
        failure = next((member for member in ended if member.state is not State.LEFT), None)
        if spare := next((member for member in ended if member is not failure), None):
            self.unlist(spare)

    def _give_token(self, member: Member, token: int, address: Address) -> None:
        if len(member.tokens) >= _TOKENS_KEPT:
            later = list(member.tokens)[1:]  # A receiver of the first release keeps its first.
            old = next((t for t in later if member.tokens[t] != member.address), later[0])
            del member.tokens[old], self._by_token[old]
        member.tokens[token], self._by_token[token] = address, member

    def _remember(self, member: Member) -> None:
        if len(self._unlisted) >= limits.MAX_RECEIVERS:
            oldest = self._unlisted.pop(next(iter(self._unlisted)))
            del self._by_id[oldest.join.id]
            if oldest.guest is not None:
                self._by_guest_token.pop(oldest.guest.token, None)
            for token in oldest.tokens:
                del self._by_token[token]
        self._unlisted[member.join.id] = member
