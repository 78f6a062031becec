"""Feeds a bundle, an index or holes to a receiver whose directory holds an older version.

The window's digest is right, so the bytes reach the parser and the disk. The transfer is then
finished honestly. It must end with a reason and the old files, or with just what it was told.
"""

import random
import struct
import tempfile
from array import array
from contextlib import closing, contextmanager
from pathlib import Path

from idnc_net.content import blocks
from idnc_net.content.manifest import Columns, Kind
from idnc_net.content.sink.destination import Destination
from idnc_net.errors import PeerError
from idnc_net.protocol import bundle
from idnc_net.protocol.layout import WindowKind
from tools.fuzzing.fuzz_parsers import SCRATCH
from tools.simulation.memory import entry_of
from tools.simulation.scripted import ScriptedSender, bundle_of, frame

_FILE, _NAMES = 500, "abcd"
NEW = random.Random(0).randbytes(3 * _FILE) + b"text " * (_FILE // 5)
_FILES = [NEW[at : at + _FILE] for at in range(0, len(NEW), _FILE)]
_OLD = {"a": _FILES[0], "b": _FILES[1][::-1], "d": b"old" * 200, "renamed": _FILES[2]}
_INDEX = blocks.encode([entry_of(memoryview(file)) for file in _FILES], len(NEW))


@contextmanager
def _transfer(holes=()):
    """Yields the sender, and a list that gets the stream if the transfer completes."""
    columns, copies = Columns(), []
    for name in _NAMES:
        columns.add(Kind.FILE, 0, name.encode(), mode=0o644, size=_FILE)
    columns.holes = array("Q", holes)
    with tempfile.TemporaryDirectory(dir=SCRATCH) as scratch:
        for name, data in _OLD.items():
            Path(scratch, name).write_bytes(data)
        sink, manifest = Destination(Path(scratch)).sink, columns.encode()
        with closing(ScriptedSender(sink, manifest, len(NEW), packet=128, window=16)) as sender:
            yield sender, copies
            sender.send(sender.number(WindowKind.INDEX), _INDEX)
            sender.send(sender.number(WindowKind.PLAIN), NEW)
            result = sender.result
        assert result is not None, "the transfer does not end"
        if result.ok:
            copies.append(b"".join(Path(scratch, name).read_bytes() for name in _NAMES))
        else:
            assert result.reason.startswith(("the sender", "the manifest")), result.reason
            files = (path for path in Path(scratch).iterdir() if path.is_file())
            assert {path.name: path.read_bytes() for path in files} == _OLD


def _is_refused(parse, *arguments) -> bool:
    """Most inputs end here, which is much faster than a transfer."""
    try:
        parse(*arguments)
    except PeerError:
        return True
    return False


def lying_bundle(data: bytes) -> None:
    """The first byte says packed or gathered, and the second is the length of the table."""
    if len(data) < 3:
        return
    kind = WindowKind.GATHERED if data[0] % 2 else WindowKind.PACKED
    content, table = data[2:2050], data[1]
    if _is_refused(bundle.read_table, memoryview(content), table, 2048):
        return
    with _transfer() as (sender, copies):
        sender.send(sender.number(WindowKind.INDEX), _INDEX)
        sender.query()
        number, size = sender.number(kind), sender.layout.packet_size
        sender.send_packets(number, content, first=max(0, len(content) - table) // size)
        sender.ask(number, content, table)  # It rebuilds what it can from its own files.
        sender.send(number, content, table)
    if copies and copies != [NEW]:
        told = bytearray(NEW)
        for each in bundle.read_table(memoryview(content), table, len(NEW))[1]:
            places = [at for extent in each.extents for at in range(*extent)]
            if set(places) <= {*range(_FILE), *range(2 * _FILE, 3 * _FILE)}:
                continue  # It has no need to unpack that one.
            zeros = each.method == bundle.Method.ZEROS
            values = bytes(each.size) if zeros else bundle.unpack(each, memoryview(content))
            for at, value in zip(places, values, strict=True):
                told[at] = value if at // _FILE % 2 else NEW[at]
        assert copies == [told]


def bundle_seeds() -> list[bytes]:
    text = bundle.zstd.compress(_FILES[3])
    frames = [frame(0, [(n * _FILE, _FILE)], _FILES[n]) for n in range(3)]
    frames.append(frame(1, [(3 * _FILE, _FILE)], text))
    zeros = frame(2, [(_FILE, 200), (0, 7), (_FILE + 200, 300)])
    bundles = [(0, frames), (1, frames[::3]), (1, [zeros, frames[3]]), (0, [frame(2, [(0, 2000)])])]
    made = [(kind, *bundle_of(*each)) for kind, each in bundles]
    return [bytes([kind, table]) + content for kind, content, table in made]


def lying_index(data: bytes) -> None:
    if _is_refused(blocks.decode, data, len(_FILES)):
        return
    with _transfer() as (sender, copies):
        sender.send(sender.number(WindowKind.INDEX), data)
    if copies and copies != [NEW]:
        for number, entry in enumerate(blocks.decode(data, len(_FILES))):
            block = memoryview(copies[0])[number * _FILE :][:_FILE]
            strong = entry_of(block)[blocks.WEAK_BYTES :]
            assert strong == entry[blocks.WEAK_BYTES :]
        assert data != b"\0"


def index_seeds() -> list[bytes]:
    a, _, c, _ = blocks.decode(_INDEX, len(_FILES))
    return [_INDEX, b"\0", blocks.encode([c, a, blocks.ZERO, c], len(NEW))]


def lying_holes(data: bytes) -> None:
    """Each number of the section is given as two bytes."""
    numbers = struct.unpack_from(f"<{len(data) // 2}H", data)
    with _transfer(numbers) as (_, copies):
        pass
    if copies:
        told = bytearray(NEW)
        for index, start, end in zip(numbers[::3], numbers[1::3], numbers[2::3], strict=True):
            told[index * _FILE + start : index * _FILE + end] = bytes(end - start)
        assert copies == [told]


def hole_seeds() -> list[bytes]:
    lists = [(0, 0, 500), (0, 9, 20, 0, 20, 500, 1, 0, 1, 3, 100, 500), (2, 499, 500)]
    return [struct.pack(f"<{len(numbers)}H", *numbers) for numbers in lists]


TARGETS = {
    "bundle": (lying_bundle, bundle_seeds),
    "index": (lying_index, index_seeds),
    "holes": (lying_holes, hole_seeds),
}
