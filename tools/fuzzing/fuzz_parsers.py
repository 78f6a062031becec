"""What the fuzzer feeds to the parsers of files and settings, and what must then hold.

A target takes bytes and returns if the parser either refused them properly or gave a sane result.
"""

import io
import os
import struct
import tempfile
import zlib
from contextlib import chdir, closing, suppress
from pathlib import Path

import numpy as np

from idnc_net.channel.link import Link
from idnc_net.channel.loss import parse_loss
from idnc_net.channel.trace import parse_trace
from idnc_net.content.manifest import Columns, Kind, Manifest, ManifestError
from idnc_net.content.sink import resume
from idnc_net.content.sink.destination import Destination
from idnc_net.errors import InputError, TransferError
from idnc_net.study.states import parse_state

_MANIFEST_HEAD = b"IDNM\x01"
_STREAM = 10_000
SCRATCH = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None


def manifest(data: bytes) -> None:
    """The first byte says whether the rest is a whole manifest or what is inside its zlib."""
    encoded = _MANIFEST_HEAD + zlib.compress(data[1:], 1) if data[:1] != b"\0" else data[1:]
    for size in (30, None):
        try:
            entries = Manifest.decode(encoded, size)
        except ManifestError as refusal:
            assert str(refusal).isprintable()
            continue
        paths = [entries.path(index) for index in range(len(entries))]
        assert len(set(paths)) == len(paths)
        for index, path in enumerate(paths):
            assert not {b"", b".", b".."} & set(path.split(b"/"))
            assert all(entries.kinds[i] == Kind.DIRECTORY for i in entries.lineage(index)[:-1])
        targets = [entries.target(i) for i, kind in enumerate(entries.kinds) if kind == Kind.LINK]
        # Even a broken sink must not be able to leave the scratch directory.
        if b"".join(targets).count(b"..") <= 1 and not any(t.startswith(b"/") for t in targets):
            _install(encoded, size)


def _install(encoded: bytes, size: int | None) -> None:
    with tempfile.TemporaryDirectory(dir=SCRATCH) as scratch:
        inside, outside = Path(scratch, "in"), Path(scratch, "out")
        outside.mkdir()
        with closing(Destination(inside).sink()) as sink, suppress(TransferError):
            (inside / "d").symlink_to("../out")
            sink.begin(encoded, size)
            sink.write(0, memoryview(bytes(30)))
            sink.commit()
            expected = {*sink.names, "d"}
            if sink.notices:
                expected.add(".idnc")
                (displaced,) = inside.glob(".idnc/displaced/*Z/*")
                assert (displaced.name, os.readlink(displaced)) == ("d", "../out")
            assert expected == set(os.listdir(inside))
        assert (sorted(os.listdir(scratch)), os.listdir(outside)) == (["in", "out"], [])


def manifest_seeds() -> list[bytes]:
    tree, pipe = Columns(), Columns()
    tree.add(Kind.DIRECTORY, 0, b".idnx", mode=0o755)
    tree.add(Kind.LINK, 0, b"c", target=b"../out")
    tree.add(Kind.DIRECTORY, 0, b"d", mode=0o555, time=10**18)
    tree.add(Kind.FILE, 1, b"..a", mode=0o644, size=20, holes=[(2, 5), (9, 20)])
    tree.add(Kind.IMAGE, 1, b"b\xff", size=10)
    pipe.add(Kind.PIPE, 0, b"stdin")
    encoded = [tree.encode(), pipe.encode()]
    tree.digests += bytes(32 * len(tree.kinds))
    encoded.append(tree.encode())
    bodies = [zlib.decompress(each[len(_MANIFEST_HEAD) :]) for each in encoded]
    # Only an empty one is given whole: libFuzzer would keep it in place of its longer body.
    return [b"\0" + Columns().encode(), *(b"\1" + body for body in bodies)]


def resume_state(data: bytes) -> None:
    """Tried as it is, and as bare spans that are given valid checksums."""
    bare = struct.iter_unpack("<HH", data[: len(data) // 4 * 4])
    for state in (data, resume.encode(bare)):
        spans = resume.decode(state, _STREAM)
        bounds = [-1, *(bound for span in spans for bound in span), _STREAM + 1]
        assert bounds == sorted(set(bounds))
        assert list(resume.decode(resume.encode(spans), _STREAM)) == list(spans)


def resume_seeds() -> list[bytes]:
    return [resume.encode([(0, 10), (500, 900), (10, 20)]), struct.pack("<4H", 5, 9, 1, 6)]


def state_file(data: bytes) -> None:
    for packets in (None, (2, 3)):
        with suppress(InputError):
            parse_state(data, packets)


def state_seeds() -> list[bytes]:
    texts = [
        "title\n,p1,p2,p3\nR1,1,0,1\nR2,0,1.0,TRUE\n",
        'sep=;\r\n"a";"b"\r\n1;0\r\n\r\n0;1\r\n',
        "1 0 1\n0\t1\t1\n",
        "# trace\n010011\n110000\n",
        '{"R1": [1, 5, 6], "R2": ["a"]}',
        "[[0, 1], [1, 1]]",
        "c graph\np edge 4 3\ne 1 2\ne 2 1\ne 3 3\n",
    ]
    seeds = [text.encode() for text in texts] + [texts[0].encode("utf-16")]
    for dtype in ("?", "<f8", ">i2"):
        np.save(file := io.BytesIO(), np.eye(3, dtype=dtype))
        seeds.append(file.getvalue())
    return seeds


def loss_spec(data: bytes) -> None:
    """The first line is a loss and a link's settings; the rest is a trace, in a file named `t`."""
    line, _, trace = data.partition(b"\n")
    text = os.fsdecode(line)
    with suppress(InputError):
        Link.parse(text)
    with suppress(InputError):
        assert len({len(row) for row in parse_trace(trace).rows}) == 1
    if "trace" not in text.lower():
        _draw(text)
    elif not set(text) & set("/~"):  # No file but our own is read.
        with tempfile.TemporaryDirectory(dir=SCRATCH) as scratch, chdir(scratch):
            Path("t").write_bytes(trace)
            _draw(text)


def _draw(spec: str) -> None:
    with suppress(InputError):
        model = parse_loss(spec)
        assert 0 <= model.mean <= 1
        assert len(model.process(np.random.default_rng(0), 3).draw(300)) == 300


def loss_seeds() -> list[bytes]:
    return [
        b"0.1",
        b"12.5 %",
        b"burst:10%:4.5",
        b"burst:1e-9:1e5",
        b"trace:t:2\n# a trace\n0101\n1100\r\n",
        b"trace:t\n" + "0,1,0\n1,1,0\n".encode("utf-16"),
        b"trace:t\nMonday\nlab-1 0101\nlab-2: 110\n",
        b"trace:t\nhost,a,b,note\nx,0,1,far\ny,1,1\n",
        b"delay=20ms,jitter=5s,duplicate=1%,corrupt=0.1%,rate=10Mbit/s,feedback-loss=5%",
    ]


TARGETS = {
    "manifest": (manifest, manifest_seeds),
    "resume": (resume_state, resume_seeds),
    "states": (state_file, state_seeds),
    "loss": (loss_spec, loss_seeds),
}
