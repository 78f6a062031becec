"""What a transfer tells its caller. Names and reasons from peers are already safe to print."""

from typing import Literal

from idnc_net.records import dataclass

BUFFER_ADVICE = "sysctl -w net.core.rmem_max=16777216"
Status = Literal["waiting", "receiving", "complete", "failed", "lost", "dropped"]


@dataclass(frozen=True)
class ReceiverState:
    """One receiver as its sender sees it."""

    name: str
    address: str
    status: Status
    loss: float
    """The share of packets that it missed in the first pass."""
    reason: str | None
    progress: float
    """The share of the transfer that it holds; 0 until the end if the size is not known."""
    slow: bool
    """It could not keep up with the others at some point."""
    local_drops: int
    """Datagrams that its own kernel dropped because the socket buffer was full."""
    assumed_bytes: int | None = 0
    """Bytes of files that it took as up to date by size and time, without comparing them.

    None if a receiver of the first release held some of the data, since it does not say.
    """
    note: str | None = None
    """What it wants the sender's operator to know, such as that it displaced something."""
    comparing: bool = False
    """It is looking for the data in what it already has."""
    reused_bytes: int | None = 0
    """Once it is complete: the bytes that it took from what it had, up-to-date files included.

    None if a receiver of the first release held some of the data, since it does not say.
    """
    fetched_bytes: int | None = 0
    """The same for the bytes that it got from the sender, counted before compression.

    Holes and runs of zeros count as neither reused nor fetched.
    """
    via: str = "multicast"
    """How the data reaches it: "multicast", "unicast", or the name of its relay."""
    deleted: int | None = None
    """Once it has ended: the entries that it deleted. None if it runs without `delete`."""
    deleted_paths: tuple[str, ...] = ()
    """The first of the topmost of those, made safe to print. A last "..." stands for more."""
    skipped_bytes: int = 0
    """Once it is complete: the bytes that a map left out. They are neither sent nor verified."""
    missed: int = 0
    """A subscriber's messages in gaps, apart from those that were published before it joined."""
    delay: float = 0.0
    """The most seconds by which repair or queues have lately held up a subscriber's packets."""


@dataclass(frozen=True)
class PacketCounts:
    """Datagrams sent, by kind."""

    data: int
    repair: int
    control: int


@dataclass(frozen=True)
class SendResult:
    """How a send or a publication ended."""

    ok: bool
    """Every receiver that was expected or took part has verified everything."""
    bytes: int
    """The size of the payload."""
    seconds: float
    """From the end of the wait for receivers."""
    encoder: str
    packets: PacketCounts
    receivers: tuple[ReceiverState, ...]
    wire_bytes: int
    """All that was sent, with Ethernet, IP and UDP headers."""
    expected: int | None
    reason: str | None
    """Why `ok` is false."""
    saved_bytes: int = 0
    """How many more bytes of packets it would have taken to send each wanted one by itself."""
    dry_run: bool = False
    """Nothing was sent or changed. The reused, fetched and saved bytes are a forecast."""
    signer: str | None = None
    """The fingerprint of the key that signed it, as `ssh-keygen -l` prints it."""


@dataclass(frozen=True)
class Event:
    """The base class. Later releases may add kinds, so ignore those that you do not know."""


@dataclass(frozen=True)
class Ready(Event):
    """The sockets are open."""

    interface: str
    address: str
    group: str
    port: int
    report_port: int
    """Where a sender hears reports. For a receiver, the port that it answers from."""
    data_path: str


@dataclass(frozen=True)
class Notice(Event):
    """Something that the operator should know. Repeats are rate-limited."""

    code: str
    message: str


@dataclass(frozen=True)
class ReceiverChanged(Event):
    """At a sender: a receiver joined, fell behind or ended."""

    receiver: ReceiverState


@dataclass(frozen=True)
class SendStarted(Event):
    """The wait for receivers is over."""

    size: int | None
    receivers: int
    skipped: int = 0
    """Under `serve`: entries that are left out because they cannot be read or keep changing."""
    signer: str | None = None
    """The fingerprint of the key that signs it."""


@dataclass(frozen=True)
class SendProgress(Event):
    """At a sender, a few times a second."""

    size: int | None
    done: int
    """Payload bytes that the receivers being served have, at the least."""
    rate: float
    """Bits a second on the wire, lately."""
    packets: PacketCounts
    wire_bytes: int
    receivers: tuple[ReceiverState, ...]


@dataclass(frozen=True)
class RoundPlanned(Event):
    """At a sender: the repairs of one round."""

    window: int
    coding_sets: tuple[tuple[int, ...], ...]
    wants: tuple[tuple[str, int], ...]
    """Each receiver that reported, by name, with the packets that it wants as a bit mask."""


@dataclass(frozen=True)
class FirstPass(Event):
    """At a sender: what each receiver lost of a window that was sent for the first time."""

    window: int
    packets: int
    losses: tuple[tuple[int, int], ...]
    """Each receiver that reported, by the order of joining, with its losses as a bit mask."""


@dataclass(frozen=True)
class ReceiveStarted(Event):
    """At a receiver: a sender has started a transfer that includes it."""

    transfer: str
    sender: str
    address: str
    size: int | None
    signer: str | None = None
    """The fingerprint of the trusted key that signs it. Without `trust`, none is checked."""


@dataclass(frozen=True)
class ReceiveProgress(Event):
    """At a receiver, a few times a second."""

    transfer: str
    size: int | None
    done: int
    loss: float
    comparing: bool = False
    """It is looking for the data in what it already has."""
    repaired: int = 0
    """For messages only, as are the next two: packets that were decoded from repairs."""
    missed: int = 0
    """Messages in gaps, apart from those that were published before it joined."""
    delay: float = 0.0
    """The most seconds by which repair or queues have lately held up a packet."""


@dataclass(frozen=True)
class ReceiveResult(Event):
    """At a receiver: a transfer ended."""

    transfer: str
    sender: str
    address: str
    ok: bool
    reason: str | None
    bytes: int
    seconds: float
    loss: float
    repaired: int
    """Packets that were decoded from repairs."""
    names: tuple[str, ...] = ()
    """The top-level names in the destination, exactly as on disk: not made safe to print."""
    changed: bool = False
    """Whether anything in the destination was written or deleted: false if all was up to date."""
    changed_paths: tuple[str, ...] = ()
    """What is new or different, relative to the destination and as on disk; "." if over 1,000."""
    assumed_bytes: int = 0
    """Bytes of files that were taken as up to date by size and time, without comparing them."""
    reused_bytes: int = 0
    """Bytes that were taken from what was here already, up-to-date files included."""
    fetched_bytes: int = 0
    """Bytes that came from the sender, before compression. Runs of zeros count as neither."""
    signer: str | None = None
    """The fingerprint of the trusted key that signed it. Without `trust`, none is checked."""
    deleted: int = 0
    """Entries that `delete` removed, with all that a removed directory held."""
    deleted_paths: tuple[str, ...] = ()
    """The topmost of those, in the same form as `changed_paths`."""
    skipped_bytes: int = 0
    """Bytes that the sender's map left out. They are neither sent nor verified."""
    device: str | None = None
    """The block device that took the transfer, if one did."""
    written_bytes: int = 0
    """Bytes that were written to that device. The rest of it was right already."""


@dataclass(frozen=True)
class ReceiverStatistics:
    """A receiver's counters since it started."""

    datagrams: int
    malformed: int
    """Cut off, damaged, foreign, or not sealed with our key."""
    local_drops: int
    digest_failures: int
    repaired: int
    active: int
    """Transfers under way."""
