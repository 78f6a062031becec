"""Sources and sinks in memory, which hold the protocol to their contracts."""

import random

from idnc_net.errors import TransferError
from idnc_net.protocol.payload import Holdings
from idnc_net.protocol.spans import Spans


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


class MemorySource:
    """With `chunk`, a pipe that gives at most so many bytes a read."""

    def __init__(self, data, manifest=b"manifest", chunk=None):
        self.data = data
        self.manifest = manifest
        self.size = None if chunk else len(data)
        self.chunk = chunk
        self.read_so_far = 0
        self.error = None

    def read(self, offset, into):
        if self.error:
            raise TransferError(self.error)
        assert not self.chunk or offset == self.read_so_far, "a pipe cannot seek"
        part = self.data[offset : offset + min(len(into), self.chunk or len(into))]
        into[: len(part)] = part
        self.read_so_far += len(part)
        return len(part)

    def interrupt(self):
        pass


class MemoryDisk:
    """Outlives a receiver, as a directory does."""

    def __init__(self, ordered=False, capacity=None):
        self.ordered = ordered
        self.capacity = capacity
        self.committed = None
        self.manifest = None
        self.history = []
        """The data of every commit."""
        self.stage = bytearray()
        self.staged = Spans()
        self.settled = ()
        """Spans of `committed` that count as up to date."""
        self.notices = ()
        self.open_sinks = 0
        self.faults = []

    @property
    def commits(self):
        return len(self.history)

    def sink(self):
        return _MemorySink(self)


class _MemorySink:
    names = ("data",)
    changed_paths = (".",)

    def __init__(self, disk):
        self.disk = disk
        self.ordered = disk.ordered
        self.notices = disk.notices
        self.assumed_bytes = sum(end - start for start, end in disk.settled)
        self.written = Spans()
        self.size = None
        self.closed = False
        disk.open_sinks += 1

    def _require(self, condition, fault):
        if not condition:
            self.disk.faults.append(fault)
            raise AssertionError(fault)

    def begin(self, manifest, size):
        disk, self.size = self.disk, size
        if disk.manifest != manifest or size is None or self.ordered:
            disk.stage, disk.staged = bytearray(), Spans()
        disk.manifest = manifest
        disk.stage += bytes(max(0, (size or 0) - len(disk.stage)))
        for start, end in disk.settled:
            disk.stage[start:end] = disk.committed[start:end]
            self.written.add(start, end)
        return Holdings(disk.settled, tuple(disk.staged))

    def recall(self, offset, into):
        held = Spans(self.disk.staged.bounds)
        for span in self.disk.settled:
            held.add(*span)
        held.keep_only(Spans.between(offset, offset + len(into)))
        for start, end in held:
            into[start - offset : end - offset] = self.disk.stage[start:end]
        return [(start - offset, end - offset) for start, end in held]

    def write(self, offset, data):
        disk, end = self.disk, offset + len(data)
        self._require(not self.closed, "write after close")
        if self.ordered or self.size is None:
            self._require(offset == max(self.written.bounds, default=0), "write out of order")
        if disk.capacity is not None and end > disk.capacity:
            raise TransferError("the disk is full")
        disk.stage[offset:end] = data
        disk.staged.add(offset, end)
        self.written.add(offset, end)

    def commit(self):
        disk = self.disk
        self._require(self.written.count_below(2**62) == len(disk.stage), "commit with a hole")
        disk.committed = bytes(disk.stage)
        disk.history.append(disk.committed)
        disk.stage, disk.staged = bytearray(), Spans()

    def interrupt(self):
        pass

    def close(self):
        self.disk.open_sinks -= not self.closed
        self.closed = True
