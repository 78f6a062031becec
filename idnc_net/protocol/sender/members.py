"""Who takes part in a transfer, from the first join to the verdict."""

import random
from collections.abc import Callable

from idnc_net.datagrams import Address
from idnc_net.protocol import limits
from idnc_net.protocol.events import Status
from idnc_net.protocol.sender.member import Member
from idnc_net.protocol.wire.control import Admit, Dismiss, Join, Report, Stage
from idnc_net.protocol.wire.schema import Message, fit_text

_TOKENS_KEPT = 4


class Roster:
    """A join counts only once a report echoes the token that was sent to the joiner's address."""

    def __init__(
        self,
        rng: random.Random,
        send: Callable[[Message, Address], None],
        on_change: Callable[[Member], None],
    ) -> None:
        self.members: dict[int, Member] = {}
        """Everyone in the summary, by number."""
        self.active: dict[int, Member] = {}
        """Those without a verdict."""
        self.unicast: dict[int, Member] = {}
        """The active ones that multicast does not reach."""
        self._rng = rng
        self._send = send
        self._on_change = on_change
        self._by_token: dict[int, Member] = {}
        self._by_id: dict[int, Member] = {}
        self._by_place: dict[tuple[str, bytes], Member] = {}
        self._outsiders: dict[int, Member] = {}  # Unconfirmed or removed, oldest first.
        self._joined = 0

    def handle_join(self, join: Join, source: Address, now: float) -> None:
        member = self._by_id.get(join.id)
        if member is None:
            member = self._by_id[join.id] = Member(join, source, now)
            self._set_aside(member)
        elif member.number in self.active:
            member.last_heard = now
        self.admit(member, source)

    def admit(self, member: Member, address: Address) -> None:
        """Send the member a token that only that address gets, to see whether it is there."""
        token = next((token for token, to in member.tokens.items() if to == address), None)
        if token is None:
            if len(member.tokens) >= _TOKENS_KEPT:
                # A receiver of the first release keeps its first token for good.
                old = next(t for t in list(member.tokens)[1:] if member.tokens[t] != member.address)
                del member.tokens[old], self._by_token[old]
            token = self._rng.getrandbits(64)
            member.tokens[token], self._by_token[token] = address, member
        self._send(Admit(member.join.id, token), address)

    def author_of(self, report: Report) -> Member | None:
        return self._by_token.get(report.token)

    def move(self, member: Member, address: Address) -> None:
        """The member has shown that it is at another address now."""
        if self.predecessor(member) is member:
            del self._by_place[member.address[0], member.join.place]
            self._by_place.setdefault((address[0], member.join.place), member)
        member.address = address

    @property
    def full(self) -> bool:
        return len(self.members) >= limits.MAX_RECEIVERS

    def predecessor(self, member: Member) -> Member | None:
        """The member that this one is a restart of: the same destination on the same host."""
        return self._by_place.get((member.address[0], member.join.place))

    def enrol(self, member: Member, status: Status) -> None:
        del self._outsiders[member.join.id]
        member.number, self._joined = self._joined, self._joined + 1
        self.members[member.number] = member
        if member.join.place:
            self._by_place[member.address[0], member.join.place] = member
        self.activate(member, status)

    def activate(self, member: Member, status: Status) -> None:
        member.status, member.reason = status, None
        self.active[member.number] = member
        if member.join.unicast:
            self.unicast[member.number] = member
        self._on_change(member)

    def conclude(self, member: Member, status: Status, reason: str | None) -> None:
        member.status, member.reason = status, reason
        self.active.pop(member.number, None)
        self.unicast.pop(member.number, None)
        self._on_change(member)

    def flag_slow(self, member: Member) -> None:
        member.slow = True
        self._on_change(member)

    def remove(self, member: Member) -> None:
        """Leave a concluded member out of the summary."""
        del self.members[member.number]
        if self.predecessor(member) is member:
            del self._by_place[member.address[0], member.join.place]
        self._set_aside(member)

    def forget_one(self) -> None:
        """Make room in a stream that outlasts many subscribers. One failure stays on record."""
        ended = [member for member in self.members.values() if member.number not in self.active]
        failure = next((member for member in ended if member.stage != Stage.LEFT), None)
        if spare := next((member for member in ended if member is not failure), None):
            self.remove(spare)

    def expel(self, member: Member, status: Status, reason: str) -> None:
        self.conclude(member, status, reason)
        self.dismiss(member)

    def dismiss(self, member: Member, source: Address | None = None) -> None:
        """Acknowledge a last report from `source`, or say why the member is out."""
        reason = None
        if member.stage < Stage.COMPLETE and member.reason is not None:
            reason = fit_text(member.reason, limits.MAX_REASON_BYTES)
        # An unconfirmed address gets no reply that is much larger than its request.
        to = source if source and reason is None else member.address
        self._send(Dismiss(member.join.id, reason), to)

    def _set_aside(self, member: Member) -> None:
        if len(self._outsiders) >= limits.MAX_RECEIVERS:
            oldest = self._outsiders.pop(next(iter(self._outsiders)))
            del self._by_id[oldest.join.id]
            for token in oldest.tokens:
                del self._by_token[token]
        self._outsiders[member.join.id] = member
