"""What a sender or a station is given: the options of `options.py`, and what the API adds."""

from collections.abc import Callable
from dataclasses import fields
from ipaddress import IPv4Network
from typing import TYPE_CHECKING, Self

from idnc_net.coding.encoder import Encoder
from idnc_net.coding.registry import get_encoder
from idnc_net.datagrams import MAX_DATAGRAM, Address
from idnc_net.errors import InputError
from idnc_net.protocol import limits
from idnc_net.protocol import options as core
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire.keyring import GroupKey
from idnc_net.records import dataclass, field

if TYPE_CHECKING:
    from idnc_net.protocol.wire.signatures import SigningKey


@dataclass(kw_only=True)
class Endpoint:
    """What both ends know of their place on the network.

    The parts of a machine share one, and only read it. The API's `Host` updates the name, the
    datagram size and the addresses when the host changes, and the keys when their files do.
    """

    name: str
    key: GroupKey | None = field(default=None, repr=False)
    datagram: int = MAX_DATAGRAM
    """The largest that the interface carries, short of jumbo frames."""
    jumbo: int = 0
    """The largest jumbo datagram that it carries, or 0."""
    ipv6: bool = False
    group_port: int = 0
    group: str = ""
    source: str | None = None
    """The only host whose multicast is taken."""
    subnets: tuple[IPv4Network, ...] = ()
    """Where the group's broadcasts go and come from. Empty if there are to be none."""
    own_addresses: frozenset[str] = frozenset()
    signing_key: "SigningKey | None" = None
    trust: frozenset[bytes] | None = None
    """The public keys whose transfers are taken. With None, none needs a signature."""
    refresh_keys: Callable[[], None] = lambda: None
    """A machine calls this before it decides by the keys, in case they have just changed."""

    def __post_init__(self) -> None:
        if self.datagram < codec.MIN_DATAGRAM:
            raise InputError("the interface's MTU is too small: idnc needs 1280 or more")

    def trusts(self, signer: bytes | None) -> bool:
        """Whether a transfer that this public key has signed, or nobody has, may be taken."""
        return self.trust is None or signer in self.trust


class SenderSettings(core.SenderOptions, core.StartOptions, core.FileOptions, core.DryRunOptions):
    """Every option that a sender reads, with the encoder looked up."""

    encoder: Encoder = field()
    standing: bool = False
    """Start at once and never finish: serve whoever appears."""
    called: tuple[str, ...] = ()
    """The names of the hosts that must answer. `Sender.locate` takes their addresses."""

    @classmethod
    def of(cls, options: core.CodingOptions, *, standing: bool = False) -> Self:
        """The settings for a call. An option that the call lacks keeps its default."""
        given = {f.name: getattr(options, f.name) for f in fields(cls) if hasattr(options, f.name)}
        given["encoder"] = get_encoder(options.encoder)
        return cls(**given, standing=standing)

    def __post_init__(self) -> None:
        super().__post_init__()
        most = min(self.encoder.max_window, limits.MAX_WINDOW)
        if self.window is not None and not 1 <= self.window <= most:
            raise InputError(
                f"window must be from 1 to {most} for {self.encoder.name}, not {self.window}"
            )

    @property
    def may_use_parity(self) -> bool:
        """Whoever chooses another encoder, or feedback by slot, gets exactly that."""
        usual = self.encoder.name == core.CodingOptions.encoder and self.feedback == "round"
        return usual and self.parity == "auto"

    def slow_policy(self, *, rewindable: bool) -> core.Slow:
        """Nobody can catch up on what cannot be read again."""
        return "wait" if self.slow == "catch-up" and not rewindable else self.slow

    def unicast_follows(self, *, branches: bool) -> bool:
        """Whether unicast members are served apart from the group, and mostly after it."""
        return branches and self.slow == "catch-up" and not self.dry_run

    def window_within(self, most: int) -> int:
        """The chosen window, or the encoder's own but at most `most`."""
        if self.feedback == "slot":
            most = min(most, 64)  # Each repair costs a round trip and a report from everyone.
        return self.window or min(self.encoder.default_window, most)


class StationSettings(core.PeerOptions):
    """Every option that a station reads."""

    once: bool = False
    place: bytes = b""
    """Stands for the destination, so that a sender knows a restarted receiver."""
    sender: Address | None = None
    """Whom to ask for everything by unicast."""
