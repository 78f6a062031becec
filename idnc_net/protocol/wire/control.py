"""The control messages. docs/protocol.md says what each field means."""

from dataclasses import replace
from enum import IntEnum, IntFlag
from typing import ClassVar, NamedTuple

from idnc_net.datagrams import MAX_DATAGRAM
from idnc_net.protocol import limits
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire.schema import (
    ControlMessage,
    array,
    binary,
    boolean,
    bounds,
    checked,
    integer,
    record,
    text,
)
from idnc_net.records import dataclass

FILES, PIPE, MESSAGES = "files", "pipe", "messages"
MICROSECONDS = 1_000_000
LOSS_UNITS = 10_000
HELLO_PADDING = 240
"""Makes a hello longer than any announcement, so that it cannot be used to amplify."""
CHALLENGE_SIZE, KEY_SIZE, HASH_SIZE, SIGNATURE_SIZE = 16, 32, 32, 64

_count = integer()
_id = integer(0, 2**64 - 1)
_name = text(limits.MAX_NAME_BYTES)
_reason = text(limits.MAX_REASON_BYTES)
_packets = integer(0, limits.MAX_WINDOW)
_spread = integer(0, MICROSECONDS)
_signature = binary(SIGNATURE_SIZE)


def _pair(first: object, second: object) -> tuple[object, object]:
    return first, second


class Step(IntEnum):
    """How far a receiver has come. It only ever rises."""

    JOINED = 0
    MANIFEST = 1
    PREPARING = 2
    DATA = 3
    COMMITTING = 4
    COMPLETE = 5
    FAILED = 6
    LEFT = 7


class Feature(IntFlag):
    """What a receiver can do beyond the first release. A join lists them; a welcome requires."""

    ASSUMED = 1  # Its last report says how much it took as up to date without comparing.
    BUNDLES = 2  # It takes compressed windows, and its last report says what it reused.
    GAPS = 4  # It tells its gaps and takes gathered windows.
    INDEX = 8  # It finds blocks in what it has, by their hashes.
    DRY_RUN = 16  # It can compare without changing anything.
    SKIP = 1 << 7  # It does without the bytes that a map leaves out, which an index calls zero.
    PROMPT = 1 << 15  # It sends NACKs for messages unasked, while polls give it a pace.
    PARITY = 1 << 21  # It stores and solves repairs whose sets are drawn from a seed.
    CROWD = 1 << 22  # It answers when a window that it lacks is called, and is otherwise sparing.


_FEATURE_NAMES: dict[int, str] = {
    Feature.ASSUMED: "a count of the bytes that were not compared",
    Feature.BUNDLES: "compression",
    Feature.GAPS: "a list of its gaps",
    Feature.INDEX: "block reuse",
    Feature.DRY_RUN: "a dry run",
    Feature.SKIP: "a map of unused blocks",
    Feature.PROMPT: "prompt repair",
    Feature.PARITY: "parity repairs",
    Feature.CROWD: "polling as a crowd",
}


def describe_features(features: int) -> str:
    """The features in words, for a message that says why a peer cannot take part."""
    bits = [bit for bit in range(features.bit_length()) if features >> bit & 1]
    return " and ".join(_FEATURE_NAMES.get(1 << bit, f"feature {bit}") for bit in bits)


def short_id(join: int) -> bytes:
    """What stands for a join's id in an announcement."""
    return (join & 0xFFFF).to_bytes(2, "little")


class Question(NamedTuple):
    """A poll asks what is missing of this window, and tells its length and digest."""

    window: int
    packets: int
    size: int
    digest: bytes


class Nack(NamedTuple):
    """A receiver's answer to a `Question`: the packets of the window that it still wants."""

    window: int
    deficit: int
    """How many useful repairs would complete the window; 0 while the receiver is busy with it."""
    wants: bytes


class GapPage(NamedTuple):
    """All that a receiver lacks of the stream from `start` to `end`."""

    start: int
    end: int
    bounds: tuple[int, ...]
    last: bool
    """No more pages follow until the sender asks again."""


class Heard(NamedTuple):
    """The latest uncoded packet and the latest poll that a subscriber had when it sent a NACK."""

    window: int
    packets: int
    poll: int


class Pace(NamedTuple):
    """How a subscriber is to time the NACKs that no poll asks for, in microseconds."""

    spacing: int
    again: int
    scatter: int


class Totals(NamedTuple):
    """How a subscriber has fared so far. The delay is recent, and in microseconds."""

    packets: int
    lost: int
    missed: int
    delay: int


class Reading(NamedTuple):
    """Times are in microseconds."""

    arrived_at: int
    held: int
    backlog: int
    datagrams: int
    train_rate: int
    local_drops: int


@dataclass(frozen=True)
class Announce(ControlMessage):
    type: ClassVar[str] = "announce"
    content: str = checked(text(16))
    name: str = checked(_name)
    port: int = checked(integer(1, 65535))
    size: int | None = checked(_count, None)
    receivers: int = checked(_count, 0)
    started: bool = checked(boolean, False)
    done: int = checked(_count, 0)
    standing: bool = checked(boolean, False)
    spread: int = checked(_spread, 0)
    heartbeat: int = checked(integer(0, limits.LONGEST_HEARTBEAT * MICROSECONDS), 0)
    awaited: bytes = checked(binary(2 * limits.MAX_AWAITED), b"")
    signer: bytes | None = checked(binary(KEY_SIZE), None)
    origin: int | None = checked(_id, None)

    def awaits(self, join: int) -> bool:
        mine = short_id(join)
        return mine in self.awaited and any(
            self.awaited[at : at + 2] == mine for at in range(0, len(self.awaited), 2)
        )


@dataclass(frozen=True)
class Call(ControlMessage):
    """An announcement that is broadcast, or sent to one host, in case multicast does not arrive."""

    type: ClassVar[str] = "call"
    transfer: int = checked(_id)
    group: str = checked(_name)
    announce: bytes = checked(binary(MAX_DATAGRAM))
    called: int | None = checked(_id, None)
    caller: str | None = checked(_name, None)


@dataclass(frozen=True)
class Hello(ControlMessage):
    type: ClassVar[str] = "hello"
    padding: bytes = checked(binary(MAX_DATAGRAM))
    relay: bool = checked(boolean, False)


@dataclass(frozen=True)
class Join(ControlMessage):
    type: ClassVar[str] = "join"
    id: int = checked(_id)
    name: str = checked(_name)
    datagram: int = checked(integer(0, 65535))
    place: bytes = checked(binary(16))
    unicast: bool = checked(boolean)
    features: int = checked(_count, 0)
    called: int | None = checked(_id, None)
    unsure: bool = checked(boolean, False)
    latency: int | None = checked(integer(1), None)
    output: int | None = checked(integer(1, 65535), None)
    relay: bool = checked(boolean, False)
    jumbo: int = checked(integer(0, 65535), 0)
    empty: bool = checked(boolean, False)


@dataclass(frozen=True)
class Admit(ControlMessage):
    type: ClassVar[str] = "admit"
    id: int = checked(_id)
    token: int = checked(_id)
    lines: bool = checked(boolean, False)
    slow: str | None = checked(text(16), None)


@dataclass(frozen=True)
class Welcome(ControlMessage):
    type: ClassVar[str] = "welcome"
    id: int = checked(_id)
    member: int = checked(_count)
    packet_size: int = checked(integer(8, MAX_DATAGRAM - codec.HEADER.size))
    window: int = checked(integer(1))
    in_flight: int = checked(integer(1))
    storing: bool = checked(boolean, False)
    manifest: int = checked(_count, 0)
    size: int | None = checked(_count, None)
    start: int = checked(_count, 0)
    first: int = checked(_count, 0)
    expiring: bool = checked(boolean, False)
    features: int = checked(_count, 0)
    uses: int = checked(_count, 0)
    proof: bytes | None = checked(binary(800), None)
    listed: int = checked(integer(1, codec.MAX_LISTED), codec.MAX_LISTED)


@dataclass(frozen=True)
class Poll(ControlMessage):
    type: ClassVar[str] = "poll"
    number: int = checked(_count)
    open: tuple[int, ...] = checked(bounds, ())
    ask: tuple[Question, ...] = checked(
        array(record(Question, _count, integer(1, limits.MAX_WINDOW), _count, binary(32))), ()
    )
    only: tuple[int, ...] | None = checked(array(_count), None)
    spread: int = checked(_spread, 0)
    floor: int = checked(_count, 0)
    mark: int = checked(_count, 0)
    end: int | None = checked(_count, None)
    total: int = checked(_count, 0)
    tables: tuple[tuple[int, int], ...] = checked(array(record(_pair, _count, integer(1))), ())
    calls: tuple[int, ...] = checked(array(_count), ())
    direct: bool = checked(boolean, False)
    head: tuple[int, int] | None = checked(record(_pair, _count, _packets), None)
    pace: Pace | None = checked(record(Pace, *[integer(0, 10 * MICROSECONDS)] * 3), None)
    vouchers: tuple[tuple[int, bytes], ...] = checked(array(record(_pair, _count, _signature)), ())
    frontier: bytes | None = checked(binary(160), None)


@dataclass(frozen=True)
class Vouch(ControlMessage):
    """The signed hashes of some packets of messages."""

    type: ClassVar[str] = "vouch"
    window: int = checked(_count)
    first: int = checked(_packets)
    hashes: bytes = checked(binary(limits.MAX_VOUCHED * HASH_SIZE))
    signature: bytes = checked(_signature)


@dataclass(frozen=True)
class GapQuery(ControlMessage):
    type: ClassVar[str] = "query-gaps"
    id: int = checked(_id)
    start: int = checked(_count)
    first: int = checked(_count)


@dataclass(frozen=True)
class Report(ControlMessage):
    """A receiver's whole state. Its ACKs are the windows outside `need`, and those in `done`."""

    type: ClassVar[str] = "report"
    token: int = checked(_id)
    step: int = checked(integer(0, max(Step)), key="stage")
    poll: int | None = checked(_count, None)
    need: tuple[int, ...] | None = checked(bounds, None)
    done: tuple[int, ...] = checked(bounds, ())
    nacks: tuple[Nack, ...] = checked(
        array(record(Nack, _count, _packets, binary(1 + limits.MAX_WINDOW // 8))), (), "answers"
    )
    reading: Reading | None = checked(record(Reading, *[_count] * len(Reading._fields)), None)
    gained: int = checked(_count, 0)
    ordered: bool = checked(boolean, False)
    partial: bool = checked(boolean, False)
    reason: str | None = checked(_reason, None)
    assumed: int = checked(_count, 0)
    notice: tuple[str, str] | None = checked(record(_pair, _name, _reason), None)
    comparing: bool = checked(boolean, False)
    held: int = checked(_count, 0)
    gaps: GapPage | None = checked(record(GapPage, _count, _count, bounds, boolean), None)
    reused: int = checked(_count, 0)
    fetched: int = checked(_count, 0)
    skipped: int = checked(_count, 0)
    deleted: int | None = checked(_count, None)
    deleted_paths: tuple[str, ...] = checked(array(_reason), ())
    loss: int | None = checked(integer(0, LOSS_UNITS), None)
    challenge: bytes | None = checked(binary(CHALLENGE_SIZE), None)
    changes: int = checked(_count, 0)
    heard: Heard | None = checked(record(Heard, _count, _count, _count), None)
    totals: Totals | None = checked(record(Totals, *[_count] * len(Totals._fields)), None)
    jumbo: int = checked(_count, 0)

    def without_hop(self) -> "Report":
        """Without what concerns only the receiver's own link, which ends at its relay."""
        report = replace(self, token=0, poll=None, nacks=(), reading=None, heard=None)
        return replace(report, gained=0, changes=0, jumbo=0)


@dataclass(frozen=True)
class Dismiss(ControlMessage):
    type: ClassVar[str] = "dismiss"
    id: int = checked(_id)
    reason: str | None = checked(_reason, None)


@dataclass(frozen=True)
class End(ControlMessage):
    type: ClassVar[str] = "end"
    reason: str | None = checked(_reason, None)
