"""Seeded properties of the block index, and of the holes in a manifest."""

import random
from itertools import pairwise

import pytest

from idnc_net.content import blocks
from idnc_net.content.blocks import BLOCK
from idnc_net.content.manifest import MAX_HOLES, Columns, Kind, Manifest
from idnc_net.protocol.spans import Spans
from tools.simulation.memory import entry_of


@pytest.mark.parametrize("length", [1, 9, BLOCK - 1, BLOCK, BLOCK + 13, 2 * BLOCK - 1, 2 * BLOCK])
def test_the_weak_hashes_of_all_positions_are_those_of_each_block(length):
    rng = random.Random(length)
    for data in (rng.randbytes(length), b"\xff" * length):
        hashes = blocks.weak_hashes(data)
        assert len(hashes) == BLOCK
        for at in [*range(17), *rng.sample(range(BLOCK), 100), BLOCK - 1]:
            assert hashes[at] == blocks.weak_hash(data[at : at + BLOCK])


def test_a_block_whose_words_cancel_out_is_not_taken_for_zeros():
    block = memoryview(b"\1" + bytes(7) + b"\xff" * 8)
    assert entry_of(block) == bytes(4) + blocks.strong_hash(block)
    assert entry_of(memoryview(bytes(16))) == blocks.ZERO


@pytest.mark.parametrize("count", [1, 7, 8, 9, 300])
def test_an_index_is_read_as_it_was_written_or_says_nothing_if_it_is_too_long(count):
    rng = random.Random(count)
    entries = [rng.choice([blocks.ZERO, rng.randbytes(20)]) for _ in range(count)]
    index = blocks.encode(entries, 10**6)
    assert blocks.decode(blocks.encode(entries, len(index)), count) == entries
    assert blocks.decode(blocks.encode(entries, len(index) - 1), count) == []


def listing(files) -> Manifest:
    columns = Columns()
    for number, (size, holes) in enumerate(files):
        columns.add(Kind.FILE, 0, b"%03d" % number, size=size, holes=holes)
    return Manifest.decode(columns.encode(), sum(size for size, _ in files))


@pytest.mark.parametrize("seed", range(20))
def test_blocks_are_cut_by_each_files_own_grid_and_by_the_window(seed):
    rng = random.Random(seed)
    sizes = [9, *rng.choices([0, 1, BLOCK - 1, BLOCK, BLOCK + 1, 5 * BLOCK + 7], k=8)]
    manifest = listing([(size, ()) for size in sizes])
    start, end = sorted(rng.sample(range(manifest.size + 1), 2))
    files = zip(manifest.offsets, sizes, strict=False)
    grid = {at for base, size in files for at in range(base, base + size, BLOCK)}
    edges = sorted({start, end} | {at for at in grid if start < at < end})
    cuts = [
        (start + cut.start, start + cut.stop) for cut in blocks.cut(manifest.pieces(start, end))
    ]
    assert cuts == list(pairwise(edges))


@pytest.mark.parametrize("seed", range(20))
def test_each_file_gets_its_own_holes_back_even_where_they_touch_the_next_files(seed):
    rng = random.Random(seed)
    files = [
        (size, list(Spans.of(at for at in range(size) if rng.random() < 0.6)))
        for size in rng.choices([0, 1, 2, 10], k=12)
    ]
    manifest = listing(files)
    for index, (_, holes) in enumerate(files):
        assert (manifest.holes_of(index), manifest.is_sparse(index)) == (holes, bool(holes))


def test_holes_past_the_limit_are_left_to_be_sent_as_zeros():
    holes = [(2 * n, 2 * n + 1) for n in range(MAX_HOLES + 5)]
    manifest = listing([(4 * MAX_HOLES, holes), (9, [(0, 9)])])
    assert (manifest.holes_of(0), manifest.holes_of(1)) == (holes[:MAX_HOLES], [])
