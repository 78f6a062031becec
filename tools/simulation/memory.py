"""Sources and sinks in memory, which hold the protocol to their contracts."""

import copy
import random

from idnc_net.content import blocks
from idnc_net.content.manifest import Manifest
from idnc_net.errors import TransferError
from idnc_net.protocol.payload import FileSource, Holdings
from idnc_net.protocol.sender.supply.files import FileSupply
from idnc_net.protocol.sender.supply.pipe import PipeSupply
from idnc_net.protocol.spans import Spans


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def supply_for(source):
    return PipeSupply(source) if source.size is None else FileSupply(source, needed_whole=True)


def entry_of(block):
    """What an index says of one block."""
    return blocks.entries_of(block, [slice(0, len(block))])[0]


def _blocks_of(span, manifest):
    """A made-up manifest stands for one file that is the whole stream."""
    if manifest is None:
        return blocks.cut([(0, span[0], slice(0, span[1] - span[0]))])
    return blocks.cut(manifest.pieces(*span))


def _index_of(data, span, manifest=None):
    part, cuts = memoryview(data)[slice(*span)], _blocks_of(span, manifest)
    return blocks.encode([entry_of(part[cut]) for cut in cuts], len(part))


class MemorySource(FileSource):
    """With `chunk`, a pipe that gives at most so many bytes a read."""

    manifest = size = None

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

    def index(self, offset, scratch):
        self.read(offset, scratch)
        return _index_of(self.data, (offset, offset + len(scratch)))

    def interrupt(self):
        pass


class MemoryDisk:
    """Outlives a receiver, as a directory does."""

    def __init__(self, ordered=False, capacity=None, old=None):
        self.released = False
        """Its receiver has none of the features that came after the first release."""
        self.claims_empty = False
        """Its receiver asks for an early start, whether or not the disk is empty."""
        self.old = old
        """An older version, whose blocks are reused where they lie in the same place."""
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
        self.aside = {}
        self.closed = False
        disk.open_sinks += 1

    def _require(self, condition, fault):
        if not condition:
            self.disk.faults.append(fault)
            raise AssertionError(fault)

    def begin(self, manifest, size, *, dry_run=False):
        if dry_run:
            self.disk.open_sinks -= 1
            self.disk = copy.deepcopy(self.disk)
        disk, self.size = self.disk, size
        self.entries = Manifest.decode(manifest, size) if manifest.startswith(b"IDNM") else None
        if disk.manifest != manifest or size is None or self.ordered:
            disk.stage, disk.staged = bytearray(), Spans()
        disk.manifest = manifest
        disk.stage += bytes(max(0, (size or 0) - len(disk.stage)))
        for start, end in disk.settled:
            disk.stage[start:end] = disk.committed[start:end]
            self.written.add(start, end)
        store = None if size is None or self.ordered else self
        return Holdings(disk.settled, tuple(disk.staged), store=store)

    def worth_comparing(self, unit):
        similar = Spans(self.disk.staged.bounds)
        similar.add(0, min(len(self.disk.old or b""), self.size))
        return [
            n for n in range(-(-self.size // unit)) if similar.overlaps(n * unit, (n + 1) * unit)
        ]

    def _own(self):
        own = bytearray((self.disk.old or b"")[: self.size].ljust(self.size, b"?"))
        for start, end in self.disk.staged:
            own[start:end] = self.disk.stage[start:end]
        return memoryview(own)

    def own_index(self, span):
        return _index_of(self._own(), span, self.entries)

    def reuse(self, span, index):
        cuts, own, found, zeros = _blocks_of(span, self.entries), self._own(), [], []
        for cut, entry in zip(cuts, blocks.decode(index, len(cuts)), strict=False):
            start, end = span[0] + cut.start, span[0] + cut.stop
            if entry == blocks.ZERO:
                zeros.append((start, end))
                self.write_zeros((start, end))
            elif entry == entry_of(own[start:end]):
                found.append((start, end))
                self.write(start, own[start:end])
        return found, zeros

    def search(self):
        return ()

    def write_zeros(self, span):
        self.write(span[0], bytes(span[1] - span[0]))

    def set_aside(self, key, data):
        self.aside[key] = data

    def take_back(self, key):
        return self.aside.pop(key, b"")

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
