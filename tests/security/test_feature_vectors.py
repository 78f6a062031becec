"""What the features put on the wire. Every later release must still read it.

The bytes are in feature_vectors.txt. Add to them; never change them to make a test pass.
"""

import zlib
from pathlib import Path

import pytest

from idnc_net.coding.draws import Draw
from idnc_net.content import blocks
from idnc_net.content.manifest import Manifest
from idnc_net.protocol import bundle
from idnc_net.protocol.layout import Layout, WindowKind
from idnc_net.protocol.spans import ENDLESS
from idnc_net.protocol.wire import codec, control
from idnc_net.protocol.wire.schema import Vocabulary, unpack
from tests.security import page_formats
from tools.simulation.memory import entry_of

_LINES = Path(__file__).with_name("feature_vectors.txt").read_text().splitlines()
BYTES = {
    name: bytes.fromhex(digits)
    for name, digits in (line.split() for line in _LINES if not line.startswith("#"))
}
TRANSFER, ID, TABLE = 0x0807060504030201, 2**64 - 2, 85
WELCOME = control.Welcome(ID, 3, 1384, 4096, 5, manifest=120, size=2**24, features=20, uses=14)
QUESTION = control.Question(12, 2, 1500, bytes(range(32)))
MESSAGES = {
    "join-features": control.Join(ID, "lab-07", 1472, b"place", False, 31),
    "welcome-uses": WELCOME,
    "poll-tables": control.Poll(9, (12, 13), (QUESTION,), tables=((12, TABLE),)),
    "query-gaps": control.GapQuery(ID, 16384, 12),
    "report-comparing": control.Report(77, 3, need=(1, 4, 9, ENDLESS), comparing=True, held=5),
    "report-gaps": control.Report(
        77, 3, gaps=control.GapPage(16384, 100_000, (16384, 32768, 65536, 65540), True)
    ),
    "join-jumbo-empty": control.Join(ID, "lab-07", 1472, b"place", False, jumbo=8972, empty=True),
    "welcome-listed": control.Welcome(ID, 3, 1432, 4096, 5, manifest=120, listed=8),
    "report-jumbo": control.Report(77, 3, jumbo=300),
    "report-complete": control.Report(77, 5, reused=2**32, fetched=16388),
}
FRAMES = [
    (0, [(2**32, 2**32 + 2), (7, 10)], b"hello"),
    (1, [(100, 700)], b"again " * 100),
    (2, [(1000, 17_384)], bytes(16_384)),
]
BLOCKS = [bytes(range(256)) * 64, bytes(16_384), b"a short block"]


@pytest.mark.parametrize("name", MESSAGES)
def test_a_message_is_read_and_written_the_same(name):
    message, body = MESSAGES[name], BYTES[name][codec.CONTROL_HEADER_SIZE :]
    assert Vocabulary([type(message)]).parse(unpack(body)) == message
    assert codec.control_datagram(TRANSFER, message.encode()) == BYTES[name]


def test_the_numbers_of_features_and_of_kinds_of_window():
    names = ["ASSUMED", "BUNDLES", "GAPS", "INDEX", "DRY_RUN"]
    assert [control.Feature(1 << bit).name for bit in range(5)] == names
    numbers = [Layout.from_welcome(WELCOME).numbers(kind) for kind in WindowKind]
    assert numbers == [(0, 1), (1, 4), (5, 8), (9, 12), (12, ENDLESS)]


def test_a_parity_repair():
    draw, payload = Draw(seed=7, packets=20, halvings=1), codec.as_rows(b"8 bytes!")
    assert codec.parity_datagrams(TRANSFER, 12, [draw], payload).tobytes() == BYTES["parity"]
    sets = codec.coding_sets(codec.Kind.PARITY, codec.as_rows(BYTES["parity"][-8:]), 20)
    assert sets.tolist() == [[0, 3, 4, 5, 7, 8, 10, 11, 13, 14, 15, 17, 18, 19]]


def test_a_bundle_is_read():
    content = memoryview(BYTES["bundle"])
    level, frames = bundle.read_table(content, TABLE, 2**15)
    assert (level, [frame[:2] for frame in frames]) == (3, [frame[:2] for frame in FRAMES])
    assert [bundle.unpack(frame, content) for frame in frames[:2]] == [f[2] for f in FRAMES[:2]]
    by_page = page_formats.read_table(BYTES["bundle"][-TABLE:])
    assert [(*frame[:2], frame.unpack(BYTES["bundle"])) for frame in by_page] == FRAMES


def test_a_bundle_is_written_the_same():
    """Without compression, since another zstd may give other bytes."""
    parts = [(extents, memoryview(data)) for _, extents, data in FRAMES[::2]]
    assert bundle.Bundle(parts, 0, cautious=False).encode() == BYTES["bundle-raw"]


def test_an_index():
    entries = [entry_of(memoryview(block)) for block in BLOCKS]
    assert blocks.decode(BYTES["index"], 3) == entries
    assert blocks.encode(entries, 100) == page_formats.write_index(BLOCKS) == BYTES["index"]
    assert blocks.encode(entries, 10) == BYTES["index-silent"]


def test_a_manifest_with_holes():
    """Its files are `a`, of 10 bytes, and `b`, of 2^33 bytes with two holes."""
    vector, holes = BYTES["manifest-holes"], [(10, 4106), (8202, 2**33 + 10)]
    manifest = Manifest.decode(vector, 2**33 + 10)
    assert list(manifest.holes) == page_formats.read_manifest(vector)[1] == holes
    assert zlib.decompress(manifest.columns.encode()[5:]) == zlib.decompress(vector[5:])
