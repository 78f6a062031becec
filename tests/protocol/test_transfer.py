"""Whole transfers in virtual time: what is sent, and that every copy is exact."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from idnc_net.channel.link import Link
from idnc_net.coding.encoder import Encoder
from idnc_net.coding.registry import encoder_names, get_encoder
from idnc_net.protocol.events import FirstPass, RoundPlanned
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire import codec as wire
from idnc_net.study.block import run_block
from tools.simulation.group import SimulatedGroup
from tools.simulation.memory import MemorySource, noise, supply_for
from tools.simulation.tampering import lose, packets_of

PACKET, FEW_PACKET = 1384, 1432
"""Bytes in a packet, and in one of the default encoder's for up to eight receivers."""
LIVE_ENCODERS = [name for name in encoder_names() if name != "rlnc"]


def assert_exact(group, result, data):
    assert result.ok, result
    assert [node.disk.committed == data for node in group.stations] == [True] * len(group.stations)
    assert {node.disk.commits for node in group.stations} == {1}


def coding_sets(sender):
    return [members for planned in sender.seen(RoundPlanned) for members in planned.coding_sets]


def test_two_different_losses_share_one_repair():
    group, data = SimulatedGroup(), noise(2 * PACKET)
    left, right = group.add_receivers(2)
    left.tamper, right.tamper = lose([True]), lose([False, True])

    result = group.send(data)

    assert_exact(group, result, data)
    assert coding_sets(group.sender) == [(0, 1)]
    assert result.packets.repair == 1
    assert [receiver.loss for receiver in result.receivers] == [0.5, 0.5]
    assert group.sender.seen(FirstPass) == [FirstPass(0, 2, ((0, 0b01), (1, 0b10)))]


@pytest.mark.parametrize(
    "size", [0, 1, FEW_PACKET - 1, FEW_PACKET, FEW_PACKET + 1, 8 * FEW_PACKET, 8 * FEW_PACKET + 1]
)
@pytest.mark.parametrize("chunk", [None, 5000])
def test_sizes_at_the_edges_of_packets_and_windows(size, chunk):
    group, data = SimulatedGroup(size), noise(size)
    group.add_receivers(3, loss=0.2)
    result = group.send(MemorySource(data, chunk=chunk), window=8)
    assert_exact(group, result, data)
    assert result.bytes == size
    assert [node.results[0].bytes for node in group.stations] == [size] * 3


def test_a_manifest_of_many_windows_arrives_whole():
    group, manifest = SimulatedGroup(), noise(100_000, 1)
    group.add_receivers(3, loss=0.2)
    assert_exact(group, group.send(MemorySource(b"x", manifest), window=8), b"x")
    assert {node.disk.manifest for node in group.stations} == {manifest}


class StrictnessWatch:
    """Fails if a receiver cannot decode a repair that was planned from its own report."""

    def __init__(self, group, sender):
        self.checked = 0
        self._sender = sender
        self._promised = set()
        self._read = 0
        for node in group.stations:
            self._watch(node.machine)

    def _watch(self, station):
        handle = station.handle_batch

        def handle_batch(batch, now):
            for row in range(len(batch.lengths)):
                one = slice(row, row + 1)
                single = type(batch)(
                    batch.rows[one],
                    batch.lengths[one],
                    batch.times[one],
                    lambda _, row=row: batch.source(row),
                )
                promised = self._is_promised(station.endpoint.name, single)
                before = station.counters.undecodable
                handle(single, now)
                self.checked += promised
                assert not promised or station.counters.undecodable == before

        station.handle_batch = handle_batch

    def _is_promised(self, name, batch):
        for event in self._sender.events[self._read :]:
            if isinstance(event, RoundPlanned):
                names = [reporter for reporter, _ in event.wants]
                self._promised |= {(event.window, s, n) for s in event.coding_sets for n in names}
        self._read = len(self._sender.events)
        window, members = packets_of(batch, 0)
        return batch.rows[0, 3] == wire.Kind.REPAIR_LIST and (
            (window - 1, members, name) in self._promised
        )


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    size=st.integers(0, 120_000),
    receivers=st.integers(1, 8),
    loss=st.sampled_from([0, 0.02, 0.1, 0.3, 0.5]),
    duplicate=st.sampled_from([0, 0.2]),
    jitter=st.sampled_from([0, 0.002, 0.02]),
    window=st.sampled_from([1, 5, 16, 64, None]),
    seed=st.integers(0, 2**32),
)
def test_any_link_ends_in_exact_copies(size, receivers, loss, duplicate, jitter, window, seed):
    group, data = SimulatedGroup(seed), noise(size, seed)
    group.add_receivers(receivers, loss, duplicate=duplicate, delay=jitter, jitter=jitter)
    sender = group.add_sender(data, receivers=receivers, window=window)
    watch = StrictnessWatch(group, sender)
    assert_exact(group, group.finish(sender), data)
    assert watch.checked or len(coding_sets(sender)) < 20


def test_the_strictness_watch_catches_a_careless_encoder():
    class Careless(Encoder):
        name, strict = "careless", False

        def plan(self, matrix, options):
            return [tuple(range(matrix.packets))]

    group = SimulatedGroup()
    group.add_receiver().tamper = lose([True, True])
    sender = group.add_sender(noise(4 * PACKET), receivers=1, encoder=Careless())
    StrictnessWatch(group, sender)
    with pytest.raises(AssertionError, match="undecodable"):
        group.finish(sender)


@pytest.mark.parametrize(
    ("packets", "audience", "shape"),
    [
        (2000, 16, (4096, 5)),
        (9250, 16, (1000, 12)),
        (9250, 1000, (2847, 7)),
        (18_500, 16, (2000, 10)),
        (1_000_000, 16, (4095, 5)),
    ],
)
def test_a_small_file_has_shorter_windows_and_more_in_flight(packets, audience, shape):
    source = MemorySource(b"")
    source.size = packets * PACKET
    settings = SenderSettings(encoder=get_encoder("packing"))
    assert supply_for(source).shape(settings, PACKET, audience) == shape


def test_a_receiver_names_the_setting_when_its_socket_overflowed():
    group = SimulatedGroup()
    full, calm = group.add_receivers(2)
    full.machine.local_drops = lambda: 7 if group.now > 0.01 else 0
    assert group.send(noise(500_000), rate=10e6).ok
    assert ["lost 7 datagrams" in text and "rmem_max" in text for text in full.notices] == [True]
    assert calm.notices == []


def test_coding_costs_little_more_than_the_loss_where_resending_costs_a_lot():
    sent = {}
    for encoder in ("packing", "arq"):
        group, data = SimulatedGroup(), noise(2048 * PACKET)
        group.add_receivers(16, loss=0.05)
        result = group.send(data, encoder=encoder, rate=100e6)
        assert_exact(group, result, data)
        sent[encoder] = (result.packets.data + result.packets.repair) / 2048
    assert sent["packing"] < 1.08
    assert sent["arq"] > 1.5


@pytest.mark.parametrize("feedback", ["round", "slot"])
@pytest.mark.parametrize("encoder", LIVE_ENCODERS)
def test_every_encoder_repairs_real_payloads(encoder, feedback):
    group, data = SimulatedGroup(), noise(70 * PACKET + 17)
    group.add_receivers(4, loss=0.15)
    result = group.send(data, encoder=encoder, feedback=feedback)
    assert_exact(group, result, data)
    assert result.packets.repair > 0
    if feedback == "slot":
        assert {len(planned.coding_sets) for planned in group.sender.seen(RoundPlanned)} == {1}


@pytest.mark.parametrize("feedback", ["round", "slot"])
@pytest.mark.parametrize("encoder", ["optimal", "hybrid", "heuristic"])
@pytest.mark.parametrize("seed", range(4))
def test_the_wire_and_the_simulator_send_the_same_sets(encoder, feedback, seed):
    lost = np.random.default_rng(seed).random((7, 80)) < 0.25
    group, data = SimulatedGroup(seed), noise(15 * PACKET)
    for node, losses in zip(group.add_receivers(7), lost, strict=True):
        node.tamper = lose(losses)

    assert_exact(group, group.send(data, encoder=encoder, feedback=feedback), data)

    expected = run_block(lost, 15, encoder, feedback).coding_sets
    assert len(expected) > 4
    assert coding_sets(group.sender) == expected


def test_sets_too_large_for_a_datagram_are_split():
    class Wide(Encoder):
        name = "wide"

        def plan(self, matrix, options):
            return [tuple(range(matrix.packets))]

    group, data = SimulatedGroup(), noise(100 * PACKET)
    group.add_receiver().tamper = lose([False] * 50 + [True])
    assert_exact(group, group.send(data, encoder=Wide()), data)
    assert [len(members) for members in coding_sets(group.sender)] == [32, 32, 32, 4]


@pytest.mark.parametrize("plan", [[], [(9999,)], [(0, 0)], [()], [("0",)], None])
def test_a_broken_encoder_ends_the_transfer_with_its_name(plan):
    class Broken(Encoder):
        name = "broken"

        def plan(self, matrix, options):
            return plan

    group = SimulatedGroup()
    group.add_receiver().tamper = lose([True])
    result = group.send(noise(3 * PACKET), encoder=Broken())
    assert not result.ok
    assert "broken" in result.reason
    assert "broken" in group.stations[0].results[0].reason


@pytest.mark.parametrize("key", [None, bytes(32)])
@pytest.mark.parametrize(("encoder", "window"), [("packing", 8192), ("dense", 512)])
def test_no_datagram_exceeds_the_smallest_mtu(key, encoder, window):
    group, data = SimulatedGroup(key=key, record=True), noise(window * 1200)
    for datagram in (1472, 1232):
        link = Link(loss=0.3)
        group.add_receiver(link, endpoint={"datagram": datagram, "name": "é" * 200})
    assert_exact(group, group.send(data, encoder=encoder, window=window), data)
    nodes = [group.sender, *group.stations]
    assert max(sent.rows.shape[1] for node in nodes for _, sent in node.sent) <= 1232


def test_a_long_lossy_path_ends_in_bounded_time():
    group, data = SimulatedGroup(), noise(1_000_000)
    group.add_receivers(8, loss=0.2, delay=0.1)
    assert_exact(group, group.send(data), data)
    assert group.now < 20


def test_the_cap_holds_with_repairs_and_feedback_stays_small():
    group, data = SimulatedGroup(record=True), noise(4_000_000)
    group.add_receivers(10, loss=0.3)
    result = group.send(data, rate=20e6)
    assert_exact(group, result, data)

    def bits(node, start=0.0, end=1e9):
        sent = [t.rows for when, t in node.sent if start <= when < end]
        return sum(8 * (rows.size + 42 * len(rows)) for rows in sent)

    for start in np.arange(0, result.seconds, 0.25):
        assert bits(group.sender, start, start + 1) <= 20e6 * 1.03
    assert bits(group.sender) == 8 * result.wire_bytes
    assert sum(map(bits, group.stations)) < 0.04 * bits(group.sender)


def test_an_idle_receiver_is_silent():
    group = SimulatedGroup(record=True)
    node = group.add_receiver()
    group.send(b"once")
    node.sent.clear()
    group.run(300)
    assert node.sent == []
