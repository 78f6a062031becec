"""Tells a relay's sender what each guest has last reported."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import msgpack
from blake3 import blake3

from idnc_net.protocol import limits
from idnc_net.protocol.deletions import MORE
from idnc_net.protocol.sender.members import Member
from idnc_net.protocol.settings import Endpoint
from idnc_net.protocol.wire.codec import MAX_CONTROL_BODY
from idnc_net.protocol.wire.control import LOSS_UNITS, Feature, Report, Step
from idnc_net.protocol.wire.relaying import Guest, Guests, GuestState, Seen, Tally
from idnc_net.records import dataclass

_PAUSE, _PAUSE_PER_GUEST = 0.005, 0.0005
"""The time for which news is collected."""
_REPEATS = (0.06, 0.2)
"""A change is told again after each of these pauses, since nothing acknowledges it."""
_REFRESH, _REFRESH_PER_GUEST, _LONGEST_REFRESH = 0.5, 0.001, 1.5
"""After that it is told this often, which shows that the guest is still there."""
_LOOK_EVERY = 0.05
_LAST_WORDS = 1.0
"""A guest that has been silent for the timeout is called lost for this long, and then forgotten."""
_ROOM = MAX_CONTROL_BODY - 70
"""What a message has left beside its type, its token and the heads of its three arrays."""
_PER_STATE, _PER_TALLY, _PER_ID = 10, 22, 9
_MOST_QUEUED = 1024

State = tuple[Report, Seen]


def introduction(member: Member, token: int, endpoint: Endpoint) -> Guest:
    """The record of a receiver at this relay, with its join as the sender is to see it."""
    join, name = member.join, limits.fit_name(endpoint.name)
    if join.place:  # All guests have the relay's address there, and clones have the same place.
        place = blake3(f"{name}\0{member.address[0]}\0".encode() + join.place).digest(16)
        join = replace(join, place=place)
    features, datagram = join.features & int(~Feature(0)), min(join.datagram, endpoint.datagram)
    join = replace(join, features=features, datagram=datagram, called=None, unsure=False)
    return Guest(join.encode(), *member.address, token, name)


@dataclass
class _Entry:
    report: Report
    """The latest that was more than NACKs."""
    is_new: bool = True
    told: State | None = None
    times_told: int = 0
    due: float = -math.inf


class GuestReports:
    """Passes on each change at once, and the rest now and then. Guests in step share one report.

    `seen_of` says how a guest stands at this relay, and `report_of` turns its latest report into
    what the sender is to hear.
    """

    def __init__(
        self,
        timeout: float,
        seen_of: Callable[[Member], Seen],
        report_of: Callable[[Member, Report], Report],
    ) -> None:
        self.next_deadline = math.inf
        self._timeout, self._seen_of, self._report_of = timeout, seen_of, report_of
        self._entries: dict[Member, _Entry] = {}
        self._pages: deque[tuple[Member, Report]] = deque(maxlen=_MOST_QUEUED)
        self._unknown: dict[int, None] = {}
        self._told_at = -math.inf

    def __len__(self) -> int:
        return len(self._entries)

    def heard(self, member: Member, report: Report) -> None:
        entry = self._entries.get(member)
        if report.gaps is not None:
            self._pages.append((member, report))
        elif report.need is None and Step.JOINED < report.step < Step.COMPLETE:
            return
        elif entry is not None:
            if report.step >= entry.report.step:
                entry.report = report
            entry.is_new = True
        elif len(self._entries) < limits.MAX_RECEIVERS:
            self._entries[member] = _Entry(report)
        self._soon()

    def ask_about(self, key: int) -> None:
        """Ask the sender whose token or id this is."""
        if len(self._unknown) < limits.MAX_RECEIVERS:
            self._unknown[key] = None
            self._soon()

    def forget(self, member: Member) -> None:
        self._entries.pop(member, None)

    def take(self, token: int, now: float) -> Iterator[Guests]:
        """The messages that are due. Call it once `next_deadline` has come."""
        shared: dict[State, list[Member]] = defaultdict(list)
        for member, report in self._pages:
            shared[replace(report, token=0), self._seen_of(member)].append(member)
        refresh = min(max(_REFRESH, _REFRESH_PER_GUEST * len(self._entries)), _LONGEST_REFRESH)
        for member, entry in list(self._entries.items()):
            if now - member.last_heard > self._timeout + _LAST_WORDS:
                del self._entries[member]
                continue
            state = self._state_of(member, entry, now)
            if state != entry.told:
                entry.told, entry.times_told = state, 0
            elif now < entry.due:
                continue
            repeats = entry.times_told < len(_REPEATS)
            entry.due = now + _REPEATS[entry.times_told] if repeats else _next(now, refresh)
            entry.times_told += 1
            shared[state].append(member)
        unknown, self._unknown = self._unknown, {}
        self._pages.clear()
        self._told_at = now
        pause = max(_LOOK_EVERY, self._pause)
        self.next_deadline = now + pause if self._entries else math.inf
        return _Packer(token).pack(shared, unknown)

    @property
    def _pause(self) -> float:
        return max(_PAUSE, _PAUSE_PER_GUEST * min(len(self._entries), 500))

    def _soon(self) -> None:
        self.next_deadline = min(self.next_deadline, self._told_at + self._pause)

    def _state_of(self, member: Member, entry: _Entry, now: float) -> State:
        here, there = self._seen_of(member), member.seen
        seen = here & (there | ~Seen.WELCOMED) | there & Seen.LOST
        if now - member.last_heard > self._timeout and entry.report.step < Step.COMPLETE:
            seen |= Seen.LOST
        if entry.told is not None and not entry.is_new and seen == entry.told[1]:
            return entry.told
        entry.is_new = False
        return self._report_of(member, entry.report), seen


def _next(now: float, interval: float) -> float:
    """The next multiple of the interval, so that guests that changed apart are told together."""
    return (now // interval + 1) * interval


class _Packer:
    """Fills one datagram after another."""

    def __init__(self, token: int) -> None:
        self._token = token
        self._new: list[Guest] = []
        self._states: list[tuple[bytes, int, list[Tally]]] = []
        self._unknown: list[int] = []
        self._room = _ROOM

    def pack(self, shared: dict[State, list[Member]], unknown: Iterable[int]) -> Iterator[Guests]:
        for (report, seen), members in shared.items():
            body = report.encode()
            if len(body) + _PER_STATE + _PER_TALLY > _ROOM and report.deleted_paths:
                body = replace(report, deleted_paths=(report.deleted_paths[0], MORE)).encode()
            if len(body) + _PER_STATE + _PER_TALLY > _ROOM:
                continue  # No receiver makes such a report.
            for member in members:
                if Seen.WELCOMED not in seen and member.guest is not None:
                    yield from self._make_room(len(msgpack.packb(member.guest)))
                    self._new.append(member.guest)
                yield from self._add(member, body, int(seen))
        for key in unknown:
            yield from self._make_room(_PER_ID)
            self._unknown.append(key)
        if self._room < _ROOM:
            yield self._message()

    def _add(self, member: Member, body: bytes, seen: int) -> Iterator[Guests]:
        if self._states and self._states[-1][:2] == (body, seen) and self._room >= _PER_TALLY:
            self._room -= _PER_TALLY
        else:
            yield from self._make_room(len(body) + _PER_STATE + _PER_TALLY)
            self._states.append((body, seen, []))
        loss = round(min(1.0, member.loss) * LOSS_UNITS)
        self._states[-1][2].append(Tally(member.join.id, member.gained, loss))

    def _make_room(self, size: int) -> Iterator[Guests]:
        if size > self._room:
            yield self._message()
        self._room -= size

    def _message(self) -> Guests:
        states = (GuestState(body, seen, tuple(tallies)) for body, seen, tallies in self._states)
        message = Guests(self._token, tuple(self._new), tuple(states), tuple(self._unknown))
        self._new, self._states, self._unknown, self._room = [], [], [], _ROOM
        return message
