"""Converts between bit masks and numpy's boolean rows."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def pack_row(flags: NDArray[np.bool_]) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def pack_rows(table: NDArray[np.bool_]) -> list[int]:
    packed = np.packbits(np.ascontiguousarray(table), axis=1, bitorder="little")
    data, size = packed.tobytes(), packed.shape[1]
    return [int.from_bytes(data[i * size : (i + 1) * size], "little") for i in range(len(table))]


def unpack_rows(masks: Sequence[int], width: int) -> NDArray[np.bool_]:
    size = (width + 7) // 8
    data = b"".join([mask.to_bytes(size, "little") for mask in masks])
    packed = np.frombuffer(data, np.uint8).reshape(len(masks), size)
    return np.unpackbits(packed, axis=1, count=width, bitorder="little").view(np.bool_)
