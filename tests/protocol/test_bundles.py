"""Seeded properties of bundles and of the plan that gathers gaps into them."""

import random

import pytest

from idnc_net.protocol import bundle, limits
from idnc_net.protocol.bundle import TABLE_HEAD, TABLE_ROW, Bundle, Method
from idnc_net.protocol.sender.supply.gather_plan import GatherPlan
from idnc_net.protocol.spans import Spans


def mixture(rng):
    """Zeros, noise and text, in runs whose lengths lie around the edges that matter."""
    makers = bytes, rng.randbytes, lambda size: (rng.randbytes(7) * size)[:size]
    sizes = 1, 7, 1000, 2**14 - 1, 2**14, 2**15 + 1, 2**19 + 5
    return b"".join(rng.choice(makers)(rng.choice(sizes)) for _ in range(rng.randint(1, 6)))


def check_round_trip(parts, level, cautious):
    packed, size = Bundle(parts, level, cautious=cautious), sum(len(data) for _, data in parts)
    content = memoryview(packed.encode())
    assert len(content) <= size + packed.table
    read_level, frames = bundle.read_table(content, packed.table, size)
    assert read_level == level
    compressor = bundle.compressor_for(level)
    for frame, (extents, data) in zip(frames, parts, strict=True):
        assert frame.extents == extents
        assert (frame.method == Method.ZEROS) == (data == bytes(len(data)))
        if frame.method != Method.ZEROS:
            assert bundle.unpack(frame, content) == data
            assert bundle.rebuild(frame, data, compressor) == content[frame.place]
            other = memoryview(bytes([data[0] ^ 1]) + data[1:])
            assert bundle.rebuild(frame, other, compressor) is None
    return frames


@pytest.mark.parametrize("seed", range(40))
def test_a_window_comes_out_of_its_bundle_as_it_went_in(seed):
    rng = random.Random(seed)
    data, offset = mixture(rng), rng.choice([0, 5, 2**59])
    parts = list(bundle.cut_into_parts(offset, memoryview(data)))
    assert b"".join(part for _, part in parts) == data
    for ((start, end),), part in parts:
        assert data[start - offset : end - offset] == part
    check_round_trip(parts, rng.choice([0, 1, 3, 7]), rng.random() < 0.5)


def test_each_frame_gets_the_shortest_method_and_may_have_several_extents():
    contents = random.Random(0).randbytes(900), b"text " * 180, bytes(900)
    parts = [
        ([(9000 + 1000 * n, 9400 + 1000 * n), (1000 * n, 500 + 1000 * n)], memoryview(data))
        for n, data in enumerate(contents)
    ]
    assert [frame.method for frame in check_round_trip(parts, 19, False)] == list(Method)


def random_gaps(rng):
    longest = rng.choice([1, 600, 2**14, 2**18])
    starts = (rng.randrange(100 * longest) for _ in range(rng.randint(1, 60)))
    return Spans.merging((start, start + rng.randint(1, longest)) for start in starts)


def wanted_in(gaps, extents):
    return sum(end - start for extent in extents for start, end in gaps.within(*extent))


@pytest.mark.parametrize("seed", range(60))
def test_a_plan_holds_every_wanted_byte_once_in_windows_that_fit(seed):
    rng = random.Random(seed)
    members = [random_gaps(rng) for _ in range(rng.randint(1, 5))]
    members += members[:1] * rng.randrange(2)
    room = 1112 * rng.choice([1, 16, 64, 4096])
    plan, dealt = GatherPlan(members, room), []
    for window in range(plan.windows):
        frames = plan.frames(window)
        extents = [extent for frame in frames for extent in frame.extents]
        assert extents
        assert TABLE_HEAD + sum(end - start + TABLE_ROW for start, end in extents) <= room
        assert [f.for_all for f in frames] == sorted(f.for_all for f in frames)
        for frame in frames:
            size = sum(end - start for start, end in frame.extents)
            shares = {wanted_in(gaps, frame.extents) for gaps in members}
            assert shares == ({size} if frame.for_all else {0, size})
        dealt += extents
    union = Spans.merging(gap for gaps in members for gap in gaps)
    assert Spans.merging(dealt).bounds == union.bounds
    assert sum(end - start for start, end in dealt) == union.total == plan.union


def test_the_smallest_gaps_do_not_give_the_largest_window_too_many_extents():
    plan = GatherPlan([Spans(range(4 * limits.MAX_EXTENTS))], 1448 * limits.MAX_WINDOW)
    assert sum(len(frame.extents) for frame in plan.frames(0)) <= limits.MAX_EXTENTS


@pytest.mark.parametrize("seed", range(10))
def test_gaps_that_cluster_are_shared_evenly_among_the_windows(seed):
    rng, megabyte = random.Random(seed), 2**20
    members = []
    for number in range(rng.randint(2, 10)):  # Each lacks a region of its own, and a common one.
        starts = (100 * (number + 1) + rng.randrange(30) for _ in range(rng.randint(10, 20)))
        members.append(Spans.merging((n * megabyte, (n + 1) * megabyte) for n in [0, 1, *starts]))
    plan = GatherPlan(members, 1384 * 4096)
    windows = [[e for f in plan.frames(n) for e in f.extents] for n in range(plan.windows)]
    shares = [[wanted_in(gaps, extents) for gaps in members] for extents in windows]
    # A window costs as much as its neediest member wants of it.
    assert len(windows) > 3
    assert sum(map(max, shares)) <= 1.1 * max(gaps.total for gaps in members)
    for gaps, own in zip(members, zip(*shares, strict=True), strict=True):
        assert max(own) - min(own) <= 0.2 * gaps.total / len(windows)
