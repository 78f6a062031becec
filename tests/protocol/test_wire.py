"""The wire format: its exact bytes, which every later release must still read, and its parsers."""

import struct
import zlib

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from idnc_net.datagrams import Batch
from idnc_net.errors import PeerError
from idnc_net.protocol.layout import Layout
from idnc_net.protocol.spans import Spans
from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire import control
from idnc_net.protocol.wire.inbox import Inbox
from idnc_net.protocol.wire.outbox import Throttle
from idnc_net.protocol.wire.schema import MalformedError, Vocabulary, unpack
from idnc_net.protocol.wire.wants import decode_wants, encode_wants

seeded = settings(max_examples=200, derandomize=True, deadline=None)
TRANSFER = 0x0807060504030201
POLLS = Vocabulary([control.Poll])


def sort(*datagrams):
    inbox = Inbox(None, "from sender")
    batch = Batch.of([(datagram, ("192.0.2.1", 1), 0.0) for datagram in datagrams])
    return list(inbox.sort(batch)), inbox.malformed


def data(window=5, first=2, payload=b"hello"):
    return wire.data_datagrams(TRANSFER, window, first, wire.as_rows(payload)).tobytes()


def test_the_bytes_of_a_data_datagram():
    datagram = data()
    assert datagram[:12] == b"IN\x01\x01\x01\x02\x03\x04\x05\x06\x07\x08"
    assert datagram[16:] == b"\x05\0\0\0\x02\0\x05\0hello"
    assert sum(struct.unpack("<8I", datagram + bytes(3))) % 2**32 == 0


@pytest.mark.parametrize(
    ("bitmap", "kind", "trailer"), [(False, 2, b"\x01\0\x09\0\xff\xff"), (True, 3, b"\x02\x02")]
)
def test_the_bytes_of_a_repair(bitmap, kind, trailer):
    sets = np.array([[1, 9, 16]])
    rows = wire.repair_datagrams(TRANSFER, 5, sets, wire.as_rows(b"xor"), padding=16, bitmap=bitmap)
    assert rows[0, 3] == kind
    assert rows.tobytes()[16:] == b"\x05\0\0\0\0\0\x03\0xor" + trailer
    assert set(wire.coding_sets(kind, wire.as_rows(trailer), 16)[0]) - {16} == {1, 9}
    assert wire.coding_sets(kind, wire.as_rows(trailer), 9) is None


def test_the_bytes_of_a_control_datagram():
    body = control.Poll(7, ask=(control.Question(1, 2, 3, b"d"),)).encode()
    assert msgpack.unpackb(body) == {"type": "poll", "number": 7, "ask": [[1, 2, 3, b"d"]]}
    prefix = b"IN\x01\x00\x01\x02\x03\x04\x05\x06\x07\x08"
    checksum = struct.pack("<I", zlib.crc32(prefix + body))
    assert wire.control_datagram(TRANSFER, body) == prefix + checksum + body


@pytest.mark.parametrize("datagram", [data(), wire.control_datagram(1, control.End().encode())])
def test_every_flipped_bit_and_every_cut_is_noticed(datagram):
    damaged = [datagram[:length] for length in range(len(datagram))]
    for bit in range(8 * len(datagram)):
        flipped = int.from_bytes(datagram, "little") ^ 1 << bit
        damaged.append(flipped.to_bytes(len(datagram), "little"))
    assert len(sort(datagram)[0]) == 1
    assert [bad for bad in damaged if sort(bad) != ([], 1)] == []


def test_a_batch_is_cut_into_runs():
    runs, _ = sort(data(first=0), data(first=1), data(window=6), data(window=6, payload=b"hi"))
    shapes = [(run.window, run.payload_size, len(run.rows)) for run in runs]
    assert shapes == [(5, 5, 2), (6, 5, 1), (6, 2, 1)]


def test_later_versions_may_add_keys_places_and_types():
    fields = {"type": "poll", "number": 1, "ask": [[1, 2, 3, b"", "more"]], "new": {"a": [1]}}
    assert POLLS.parse(unpack(msgpack.packb(fields))) == control.Poll(1, ask=((1, 2, 3, b""),))
    assert POLLS.parse({"type": "novelty"}) is None


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"number": -1},
        {"number": 1.0},
        {"number": True},
        {"number": 1, "open": [3, 2]},
        {"number": 1, "open": [3]},
        {"number": 1, "ask": [[1, 99_999, 3, b""]]},
        {"number": 1, "new": [[[[1]]]]},
    ],
)
def test_values_out_of_shape_are_malformed(fields):
    with pytest.raises(MalformedError):
        POLLS.parse(unpack(msgpack.packb({"type": "poll", **fields})))


@pytest.mark.parametrize("body", [b"", b"\x01", b"\xdd\xff\xff\xff\xff", b"\x91" * 1400])
def test_bodies_that_are_no_map_are_malformed(body):
    with pytest.raises(MalformedError):
        unpack(body)


@pytest.mark.parametrize(
    "change",
    [{"window": 8193}, {"in_flight": 65}, {"window": 8192, "in_flight": 3}, {"manifest": 2**40}],
)
def test_a_layout_past_a_limit_is_refused_by_name(change):
    fields = {"id": 1, "member": 0, "packet_size": 1384, "window": 8, "in_flight": 2, **change}
    with pytest.raises(PeerError, match="the limit is"):
        Layout.from_welcome(control.Welcome(**fields))


@seeded
@given(st.lists(st.tuples(st.integers(0, 8000), st.integers(1, 192))) | st.just([(0, 8192)]))
def test_wants_survive_the_wire_in_their_shorter_form(runs):
    mask = 0
    for start, length in runs:
        mask |= (1 << length) - 1 << start
    encoded = encode_wants(mask)
    assert decode_wants(encoded, 8192) == mask
    assert len(encoded) <= 1 + min(1024, 4 * len(runs))


@pytest.mark.parametrize("encoded", [b"", b"\2", b"\0\0\1", b"\1\0\0\x09\0", b"\1\0"])
def test_wants_outside_their_window_are_malformed(encoded):
    with pytest.raises(MalformedError):
        decode_wants(encoded, 8)


@pytest.mark.parametrize("window", [0, 2**32 - 1, 2**32, 2**32 + 3, 5 * 2**32])
def test_window_numbers_wrap(window):
    for near in (window - 100, window + 100):
        assert wire.unwrap(window % 2**32, near) == window


@seeded
@given(st.lists(st.tuples(st.booleans(), st.integers(0, 30), st.integers(0, 30))))
def test_spans_behave_like_a_set(changes):
    spans, model = Spans(), set()
    for adds, start, end in changes:
        (spans.add if adds else spans.remove)(start, end)
        (model.update if adds else model.difference_update)(range(start, end))
    assert spans.bounds == Spans.of(model).bounds == sorted(set(spans.bounds))
    assert {n for n in range(32) if n in spans} == model
    assert spans.count_below(20) == sum(n < 20 for n in model)
    assert spans.first_from(10) == min((n for n in model if n >= 10), default=None)
    assert all(n in Spans(spans.covering(2)) for n in model)
    spans.keep_only(Spans([3, 9, 12, 20]))
    assert spans.bounds == Spans.of(n for n in model if 3 <= n < 9 or 12 <= n < 20).bounds


def test_a_throttle_bounds_both_repeats_and_keys():
    throttle = Throttle(1.0, keys=2)
    assert [throttle.allows(key, 0.0) for key in "aabc"] == [True, False, True, False]
    assert throttle.allows("a", 1.0)
