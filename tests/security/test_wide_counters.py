"""Transfers that cross 32-bit bounds. The receivers already have all that lies before them."""

import os
from contextlib import closing

import pytest

from idnc_net.channel.link import Link
from idnc_net.content.sink.destination import Destination
from idnc_net.datagrams import MAX_DATAGRAM
from idnc_net.protocol.layout import packet_size_for
from idnc_net.protocol.payload import FileSource, Holdings
from idnc_net.protocol.receiver.intake.files import Files
from tests.content.trees import build, noise, read, source_of
from tools.simulation.group import SimulatedGroup

WINDOW = 8
WINDOW_BYTES = WINDOW * packet_size_for(MAX_DATAGRAM, WINDOW, storing=False, sealed=False, listed=8)
TAIL = noise(20 * WINDOW_BYTES + 1)


class Tail(FileSource):
    """Either end of a stream of which only the last bytes exist."""

    manifest, ordered, names, changed_paths = b"manifest", False, (), ()
    assumed_bytes, notices, size = 0, (), None

    def __init__(self, start: int, data: bytes) -> None:
        self.start, self.size, self.data = start, start + len(data), bytearray(data)

    def read(self, offset, into):
        assert offset >= self.start
        into[:] = self.data[offset - self.start :][: len(into)]
        return len(into)

    def begin(self, manifest, size, dry_run):
        return Holdings(settled=[(0, self.start)])

    def write(self, offset, data):
        assert offset >= self.start
        self.data[offset - self.start : offset - self.start + len(data)] = data

    def interrupt(self):
        pass

    commit = close = interrupt


@pytest.mark.parametrize("bound", [2**32 // WINDOW_BYTES, 2**32], ids=["bytes", "windows"])
def test_a_transfer_runs_through_the_bound_on_a_rough_link(bound):
    group, start = SimulatedGroup(), (bound - 10) * WINDOW_BYTES
    link = Link(loss=0.1, duplicate=0.1, delay=0.005, jitter=0.005)
    copies = [Tail(start, bytes(len(TAIL))) for _ in range(3)]
    for copy in copies:
        group.add_receiver(link, takes=Files(lambda copy=copy: copy))

    result = group.send(Tail(start, TAIL), window=WINDOW)

    assert (result.ok, result.bytes) == (True, start + len(TAIL))
    assert [copy.data == TAIL for copy in copies] == [True] * 3
    assert result.packets.data < 2 * len(TAIL) / (WINDOW_BYTES / WINDOW)


def test_a_file_that_lies_past_four_gibibytes_of_the_stream(tmp_path):
    size = 2**32 + 1
    origin = build(tmp_path / "in", {"huge": b"", "next": b"after it"})
    copy = build(tmp_path / "out", {"huge": b""})
    for root in (origin, copy):
        with (root / "huge").open("wb") as sparse:
            sparse.seek(size - 2)
            sparse.write(b"<>")
        os.utime(root / "huge", (1, 1))
    source, recalled = source_of(origin), memoryview(bytearray(10))

    with closing(Destination(copy).sink()) as sink:
        assert list(sink.begin(source.manifest, source.size).settled) == [(0, size)]
        assert (sink.recall(size - 2, recalled), recalled[:2]) == ([(0, 2)], b"<>")
        sink.write(size - 2, read(source, size - 2, 10))
        sink.commit()

    assert (copy / "next").read_bytes() == b"after it"
