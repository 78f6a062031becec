"""What version 1 put on the wire and on disk. Every later release must still read it.

The bytes are in version_one.txt. Add to them; never change them to make a test pass.
"""

import zlib
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from idnc_net.api.keys import read_key
from idnc_net.content.manifest import Manifest
from idnc_net.content.messages.framing import Frame, decode_frame, encode_frame
from idnc_net.content.sink import resume
from idnc_net.content.sink.destination import Destination
from idnc_net.datagrams import Batch
from idnc_net.protocol.discovery import presence
from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire import control, seal
from idnc_net.protocol.wire.inbox import Inbox
from idnc_net.protocol.wire.schema import Vocabulary
from idnc_net.protocol.wire.wants import decode_wants, encode_wants
from tests.content.trees import build, snapshot

_LINES = Path(__file__).with_name("version_one.txt").read_text().splitlines()
BYTES = {
    name: bytes.fromhex(digits)
    for name, digits in (line.split() for line in _LINES if not line.startswith("#"))
}
TRANSFER, KEY, ID = 0x0807060504030201, bytes(range(32)), 2**64 - 2
ANSWERS = control.Nack(5, 3, b"\0\x06\x02"), control.Nack(6, 0, b"")
FROM_SENDER = {
    "announce": control.Announce("files", "sénder", 7369, 2**32, 2, True, 9, True, 6500),
    "admit": control.Admit(ID, 77),
    "welcome": control.Welcome(ID, 3, 1384, 4096, 5, True, 120, 2**32, 6, 7, True),
    "bare-welcome": control.Welcome(ID, 0, 1384, 4096, 5),
    "poll": control.Poll(8, (5, 7), (control.Question(5, 2, 1500, KEY),), (3,), 1, 2, 3, 4, 5),
    "bare-poll": control.Poll(0),
    "dismiss": control.Dismiss(ID, "too slow"),
    "end": control.End("cancelled"),
    "query": presence.Query(1, 2, 1, bytes(4)),
}
TO_SENDER = {
    "hello": control.Hello(bytes(4)),
    "join": control.Join(ID, "lab-07", 1472, b"place", False),
    "report": control.Report(
        77, 3, 8, (5, 2**63), (7, 8), ANSWERS, control.Reading(*range(6)), 9, True, True, "why"
    ),
    "bare-report": control.Report(77, 0),
    "present": presence.Present(1, ID, "lab-07", "receiver", 1472, (1,) * 12, (0,) * 12, 1, 2),
}
PAYLOAD, SETS = wire.as_rows(b"hello"), np.array([[1, 9, 16]])
PACKETS = {
    "data": wire.data_datagrams(TRANSFER, 2**32 + 5, 2, PAYLOAD),
    "list": wire.repair_datagrams(TRANSFER, 5, SETS, PAYLOAD, padding=16, bitmap=False),
    "bitmap": wire.repair_datagrams(TRANSFER, 5, SETS, PAYLOAD, padding=16, bitmap=True),
}


def direction_of(name):
    return "to sender" if name in TO_SENDER else "from sender"


def arrival(name, key):
    datagram = BYTES[f"sealed-{name}" if key else name]
    return next(Inbox(key, direction_of(name)).sort(Batch.of([(datagram, ("192.0.2.1", 1), 0.0)])))


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "sealed"])
@pytest.mark.parametrize("name", FROM_SENDER | TO_SENDER)
def test_a_control_message_is_read(name, key):
    message, read = (FROM_SENDER | TO_SENDER)[name], arrival(name, key)
    assert (read.transfer, Vocabulary([type(message)]).parse(read.fields)) == (TRANSFER, message)


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "sealed"])
@pytest.mark.parametrize("name", PACKETS)
def test_a_packet_is_read(name, key):
    run = arrival(name, key)
    assert (run.transfer, run.window, run.payload_size) == (TRANSFER, 5, 5)
    assert run.rows[0, 24:29].tobytes() == b"hello"
    if name == "data":
        assert wire.packet_numbers(run.rows).tolist() == [2]
    else:
        assert set(wire.coding_sets(run.kind, run.rows[:, 29 : run.length], 16)[0]) - {16} == {1, 9}


@pytest.mark.parametrize("name", FROM_SENDER | TO_SENDER | PACKETS)
def test_a_datagram_is_written_the_same(name, monkeypatch):
    rows = PACKETS.get(name)
    if rows is None:
        body = (FROM_SENDER | TO_SENDER)[name].encode()
        rows = wire.as_rows(wire.control_datagram(TRANSFER, body))
    sealed = BYTES[f"sealed-{name}"]
    nonce = iter([sealed[12:16], sealed[16:24]])
    monkeypatch.setattr(seal.os, "urandom", lambda _: next(nonce))
    assert rows.tobytes() == BYTES[name]
    assert seal.Cipher(KEY, direction_of(name)).seal(TRANSFER, rows).tobytes() == sealed


def test_the_numbers_that_have_names():
    stages = ["JOINED", "MANIFEST", "PREPARING", "DATA", "COMMITTING", "COMPLETE", "FAILED", "LEFT"]
    reasons = ["VERSION", "KEY_NEEDED", "KEY_UNEXPECTED", "KEY_WRONG"]
    assert [control.Step(n).name for n in range(8)] == stages
    assert [wire.Mismatch(n).name for n in range(1, 5)] == reasons
    assert wire.mismatch_datagram(TRANSFER, wire.Mismatch.KEY_WRONG) == BYTES["mismatch"]


@pytest.mark.parametrize(("name", "mask"), [("wants-bitmap", 0x206), ("wants-runs", 7 << 300)])
def test_wants(name, mask):
    assert (decode_wants(BYTES[name], 512), encode_wants(mask)) == (mask, BYTES[name])


def test_a_packet_of_messages():
    assert decode_frame(BYTES["messages"]) == Frame(7, 100, 200, (3, 0, 5), b"endstart")
    assert encode_frame(7, 100, 200, [b"end", b"", b"start"]) == BYTES["messages"]


@pytest.mark.parametrize(("name", "size"), [("manifest", 12), ("pipe-manifest", None)])
def test_a_manifest_is_written_the_same(name, size):
    written = Manifest.decode(BYTES[name], size).columns.encode()
    assert written[:5] == BYTES[name][:5]
    assert zlib.decompress(written[5:]) == zlib.decompress(BYTES[name][5:])  # zlibs differ.


def test_a_stage_that_was_left_behind_is_resumed(tmp_path):
    stage = {"resume": BYTES["resume"], "1": b"hello"}
    build(tmp_path, {".idnc": {BYTES["stage-name"]: stage}})
    with closing(Destination(tmp_path).sink()) as sink:
        assert sink.begin(BYTES["manifest"], 12).staged == [(0, 5)]
        stream = memoryview(bytearray(b"?????, world"))
        assert sink.recall(0, stream) == [(0, 5)]
        sink.write(0, stream)
        sink.commit()
    tree, details = snapshot(tmp_path)
    assert tree == {"d": {"file": b"hello, ", "image": b"world", "link": "file"}}
    assert details[Path("d/file")] == ("-rw-r-----", 10**18)
    assert resume.encode([(0, 3), (3, 5)]) == BYTES["resume"]


def test_a_key_file(tmp_path):
    assert read_key(build(tmp_path, {"key": BYTES["key-file"]}) / "key") == KEY
