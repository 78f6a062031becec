import struct
import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from idnc_net.content import manifest as format_
from idnc_net.content.fs.names import special_on_windows
from idnc_net.content.manifest import Columns, Kind, Manifest, ManifestError
from idnc_net.content.sink import resume
from idnc_net.protocol.spans import Spans

FILE, DIRECTORY, LINK, PIPE = Kind.FILE, Kind.DIRECTORY, Kind.LINK, Kind.PIPE
seeded = settings(derandomize=True, deadline=None, max_examples=200)


def encode(*entries) -> bytes:
    columns = Columns()
    for kind, depth, name in entries:
        columns.add(kind, depth, name, target=b"/etc")
    return columns.encode()


def wrap(body: bytes) -> bytes:
    return b"IDNM\x01" + zlib.compress(body)


def test_version_one_is_readable_as_documented():
    sections = {
        b"kind": bytes([1, 0, 2]),
        b"dpth": struct.pack("<3H", 0, 1, 1),
        b"new!": b"a section from a later release",
        b"mode": struct.pack("<3H", 0o755, 0o6755, 0o777),
        b"time": struct.pack("<3q", 1, -2, 3),
        b"size": struct.pack("<3Q", 0, 2**32 + 1, 0),
        b"name": b"d\0f\xff\0l\0../t\0",
    }
    body = b"".join(tag + struct.pack("<I", len(data)) + data for tag, data in sections.items())

    manifest = Manifest.decode(wrap(body), 2**32 + 1)

    assert [manifest.path(i) for i in range(3)] == [b"d", b"d/f\xff", b"d/l"]
    assert (manifest.mode(1), manifest.times[1], manifest.target(2)) == (0o755, -2, b"../t")


@pytest.mark.parametrize(
    ("entries", "why"),
    [
        *(([(FILE, 0, name)], "plain part") for name in (b"..", b".", b"", b"/etc/x", b"a/../b")),
        ([(DIRECTORY, 0, b"a"), (DIRECTORY, 1, b"..")], "plain part"),
        ([(LINK, 0, b"a"), (FILE, 1, b"passwd")], "not a directory"),
        ([(FILE, 0, b"a"), (FILE, 1, b"b")], "not a directory"),
        ([(LINK, 0, b"a"), (DIRECTORY, 0, b"a"), (FILE, 1, b"passwd")], "twice"),
        ([(LINK, 0, b"a"), (DIRECTORY, 0, b"b"), (DIRECTORY, 0, b"a")], "twice"),
        *(
            ([(DIRECTORY, 0, name.encode())], "unfinished work")
            for name in (".idnc", ".IDNC", ".idnc. ", ".id\u200cnc")
        ),
        ([(FILE, 0, b"a" * 1024)], "longer than 1023"),
        ([(DIRECTORY, depth, b"a") for depth in range(257)], "256 levels"),
        ([(DIRECTORY, depth, b"a" * 255) for depth in range(17)], "longer than 4095"),
        ([(FILE, 0, b"a\0b")], "more names"),
        ([(PIPE, 0, b"a"), (FILE, 0, b"b")], "only entry"),
        ([(9, 0, b"a")], "upgrade"),
    ],
)
def test_unsafe_entries_are_refused(entries, why):
    with pytest.raises(ManifestError, match=why):
        Manifest.decode(encode(*entries), 0)


def test_entries_at_the_limits_are_taken():
    deep = Manifest.decode(encode(*[(DIRECTORY, depth, b"a" * 15) for depth in range(256)]), 0)
    assert len(deep.path(255)) == 4095
    assert len(Manifest.decode(encode((FILE, 0, b"..."), (FILE, 0, b"a" * 1023)), 0)) == 2


def test_a_refusal_cannot_drive_a_terminal():
    with pytest.raises(ManifestError) as refusal:
        Manifest.decode(encode((FILE, 0, b"\x1b[2J\n/\xff")), 0)
    assert str(refusal.value).isprintable()


@pytest.mark.parametrize(
    ("data", "size", "why"),
    [
        (b"", 0, "damaged"),
        (b"IDNM\x02", 0, "version 2"),
        (b"IDNM\x01nonsense", 0, "damaged"),
        (encode((FILE, 0, b"a"))[:-3], 0, "cut off"),
        (encode((FILE, 0, b"a")), 1, "add up"),
        (encode((FILE, 0, b"a")), None, "add up"),
        (encode((PIPE, 0, b"a")), 0, "add up"),
        (wrap(b"kind" + struct.pack("<I", 2_000_001)), 0, "at most 2,000,000"),
        (wrap(b"name" + struct.pack("<I", 2**31)), 0, "over 128 MiB"),
        (wrap(b"".join(b"%04d\0\0\0\0" % n for n in range(33))), 0, "too many"),
    ],
)
def test_damage_and_excess_are_refused(data, size, why):
    with pytest.raises(ManifestError, match=why):
        Manifest.decode(data, size)


def test_the_sender_meets_the_same_size_limit(monkeypatch):
    monkeypatch.setattr(format_, "MAX_INFLATED", 100)
    with pytest.raises(ManifestError, match="in parts"):
        encode((FILE, 0, b"a" * 100))


@pytest.mark.parametrize("name", [b"a\\b", b"c:", b"a:stream", b"NUL", b"com1.txt", b"a."])
def test_names_that_windows_reads_differently_are_known(name):
    assert special_on_windows(name)
    assert not special_on_windows(b"console.txt")


@seeded
@given(st.lists(st.tuples(st.integers(0, 200), st.binary(max_size=2)), max_size=3))
def test_a_mutated_manifest_is_refused_or_safe(edits):
    valid = encode((DIRECTORY, 0, b".a"), (LINK, 1, b"b"), (FILE, 1, b"c"), (FILE, 0, b"d"))
    body = bytearray(zlib.decompress(valid[5:]))
    for at, patch in edits:
        body[at : at + len(patch)] = patch
    try:
        manifest = Manifest.decode(wrap(body), 0)
    except ManifestError:
        return
    paths = [manifest.path(index) for index in range(len(manifest))]
    assert len(set(paths)) == len(paths)
    for index, path in enumerate(paths):
        assert not {b"", b".", b".."} & set(path.split(b"/"))
        assert all(manifest.kinds[above] == DIRECTORY for above in manifest.lineage(index)[:-1])


ranges = st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40)), max_size=8)


def points(spans) -> set[int]:
    return {point for start, end in spans for point in range(start, end)}


@seeded
@given(ranges, st.integers(0, 40), st.integers(0, 40))
def test_spans_agree_with_sets(added, start, end):
    spans = Spans()
    for span in added:
        spans.add(*span)
    assert list(spans) == list(Spans.merging(added))
    assert spans.total == len(points(added))
    assert points(spans.within(start, end)) == points(added) & set(range(start, end))
    assert points(spans.gaps(start, end)) == set(range(start, end)) - points(added)


@seeded
@given(ranges, st.integers(0, 120), st.binary(max_size=30))
def test_damaged_resume_state_never_claims_more(added, at, junk):
    data = resume.encode(Spans.merging(added))
    assert points(resume.decode(data, 40)) == points(added)
    assert points(resume.decode(data[:at] + junk + data[at + len(junk) :], 40)) <= points(added)
    assert points(resume.decode(data[:at], 20)) <= points(added) & set(range(20))


def picking(picked, digests=None) -> bytes:
    columns = Columns()
    for kind, name in [(FILE, b"a"), (DIRECTORY, b"b"), (FILE, b"c"), (FILE, b"d")]:
        columns.add(kind, 0, name)
    columns.picked.extend(picked)
    columns.picked_digests += digests or b"".join(bytes([index]) * 32 for index in picked)
    return columns.encode()


def test_only_some_entries_may_have_a_digest():
    manifest = Manifest.decode(picking([0, 3]), 0)
    assert [manifest.digest(index) for index in range(4)] == [bytes(32), b"", b"", b"\3" * 32]


@pytest.mark.parametrize("bad", [([3, 0],), ([0, 0],), ([1],), ([4],), ([0], b"short"), ([], b"x")])
def test_picked_digests_are_checked(bad):
    with pytest.raises(ManifestError, match="digests"):
        Manifest.decode(picking(*bad), 0)
