"""The one interface behind which the batched, portable and in-memory data paths stand."""

import math
from collections.abc import Callable
from ipaddress import IPv4Network
from typing import Protocol

from idnc_net.datagrams import Batch, Transmit
from idnc_net.net.read_timer import BULK, FEEDBACK, ReadDelays
from idnc_net.records import dataclass


@dataclass(frozen=True)
class Handlers:
    """What a port calls, always on the event loop and never from inside `send`."""

    batch: Callable[[Batch], None]
    writable: Callable[[], None]
    """`blocked` has cleared."""
    trouble: Callable[[str], None]
    """A send failed for a reason that a person should know. The datagrams count as lost."""
    expected: Callable[[], float] = lambda: math.inf
    """How many more datagrams will come before their sender waits for an answer."""


class Port(Protocol):
    """An open UDP socket, from an `Attachment`. What arrives goes to its `Handlers`."""

    @property
    def number(self) -> int:
        """The local UDP port."""

    @property
    def blocked(self) -> bool:
        """The socket is full. Send nothing more until `Handlers.writable`."""

    @property
    def drops(self) -> int:
        """Datagrams that the kernel dropped for want of buffer; 0 where it does not say.

        It is an estimate where the kernel merges datagrams.
        """

    def send(self, transmit: Transmit) -> None:
        """Send in order and without blocking; what does not fit now goes when there is room."""

    def drain(self) -> None:
        """Hand over now whatever has arrived."""

    def rejoin(self) -> None:
        """Leave the group and join it again, so that a snooping switch hears of it."""

    async def close(self) -> None:
        """Send what is queued, waiting only briefly, and leave no socket, task or timer."""


@dataclass(frozen=True, kw_only=True)
class Policy:
    """How far an attachment may go in following the host's network."""

    may_move: bool = False
    """An interface that was only guessed may be left for a better one."""
    busy: bool = False
    """Transfers are under way, so an interface is not left while it works."""
    loopback_only: bool = False


class Attachment(Protocol):
    """A host's connection to one group on one interface. It opens the ports.

    Get one from `Network.attach`. Its attributes change only in `refresh`.
    """

    interface: str
    address: str
    mtu: int
    ipv6: bool
    loopback: bool
    data_path: str
    subnets: tuple[IPv4Network, ...]
    """Where the group's broadcasts go and come from. Empty if there are to be none."""
    own_addresses: frozenset[str]

    async def listen(self, handlers: Handlers, delays: ReadDelays = BULK) -> Port:
        """Join the group. The port also hears unicast and broadcast, but no other group.

        Under load it reads on a short timer, within `delays`.
        """

    async def bind(self, handlers: Handlers, port: int = 0, delays: ReadDelays = FEEDBACK) -> Port:
        """Open a port that sends to the group or to hosts, and hears only unicast.

        If the number `port` is taken, it gets another. One that may get data needs other `delays`.
        """

    async def refresh(self, policy: Policy) -> str | None:
        """Look at the host again, and take the open ports along to a new address or interface.

        Raises NetworkError while the interface cannot be used. Returns the name of an interface
        that only `policy.loopback_only` kept it from moving to.
        """
