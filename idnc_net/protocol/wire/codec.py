"""The bytes of a datagram: headers, checksums and repair lists. See docs/protocol.md."""

import struct
import zlib
from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from idnc_net.coding.draws import DRAW, MOST_HALVINGS, Draw
from idnc_net.datagrams import MAX_DATAGRAM, MAX_JUMBO, Rows

VERSION = 1
PLAIN, SEALED, MISMATCH = b"IN", b"IS", b"IM"

PREFIX = struct.Struct("<2sBBQ")
"""Magic, version, kind, transfer: the same in every version, and never encrypted."""
HEADER = struct.Struct("<2sBBQIIHH")
"""The prefix, then checksum, window, packet and payload length."""
CONTROL_HEADER_SIZE = 16
SEAL_SIZE = 24
"""What sealing adds to a datagram."""
NONCE = slice(PREFIX.size, PREFIX.size + 12)
"""Where a sealed datagram has it."""

MIN_DATAGRAM = 1200
MAX_CONTROL_BODY = MIN_DATAGRAM - CONTROL_HEADER_SIZE - SEAL_SIZE
MAX_LISTED = 32
"""The most packets in a repair's list. Larger sets are rare, and splitting them costs little."""
WINDOW_MODULUS = 2**32
_NO_PACKET = 0xFFFF

Indices = NDArray[np.intp]


class Kind(IntEnum):
    CONTROL = 0
    DATA = 1
    REPAIR_LIST = 2
    REPAIR_BITMAP = 3
    PARITY = 4


class Mismatch(IntEnum):
    """Why a station cannot read a datagram."""

    VERSION = 1
    KEY_NEEDED = 2
    KEY_UNEXPECTED = 3
    KEY_WRONG = 4


def largest_datagram(mtu: int, *, ipv6: bool) -> int:
    """The most that a datagram may hold if a transfer depends on it."""
    return min(mtu, 1500) - (48 if ipv6 else 28)


def largest_jumbo(mtu: int, *, ipv6: bool) -> int:
    """The most that a jumbo datagram holds, or 0 if the MTU is too small for one."""
    size = min(mtu - (48 if ipv6 else 28), MAX_JUMBO)
    return size if size > MAX_DATAGRAM else 0


def frame_overhead(*, ipv6: bool) -> int:
    """Bytes of Ethernet, IP and UDP header."""
    return 62 if ipv6 else 42


def as_rows(datagram: bytes) -> Rows:
    return np.frombuffer(datagram, np.uint8).reshape(1, -1)


def control_datagram(transfer: int, body: bytes) -> bytes:
    prefix = PREFIX.pack(PLAIN, VERSION, Kind.CONTROL, transfer)
    return prefix + zlib.crc32(body, zlib.crc32(prefix)).to_bytes(4, "little") + body


def control_is_intact(datagram: bytes) -> bool:
    checksum = zlib.crc32(datagram[CONTROL_HEADER_SIZE:], zlib.crc32(datagram[: PREFIX.size]))
    return datagram[PREFIX.size : CONTROL_HEADER_SIZE] == checksum.to_bytes(4, "little")


def mismatch_datagram(transfer: int, why: Mismatch) -> bytes:
    return PREFIX.pack(MISMATCH, VERSION, why, transfer)


def data_datagrams(transfer: int, window: int, packets: int | Indices, payloads: Rows) -> Rows:
    """Packets with these numbers, or consecutive ones from this number on."""
    numbers = np.arange(packets, packets + len(payloads)) if isinstance(packets, int) else packets
    return _datagrams(Kind.DATA, transfer, window, payloads, numbers=numbers)


def repair_datagrams(
    transfer: int, window: int, sets: Indices, payloads: Rows, *, padding: int, bitmap: bool
) -> Rows:
    """A repair for each row of `sets`, in which `padding` (the window size) fills unused places."""
    if bitmap:
        flags = np.zeros((len(sets), padding + 1), np.bool_)
        flags[np.arange(len(sets))[:, None], sets] = True
        highest = int(sets[sets != padding].max())
        trailer = np.packbits(flags[:, : highest + 1], axis=1, bitorder="little")
        return _datagrams(Kind.REPAIR_BITMAP, transfer, window, payloads, trailer=trailer)
    listed = np.where(sets == padding, _NO_PACKET, sets).astype("<u2")
    return _datagrams(Kind.REPAIR_LIST, transfer, window, payloads, trailer=listed.view(np.uint8))


def parity_datagrams(transfer: int, window: int, draws: Sequence[Draw], payloads: Rows) -> Rows:
    """A repair for each draw."""
    packed = np.frombuffer(b"".join([DRAW.pack(*draw) for draw in draws]), np.uint8)
    trailer = packed.reshape(len(draws), DRAW.size)
    return _datagrams(Kind.PARITY, transfer, window, payloads, trailer=trailer)


def _datagrams(
    kind: Kind,
    transfer: int,
    window: int,
    payloads: Rows,
    *,
    numbers: Indices | None = None,
    trailer: Rows | None = None,
) -> Rows:
    count, size = payloads.shape
    length = HEADER.size + size + (0 if trailer is None else trailer.shape[1])
    rows = np.empty((count, length + -length % 4), np.uint8)
    header = HEADER.pack(PLAIN, VERSION, kind, transfer, 0, window % WINDOW_MODULUS, 0, size)
    rows[:, : HEADER.size] = np.frombuffer(header, np.uint8)
    rows[:, HEADER.size : HEADER.size + size] = payloads
    if trailer is not None:
        rows[:, HEADER.size + size : length] = trailer
    if numbers is not None:
        rows.view("<u2")[:, 10] = numbers
    rows[:, length:] = 0
    words = rows.view("<u4")
    words[:, 3] = -words.sum(axis=1, dtype=np.uint32)
    return np.ascontiguousarray(rows[:, :length])


def damage(rows: Rows, length: int) -> NDArray[np.uint32]:
    """For each data or repair datagram in a batch's rows, zero if its checksum holds."""
    words = -(-length // 4)
    if length % 4:
        rows[:, length : 4 * words] = 0
    sums: NDArray[np.uint32] = rows.view("<u4")[:, :words].sum(axis=1, dtype=np.uint32)
    return sums


def packet_numbers(rows: Rows) -> Indices:
    return rows.view("<u2")[:, 10].astype(np.intp)


def pad_sets(sets: Sequence[Sequence[int]], padding: int) -> Indices:
    """Coding sets as the rows of an array."""
    width = max(map(len, sets))
    filler = [padding] * width
    return np.array([[*members, *filler[len(members) :]] for members in sets], np.intp)


def coding_sets(kind: int, trailers: Rows, padding: int) -> Indices | None:
    """The sets that repairs name, padded with the window size; None if one lies outside it."""
    if kind == Kind.PARITY:
        return _drawn_sets(trailers, padding)
    if kind == Kind.REPAIR_LIST:
        if trailers.shape[1] % 2 or not trailers.shape[1]:
            return None
        sets = np.ascontiguousarray(trailers).view("<u2").astype(np.intp)
        if ((sets >= padding) & (sets != _NO_PACKET)).any():
            return None
        return np.minimum(sets, padding, out=sets)
    flags = np.unpackbits(trailers, axis=1, bitorder="little")
    if not flags.any() or flags[:, padding:].any():
        return None
    flags = flags[:, :padding]  # Zeros past the window must not cost eight bytes a bit.
    named = np.where(flags, np.arange(flags.shape[1]), padding)
    named.sort(axis=1)
    return named[:, : int(flags.sum(axis=1).max())]


def _drawn_sets(trailers: Rows, padding: int) -> Indices | None:
    if trailers.shape[1] != DRAW.size:
        return None
    draws = [Draw(*values) for values in DRAW.iter_unpack(trailers.tobytes())]
    if not all(0 < d.packets <= padding and 0 < d.halvings <= MOST_HALVINGS for d in draws):
        return None
    drawn = [draw.members() for draw in draws]
    sets = np.full((len(drawn), max(1, *map(len, drawn))), padding, np.intp)
    for row, members in zip(sets, drawn, strict=True):
        row[: len(members)] = members
    return sets


def unwrap(window: int, near: int) -> int:
    """The window number closest to `near` that a header's 32 bits can stand for."""
    half = WINDOW_MODULUS // 2
    return near + (window - near + half) % WINDOW_MODULUS - half
