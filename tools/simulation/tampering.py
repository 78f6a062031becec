"""Ways to pick on single datagrams in a SimulatedGroup. They read the wire format by themselves."""

import struct

import numpy as np

from idnc_net.datagrams import Batch


def packets_of(batch, row):
    """The window of a data or listed repair datagram, and the packets in it."""
    datagram = batch.rows[row, : max(24, batch.lengths[row])].tobytes()
    window, packet, size = struct.unpack_from("<IHH", datagram, 16)
    if datagram[3] != 2:
        return window, (packet,)
    listed = np.frombuffer(datagram[24 + size :], "<u2").tolist()
    return window, tuple(number for number in listed if number != 0xFFFF)


def keep(batch, rows):
    if not rows:
        return None
    return Batch(batch.rows[rows], batch.lengths[rows], batch.times[rows], batch.source)


def is_payload(batch, row):
    """Data or a repair after a manifest of one window."""
    return batch.rows[row, 3] != 0 and packets_of(batch, row)[0] > 0


def lose(pattern):
    """Lose the nth transmission of payload if `pattern[n]`."""
    pattern = iter(pattern)

    def tamper(batch):
        rows = range(len(batch.lengths))
        return keep(batch, [r for r in rows if not (is_payload(batch, r) and next(pattern, False))])

    return tamper


def corrupt_unnoticed(rng, probability):
    """Swap two words of payload, which a datagram's checksum cannot see."""

    def tamper(batch):
        words = batch.rows.view("<u4")
        for row, length in enumerate(batch.lengths):
            if length > 100 and is_payload(batch, row) and rng.random() < probability:
                words[row, [8, 9]] = words[row, [9, 8]]
        return batch

    return tamper
