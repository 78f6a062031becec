"""A sender that says whatever it is told to, to a real station in virtual time."""

import random
import struct
import zlib

from blake3 import blake3

from idnc_net.datagrams import Batch
from idnc_net.errors import IdncError
from idnc_net.protocol.events import ReceiveResult
from idnc_net.protocol.layout import Layout, WindowKind
from idnc_net.protocol.receiver.intake.files import Files
from idnc_net.protocol.receiver.machine import Station
from idnc_net.protocol.settings import Endpoint, StationSettings
from idnc_net.protocol.wire import codec, control
from idnc_net.protocol.wire.control import Feature, Join, Poll, Question, Report
from idnc_net.protocol.wire.schema import Vocabulary, unpack

_TRANSFER, _ADDRESS = 7, ("192.0.2.1", 7369)
_HEARD = Vocabulary([Join, Report])
ALL = Feature.BUNDLES | Feature.GAPS | Feature.INDEX


def run_jobs(outbox) -> None:
    """Unlike `Job.run`, this does not turn a bug into a failed transfer."""
    while outbox.jobs:
        job = outbox.jobs.popleft()
        try:
            value = job.work()
        except IdncError as error:
            job.failed(str(error))
        else:
            job.done(value)


def frame(method, extents, stored=b"", *, length=None, check=None) -> tuple[bytes, bytes]:
    """A frame's stored bytes and its part of the table. Each extent is (offset, length)."""
    length = len(stored) if length is None else length
    check = zlib.crc32(stored) if check is None else check
    rows = b"".join(struct.pack("<QI", *extent) for extent in extents)
    return stored, struct.pack("<BHII", method, len(extents), length, check) + rows


def bundle_of(*frames, version=1, level=3, count=None) -> tuple[bytes, int]:
    """A bundle, however wrong, and the length of its table."""
    table = struct.pack("<BBH", version, level, len(frames) if count is None else count)
    table += b"".join(rows for _, rows in frames)
    return b"".join(stored for stored, _ in frames) + table, len(table)


def zstd_frame(blocks_of_zeros, *, window_log=17, claimed=None):
    """A valid zstd frame in which four bytes stand for each block of zeros."""
    header = b"\x28\xb5\x2f\xfd" + bytes([0xC0 * bool(claimed), (window_log - 10) << 3])
    rle = [(size << 3 | 2).to_bytes(3, "little") + b"\0" for size in blocks_of_zeros]
    return header + (struct.pack("<Q", claimed) if claimed else b"") + b"".join(rle) + b"\1\0\0"


class ScriptedSender:
    """Admits a station and sends it the manifest. All else is up to the caller."""

    def __init__(self, open_sink, manifest, size, *, packet=1024, window=64, uses=ALL) -> None:
        self.layout = layout = Layout(packet, window, 2, False, len(manifest), size)
        self.station = Station(
            Files(open_sink), StationSettings(), Endpoint(name="x"), random.Random(0), 0.0
        )
        self.heard: list[Join | Report] = []
        self.result: ReceiveResult | None = None
        self.disk_hangs = False
        self._now, self._polls = 0.0, 0
        self.tell(control.Announce("pipe" if size is None else "files", "x", _ADDRESS[1]))
        self._id = self.heard[0].id
        self.tell(control.Admit(self._id, 1))
        self.tell(layout.welcome(self._id, 0, Feature(0), uses))
        for number in range(layout.manifest_windows):
            self.send(number, manifest[slice(*layout.span(number))])

    def number(self, kind: WindowKind, nth: int = 0) -> int:
        return self.layout.numbers(kind)[0] + nth

    def tell(self, message) -> list[Join | Report]:
        """Returns the station's answers."""
        return self._deliver([codec.control_datagram(_TRANSFER, message.encode())])

    def ask(self, number, content, table=0, *, digest=None) -> list[Report]:
        self._polls += 1
        packets, digest = self.layout.packets_in(len(content)), digest or blake3(content).digest()
        question = Question(number, packets, len(content), digest)
        tables = ((number, table),) if table else ()
        return self.tell(Poll(self._polls, (number, number + 1), (question,), tables=tables))

    def send_packets(self, number, content, first=0) -> list[Report]:
        size = self.layout.packet_size
        parts = [codec.as_rows(content[at : at + size]) for at in range(0, len(content), size)]
        rows = [codec.data_datagrams(_TRANSFER, number, *each) for each in enumerate(parts)]
        return self._deliver([row.tobytes() for row in rows[first:]])

    def send(self, number, content, table=0, *, digest=None) -> list[Report]:
        self.send_packets(number, content)
        return self.ask(number, content, table, digest=digest)

    def query(self, start=0, first=0) -> list[control.GapPage]:
        answers = self.tell(control.GapQuery(self._id, start, first))
        return [report.gaps for report in answers if report.gaps]

    def close(self) -> None:
        self.disk_hangs = False
        self.tell(control.End("the script has ended"))
        assert not self.station.transfers

    def _deliver(self, datagrams) -> list[Join | Report]:
        self._now += 1e-3
        station, outbox, before = self.station, self.station.outbox, len(self.heard)
        for at in range(0, len(datagrams), 64):
            arrivals = [(datagram, _ADDRESS, self._now) for datagram in datagrams[at : at + 64]]
            station.handle_batch(Batch.of(arrivals), self._now)
        station.advance(self._now)
        while outbox.jobs and not self.disk_hangs:
            run_jobs(outbox)
            station.advance(self._now)
        while transmit := station.poll_transmit(self._now):
            assert transmit.rows.size <= codec.MIN_DATAGRAM
            body = transmit.rows.tobytes()[codec.CONTROL_HEADER_SIZE :]
            self.heard.append(_HEARD.parse(unpack(body)))
        while outbox.events:
            if isinstance(event := outbox.events.popleft(), ReceiveResult):
                self.result = event
        return self.heard[before:]
