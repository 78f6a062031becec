"""The control messages. docs/protocol.md says what each field means."""

from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, NamedTuple

from idnc_net.datagrams import MAX_DATAGRAM
from idnc_net.protocol import limits
from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire.schema import (
    Message,
    array,
    binary,
    boolean,
    bounds,
    checked,
    integer,
    record,
    text,
)

FILES, PIPE, MESSAGES = "files", "pipe", "messages"
MICROSECONDS = 1_000_000
HELLO_PADDING = 240
"""Makes a hello longer than any announcement, so that it cannot be used to amplify."""

_count = integer()
_id = integer(0, 2**64 - 1)
_name = text(limits.MAX_NAME_BYTES)
_reason = text(limits.MAX_REASON_BYTES)
_packets = integer(0, limits.MAX_WINDOW)
_spread = integer(0, MICROSECONDS)


class Stage(IntEnum):
    """How far a receiver has come. It only ever rises."""

    JOINED = 0
    MANIFEST = 1
    PREPARING = 2
    DATA = 3
    COMMITTING = 4
    COMPLETE = 5
    FAILED = 6
    LEFT = 7


class Question(NamedTuple):
    window: int
    packets: int
    size: int
    digest: bytes


class Answer(NamedTuple):
    window: int
    need: int
    """Innovative repairs that would complete it; 0 while the receiver is busy with it."""
    wants: bytes


class Reading(NamedTuple):
    """Times are in microseconds."""

    arrived_at: int
    held: int
    backlog: int
    datagrams: int
    train_rate: int
    local_drops: int


@dataclass(frozen=True, slots=True)
class Announce(Message):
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


@dataclass(frozen=True, slots=True)
class Hello(Message):
    type: ClassVar[str] = "hello"
    padding: bytes = checked(binary(MAX_DATAGRAM))


@dataclass(frozen=True, slots=True)
class Join(Message):
    type: ClassVar[str] = "join"
    id: int = checked(_id)
    name: str = checked(_name)
    datagram: int = checked(integer(0, 65535))
    place: bytes = checked(binary(16))
    unicast: bool = checked(boolean)


@dataclass(frozen=True, slots=True)
class Admit(Message):
    type: ClassVar[str] = "admit"
    id: int = checked(_id)
    token: int = checked(_id)


@dataclass(frozen=True, slots=True)
class Welcome(Message):
    type: ClassVar[str] = "welcome"
    id: int = checked(_id)
    member: int = checked(_count)
    packet_size: int = checked(integer(8, MAX_DATAGRAM - wire.HEADER.size))
    window: int = checked(integer(1))
    in_flight: int = checked(integer(1))
    storing: bool = checked(boolean, False)
    manifest: int = checked(_count, 0)
    size: int | None = checked(_count, None)
    start: int = checked(_count, 0)
    first: int = checked(_count, 0)
    expiring: bool = checked(boolean, False)


@dataclass(frozen=True, slots=True)
class Poll(Message):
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


@dataclass(frozen=True, slots=True)
class Report(Message):
    type: ClassVar[str] = "report"
    token: int = checked(_id)
    stage: int = checked(integer(0, max(Stage)))
    poll: int | None = checked(_count, None)
    need: tuple[int, ...] | None = checked(bounds, None)
    done: tuple[int, ...] = checked(bounds, ())
    answers: tuple[Answer, ...] = checked(
        array(record(Answer, _count, _packets, binary(1 + limits.MAX_WINDOW // 8))), ()
    )
    reading: Reading | None = checked(record(Reading, *[_count] * len(Reading._fields)), None)
    gained: int = checked(_count, 0)
    ordered: bool = checked(boolean, False)
    partial: bool = checked(boolean, False)
    reason: str | None = checked(_reason, None)
    assumed: int | None = checked(_count, None)
    notice: tuple[str, str] | None = checked(record(lambda *parts: parts, _name, _reason), None)


@dataclass(frozen=True, slots=True)
class Dismiss(Message):
    type: ClassVar[str] = "dismiss"
    id: int = checked(_id)
    reason: str | None = checked(_reason, None)


@dataclass(frozen=True, slots=True)
class End(Message):
    type: ClassVar[str] = "end"
    reason: str | None = checked(_reason, None)
