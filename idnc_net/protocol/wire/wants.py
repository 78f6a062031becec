"""A Wants set on the wire: a bitmap or runs, whichever is shorter."""

import struct

from idnc_net.coding.matrix import bits
from idnc_net.protocol.wire.schema import MalformedError

_BITMAP, _RUNS = b"\0", b"\1"


def encode_wants(mask: int) -> bytes:
    bitmap_size = -(-mask.bit_length() // 8)
    edges = mask ^ (mask << 1)
    if 2 * edges.bit_count() < bitmap_size:
        return _RUNS + struct.pack(f"<{edges.bit_count()}H", *bits(edges))
    return _BITMAP + mask.to_bytes(bitmap_size, "little")


def decode_wants(encoded: bytes, packets: int) -> int:
    form, body = encoded[:1], encoded[1:]
    mask = 0
    if form == _BITMAP:
        mask = int.from_bytes(body, "little")
    elif form == _RUNS and len(body) % 4 == 0:
        for start, end in struct.iter_unpack("<HH", body):
            if not start < end <= packets:
                raise MalformedError("a run lies outside its window")
            mask |= (1 << end) - (1 << start)
    else:
        raise MalformedError("unknown form of wants")
    if mask >> packets:
        raise MalformedError("wants lie outside their window")
    return mask
