"""The part of a sender that differs with its content: which window to open next, and how."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from idnc_net.protocol.layout import Layout
from idnc_net.protocol.sender.member import Member
from idnc_net.protocol.sender.open_windows import Flight
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire.outbox import Outbox


class Frontier(NamedTuple):
    """What polls say about a stream of unknown length; see `control.Poll`."""

    floor: int = 0
    mark: int = 0
    end: int | None = None
    total: int = 0


@dataclass(frozen=True, slots=True)
class Workshop:
    """What a supply works with once the transfer has started."""

    flight: Flight
    active: dict[int, Member]
    outbox: Outbox
    on_failure: Callable[[str, float], None]


class Supply(ABC):
    content: ClassVar[str]
    rewindable: ClassVar[bool] = False
    """A window can be opened again, so the others need not wait for one who lacks it."""
    expiring = False
    """Windows are given up at a deadline, whoever still lacks them."""

    _shop: Workshop

    def __init__(self, size: int | None) -> None:
        self.size = size
        self.supplied = 0
        """Payload bytes in the windows that have been opened for the first time."""

    @abstractmethod
    def shape(self, settings: SenderSettings, packet_size: int, audience: int) -> tuple[int, int]:
        """Packets in a window, and windows in flight, for that many receivers at the start."""

    @property
    def manifest_size(self) -> int:
        return 0

    def start(self, shop: Workshop, now: float) -> None:
        self._shop = shop

    @property
    def _layout(self) -> Layout:
        return self._shop.flight.layout

    def refusal(self) -> str | None:
        """Why a receiver that joins now cannot be served."""
        return None

    @abstractmethod
    def include(self, member: Member) -> None:
        """Serve this member from now on."""

    def heard_from(self, member: Member, now: float) -> None:  # noqa: B027
        """Its stage or its need may have changed."""

    @abstractmethod
    def advance(self, now: float) -> None:
        """Open windows while there is room."""

    def top_up(self, most: int, now: float) -> None:  # noqa: B027
        """The link has room for this many packets right now."""

    @property
    def waiting(self) -> bool:
        """`top_up` would add packets."""
        return False

    @property
    def next_deadline(self) -> float:
        return math.inf

    @property
    def frontier(self) -> Frontier:
        return Frontier()

    @property
    def needs_members(self) -> bool:
        """With nobody left to send to, the transfer is over."""
        return True

    def stop(self) -> None:  # noqa: B027
        """The transfer is over."""
