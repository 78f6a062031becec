"""Builds trees, describes them, and moves them from a source to a sink as the protocol does."""

import os
import random
import stat
from contextlib import closing
from pathlib import Path

from idnc_net.content.sink.destination import Destination
from idnc_net.content.source.tree import TreeSource
from idnc_net.protocol.spans import Spans


def build(root: Path, tree: dict) -> Path:
    """A dict is a directory, bytes are a file, and text is a link's target."""
    root.mkdir(parents=True, exist_ok=True)
    for name, value in tree.items():
        path = root / os.fsdecode(name)
        if isinstance(value, dict):
            build(path, value)
        elif isinstance(value, bytes):
            path.write_bytes(value)
        else:
            path.symlink_to(value)
    return root


def content(path: Path):
    """The inverse of `build`."""
    if path.is_symlink():
        return os.readlink(path)
    if path.is_dir():
        return {child.name: content(child) for child in path.iterdir()}
    return path.read_bytes()


def snapshot(root: Path) -> tuple:
    """Contents, with the mode and time of everything below `root`."""
    statuses = {path.relative_to(root): path.lstat() for path in root.rglob("*")}
    return content(root), {
        path: (stat.filemode(status.st_mode), status.st_mtime_ns)
        for path, status in statuses.items()
    }


def source_of(directory: Path, **options) -> TreeSource:
    return TreeSource([directory], contents=True, warn=lambda _: None, **options)


def read(source, offset: int, length: int) -> memoryview:
    view = memoryview(bytearray(min(length, source.size - offset)))
    assert source.read(offset, view) == len(view)
    return view


def deliver(source, sink, *, window=1000, seed=None, windows=None, written=None) -> int:
    """Returns the bytes that had to be sent. With `windows`, stops short after that many."""
    with closing(sink):
        held = sink.begin(source.manifest, source.size)
        settled, staged = (
            Spans.merging(held.settled),
            Spans.merging([*held.settled, *held.staged]),
        )
        offsets = list(range(0, source.size, window))
        if seed is not None:
            random.Random(seed).shuffle(offsets)
        sent = 0
        for offset in offsets[:windows]:
            data = read(source, offset, window)
            if not settled.gaps(offset, offset + len(data)):
                continue
            recalled = memoryview(bytearray(len(data)))
            if not staged.gaps(offset, offset + len(data)):
                filled = list(sink.recall(offset, recalled))
                sent += 0 if (filled, recalled) == ([(0, len(data))], data) else len(data)
            else:
                sent += len(data)
            sink.write(offset, data)
            if written:
                written()
        if windows is None:
            sink.commit()
        return sent


def mirror(origin: Path, copy: Path, *, checksum=False, **options) -> int:
    return deliver(source_of(origin, checksum=checksum), Destination(copy).sink(), **options)


def rewrite_keeping_size_and_time(path: Path, data: bytes) -> None:
    before = path.stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns:
        with path.open("r+b") as file:
            file.write(data)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def noise(size: int, seed: int = 0) -> bytes:
    return random.Random(seed).randbytes(size)
