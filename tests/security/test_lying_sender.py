"""Bundles, indexes, holes and queries that lie, although the digest of each window holds."""

import io
import tracemalloc
from array import array
from contextlib import closing
from functools import partial

import pytest

from idnc_net.content import blocks
from idnc_net.content.blocks import BLOCK
from idnc_net.content.manifest import MAX_HOLES, Columns, Kind
from idnc_net.content.pipe import PipeSink
from idnc_net.content.sink.destination import Destination
from idnc_net.protocol import limits
from idnc_net.protocol.bundle import Method, zstd
from idnc_net.protocol.layout import WindowKind
from idnc_net.protocol.receiver.intake.held import Held, Origin
from idnc_net.protocol.spans import ENDLESS, Spans
from idnc_net.protocol.wire.control import Feature, Step
from tests.content.trees import build, noise
from tools.simulation.memory import entry_of
from tools.simulation.scripted import ScriptedSender, bundle_of, frame, zstd_frame

RAW, ZSTD, ZEROS = Method
_, PLAIN, PACKED, INDEX, GATHERED = WindowKind
W = 4 * BLOCK
NEW = noise(2 * W)
OLD = NEW[:BLOCK] + noise(BLOCK, 1) + NEW[2 * BLOCK :]
GAP, LACKED = (BLOCK, BLOCK), NEW[BLOCK : 2 * BLOCK]
TEXT = b"text" * (BLOCK // 4)


def manifest_of(size, holes=(), kind=Kind.FILE):
    columns = Columns()
    columns.add(kind, 0, b"file", mode=0o644, size=size)
    columns.holes = array("Q", holes)
    return columns.encode()


def index_of(data):
    cuts = range(0, len(data), BLOCK)
    return blocks.encode([entry_of(memoryview(data)[at : at + BLOCK]) for at in cuts], W)


@pytest.fixture
def start(tmp_path):
    """Begins a transfer of one file to a directory that has an old version of it."""
    senders = []

    def start(size=2 * W, holes=(), old=OLD, **shape):
        sink = Destination(build(tmp_path, {"file": old})).sink
        senders.append(ScriptedSender(sink, manifest_of(size, holes), size, **shape))
        return senders[-1]

    yield start
    for sender in senders:
        sender.close()


def compared(sender, new=NEW):
    """Lets it find its blocks, and asks for its gaps, after which it takes any bundle."""
    size = sender.layout.window_bytes
    for nth, at in enumerate(range(0, len(new), size)):
        sender.send(sender.number(INDEX, nth), index_of(new[at : at + size]))
    assert sender.query()[0].bounds[0] == BLOCK
    return sender


def check_refused(sender, directory, why):
    assert why in sender.result.reason
    assert (sender.heard[-1].step, sender.heard[-1].reason) == (Step.FAILED, sender.result.reason)
    assert (directory / "file").read_bytes() == OLD


@pytest.mark.parametrize("honest", [(RAW, LACKED), (ZSTD, zstd_frame([BLOCK], window_log=24))])
def test_the_script_completes_a_transfer_if_it_does_not_lie(start, tmp_path, honest):
    sender = compared(start())
    sender.send(sender.number(GATHERED), *bundle_of(frame(honest[0], [GAP], honest[1])))
    assert sender.result.ok
    expected = NEW if honest[0] == RAW else NEW.replace(LACKED, bytes(BLOCK))
    assert (tmp_path / "file").read_bytes() == expected


def compressed(stored):
    return bundle_of(frame(ZSTD, [GAP], stored))


GOOD = frame(RAW, [GAP], LACKED)
BUNDLES = {
    "version": ("not known here", bundle_of(GOOD, version=2)),
    "level": ("not known here", bundle_of(GOOD, level=20)),
    "method": ("does not fit its method", bundle_of(frame(3, [GAP], LACKED))),
    "no frames": ("do not add up", bundle_of()),
    "too few frames": ("cut off", bundle_of(GOOD, count=65535)),
    "too many frames": ("do not add up", bundle_of(GOOD, GOOD, count=1)),
    "tiny table": ("cut off", (b"abc", 2)),
    "no extents": ("does not fit its method", bundle_of(GOOD, frame(ZEROS, []))),
    "empty extent": ("does not fit its method", bundle_of(frame(ZEROS, [GAP, (0, 0)]))),
    "short raw": ("does not fit its method", bundle_of(frame(RAW, [GAP], b"x"))),
    "stored zeros": ("does not fit its method", bundle_of(frame(ZEROS, [GAP], b"x"))),
    "long stored": ("do not add up", bundle_of(frame(ZSTD, [GAP], b"x", length=2**32 - 1))),
    "over a window": ("do not add up", bundle_of(frame(ZEROS, [(0, W + 1)]))),
    "claims 4 GiB": ("do not add up", bundle_of(frame(ZSTD, [(0, 2**32 - 1)], b"x"))),
    "overlap": ("overlap", bundle_of(GOOD, frame(ZEROS, [(2 * BLOCK - 1, 2)]))),
    "overlap in a frame": ("overlap", bundle_of(frame(ZEROS, [GAP, GAP]))),
    "past the end": ("outside", bundle_of(GOOD, frame(ZEROS, [(2 * W - 1, 2)]))),
    "offset 2^64": ("outside", bundle_of(frame(ZEROS, [(2**64 - 1, 9)]))),
    "not zstd": ("does not decompress", compressed(b"junk" * 9)),
    "bomb of 1 GiB": ("the size that it claims", compressed(zstd_frame([2**17] * 2**13))),
    "zstd claims 1 TiB": ("a frame does not", compressed(zstd_frame([BLOCK], claimed=2**40))),
    "window of 32 MiB": ("does not decompress", compressed(zstd_frame([BLOCK], window_log=25))),
    "window of 2 TiB": ("does not decompress", compressed(zstd_frame([BLOCK], window_log=41))),
    "short": ("the size that it claims", compressed(zstd.compress(TEXT[1:]))),
    "long": ("the size that it claims", compressed(zstd.compress(TEXT + b"!"))),
    "cut off": ("the size that it claims", compressed(zstd_frame([BLOCK])[:-3])),
    "two zstd frames": ("the size that it claims", compressed(zstd.compress(TEXT) * 2)),
}


@pytest.mark.parametrize(("why", "bundle"), BUNDLES.values(), ids=BUNDLES)
def test_a_bundle_that_lies_is_refused_in_little_memory(start, tmp_path, why, bundle):
    sender = compared(start())
    tracemalloc.start()
    try:
        sender.send(sender.number(GATHERED), *bundle)
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()
    check_refused(sender, tmp_path, why)


def test_a_bundle_may_have_only_so_many_extents(start, tmp_path):
    sender = compared(start(window=512))
    extents = [(at, 1) for at in range(limits.MAX_EXTENTS + 1)]
    sender.send(sender.number(GATHERED), *bundle_of(frame(ZEROS, extents)))
    check_refused(sender, tmp_path, "too many extents")


@pytest.mark.parametrize(
    "extents", [[(0, W - 1)], [(1, W - 1)], [(W, W)], [(9, W - 9), (0, 9)], [(0, 9), (10, W - 10)]]
)
def test_a_packed_window_must_hold_its_own_bytes_in_order(start, tmp_path, extents):
    sender = start(uses=Feature.BUNDLES)
    sender.send(sender.number(PACKED), *bundle_of(frame(ZEROS, extents)))
    check_refused(sender, tmp_path, "outside their window")


def test_a_bundle_must_continue_a_pipe():
    out = io.BytesIO()
    sender = ScriptedSender(partial(PipeSink, out), manifest_of(0, kind=Kind.PIPE), None)
    sender.send(1, *bundle_of(frame(RAW, [(0, 3)], b"one")))
    sender.send(2, *bundle_of(frame(RAW, [(4, 3)], b"two")))
    assert "outside their window" in sender.result.reason
    assert out.getvalue() == b"one"


def test_a_window_that_comes_both_plain_and_packed_is_written_once():
    out = io.BytesIO()
    sender = ScriptedSender(partial(PipeSink, out), manifest_of(W + 3), W + 3)
    packed = bundle_of(frame(RAW, [(W, 3)], b"end"))
    sender.send_packets(sender.number(PACKED, 1), packed[0])
    sender.send(sender.number(PLAIN, 1), b"end")
    sender.ask(sender.number(PACKED, 1), *packed)
    sender.send(sender.number(PLAIN), NEW[:W])
    assert sender.result.ok, sender.result.reason
    assert out.getvalue() == NEW[:W] + b"end"


@pytest.mark.parametrize(("kind", "table"), [(PLAIN, 9), (PACKED, 0), (GATHERED, W + 1)])
def test_a_poll_whose_table_cannot_be_is_dropped(start, kind, table):
    sender = compared(start())
    assert sender.send(sender.number(kind), NEW[:W], table) == []
    assert (sender.station.statistics.malformed, sender.result) == (1, None)


def test_a_bundle_that_always_fails_its_digest_is_never_unpacked(start, tmp_path):
    sender = compared(start())
    for _ in range(50):
        sender.send(sender.number(GATHERED), *bundle_of(GOOD), digest=b"?" * 32)
    check_refused(sender, tmp_path, "failed their digest")


@pytest.mark.parametrize(("check", "packets"), [(None, 16), (1, 32)])
def test_a_frame_with_a_wrong_checksum_is_not_rebuilt(start, tmp_path, check, packets):
    sender = compared(start())
    number = sender.number(GATHERED)
    content, table = bundle_of(frame(RAW, [(0, BLOCK)], NEW[:BLOCK], check=check), GOOD)
    sender.send_packets(number, content, first=32)
    assert sender.ask(number, content, table)[-1].nacks[0].deficit == packets
    sender.send_packets(number, content, first=32 - packets)
    assert (tmp_path / "file").read_bytes() == NEW


def test_a_bundle_cannot_replace_bytes_that_are_verified(start, tmp_path):
    sender = compared(start())
    sender.send(sender.number(GATHERED), *bundle_of(frame(ZEROS, [(0, BLOCK)]), GOOD))
    assert (tmp_path / "file").read_bytes() == NEW


def test_a_sender_that_scatters_crumbs_is_left_with_whole_windows(start, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SCATTERED", 250)
    sender = compared(start())
    for nth in range(4):
        assert bool(sender.query()) == (nth < 3)
        crumbs = range(BLOCK + 1 + 200 * nth, BLOCK + 1 + 200 * (nth + 1), 2)
        stored = bytes(NEW[at] for at in crumbs)
        bundle = bundle_of(frame(RAW, [(at, 1) for at in crumbs], stored))
        sender.send(sender.number(GATHERED, nth), *bundle)
    sender.send(sender.number(PLAIN), NEW[:W])
    assert (tmp_path / "file").read_bytes() == NEW


def test_polls_cannot_pile_up_work_for_a_slow_disk(start):
    sender = compared(start())
    sender.disk_hangs, (content, table) = True, bundle_of(frame(RAW, [GAP], LACKED))
    for nth in range(30):
        sender.ask(sender.number(GATHERED, nth), content, table)
        sender.send_packets(sender.number(GATHERED, nth), content, first=16)
    assert len(sender.station.outbox.jobs) == sender.layout.in_flight + 1


FIRST = index_of(NEW[:W])


@pytest.mark.parametrize(
    ("why", "index"),
    [
        ("version not known", b"\2" + FIRST[1:]),
        ("version not known", b"\0\0"),
        ("cut off", b"\1"),
        ("does not fit", FIRST[:-1]),
        ("does not fit", FIRST + bytes(20)),
        ("does not fit", b"\1\x1f" + FIRST[2:] + bytes(20)),
        ("does not fit", b"\1" + b"\xff" * (W - 1)),
    ],
    ids=range(7),
)
def test_an_index_that_does_not_fit_is_refused(start, tmp_path, why, index):
    sender = start()
    sender.send(sender.number(INDEX), index)
    check_refused(sender, tmp_path, why)


@pytest.mark.parametrize(
    "index", [b"\0", b"\1\x0f" + (FIRST[2:6] + bytes(16)) * 4], ids=["silent", "weak hashes only"]
)
def test_no_block_is_taken_without_its_strong_hash(start, tmp_path, index):
    sender = start()
    sender.send(sender.number(INDEX), index)
    sender.send(sender.number(INDEX, 1), index_of(NEW[W:]))
    assert sender.query()[0].bounds == (0, W)
    sender.send(sender.number(PLAIN), NEW[:W])
    assert (tmp_path / "file").read_bytes() == NEW


@pytest.mark.parametrize("right", [False, True])
def test_a_sender_can_test_a_guess_at_one_byte_of_a_file_that_it_does_not_list(tmp_path, right):
    """This is no promise, but the warning in docs/security.md rests on it."""
    known, guess = NEW[:BLOCK], b"s" if right else b"?"
    sink = Destination(build(tmp_path, {"private": {"file": known + b"secret"}})).sink
    with closing(ScriptedSender(sink, manifest_of(BLOCK + 1), BLOCK + 1)) as sender:
        sender.send(sender.number(INDEX), index_of(known + guess))
        assert (sender.result is not None) == right
    assert (tmp_path / "file").exists() == right


def test_an_index_that_is_made_to_collide_costs_few_hashes(start, monkeypatch):
    count, hashed, strong_hash = 2000, [], blocks.strong_hash
    sender = start(count * BLOCK, old=NEW * 16, packet=1024, window=4096)
    monkeypatch.setattr(blocks, "strong_hash", lambda block: hashed.append(1) or strong_hash(block))
    for nth in range(8):
        entries = [FIRST[2:6] + noise(16, n) for n in range(count)[256 * nth :][:256]]
        sender.send(sender.number(INDEX, nth), blocks.encode(entries, W))
    assert not sender.heard[-1].comparing
    assert 128 < len(hashed) < 500  # Each place that it tries has 2,000 blocks with its weak hash.


def test_tiny_windows_cannot_make_comparing_take_much_memory(start, monkeypatch):
    monkeypatch.setattr(limits, "MAX_COMPARED", 10)
    need = start(packet=512, window=1).heard[-1].need
    assert Spans(need).total - (ENDLESS - 3 * 257) == 256 + 10


@pytest.mark.parametrize(
    "holes",
    [
        (0, 5),
        (1, 0, 5),
        (0, 5, 5),
        (0, 6, 5),
        (0, 0, 2 * W + 1),
        (0, 2**63, 2**64 - 1),
        (0, 0, 9, 0, 8, 12),
        (0, 20, 30, 0, 0, 9),
        (0, 0, 1) * (MAX_HOLES + 1),
    ],
    ids=range(9),
)
def test_holes_that_cannot_be_are_refused(start, tmp_path, holes):
    why = "too many" if len(holes) not in (3, 6) else "out of order, or lies outside its file"
    check_refused(start(holes=holes), tmp_path, why)


def test_a_hole_is_zero_whatever_a_window_or_the_old_file_has_there(start, tmp_path):
    sender = start(holes=(0, 10, 20, 0, W, 2 * W), uses=Feature(0))
    sender.send(sender.number(PLAIN), NEW[:W])
    assert (tmp_path / "file").read_bytes() == NEW[:10] + bytes(10) + NEW[20:W] + bytes(W)


def test_the_work_for_holes_grows_no_faster_than_their_number(start, monkeypatch):
    visited, within = [], Spans.within
    monkeypatch.setattr(Spans, "within", lambda *a: visited.extend(within(*a)) or within(*a))
    sender = start(holes=[n for at in range(0, 1000, 2) for n in (0, at, at + 1)])
    assert sender.heard[-1].step == Step.DATA
    assert len(visited) <= 4 * 500


@pytest.mark.parametrize("beyond", [2 * W, ENDLESS - 1, ENDLESS])
def test_a_query_beyond_the_stream_finds_no_gaps(start, beyond):
    assert not any(page.bounds for page in compared(start()).query(start=beyond))


def test_a_query_that_skips_all_gathered_windows_leaves_the_plain_ones(start, tmp_path):
    sender = compared(start())
    sender.query(first=ENDLESS)
    sender.send(sender.number(GATHERED), *bundle_of(frame(ZEROS, [GAP])))
    assert sender.result is None
    sender.send(sender.number(PLAIN), NEW[:W])
    assert (tmp_path / "file").read_bytes() == NEW


def test_a_query_before_the_comparing_is_over_gets_no_answer(start):
    assert start().query() == []


def test_a_query_draws_eight_pages_at_most_and_together_they_tell_every_gap():
    held, told, at = Held(), [], 3
    held.add([(n, n + 3) for n in range(5, 10_000, 10)], Origin.REUSED)
    while at < 10_000:
        pages = list(held.gap_pages(at, 10_000))
        assert [page.last for page in pages] == [False] * min(7, len(pages) - 1) + [True]
        for page in pages:
            assert page.start == at <= page.bounds[0] and page.bounds[-1] <= page.end
            told, at = [*told, *Spans(page.bounds)], page.end
    assert told == held.spans.gaps(3, 10_000)
