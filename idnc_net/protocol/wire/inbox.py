"""Sorts a batch of datagrams into what can be trusted, and counts the rest."""

from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from idnc_net.datagrams import Address, Batch, Rows
from idnc_net.protocol import limits
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire.codec import Kind, Mismatch
from idnc_net.protocol.wire.keyring import GroupKey
from idnc_net.protocol.wire.replays import ReplayFilter
from idnc_net.protocol.wire.schema import MalformedError, unpack
from idnc_net.records import dataclass

if TYPE_CHECKING:
    from idnc_net.protocol.wire.seal import Cipher, Direction

# The header bits that datagrams of one run share: all but checksum and packet number.
_SHARED = np.array([[2**64 - 1], [2**32 - 1], [0xFFFF_0000_FFFF_FFFF]], "<u8")
_SUSPECTS_KEPT = 64
_PEERS_KEPT = {"from sender": 256, "to sender": 2 * limits.MAX_RECEIVERS}


@dataclass
class Run:
    """Intact data or repair datagrams that differ only in packet number and content."""

    kind: int
    transfer: int
    window: int
    payload_size: int
    length: int
    rows: Rows
    times: NDArray[np.float64]


@dataclass
class Control:
    transfer: int
    fields: dict[str, Any]
    source: Address
    time: float
    size: int
    """Of the msgpack body."""


@dataclass
class Unreadable:
    """A peer speaks with another key or version, or (`told`) says that we do."""

    transfer: int
    why: Mismatch
    source: Address
    version: int
    told: bool = False


Arrival = Run | Control | Unreadable


class Inbox:
    def __init__(self, key: GroupKey | None, direction: "Direction") -> None:
        self.datagrams = 0
        self.malformed = 0
        self._cipher: Cipher | None = None
        self._suspects: dict[int, None] = {}
        self._replays = ReplayFilter(_PEERS_KEPT[direction])
        if key is not None:
            from idnc_net.protocol.wire import seal

            self._cipher = seal.Cipher(key, direction)

    def sort(self, batch: Batch) -> Iterator[Arrival]:
        """What the batch holds, in order. Each item is valid only until the next is asked for."""
        self.datagrams += len(batch.lengths)
        words = 3 if self._cipher is None else 2  # Sealing hides the rest of the header.
        for start, end in _runs(batch.rows, batch.lengths, words):
            length = int(batch.lengths[start])
            magic, version, kind, transfer = codec.PREFIX.unpack_from(batch.rows[start].data)
            if length < codec.PREFIX.size:
                self.malformed += end - start
            elif magic == codec.MISMATCH and 1 <= kind <= max(Mismatch):
                yield Unreadable(transfer, Mismatch(kind), batch.source(start), version, told=True)
            elif magic not in (codec.PLAIN, codec.SEALED) or kind > max(Kind):
                self.malformed += end - start
            elif why := self._mismatch(magic, version):
                self.malformed += end - start
                if kind == Kind.CONTROL:
                    yield from self._suspect(
                        Unreadable(transfer, why, batch.source(start), version)
                    )
            elif self._cipher is not None:
                yield from self._unseal(self._cipher, batch, start, end, kind, transfer)
            elif kind == Kind.CONTROL:
                for row in range(start, end):
                    yield from self._control(batch, row, batch.rows[row, :length].tobytes())
            else:
                yield from self._checked(batch.rows[start:end], length, batch.times[start:end])

    def _mismatch(self, magic: bytes, version: int) -> Mismatch | None:
        if version != codec.VERSION:
            return Mismatch.VERSION
        if self._cipher is None:
            return Mismatch.KEY_UNEXPECTED if magic == codec.SEALED else None
        return Mismatch.KEY_NEEDED if magic == codec.PLAIN else None

    def _suspect(self, unreadable: Unreadable) -> Iterator[Unreadable]:
        # One such datagram may only be damaged; a real mismatch keeps coming.
        key = hash((unreadable.transfer, unreadable.why, unreadable.version))
        if key in self._suspects:
            yield unreadable
            return
        if len(self._suspects) >= _SUSPECTS_KEPT:
            del self._suspects[next(iter(self._suspects))]
        self._suspects[key] = None

    def _unseal(
        self, cipher: "Cipher", batch: Batch, start: int, end: int, kind: int, transfer: int
    ) -> Iterator[Arrival]:
        length = int(batch.lengths[start]) - codec.SEAL_SIZE
        if length <= codec.CONTROL_HEADER_SIZE:
            self.malformed += end - start
            return
        rows, forged = cipher.open(transfer, batch.rows[start:end], length + codec.SEAL_SIZE)
        nonces, times = batch.rows[start:end, codec.NONCE], batch.times[start:end]
        self.malformed += len(forged)
        if kind == Kind.CONTROL:
            for row in range(end - start):
                if row not in forged:
                    if self._replays.passes_control(nonces[row].tobytes(), float(times[row])):
                        yield from self._control(batch, start + row, rows[row, :length].tobytes())
                elif not cipher.knows(transfer):
                    source = batch.source(start + row)
                    yield from self._suspect(
                        Unreadable(transfer, Mismatch.KEY_WRONG, source, codec.VERSION)
                    )
            return
        if forged:
            rows, times = np.delete(rows, forged, axis=0), np.delete(times, forged)
            nonces = np.delete(nonces, forged, axis=0)
        if not (len(rows) and self._replays.passes_packets(nonces[-1].tobytes(), float(times[-1]))):
            return
        rows.view("<u4")[:, 3] = 0
        for first, last in _runs(rows, None, 3):
            yield from self._run(rows[first:last], length, times[first:last])

    def _control(self, batch: Batch, row: int, datagram: bytes) -> Iterator[Control]:
        body = datagram[codec.CONTROL_HEADER_SIZE :]
        try:
            if self._cipher is None and not codec.control_is_intact(datagram):
                raise MalformedError("wrong checksum")
            fields = unpack(body)
        except MalformedError:
            self.malformed += 1
            return
        transfer = codec.PREFIX.unpack_from(datagram)[3]
        yield Control(transfer, fields, batch.source(row), float(batch.times[row]), len(body))

    def _checked(self, rows: Rows, length: int, times: NDArray[np.float64]) -> Iterator[Run]:
        damage = codec.damage(rows, length)
        if damaged := int(np.count_nonzero(damage)):
            self.malformed += damaged
            rows, times = rows[damage == 0], times[damage == 0]
        if len(rows):
            yield from self._run(rows, length, times)

    def _run(self, rows: Rows, length: int, times: NDArray[np.float64]) -> Iterator[Run]:
        _, _, kind, transfer, _, window, _, size = codec.HEADER.unpack_from(rows[0].data)
        trailer = length - codec.HEADER.size - size
        if size == 0 or trailer < 0 or (trailer == 0) != (kind == Kind.DATA):
            self.malformed += len(rows)
        else:
            yield Run(kind, transfer, window, size, length, rows, times)


def _runs(rows: Rows, lengths: NDArray[np.int64] | None, words: int) -> Iterator[tuple[int, int]]:
    """Stretches of rows with one length and the same first `words` u64s of header."""
    if len(rows) <= 1:
        return iter([(0, 1)] * len(rows))
    # With a row for each word, numpy's inner loops are long instead of many.
    heads = np.bitwise_and(rows.view("<u8").T[:words], _SHARED[:words], order="C")
    changes = np.logical_or.reduce(heads[:, 1:] != heads[:, :-1])
    if lengths is not None:
        changes |= lengths[1:] != lengths[:-1]
    return pairwise([0, *(changes.nonzero()[0] + 1).tolist(), len(rows)])


def explain(unreadable: Unreadable) -> str:
    """A mismatch in words."""
    why, peer = unreadable.why, unreadable.source[0]
    if why == Mismatch.VERSION:
        return (
            f"protocol version mismatch: {peer} speaks version {unreadable.version} and this end "
            f"version {codec.VERSION}; install the same release on both"
        )
    if why == Mismatch.KEY_WRONG:
        problem = "has a different key"
    elif (why == Mismatch.KEY_NEEDED) == unreadable.told:
        problem = "uses a key and this end has none"
    else:
        problem = "has no key and this end uses one"
    return f"key mismatch: {peer} {problem}; give both the same --key-file"
