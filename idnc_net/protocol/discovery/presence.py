"""How an otherwise silent receiver answers `idnc status` and `idnc doctor`.

See docs/protocol.md. A reply is never larger than its query, and replies are rate-limited.
"""

import math
from collections.abc import Callable
from enum import StrEnum
from typing import ClassVar

from idnc_net.datagrams import MAX_DATAGRAM, Transmit
from idnc_net.protocol import limits
from idnc_net.protocol.settings import Endpoint
from idnc_net.protocol.wire import schema
from idnc_net.protocol.wire.control import KEY_SIZE
from idnc_net.protocol.wire.inbox import Control
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.protocol.wire.schema import array, binary, checked, integer, text
from idnc_net.records import dataclass

RECEIVER, SUBSCRIBER, RELAY = "receiver", "subscriber", "relay"
NO_REPLY, TO_SOURCE, TO_GROUP = 0, 1, 2
SERIES = 12
"""Queries are counted apart in this many series, whose meaning is the asker's business."""
QUERY_PADDING = 280
"""Makes a query longer than any reply."""
REPLY_BURST, REPLIES_PER_SECOND = 300, 50
MOST_SIGNERS = 8
"""Public keys about which one query asks."""
_ASKERS_KEPT = 32
_MOST_COUNTED = 65_535

_counts = array(integer(0, _MOST_COUNTED))


class RelayState(StrEnum):
    """What a relay is doing."""

    RELAYING = "relaying"
    WAITING = "waiting"  # Its sender does not answer.
    LOOP = "loop"
    OLD_SENDER = "old-sender"  # Its sender is of a release that knows no relays.
    REDUNDANT = "redundant"  # Another host sends the same transfer to its group.


@dataclass(frozen=True)
class Query(schema.ControlMessage):
    type: ClassVar[str] = "query"
    number: int = checked(integer(0, _MOST_COUNTED))
    series: int = checked(integer(0, SERIES - 1))
    reply: int = checked(integer())
    padding: bytes = checked(binary(MAX_DATAGRAM))
    signers: tuple[bytes, ...] = checked(array(binary(KEY_SIZE)), ())


@dataclass(frozen=True)
class Present(schema.ControlMessage):
    type: ClassVar[str] = "present"
    number: int = checked(integer(0, _MOST_COUNTED))
    id: int = checked(integer(0, 2**64 - 1))
    name: str = checked(text(limits.MAX_NAME_BYTES))
    role: str = checked(text(16))
    datagram: int = checked(integer(0, 65_535))
    heard: tuple[int, ...] = checked(_counts)
    answered: tuple[int, ...] = checked(_counts)
    active: int = checked(integer(), 0)
    drops: int = checked(integer(), 0)
    trusts: int | None = checked(integer(), None)
    state: str | None = checked(text(16), None)


_HEARD = schema.Vocabulary([Query])


class Responder:
    """Counts queries and answers them. It has no timers."""

    def __init__(self, outbox: Outbox, endpoint: Endpoint, role: str, identity: int) -> None:
        """`identity` is a random 64-bit number that tells this process from others."""
        self.state: Callable[[], str | None] = lambda: None
        """A relay sets this to tell its `RelayState`."""
        self._outbox = outbox
        self._endpoint = endpoint
        self._role = role
        self._identity = identity
        self._to_group: Outbox | None = None
        self._askers: dict[int, tuple[list[int], list[int]]] = {}
        self._credit = float(REPLY_BURST)
        self._credited_at = -math.inf

    def handle(self, control: Control, now: float, *, active: int, drops: int) -> None:
        """Answer `control` if it is a query. Raises MalformedError.

        `active` is the number of transfers under way, `drops` what the kernel has dropped.
        """
        query = _HEARD.parse(control.fields)
        if query is None:
            return
        heard, answered = self._tally(control.transfer)
        heard[query.series] = min(heard[query.series] + 1, _MOST_COUNTED)
        if query.reply not in (TO_SOURCE, TO_GROUP) or not self._has_credit(now):
            return
        answering = answered.copy()
        answering[query.series] = min(answered[query.series] + 1, _MOST_COUNTED)
        reply = Present(
            number=query.number,
            id=self._identity,
            name=limits.fit_name(self._endpoint.name),
            role=self._role,
            datagram=self._endpoint.datagram,
            heard=tuple(heard),
            answered=tuple(answering),
            active=active,
            drops=drops,
            trusts=self._trusted_among(query.signers[:MOST_SIGNERS]),
            state=self.state(),
        )
        if len(reply.encode()) > control.size:
            return
        self._credit -= 1
        answered[:] = answering
        if query.reply == TO_SOURCE:
            self._outbox.send(control.transfer, reply, control.source)
        else:
            # Sealed as all else on the group is, or other receivers would see a wrong key.
            self._to_group = self._to_group or Outbox(self._endpoint.key, "from sender")
            self._outbox.transmits.append(Transmit(self._to_group.frame(control.transfer, reply)))

    def _trusted_among(self, signers: tuple[bytes, ...]) -> int | None:
        if self._endpoint.trust is None:
            return None
        return sum(self._endpoint.trusts(signer) << bit for bit, signer in enumerate(signers))

    def _tally(self, asker: int) -> tuple[list[int], list[int]]:
        tally = self._askers.pop(asker, None) or ([0] * SERIES, [0] * SERIES)
        if len(self._askers) >= _ASKERS_KEPT:
            del self._askers[next(iter(self._askers))]
        self._askers[asker] = tally
        return tally

    def _has_credit(self, now: float) -> bool:
        earned = max(0.0, now - self._credited_at) * REPLIES_PER_SECOND
        self._credit, self._credited_at = min(self._credit + earned, REPLY_BURST), now
        return self._credit >= 1
