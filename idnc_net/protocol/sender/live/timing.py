"""How long a publisher holds a NACK, and how much it must send ahead of need."""

import math
from collections import defaultdict

from idnc_net.protocol.sender.members import Member
from idnc_net.protocol.sender.polling import Poller
from idnc_net.protocol.wire.control import MICROSECONDS, Feature, Pace
from idnc_net.records import dataclass

_HOLD_PER_PAIR, _LONGEST_HOLD = 0.1, 0.024
"""For a subscriber that wants each message as soon as it can be had. The hold grows with the chance
that two packets are both lost somewhere, since that is how much there is to combine."""
_WORTH_HOLDING = 0.25
"""The repairs that a hold must be expected to save."""
_STRAGGLING = 0.004
"""A window's last NACKs come this long after they could have."""
_NACKS_A_SECOND = 2000
"""From all subscribers together."""
_SCATTER_FROM, _SCATTER_PER_MEMBER = 16, 0.0001
_AGAIN_LEAST, _AGAIN_MOST, _AGAIN_PER_BUDGET = 0.003, 0.01, 1 / 12
_PAUSE, _PAUSE_PER_BUDGET = 0.005, 1 / 12
_FAILURES_PER_LOSS = 1.5
"""A repair can be lost, or name a second packet that the subscriber turns out to lack."""
_TOLERATED = 1e-4
"""The share of packets that may miss a subscriber's latency."""
_ASSUMED_LOSS = 0.1
"""Tries are set aside for at least this much, since a loss may be the first of a burst."""
_MEMORY_SECONDS, _MEMORY_PACKETS = 1.0, 2000


@dataclass
class _Loss:
    """One subscriber's recent loss, from the totals that it reports."""

    packets: float = 0.0
    lost: float = 0.0
    totals: tuple[int, int] = 0, 0

    def add(self, packets: int, lost: int) -> None:
        if (new := packets - self.totals[0]) > 0:
            keep = math.exp(-new / _MEMORY_PACKETS)
            self.packets = keep * self.packets + new
            self.lost = keep * self.lost + max(0, min(new, lost - self.totals[1]))
            self.totals = packets, lost

    @property
    def share(self) -> float:
        return min(0.5, self.lost / max(1.0, self.packets))


class Timing:
    """Knows the subscribers that send NACKs unasked: their loss, round trip and latency.

    A member's *budget* is the time from publication within which a repair must leave: its latency
    or the publisher's deadline. Call `refresh` a few times a second.
    """

    def __init__(
        self, members: dict[int, Member], elsewhere: set[int], poller: Poller, deadline: float
    ) -> None:
        """The members that are served `elsewhere`, by unicast, are repaired in rounds."""
        self._elsewhere = elsewhere
        self.prompt: set[int] = set()
        self.pace = Pace(0, 0, 0)
        self.pause = _PAUSE
        """After this long without a packet, subscribers are told which was the last."""
        self.lossy = False
        self.latency = math.inf
        """The shortest that any of them has."""
        self._members, self._poller, self._deadline = members, poller, deadline
        self._losses: dict[int, _Loss] = defaultdict(_Loss)
        self._wanted: dict[int, float] = defaultdict(float)  # Packets lately, by member.
        self._distinct = 0.0  # The same for all members together, counting each packet once.
        self._savings = 0.0  # Repairs a second that coding could save at best.
        self._hold = self._round_trip = self._again = self._refreshed_at = 0.0

    def refresh(self, now: float) -> None:
        nearby = (member for n, member in self._members.items() if n not in self._elsewhere)
        members = [member for member in nearby if member.uses & Feature.PROMPT]
        self.prompt = {member.number for member in members}
        keep = math.exp(-max(0.0, now - self._refreshed_at) / _MEMORY_SECONDS)
        self._refreshed_at = now
        self._savings = (self._distinct - max(self._wanted.values(), default=0)) / _MEMORY_SECONDS
        self._distinct *= keep
        self._wanted = defaultdict(float, {n: keep * self._wanted[n] for n in self.prompt})
        self._losses = defaultdict(_Loss, {n: self._losses[n] for n in self.prompt})
        for member in members:
            if member.totals is not None:
                self._losses[member.number].add(member.totals.packets, member.totals.lost)
        unharmed = math.prod(1 - loss.share for loss in self._losses.values())
        self._hold = min(_LONGEST_HOLD, _HOLD_PER_PAIR * (1 - unharmed) ** 2)
        self.lossy = any(loss.lost >= 1 for loss in self._losses.values())
        self._round_trip = max(map(self._poller.round_trip, self.prompt), default=0.0)
        self.latency = min((member.latency or math.inf for member in members), default=math.inf)
        budget = min(map(self._budget, members), default=math.inf)
        patience = min((member.latency or 0.0 for member in members), default=0.0)
        self.pause = max(_PAUSE, _PAUSE_PER_BUDGET * min(patience, budget))
        spacing = min(1.0, len(members) / _NACKS_A_SECOND)
        self._again = max(spacing, _AGAIN_LEAST, min(_AGAIN_MOST, _AGAIN_PER_BUDGET * budget))
        scatter = _SCATTER_PER_MEMBER * len(members) if len(members) > _SCATTER_FROM else 0.0
        self.pace = Pace(*(int(MICROSECONDS * time) for time in (spacing, self._again, scatter)))

    def count(self, member: int, packets: int, distinct: int) -> None:
        """A member has lost packets, of which nobody else had asked for `distinct`."""
        self._wanted[member] += packets
        self._distinct += distinct

    def due(
        self, member: Member, published: float, sent: float, now: float, *, again: bool
    ) -> float | None:
        """When to repair a packet that was sent by the time `sent`. None if it is too late.

        It is infinite if only the end of the packet's window limits the hold.
        """
        budget, round_trip = self._budget(member), self._poller.round_trip(member.number)
        if now > published + budget:
            return None
        if member.latency is None:
            hold = self._hold
            ideal = now if again else min(now, sent + round_trip) + hold
        else:
            hold, ideal = budget / 3, now + self._again if again else math.inf
        if self._savings * hold < _WORTH_HOLDING:
            return now
        loss = max(_ASSUMED_LOSS, self._losses[member.number].share)
        tries = math.log(_TOLERATED / loss) / math.log(_FAILURES_PER_LOSS * loss)
        return min(ideal, published + budget - math.ceil(tries) * (round_trip + self._again))

    def complete_at(self, last_sent: float) -> float:
        """When all first NACKs for a finished window are in, so that holding gains no more."""
        return last_sent + self._round_trip + _STRAGGLING

    def shortfall(self) -> tuple[float, float]:
        """The loss of the member that NACKs serve worst, and the share that they can mend."""
        worst, need = _TOLERATED, (0.0, 1.0)
        for number in self.prompt - self._poller.quiet:
            member, loss = self._members.get(number), self._losses[number].share
            if member is None or not loss or (budget := self._budget(member)) == math.inf:
                continue
            tries = budget // (self._poller.round_trip(number) + self._again)
            unmended = math.pow(_FAILURES_PER_LOSS * loss, tries)
            if loss * unmended > worst:
                worst, need = loss * unmended, (loss, _TOLERATED / unmended)
        return need

    def _budget(self, member: Member) -> float:
        return min(self._deadline, member.latency or math.inf)
