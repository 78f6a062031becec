"""Feeds forged datagrams to a sender or a station in the middle of a transfer in virtual time.

Random bytes would stop at the checksum. So the input is a script: let the transfer run a little,
take a datagram that really passed, change it, make its checksum hold, and deliver it. Nothing may
raise, spin or wait for ever, and a copy that is called complete must be exact.
"""

import io
import os
import random
import tempfile
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import msgpack
import numpy as np

from idnc_net.coding.registry import get_encoder
from idnc_net.content.messages.feed import MessageFeed
from idnc_net.content.messages.items import Mailbox
from idnc_net.content.messages.tap import Taps
from idnc_net.content.pipe import PipeSink, PipeSource
from idnc_net.content.sink.destination import Destination
from idnc_net.content.source.tree import TreeSource
from idnc_net.datagrams import MAX_DATAGRAM, Batch
from idnc_net.errors import PeerError
from idnc_net.protocol.discovery import presence
from idnc_net.protocol.events import Notice, ReceiveResult
from idnc_net.protocol.payload import FileSource, Holdings
from idnc_net.protocol.receiver.intake.files import Files
from idnc_net.protocol.receiver.intake.live import Messages
from idnc_net.protocol.receiver.machine import Station
from idnc_net.protocol.sender.machine import Sender
from idnc_net.protocol.sender.supply.live import LiveSupply
from idnc_net.protocol.settings import Endpoint, SenderSettings, StationSettings
from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire import control
from idnc_net.protocol.wire.schema import ControlMessage, fields_of
from tools.fuzzing.fuzz_parsers import SCRATCH
from tools.simulation.memory import supply_for
from tools.simulation.scripted import run_jobs

PAYLOAD = random.Random(0).randbytes(5000).hex().encode() + random.Random(1).randbytes(10_000)
"""Its first half compresses."""
_FILES = {f"{at:05}": PAYLOAD[at : at + 2000] for at in range(0, len(PAYLOAD), 2000)}
MESSAGES = [PAYLOAD[:size] for size in (0, 1, 50, 5000, 1384, 7, 7, 9000, 300, 0, 1000)]
CONTENTS = ("file", "served file", "pipe", "messages", "ordered messages", "update", "dry run")
SENDER, STATION, STRANGER = ("192.0.2.1", 7369), ("192.0.2.2", 40000), ("192.0.2.3", 9)
TIMEOUT = 1.0
_HORIZON = 30 * TIMEOUT
_MOST_FORGERIES = 24
_CONTROLS = sorted(
    (kind for module in (control, presence) for kind in vars(module).values()
     if isinstance(kind, type) and issubclass(kind, ControlMessage) and kind is not ControlMessage),
    key=lambda kind: kind.type,
)  # fmt: skip
_FIELDS = {kind.type: list(fields_of(kind)) for kind in _CONTROLS}
_EDGES = [-1, 255, 8192, 8193, 65535, 2**26, 2**31, 2**32, 2**62, 2**63 - 1, 2**63, 2**64 - 1]


class Script:
    """Choices read from the fuzzer's input; zeros once it has run out."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def __bool__(self) -> bool:
        return self._at < len(self._data)

    def take(self, count: int) -> bytes:
        self._at += count
        return self._data[self._at - count : self._at]

    def below(self, limit: int) -> int:
        return int.from_bytes(self.take(1 if limit <= 256 else 2), "little") % limit

    def pick(self, choices):
        return choices[self.below(len(choices))]

    def value(self, old: object, depth: int = 0) -> object:
        """Mostly something like `old`, which gets past the type checks."""
        how = self.below(10)
        if how < 5 and isinstance(old, list) and old:
            at = self.below(len(old))
            return [*old[:at], self.value(old[at], depth), *old[at + 1 :]]
        if how < 3 and type(old) is int:
            return min(max(old + self.below(17) - 8, -1), 2**64 - 1)
        if how in (0, 3):
            return self.below(16)
        if how in (1, 4):
            return self.pick(_EDGES)
        if how == 5 and depth < 5:
            return [self.value(None, depth + 1) for _ in range(self.below(5))]
        if how == 6:
            return sorted({self.pick([*range(12), *_EDGES]) for _ in range(2 * self.below(3))})
        if how == 7:
            return self.take(self.below(12))
        if how == 8:
            return self.take(self.below(8)).decode("latin-1") * self.pick([1, 100])
        return self.pick([True, False, None, 0.5, {"a": {}}, "files", "pipe", "messages"])

    def scramble(self, data: bytes, within: int) -> bytes:
        how, at = self.below(4), self.below(max(1, min(within, len(data))))
        if how == 0:
            return data[: self.below(len(data) + 1)]
        if how == 1:
            return data + self.take(self.below(8)) * self.pick([1, 40])
        patch = self.take(1 + self.below(3))
        at = at if how == 2 else max(0, len(data) - 1 - at)  # A repair's list is at the end.
        return data[:at] + patch + data[at + len(patch) :]

    def forge_control(self, datagram: bytes) -> bytes:
        fields = msgpack.unpackb(datagram[wire.CONTROL_HEADER_SIZE :])
        if self.below(8) == 7:
            fields["type"] = self.pick(_CONTROLS).type
        for _ in range(self.below(4)):
            name = self.pick([*_FIELDS[fields["type"]], "later"])
            fields[name] = self.value(fields.get(name))
        body, transfer = msgpack.packb(fields), wire.PREFIX.unpack_from(datagram)[3]
        if self.below(8) == 7:
            body = self.scramble(body, len(body))
        return wire.control_datagram(transfer ^ (self.below(16) == 15), body)

    def forge_packet(self, datagram: bytes) -> bytes:
        forged = bytearray(self.scramble(datagram, 56).ljust(16, b"\0"))
        if self.below(4) == 3:  # Another kind, and another border between payload and list.
            forged[3], forged[22:24] = self.below(4), self.below(1500).to_bytes(2, "little")
        forged[12:16] = bytes(4)
        words = np.frombuffer(bytes(forged + bytes(-len(forged) % 4)), "<u4")
        forged[12:16] = (-int(words.sum()) % 2**32).to_bytes(4, "little")
        return bytes(forged)


class _File(FileSource):
    """Both ends of a file in memory. The receiver holds some of it from an earlier run."""

    manifest, size = b"manifest" * 200, len(PAYLOAD)
    ordered, changed_paths, names = False, ("file",), ("file",)
    assumed_bytes, notices = 0, ()

    def __init__(self) -> None:
        self.copy = io.BytesIO()

    def read(self, offset, into):
        into[:] = PAYLOAD[offset : offset + len(into)]
        return len(into)

    def begin(self, manifest, size, dry_run):
        if (manifest, size) != (self.manifest, self.size):
            raise PeerError("not the manifest")
        return Holdings(staged=[(0, 3000)])

    def recall(self, offset, into):
        return [(0, self.read(offset, into[: 3000 - offset]))]

    def write(self, offset, data):
        assert 0 <= offset <= offset + len(data) <= self.size
        self.copy.seek(offset)
        self.copy.write(data)

    def commit(self):
        pass

    close = interrupt = commit


def _plant(source: Path, copy: Path) -> None:
    """Of every three files, the copy has one as it is, one changed, and one by another name."""
    source.mkdir()
    copy.mkdir()
    for number, (name, data) in enumerate(_FILES.items()):
        (source / name).write_bytes(data)
        os.utime(source / name, (1, 1))
        old_name = name + "~" * (number % 3 == 2)
        (copy / old_name).write_bytes(data[::-1] if number % 3 == 1 else data)


def _published() -> LiveSupply:
    feed = MessageFeed()
    for message in MESSAGES:
        feed.add(message, 0.0)
    feed.closed = True
    return LiveSupply(feed, interval=0.005, deadline=None)


class Pair:
    """A sender and a station, joined by a link that loses a fifth of the data."""

    def __init__(self, content="file", encoder="packing", key=None) -> None:
        """`content` is one of CONTENTS. The last two use a real disk, and need `close`."""
        self._held, self._directory = ExitStack(), None
        self.now = 0.0
        self.passed = {SENDER: [], STATION: []}
        """The datagrams that went to each."""
        self.sent_elsewhere = 0
        self.copies: list[bytes] = []
        self._rng, self._pipe = random.Random(1), content == "pipe"
        self.mailbox = Mailbox()
        if content.endswith("messages"):
            supply = _published()
            takes = Messages(Taps(self.mailbox, ordered=content != "messages").open)
        elif content in ("update", "dry run"):
            scratch = Path(self._held.enter_context(tempfile.TemporaryDirectory(dir=SCRATCH)))
            source, self._directory = scratch / "source", scratch / "copy"
            _plant(source, self._directory)
            tree = TreeSource([source], contents=True, warn=print)
            supply = supply_for(self._held.enter_context(closing(tree)))
            takes = Files(self._open_directory)
        else:
            supply = supply_for(PipeSource(io.BytesIO(PAYLOAD), "p") if self._pipe else _File())
            takes = Files(self._open_sink)
        settings = SenderSettings(
            encoder=get_encoder(encoder),
            window=4,
            receivers=1,
            wait=TIMEOUT,
            timeout=TIMEOUT,
            rate=1e7,
            standing=content == "served file",
            dry_run=content == "dry run",
            compress=3,
        )
        self._standing, endpoint = settings.standing, Endpoint(name="host", key=key)
        self.sender = Sender(supply, settings, endpoint, SENDER[1], self._rng, 0.0)
        listening = StationSettings(timeout=TIMEOUT, place=b"place")
        self.station = Station(takes, listening, endpoint, self._rng, 0.0)
        self.machines = {SENDER: self.sender, STATION: self.station}

    @property
    def over(self) -> bool:
        return (self.sender.finished or self._standing) and not self.station.transfers

    def inject(self, to, datagrams: list[bytes], source) -> None:
        batch = Batch.of([(datagram, source, self.now) for datagram in datagrams])
        self.machines[to].handle_batch(batch, self.now)

    def step(self) -> None:
        """Let each end act once; if neither has anything to do, go to the next deadline."""
        busy = self._act(SENDER, STATION) | self._act(STATION, SENDER)
        deadline = min(machine.next_deadline for machine in self.machines.values())
        self.now = self.now + 1e-4 if busy else max(deadline, self.now + 1e-6)

    def finish(self) -> None:
        horizon = self.now + _HORIZON
        for _ in range(20_000):
            self.step()
            if self.over:
                return
            assert self.now < horizon, "the transfer does not end"
        raise AssertionError("the transfer spins")

    def close(self) -> None:
        self._held.close()

    def _open_directory(self):
        def commit_and_read() -> None:
            commit()
            self.copies.append(b"".join((self._directory / name).read_bytes() for name in _FILES))

        sink = self._held.enter_context(closing(Destination(self._directory).sink()))
        commit, sink.commit = sink.commit, commit_and_read
        return sink

    def _open_sink(self):
        sink = PipeSink(out := io.BytesIO()) if self._pipe else _File()
        copy, commit = out if self._pipe else sink.copy, sink.commit
        sink.commit = lambda: (commit(), self.copies.append(copy.getvalue()))
        return sink

    def _act(self, here, there) -> bool:
        machine = self.machines[here]
        machine.advance(self.now)
        outbox, busy = machine.outbox, False
        if transmit := machine.poll_transmit(self.now):
            busy, datagrams = True, [row.tobytes() for row in transmit.rows]
            assert transmit.rows.shape[1] <= MAX_DATAGRAM
            if transmit.to in (None, there):
                self.passed[there] += datagrams
                kept = [d for d in datagrams if len(d) < 600 or self._rng.random() > 0.2]
                if kept:
                    self.inject(there, kept, here)
            else:
                self.sent_elsewhere += transmit.rows.size
        busy |= bool(outbox.jobs)
        run_jobs(outbox)
        while outbox.events:
            event = outbox.events.popleft()
            if isinstance(event, Notice):
                assert event.message.isprintable()
            elif isinstance(event, ReceiveResult):
                assert f"{event.sender}{event.reason}".isprintable()
        return busy


def attack(target, data: bytes) -> None:
    script = Script(data)
    keyed = script.below(8) == 7
    encoder = script.pick(["packing", "dense"])
    content = script.pick(CONTENTS)
    with closing(Pair(content, encoder, bytes(32) if keyed else None)) as pair:
        _forge(pair, target, script, keyed=keyed)
    if keyed:
        taken = [item for _ in iter(lambda: pair.mailbox.count, 0) for item in pair.mailbox.take()]
        messages = [message.data for message in sorted(taken, key=lambda item: item.sequence)]
        arrived = pair.sender.result.ok if content == "dry run" else pair.copies
        assert arrived or messages == MESSAGES, "a forger without the key had an effect"


def _forge(pair: Pair, target, script: Script, *, keyed: bool) -> None:
    peer, digests_forged = SENDER if target == STATION else STATION, False
    for _ in range(_MOST_FORGERIES):
        for _ in range(script.below(12)):
            if not pair.over:
                pair.step()
        if not script:
            break
        if not (passed := pair.passed[target]):
            continue
        datagram = passed[-1 - script.below(min(len(passed), 16))]
        if keyed or script.below(16) == 15:
            forged = script.scramble(datagram, 64)
        elif datagram[3] == wire.Kind.CONTROL and datagram.startswith(wire.PLAIN):
            forged, digests_forged = script.forge_control(datagram), target == STATION
        else:
            forged = script.forge_packet(datagram)
        source = STRANGER if script.below(8) == 7 and not keyed else peer
        pair.inject(target, [forged] * script.pick([1, 1, 2, 5]), source)
    pair.finish()
    # Without a key, whoever forges the sender's own words decides what "exact" means.
    assert digests_forged or all(copy == PAYLOAD for copy in pair.copies)


def seeds() -> list[bytes]:
    scripts = [random.Random(seed).randbytes(10 + 4 * seed) for seed in range(40)]
    updates = [
        bytes([0, n, CONTENTS.index("update")]) + each for n, each in enumerate(scripts[20:])
    ]
    return scripts + updates


TARGETS = {"sender": (partial(attack, SENDER), seeds), "station": (partial(attack, STATION), seeds)}
