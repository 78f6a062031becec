"""numpy's .npy: a two-dimensional array of 0 and 1."""

import io
import warnings

import numpy as np
from numpy.lib import format as npy

from idnc_net.channel.table import MAX_RECEIVERS, check_limit
from idnc_net.errors import InputError
from idnc_net.study.state import MAX_FILE_BYTES, PacketRange, State, state_of_table

NPY_MAGIC = b"\x93NUMPY"


def parse_npy(data: bytes, selected: PacketRange | None) -> State:
    # np.load would allocate whatever the header asks for before it looks at the data.
    file = io.BytesIO(data)
    try:
        with warnings.catch_warnings(action="ignore"):
            old = npy.read_magic(file) == (1, 0)
            shape, by_column, dtype = (
                npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            )(file)
    except Exception as error:  # The header is a Python literal, and its parser raises anything.
        raise InputError(f"the .npy header is damaged: {error!s:.80}") from None
    if dtype.kind not in "biuf":
        raise InputError(f"the array holds {dtype}; save it as booleans or numbers")
    if len(shape) != 2 or min(shape) < 0:
        raise InputError(
            f"the array has shape {shape}; it needs a row per receiver, a column per packet"
        )
    rows, columns = map(int, shape)
    check_limit(rows, MAX_RECEIVERS, "receivers")
    check_limit(columns, MAX_FILE_BYTES, "packets")
    if len(data) - file.tell() != rows * columns * dtype.itemsize:
        raise InputError(f"the file's length does not fit one array of shape {shape}")
    # A stored boolean may be any byte, so it is checked as one.
    values = np.frombuffer(data, np.uint8 if dtype.kind == "b" else dtype, offset=file.tell())
    table = values.reshape((rows, columns), order="F" if by_column else "C")
    with np.errstate(invalid="ignore"):
        lost = table == 1
        stray = ~lost & (table != 0)
    if stray.any():
        row, column = divmod(int(stray.argmax()), columns)
        raise InputError(f"row {row + 1}, column {column + 1}: {table[row, column]} is not 0 or 1")
    return state_of_table(lost, selected)
