"""Bounds on what a peer can make the other end hold. content/manifest.py has those on a tree."""

from idnc_net.text import printable

MAX_RECEIVERS = 16_384
LONGEST_HEARTBEAT = 10
"""Seconds that a sender can ask its receivers to stay silent for."""
MAX_AWAITED = 400
"""Receivers that one announcement asks to repeat their first report."""
MAX_TRANSFERS = 8
"""File transfers that one receiver takes at once."""
MAX_PUBLISHERS = 32
MAX_WINDOW = 8192
"""Packets in a window."""
MAX_WINDOWS_IN_FLIGHT = 64
MAX_PACKETS_IN_FLIGHT = 20_480
"""Window size times windows in flight; with the packet size, this bounds a transfer's memory."""
MAX_BACKLOG_BYTES = 2**20
"""Datagrams of one transfer that a receiver keeps while it waits for the welcome."""
MAX_MANIFEST_BYTES = 64 * 2**20
MAX_MESSAGE_BYTES = 4 * 2**20
HISTORY_BYTES = 256 * 2**20
"""What a publisher keeps for subscribers that have fallen silent."""
MAX_CONTROL_DEPTH = 4
MAX_NAME_BYTES = 64
MAX_REASON_BYTES = 400
MAX_STREAM_BYTES = 2**60
MIN_PACKET_SIZE = 128
MAX_NEED_BOUNDS = 1024
"""Starts and ends of ranges that a sender keeps for one receiver's need."""
MAX_GAP_BOUNDS = 2**20
"""Starts and ends of gaps that a sender collects from all of its receivers for one plan."""
MAX_EXTENTS = 2**15
"""Extents in one bundle."""
MAX_SCATTERED = 2**17
"""Separate runs of bytes that gathered windows may add to those that a receiver keeps track of."""
MAX_COMPARED = 2**19
"""Windows of one transfer for which a receiver considers an index."""
MAX_GROUP_KEYS = 8
MAX_PROOFS_A_SECOND = 4000
"""Challenges that a sender answers, once it has answered two for each receiver that it can have."""
MAX_VOUCHED = 32
"""Packets of messages under one signature."""
MAX_CHAIN = 8
"""Relays between a sender and a receiver."""
MAX_LEVEL = 19
MAX_ZSTD_WINDOW_LOG = 24


def fit_name(name: str, most: int = MAX_NAME_BYTES) -> str:
    """Make a name of our own printable, and short enough to send."""
    return printable(name, most).encode()[:most].decode(errors="ignore")


def fit_reason(reason: str | None) -> str | None:
    """The same for a reason, if there is one."""
    return reason and fit_name(reason, MAX_REASON_BYTES)
