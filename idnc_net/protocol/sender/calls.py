"""Makes a sender known where its multicast may not arrive: on its subnet, and to named hosts."""

import heapq
import math
import random
from collections.abc import Container, Iterable, Sequence
from dataclasses import replace

from idnc_net.datagrams import SUBNET, Address
from idnc_net.protocol.sender.members import Member
from idnc_net.protocol.sender.pacing import Transmitter
from idnc_net.protocol.settings import Endpoint
from idnc_net.protocol.wire import control as wire
from idnc_net.records import dataclass, field

_FIRST_PAUSE, _GROWTH = 0.1, 1.5
_BROADCAST_EVERY, _IDLE_EVERY = 1.0, 2.0
_CALL_EVERY, _ANSWERED_EVERY = 0.5, 2.0
"""A host that has answered is still called, since another receiver may start there."""
_GAP, _GAP_SENDING = 0.01, 0.05
"""The least time between calls. One to a host that is off stays in the socket's buffer for some
seconds, while the kernel looks for the host, and must leave room there for the data."""
_MEMBERS_KEPT = 64
_NAMES_SHOWN = 20


@dataclass(eq=False)
class _Callee:
    """A host that the user has named."""

    name: str
    id: int
    addresses: Sequence[Address] = ()
    """They are tried in turn. There are none until its name has been looked up."""
    unknown: bool = False
    """Its name has no address, so it is not worth waiting for."""
    calls: int = 0
    members: dict[int, Member] = field(default_factory=dict)
    """The latest who have joined from there, by their join's id."""


class Calls:
    """Sends each `call` when it is due, and knows which of the named hosts have answered."""

    def __init__(
        self,
        hosts: Iterable[str],
        endpoint: Endpoint,
        transmitter: Transmitter,
        rng: random.Random,
        now: float,
    ) -> None:
        self._endpoint, self._transmitter, self._rng = endpoint, transmitter, rng
        self._callees = {name: _Callee(name, rng.getrandbits(64)) for name in hosts}
        self._by_id = {callee.id: callee for callee in self._callees.values()}
        self._broadcast_at, self._pause = now, _FIRST_PAUSE
        self._queue: list[tuple[float, int]] = []  # When each host with an address is due.
        self._free_at = now

    @property
    def next_deadline(self) -> float:
        return min(self._broadcast_at if self._endpoint.subnets else math.inf, self._call_at)

    def locate(
        self, name: str, addresses: Sequence[Address], members: Iterable[Member], now: float
    ) -> None:
        """Take what a look-up of the name gave. Any of the `members` may be there already."""
        callee = self._callees[name]
        if addresses and not callee.addresses:
            heapq.heappush(self._queue, (now, callee.id))
        callee.addresses = addresses or callee.addresses
        callee.unknown = not callee.addresses
        for member in members:
            self._note_if_there(callee, member)

    def handle_join(self, join: wire.Join, member: Member) -> None:
        """A join names the call that it answers, so the host may answer from any address."""
        if join.called is not None and (callee := self._by_id.get(join.called)):
            self._note(callee, member)

    def handle_enrolment(self, member: Member) -> None:
        """A receiver of the first release knows no calls, but may hear the multicast."""
        for callee in self._callees.values():
            self._note_if_there(callee, member)

    def awaits(self, present: Container[int]) -> bool:
        """Whether a host that may yet answer has no member among those `present`."""
        return any(not (c.unknown or _has_any(c, present)) for c in self._callees.values())

    def unanswered(self, present: Container[int] | None) -> tuple[str, ...]:
        """The hosts with no member among those `present`; for None, those that never had one."""
        return tuple(c.name for c in self._callees.values() if not _has_any(c, present))

    def send_due(self, announce: wire.Announce, now: float, *, idle: bool) -> None:
        endpoint, transmitter = self._endpoint, self._transmitter
        call = wire.Call(transmitter.transfer, endpoint.group, announce.encode())
        if endpoint.subnets and now >= self._broadcast_at:
            # Other groups on this port hear it too. They complain of a key that is not theirs
            # only when they see a transfer twice, so each broadcast goes under a new id.
            transmitter.send_call(call, self._rng.getrandbits(64), SUBNET, now)
            self._broadcast_at = now + self._pause
            self._pause = min(_GROWTH * self._pause, _IDLE_EVERY if idle else _BROADCAST_EVERY)
        if now >= self._call_at:
            callee = self._by_id[heapq.heappop(self._queue)[1]]
            address = callee.addresses[callee.calls % len(callee.addresses)]
            transmitter.send_call(replace(call, called=callee.id), call.transfer, address, now)
            pause = min(_FIRST_PAUSE * _GROWTH ** min(callee.calls, 8), _CALL_EVERY)
            due = now + (_ANSWERED_EVERY if _has_any(callee, None) else pause)
            callee.calls += 1
            heapq.heappush(self._queue, (due, callee.id))
            self._free_at = now + (_GAP_SENDING if announce.started and not idle else _GAP)

    @property
    def _call_at(self) -> float:
        return max(self._queue[0][0], self._free_at) if self._queue else math.inf

    def _note_if_there(self, callee: _Callee, member: Member) -> None:
        where = member.address[0], self._endpoint.group_port
        if member.join.called is None and where in callee.addresses:
            self._note(callee, member)

    @staticmethod
    def _note(callee: _Callee, member: Member) -> None:
        members = callee.members
        members[member.join.id] = member
        if len(members) > _MEMBERS_KEPT:  # Joins that came to nothing go first.
            del members[min(members, key=lambda each: members[each].number)]


def _has_any(callee: _Callee, present: Container[int] | None) -> bool:
    numbers = (member.number for member in callee.members.values())
    return any(n >= 0 if present is None else n in present for n in numbers)


def no_answer(hosts: Sequence[str], group_port: int) -> str:
    """Names the hosts that did not answer, and what to check there."""
    names = ", ".join(hosts[:_NAMES_SHOWN])
    if len(hosts) > _NAMES_SHOWN:
        names += f" and {len(hosts) - _NAMES_SHOWN:,} more"
    return (
        f"no answer from {names}: check that a receiver waits there on the same group, with UDP "
        f"port {group_port} open, and is recent enough to be called"
    )
