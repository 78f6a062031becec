"""Reads a state file, telling its format and encoding from its content."""

import os
import re
from dataclasses import replace

import numpy as np

from idnc_net.channel.cells import decode
from idnc_net.channel.table import MAX_CELLS, check_limit, parse_table
from idnc_net.errors import InputError
from idnc_net.study.formats.dimacs import is_dimacs, parse_dimacs
from idnc_net.study.formats.npy import NPY_MAGIC, parse_npy
from idnc_net.study.formats.wants import parse_json
from idnc_net.study.state import MAX_FILE_BYTES, PacketRange, State, state_of_table
from idnc_net.text import read_file

_JSON = re.compile(r'((?:\s*+(?:#|//).*+)*+)\s*+(\{|\[\s*+[][{"\d])')
_MAX_LINES = MAX_CELLS // 4


def read_state(path: str | os.PathLike[str], packets: PacketRange | None = None) -> State:
    """Read a file in any format that `parse_state` takes. Raises InputError."""
    data = read_file(path, MAX_FILE_BYTES + 1, "the state")
    try:
        return parse_state(data, packets)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def parse_state(data: bytes, packets: PacketRange | None = None) -> State:
    """Read a 0/1 table, a trace, JSON, .npy or a DIMACS graph. Raises only InputError.

    `packets` keeps only a range of them: the first and the last, counted from 1.
    """
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"the file is past the limit of {MAX_FILE_BYTES >> 20} MiB")
    if data.startswith(NPY_MAGIC):
        return parse_npy(data, packets)
    text, notes = decode(data)
    check_limit(text.count("\n"), _MAX_LINES, "lines")
    if start := _JSON.match(text):
        # Comments above it become blank lines, so that errors give the file's own line numbers.
        state = parse_json("\n" * start[1].count("\n") + text[start.end(1) :], packets)
    elif is_dimacs(text):
        if packets:
            raise InputError("a graph cannot be cut to a range of packets")
        state = parse_dimacs(text)
    else:
        table = parse_table(text)
        state = state_of_table(np.stack(table.rows), packets, table.packets, table.receivers)
        state = replace(state, notes=table.notes)
    if not "".join(state.packet_names + state.receiver_names).isascii():
        state = replace(state, notes=notes + state.notes)
    return state
