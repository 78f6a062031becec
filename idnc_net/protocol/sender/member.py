"""What a sender knows about one receiver."""

from dataclasses import dataclass, field
from enum import Enum, auto

from idnc_net.datagrams import Address
from idnc_net.protocol.events import Status
from idnc_net.protocol.spans import ENDLESS, Spans
from idnc_net.protocol.wire.control import Join, Stage


class Behind(Enum):
    """Why the others go on without a receiver."""

    SILENT = auto()
    BUSY = auto()
    RATE = auto()


@dataclass(eq=False, slots=True)
class Member:
    join: Join
    address: Address
    """The latest one from which it has echoed a token. Only this one is sent data."""
    last_heard: float
    tokens: dict[int, Address] = field(default_factory=dict)
    """Each token that it was given, with the address to which that went. The oldest is first."""
    number: int = -1
    status: Status = "waiting"
    reason: str | None = None
    stage: int = Stage.JOINED
    need: Spans = field(default_factory=lambda: Spans.between(0, ENDLESS))
    """The windows that it has not confirmed. This only ever shrinks."""
    entry: tuple[int, int] = (0, 0)
    """The window and the message with which it starts."""
    ordered: bool = False
    partial: bool = False
    """It holds some of the data already, so ask before sending a window."""
    answered: int = -1
    """The last poll that it answered."""
    quiet: bool = False
    """It has missed several polls in a row, so no round waits for it."""
    behind: Behind | None = None
    slow: bool = False
    held_up: float = 0.0
    """Seconds for which it has lately kept the link idle."""
    gained: int = 0
    starved_since: float | None = None
    """Since when repairs have been sent for it without its gaining a packet."""
    astray: float = 0.0
    """Seconds for which its reports have ignored polls or taken back what it confirmed."""
    astray_at: float = 0.0
    first_pass_seen: int = 0
    first_pass_lost: int = 0
    local_drops: int = 0
    stuck: float = 0.0
    """Seconds for which its disk has kept it from any progress."""
    assumed_bytes: int | None = 0
    note: str | None = None

    @property
    def name(self) -> str:
        return self.join.name
