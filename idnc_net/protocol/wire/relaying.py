"""The control messages between a relay and its sender. docs/protocol.md says what they mean."""

from enum import IntFlag
from typing import ClassVar, NamedTuple

from idnc_net.protocol import limits
from idnc_net.protocol.wire.codec import MAX_CONTROL_BODY
from idnc_net.protocol.wire.control import LOSS_UNITS, Join, Report
from idnc_net.protocol.wire.schema import (
    Check,
    ControlMessage,
    Vocabulary,
    array,
    binary,
    checked,
    integer,
    record,
    text,
)
from idnc_net.records import dataclass

_count = integer()
_id = integer(0, 2**64 - 1)
_name = text(limits.MAX_NAME_BYTES)
_body = binary(MAX_CONTROL_BODY)
_JOINS, _REPORTS = Vocabulary([Join]), Vocabulary([Report])


class Seen(IntFlag):
    """What a relay knows of a guest, besides what the guest reports."""

    WELCOMED = 1  # The relay has had its welcome.
    QUIET = 2  # It misses polls.
    CONGESTED = 4  # Its link is much slower than the others'.
    BEHIND = 8  # The relay lets the others go first.
    LOST = 16  # It has been silent for the relay's timeout.


class Guest(NamedTuple):
    """All that the guest's own relay must know of it. The sender keeps this for a restart."""

    join: bytes
    host: str
    port: int
    token: int
    relay: str
    """That relay's name."""


class Tally(NamedTuple):
    """One guest's own numbers, which are kept apart so that guests can share a report."""

    id: int
    gained: int
    loss: int


class GuestState(NamedTuple):
    report: bytes
    seen: int
    tallies: tuple[Tally, ...]


_guests: Check = array(record(Guest, _body, _name, integer(0, 65535), _id, _name))
_tallies = array(record(Tally, _id, _count, integer(0, LOSS_UNITS)))


@dataclass(frozen=True)
class Guests(ControlMessage):
    """A relay speaks for the receivers behind it."""

    type: ClassVar[str] = "guests"
    token: int = checked(_id)
    new: tuple[Guest, ...] = checked(_guests, ())
    states: tuple[GuestState, ...] = checked(array(record(GuestState, _body, _count, _tallies)), ())
    unknown: tuple[int, ...] = checked(array(_id), ())


@dataclass(frozen=True)
class GuestNews(ControlMessage):
    """A sender corrects what a relay knows of its guests."""

    type: ClassVar[str] = "guest-news"
    id: int = checked(_id)
    known: tuple[Guest, ...] = checked(_guests, ())
    behind: tuple[int, ...] = checked(array(_id), ())
    served: tuple[int, ...] = checked(array(_id), ())


@dataclass(frozen=True)
class Chain(ControlMessage):
    """A relay tells one below it which relays lie on the way to the sender."""

    type: ClassVar[str] = "chain"
    relays: tuple[int, ...] = checked(array(_id))


def join_of(guest: Guest) -> Join:
    """Raises MalformedError."""
    return _JOINS.parse_inner(guest.join)


def report_of(state: GuestState) -> Report:
    """Raises MalformedError."""
    return _REPORTS.parse_inner(state.report)
