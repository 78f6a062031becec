"""The limits that docs/security.md states are those in force."""

import re
from pathlib import Path

from idnc_net.content import manifest
from idnc_net.protocol import limits

PAGE = (Path(__file__).parents[2] / "docs" / "security.md").read_text()
UNITS = {"": 1, "MiB": 2**20, "EiB": 2**60}


def test_the_table_agrees_with_the_code():
    rows = re.findall(r"^\| ([^|]+) \| ([\d,]+) ?(\w*) \|", PAGE, re.MULTILINE)
    assert {what: int(number.replace(",", "")) * UNITS[unit] for what, number, unit in rows} == {
        "Receivers of one sender": limits.MAX_RECEIVERS,
        "Transfers at one receiver at once": limits.MAX_TRANSFERS,
        "Publishers at one subscriber": limits.MAX_PUBLISHERS,
        "Relays in a chain": limits.MAX_CHAIN,
        "Entries in a transfer": manifest.MAX_ENTRIES,
        "Depth of a tree": manifest.MAX_DEPTH,
        "Bytes in a file's name": manifest.MAX_NAME,
        "Bytes in a path or a link's target": manifest.MAX_PATH,
        "Manifest, compressed": limits.MAX_MANIFEST_BYTES,
        "Manifest, inflated": manifest.MAX_INFLATED,
        "Size of a transfer": limits.MAX_STREAM_BYTES,
        "Packets in a window": limits.MAX_WINDOW,
        "Windows in flight": limits.MAX_WINDOWS_IN_FLIGHT,
        "Packets in flight": limits.MAX_PACKETS_IN_FLIGHT,
        "Datagrams kept while waiting for a welcome": limits.MAX_BACKLOG_BYTES,
        "Holes in a manifest": manifest.MAX_HOLES,
        "Extents in a bundle": limits.MAX_EXTENTS,
        "Level of zstd": limits.MAX_LEVEL,
        "Window of a zstd frame": 2**limits.MAX_ZSTD_WINDOW_LOG,
        "Windows that a receiver compares": limits.MAX_COMPARED,
        "Separate runs of bytes that gathered windows add": limits.MAX_SCATTERED,
        "Gaps in one plan, from all receivers": limits.MAX_GAP_BOUNDS // 2,
        "Size of a message": limits.MAX_MESSAGE_BYTES,
        "History of a publisher": limits.HISTORY_BYTES,
        "Nesting in a control message": limits.MAX_CONTROL_DEPTH,
        "Bytes in a peer's name": limits.MAX_NAME_BYTES,
        "Bytes in a reason": limits.MAX_REASON_BYTES,
    }
