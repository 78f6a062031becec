"""JSON: each receiver's Wants set, or a table as a list of rows."""

import json
import re
from typing import Any

import numpy as np

from idnc_net.channel.table import MAX_CELLS, MAX_RECEIVERS, check_limit
from idnc_net.coding.matrix import LossMatrix
from idnc_net.errors import InputError
from idnc_net.study.state import PacketRange, State, check_size, clip, state_of_table

_FORM = 'write the packets that each receiver lacks, as in {"R1": [1, 5, 6], "R2": [2]}'
_NUMBER = re.compile(r"-?\d{1,15}")


def parse_json(text: str, selected: PacketRange | None) -> State:
    check_limit(text.count(",") + text.count("["), MAX_CELLS, "values")
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        # From Python 3.13 the error points at the comma, and before that at the bracket after it.
        if closing := re.compile(r",\s*(?=[]}])").match(text, error.pos):
            error = json.JSONDecodeError(error.msg, text, closing.end())
        trailing = text[: error.pos].rstrip().endswith(",") and text[error.pos :][:1] in ("]", "}")
        cause = "remove the comma before the closing bracket" if trailing else error.msg
        raise InputError(f"line {error.lineno}, column {error.colno}: bad JSON: {cause}") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"the JSON is nested too deeply or holds a vast number; {_FORM}") from None
    check_limit(len(document), MAX_RECEIVERS, "receivers")
    if isinstance(document, list):
        return _table(document, selected)

    wants = {receiver: _wants_set(receiver, listed) for receiver, listed in document.items()}
    named = list(dict.fromkeys(packet for packets in wants.values() for packet in packets))
    if all(isinstance(packet, int) for packet in named):
        kept = clip(selected, max(map(int, named), default=0))
        total, named = len(kept), sorted(packet for packet in named if packet in kept)
    elif any(not isinstance(entry, str) for listed in document.values() for entry in listed):
        name = next(packet for packet in named if isinstance(packet, str))
        raise InputError(f"{name!r:.40} stands among packet numbers; if it is a name, quote all")
    else:
        kept = clip(selected, len(named))
        total, named = len(kept), named[kept.start - 1 : kept.stop - 1]
    column = {packet: index for index, packet in enumerate(named)}
    rows = {name: [column[p] for p in packets if p in column] for name, packets in wants.items()}
    rows = {name: row for name, row in rows.items() if row}
    check_size(len(named), sum(map(len, rows.values())))
    return State(LossMatrix.from_wants(rows.values()), tuple(map(str, named)), tuple(rows), total)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document = {}
    for name, value in pairs:
        if name in document:
            raise InputError(f"the receiver {name!r:.40} appears twice")
        document[name] = value
    return document


def _wants_set(receiver: str, listed: object) -> list[int | str]:
    if not isinstance(listed, list):
        raise InputError(f"{receiver!r:.40} is not given a list; {_FORM}")
    packets: dict[int | str, None] = {}
    for entry in listed:
        packet = entry.strip() if isinstance(entry, str) else entry
        whole = isinstance(packet, float) and packet.is_integer()
        if whole or (isinstance(packet, str) and _NUMBER.fullmatch(packet)):
            packet = int(packet)
        if not ((type(packet) is int and 0 < packet < 10**15) or (type(packet) is str and packet)):
            raise InputError(
                f"{receiver!r:.40} wants {entry!r:.40}, but packets go by names or by numbers "
                f"from 1; {_FORM}"
            )
        if packet in packets:
            raise InputError(f"{receiver!r:.40} lists packet {packet!r:.40} twice; {_FORM}")
        packets[packet] = None
    return list(packets)


def _table(rows: list[Any], selected: PacketRange | None) -> State:
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or not all(value in (0, 1) for value in row):
            raise InputError(f"row {number} is not a list of 0 and 1; or else {_FORM}")
        if len(row) != len(rows[0]):
            raise InputError(f"row {number} has {len(row)} values, but row 1 has {len(rows[0])}")
    return state_of_table(np.array(rows or [[]], np.bool_), selected)
