"""A real receiver daemon on loopback, and what must not get into it."""

import asyncio
import contextlib
import http.client
import os
import random
import re
import socket
import struct
import subprocess
import sys
import threading
import zlib

import pytest

from idnc_net.api.hosting.host import Host
from idnc_net.api.hosting.sender import open_sender
from idnc_net.api.keys import generate_key
from idnc_net.coding.registry import get_encoder
from idnc_net.content.manifest import Columns, Kind
from idnc_net.net.settings import Network
from idnc_net.protocol.bundle import Bundle, Method
from idnc_net.protocol.payload import FileSource
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire.control import Announce, Poll, Welcome
from tests.cli.harness import free_tcp_port, wait_until
from tests.content.trees import build, content, noise, snapshot
from tools import kills
from tools.simulation.memory import MemorySource, supply_for
from tools.simulation.scripted import zstd_frame

ADDRESS_SPACE = 2 * 2**30
SECRET = noise(100_000)  # It must not compress, or a capture would not show it as it is.


class Wiretap:
    """Records the test's own group on loopback, and can play datagrams into it."""

    def __init__(self, idnc) -> None:
        self.group = idnc.environment["IDNC_GROUP"], int(idnc.environment["IDNC_PORT"])
        self.heard: list[bytes] = []
        loopback = socket.inet_aton("127.0.0.1")
        self._ear = socket.socket(type=socket.SOCK_DGRAM)
        self._ear.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._ear.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
        self._ear.bind(self.group)
        membership = socket.inet_aton(self.group[0]) + loopback
        self._ear.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        self._ear.settimeout(0.05)
        self.mouth = socket.socket(type=socket.SOCK_DGRAM)
        self.mouth.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, loopback)
        self.mouth.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
        self.mouth.bind(("127.0.0.1", 0))
        self.on_datagram = self.heard.append
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._listen)
        self._thread.start()

    def play(self, datagram: bytes) -> None:
        self.mouth.sendto(datagram, self.group)

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        self._ear.close()
        self.mouth.close()

    def _listen(self) -> None:
        while not self._stop.is_set():
            with contextlib.suppress(TimeoutError):
                datagram, source = self._ear.recvfrom(2000)
                if source != self.mouth.getsockname():
                    self.on_datagram(datagram)


@pytest.fixture
def tap(idnc):
    with contextlib.closing(Wiretap(idnc)) as tap:
        yield tap


def capped_daemon(idnc, *flags):
    """The kernel ends it if it takes more memory or processor time than this."""
    daemon = idnc.receive("out", "--json", *flags, env={"OPENBLAS_NUM_THREADS": "1"})
    if sys.platform == "linux":
        # Through the program, because some builds of Python lack `resource.prlimit`.
        limits = [f"--pid={daemon.pid}", f"--as={ADDRESS_SPACE}", "--cpu=30"]
        subprocess.run(["prlimit", *limits], check=True)
    return daemon


def test_a_keyed_daemon_takes_nothing_without_its_key(idnc, tmp_path):
    build(tmp_path, {"file": b"data"})
    generate_key(tmp_path / "right")
    generate_key(tmp_path / "wrong")
    daemon = idnc.receive("out", "--key-file", "right")
    send = ["send", "file", "--receivers", 1]

    keyless, wrong = (idnc(*send, "--wait", 1.5, *key) for key in ([], ["--key-file", "wrong"]))

    assert "uses a key and this end has none" in keyless.exits(1).err
    assert "has a different key" in wrong.exits(1).err
    assert "key mismatch" in daemon.err
    assert content(tmp_path / "out") == {}
    idnc(*send, "--key-file", "right").exits(0)
    assert content(tmp_path / "out") == {"file": b"data"}


@pytest.mark.parametrize("keyed", [False, True])
def test_only_a_key_hides_content_and_names(idnc, tap, tmp_path, keyed):
    build(tmp_path, {"salaries.txt": SECRET})
    generate_key(tmp_path / "key")
    key = ["--key-file", "key"] if keyed else []
    idnc.receive("out", *key)
    slowly = ["--receivers", 1, "--rate", "5M"]
    idnc("send", "salaries.txt", "--name", "payroll", *slowly, *key).exits(0)
    wait_until(lambda: sum(map(len, tap.heard)) > len(SECRET))

    capture = b"".join(tap.heard)
    manifests = [d[d.index(b"IDNM") + 5 :] for d in tap.heard if b"IDNM\x01" in d]
    names = b"".join(zlib.decompressobj().decompress(manifest) for manifest in manifests)
    visible = [SECRET[:20] in capture, b"payroll" in capture, b"salaries" in capture + names]
    assert visible == [not keyed] * 3


def test_playing_back_a_transfer_changes_nothing(idnc, tap, tmp_path):
    build(tmp_path, {"file": b"old and recorded", "marker": b""})
    generate_key(tmp_path / "key")
    key = ["--key-file", "key"]
    first = idnc.receive("out", *key)
    idnc("send", "file", "--receivers", 1, *key).exits(0)
    recording = list(tap.heard)
    first.terminate()
    first.exits(0)
    build(tmp_path / "out", {"file": b"newer"})
    before = snapshot(tmp_path / "out")
    restarted = idnc.receive("out", "--json", *key)  # It has no memory of that transfer.

    # In the sender's place, we can also echo whatever the daemon says to it.
    with socket.socket(type=socket.SOCK_DGRAM) as impostor:
        impostor.bind(("127.0.0.1", tap.group[1] + 1))
        impostor.settimeout(30)
        for _ in range(3):
            for datagram in recording[:-3]:  # All but its end.
                tap.play(datagram)
            join, daemon = impostor.recvfrom(2000)
            for datagram in [join, *recording[:-3]]:
                impostor.sendto(datagram, daemon)

    assert snapshot(tmp_path / "out") == before
    idnc("send", "marker", "--receivers", 1, *key).exits(0)  # So it has read all of that.
    assert content(tmp_path / "out") == {"file": b"newer", "marker": b""}
    wait_until(lambda: "marker" in restarted.out)
    assert len(restarted.events("started")) == 1


class Hostile(FileSource):
    """A source whose manifest is whatever the test says."""

    manifest = size = None

    def __init__(self, manifest: bytes, size: int = 4) -> None:
        self.manifest, self.size = manifest, size

    def read(self, offset, into):
        into[:] = bytes(len(into))
        return len(into)

    def index(self, offset, scratch):
        raise AssertionError("no receiver compares what it has refused")

    def interrupt(self):
        pass


def listing(*entries, target=b"", size=4) -> Hostile:
    columns = Columns()
    for kind, depth, name in entries:
        columns.add(kind, depth, name, mode=0o644, target=target, size=size * (kind == Kind.FILE))
    return Hostile(columns.encode(), size)


def bomb() -> Hostile:
    deflater = zlib.compressobj(1)
    head = deflater.compress(b"name" + struct.pack("<I", 2**32 - 1))
    head += deflater.flush(zlib.Z_FULL_FLUSH)
    megabytes = deflater.compress(bytes(2**24)) + deflater.flush(zlib.Z_FULL_FLUSH)
    return Hostile(b"IDNM\x01" + head + megabytes * 16)


async def offer(idnc, source) -> str:
    """Send it with the real protocol, and return the daemon's reason for refusing it."""
    group, port = idnc.environment["IDNC_GROUP"], int(idnc.environment["IDNC_PORT"])
    network = Network(interface="127.0.0.1", group=group, port=port)
    settings = SenderSettings(encoder=get_encoder("packing"), receivers=1, rate=1e8)
    supply, host = supply_for(source), Host(network, await network.attach(), "x")
    async with open_sender(supply, settings, host, lambda event: None) as end:
        await end.finished()
    (receiver,) = end.machine.result.receivers
    assert receiver.status == "failed"
    return receiver.reason


def test_hostile_manifests_are_refused_and_the_daemon_goes_on(idnc, tmp_path):
    outside = build(tmp_path / "outside", {"file": b"keep"})
    before, path = snapshot(outside), os.fsencode(outside)
    daemon = capped_daemon(idnc)
    file, link, directory = Kind.FILE, Kind.LINK, Kind.DIRECTORY
    for why, source in [
        ("plain part", listing((file, 0, b"../outside/file"))),
        ("plain part", listing((directory, 0, b".."), (file, 1, b"escaped"))),
        ("plain part", listing((file, 0, path + b"/file"))),
        ("plain part", listing((file, 0, b"\x1b[2J\n/"))),
        ("not a directory", listing((link, 0, b"l"), (file, 1, b"file"), target=path)),
        ("twice", listing((link, 0, b"l"), (directory, 0, b"l"), (file, 1, b"file"), target=path)),
        ("unfinished work", listing((directory, 0, b".idnc"), (file, 1, b"x"))),
        ("not enough disk space", listing((file, 0, b"huge"), size=2**59)),
        ("over 128 MiB", bomb()),
    ]:
        assert why in asyncio.run(offer(idnc, source))
    assert (snapshot(outside), content(tmp_path / "out")) == (before, {})
    assert not (tmp_path / "escaped").exists()
    assert "\x1b" not in daemon.out + daemon.err
    idnc("send", "outside", "--receivers", 1).exits(0)


def test_a_zstd_bomb_is_refused_and_the_daemon_goes_on(idnc, tmp_path, monkeypatch):
    stored = zstd_frame([2**17] * 2**15)  # 4 GiB, which is more than the daemon may take.
    monkeypatch.setattr(Bundle, "_store", lambda *_: (Method.ZSTD, stored))
    source = MemorySource(bytes(2**18), listing((Kind.FILE, 0, b"bomb"), size=2**18).manifest)
    capped_daemon(idnc)
    assert "damaged bundle" in asyncio.run(offer(idnc, source))
    build(tmp_path, {"file": b"data"})
    idnc("send", "file", "--receivers", 1).exits(0)
    assert content(tmp_path / "out") == {"file": b"data"}


@pytest.mark.parametrize("keyed", [False, True])
def test_junk_is_dropped_and_the_real_transfer_completes(idnc, tap, tmp_path, keyed):
    data, rng, played = noise(1_000_000), random.Random(0), []
    build(tmp_path, {"file": data})
    generate_key(tmp_path / "key")
    key = ["--key-file", "key"] if keyed else []
    huge = [
        Announce("files", "x", tap.mouth.getsockname()[1], size=2**63).encode(),
        Welcome(1, 0, 1384, 2**40, 2**40, manifest=2**62, size=2**62).encode(),
        Poll(1, open=(0, 2**63), end=2**63).encode(),
        *(b"\xdd\xff\xff\xff\xff", b"\xdf\xff\xff\xff\xff", b"\xc6\xff\xff\xff\xff"),
        b"\x91" * 1400,
    ]

    def harass(datagram: bytes) -> None:
        if len(played) < 4000:
            flipped = bytearray(datagram)
            flipped[rng.randrange(len(flipped))] ^= 1 << rng.randrange(8)
            foreign = rng.randbytes(rng.choice([0, 1, 30, 1472, 9000]))
            claim = wire.control_datagram(rng.getrandbits(64), rng.choice(huge))
            for junk in (datagram[: rng.randrange(len(datagram))], flipped, foreign, claim):
                tap.play(junk)
                tap.mouth.sendto(junk, ("127.0.0.1", tap.group[1] + 1))
                played.append(len(junk))

    daemon = capped_daemon(idnc, "--metrics-port", port := free_tcp_port(), *key)
    tap.on_datagram = harass
    idnc("send", "file", "--receivers", 1, "--rate", "10M", *key).exits(0)
    assert len(played) > 100
    assert content(tmp_path / "out") == {"file": data}
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as metrics:
        metrics.request("GET", "/metrics")
        counted = re.search(rb"\n\w*malformed\w* (\S+)", metrics.getresponse().read())
    assert float(counted[1]) > 100
    daemon.terminate()
    daemon.exits(0)


@pytest.mark.parametrize("keyed", [False, True])
def test_a_link_that_damages_doubles_and_reorders_ends_in_exact_copies(idnc, tmp_path, keyed):
    tree = {"file": noise(3_000_000)}
    build(tmp_path, tree)
    generate_key(tmp_path / "key")
    key = ["--key-file", "key"] if keyed else []
    link = ["--loss=5%", "--link=corrupt=0.02%,duplicate=5%,delay=5ms,jitter=5ms"]
    receivers = [idnc("receive", f"r{n}", "--once", f"--seed={n}", *link, *key) for n in (1, 2)]
    idnc("send", "file", "--receivers=2", *key).exits(0)
    for number, receiver in enumerate(receivers, 1):
        receiver.exits(0)
        assert content(tmp_path / f"r{number}") == tree


def test_a_killed_process_leaves_old_or_new_files():
    assert kills.main(["--kills", "1", "--seed", "1", "--size", "2000000"]) == 0
