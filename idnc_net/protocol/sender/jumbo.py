"""Decides when a datagram may carry several packets, on a network with jumbo frames."""

from idnc_net.datagrams import MAX_DATAGRAM
from idnc_net.protocol.layout import Layout, WindowKind
from idnc_net.protocol.sender.members import Member
from idnc_net.protocol.sender.window import SentWindow
from idnc_net.protocol.settings import Endpoint
from idnc_net.protocol.wire import codec

_TRIALS = 32
"""Trial datagrams after each newcomer, one a tick. A path that drops them costs only these."""
_UNHEARD = 1024
"""A member that reports and has heard none of this many is no longer taken to hear them."""


class Jumbo:
    """Uses jumbo datagrams only while every member of a route has lately heard one.

    A large MTU at both ends does not show that the switches between them agree. So it first sends
    a few as trials. Only a window's first pass is ever sent this way, which lets ordinary repairs
    make up for whatever a path drops.
    """

    def __init__(self, members: dict[int, Member], layout: Layout, endpoint: Endpoint) -> None:
        self._members, self._layout, self._endpoint = members, layout, endpoint
        self._packets = 1  # As many as the smallest MTU holds.
        self._heard: dict[int, tuple[int, int]] = {}  # A member's count, and ours when it rose.
        self._unproven: set[int] = set()
        self._sent = self._trials = 0
        self._trial_due = False

    def add(self, member: Member) -> None:
        self._unproven.add(member.number)
        self._packets, self._trials = 1, _TRIALS  # The next review looks at its MTU.

    def remove(self, member: Member) -> None:
        self._unproven.discard(member.number)
        self._heard.pop(member.number, None)

    def handle_count(self, member: Member, count: int) -> None:
        """Take the number of jumbo datagrams that the member says it has heard."""
        before, sent = self._heard.get(member.number, (0, self._sent))
        if count > before:
            self._heard[member.number] = count, self._sent
            self._unproven.discard(member.number)
        elif self._sent - sent > _UNHEARD and member.number not in self._unproven:
            self._unproven.add(member.number)
            self._trials = _TRIALS

    def review(self) -> None:
        """Once a tick: follow the MTUs, and allow the next trial."""
        largest = self._endpoint.jumbo
        if largest > MAX_DATAGRAM:
            largest = min([largest, *(member.join.jumbo for member in self._members.values())])
        room = largest - codec.HEADER.size - (0 if self._endpoint.key is None else codec.SEAL_SIZE)
        self._packets = max(1, room // self._layout.packet_size) if largest > MAX_DATAGRAM else 1
        self._trial_due = self._trials > 0

    def shape(self, window: SentWindow, most: int) -> tuple[int, int]:
        """For a burst of up to `most` packets: how many to take, and how many to a datagram."""
        each = self._packets
        if each == 1 or most < each or not self._suits(window):
            return most, 1
        if not self._unproven:
            self._sent += most // each
            return most, each
        if not self._trial_due:
            return most, 1
        self._trial_due, self._trials = False, self._trials - 1
        return each, each

    def _suits(self, window: SentWindow) -> bool:
        first_pass = window.fresh and not (window.repairs or window.repaired)
        is_stored = window.kind is WindowKind.PLAIN and self._layout.manifest > 0
        return first_pass and is_stored and window.order is None
