"""What keeps the link full: the early start, long packets, jumbo datagrams and the last repairs."""

import pytest

from idnc_net.channel.link import Link
from idnc_net.datagrams import MAX_DATAGRAM, MAX_JUMBO, Batch
from idnc_net.protocol import limits
from idnc_net.protocol.events import RoundPlanned
from idnc_net.protocol.wire import codec
from tests.protocol.test_transfer import assert_exact, coding_sets
from tools.simulation.group import SimulatedGroup
from tools.simulation.memory import MemoryDisk, MemorySource, noise

JUMBO = {"jumbo": MAX_JUMBO}


def data_sent(sender):
    """The time, the length and the number of each burst of the stream's uncoded packets."""
    bursts = ((at, transmit.rows) for at, transmit in sender.sent)
    return [(at, r.shape[1], len(r)) for at, r in bursts if r[0, 3] == 1 and r.shape[1] > 1000]


def jumbo_share(sender, since=0.0):
    sizes = [(length, length * count) for at, length, count in data_sent(sender) if at >= since]
    return sum(size for length, size in sizes if length > MAX_DATAGRAM) / sum(s for _, s in sizes)


def claiming_empty(group, link=None, **disk):
    node = group.add_receiver(link, disk=MemoryDisk(**disk))
    node.disk.claims_empty = True
    return node


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("chunk", [None, 50_000])
def test_empty_receivers_are_sent_the_stream_while_they_prepare(ordered, chunk):
    group, data = SimulatedGroup(record=True), noise(1_000_000)
    for _ in range(3):
        claiming_empty(group, ordered=ordered).blocked_until = 0.3

    result = group.send(MemorySource(data, chunk=chunk), window=64, rate=20e6)

    assert_exact(group, result, data)
    assert data_sent(group.sender)[0][0] < 0.01
    assert result.wire_bytes < 1.07 * len(data)


def test_nothing_starts_early_while_one_receiver_may_hold_something():
    group, data = SimulatedGroup(record=True), noise(100_000)
    claiming_empty(group)
    group.add_receiver().blocked_until = 0.3
    assert_exact(group, group.send(data), data)
    assert data_sent(group.sender)[0][0] > 0.3


def test_a_long_manifest_has_no_early_start():
    group, data = SimulatedGroup(record=True), noise(100_000)
    claiming_empty(group).blocked_until = 0.3
    assert_exact(group, group.send(MemorySource(data, noise(20_000, 1))), data)
    assert sum(count for at, _, count in data_sent(group.sender) if at < 0.3) == 20_000 // 1432 + 1


def test_a_receiver_that_was_not_empty_after_all_still_reuses_what_it_has():
    group, data = SimulatedGroup(), noise(3_000_000)
    node = claiming_empty(group, old=data[:-1000] + bytes(1000))
    node.blocked_until = 0.3

    result = group.send(data, window=16, rate=20e6)

    assert_exact(group, result, data)
    assert node.results[0].reused_bytes > 0.99 * len(data)
    assert result.wire_bytes < 0.15 * len(data)


def hold_back_the_welcome(group, node, seconds):
    def tamper(batch):
        datagram = batch.rows[0, : batch.lengths[0]].tobytes()
        if b"welcome" not in datagram[:40]:
            return batch
        group.after(seconds, lambda: group.inject(node, datagram, group.sender.address))
        return None

    node.tamper = tamper


def test_what_overtakes_the_welcome_needs_no_repair():
    group, data = SimulatedGroup(), noise(500_000)
    hold_back_the_welcome(group, claiming_empty(group), 0.05)
    result = group.send(data, rate=20e6)
    assert_exact(group, result, data)
    assert (result.packets.repair, result.packets.data) == (0, 1 + -(-len(data) // 1432))


def test_only_so_much_is_kept_for_a_welcome():
    group, data = SimulatedGroup(), noise(3 * limits.MAX_BACKLOG_BYTES)
    hold_back_the_welcome(group, claiming_empty(group), 0.5)
    result = group.send(data, rate=100e6)
    assert_exact(group, result, data)
    assert result.wire_bytes > 2 * len(data) - limits.MAX_BACKLOG_BYTES


@pytest.mark.parametrize(
    ("receivers", "key", "encoder", "datagram"),
    [
        (1, None, "packing", 1456),
        (1, bytes(32), "packing", 1456),
        (16, None, "packing", 1440),
        (40, None, "packing", 1408),
        (1, None, "general", 1408),
    ],
)
def test_packets_leave_only_the_room_that_the_lists_need(receivers, key, encoder, datagram):
    group, data = SimulatedGroup(key=key, record=True), noise(200_000)
    group.add_receivers(receivers, loss=0.05)
    assert_exact(group, group.send(data, encoder=encoder), data)
    assert max(length for _, length, _ in data_sent(group.sender)) == datagram


def test_lists_still_fit_when_many_join_late():
    group, data = SimulatedGroup(), noise(2_000_000)
    group.add_receiver()
    sender = group.add_sender(data, receivers=1, rate=20e6, window=256)
    group.run(0.1)
    group.add_receivers(30, loss=0.03)
    assert_exact(group, group.finish(sender), data)
    assert max(map(len, coding_sets(sender))) >= 8


@pytest.mark.parametrize("key", [None, bytes(32)])
@pytest.mark.parametrize("chunk", [None, 1_000_000])
def test_jumbo_frames_carry_nearly_all_where_everyone_hears_them(key, chunk):
    group, data = SimulatedGroup(key=key, record=True), noise(8_000_000)
    for _ in range(3):
        group.add_receiver(Link(loss=0.02), endpoint=JUMBO)

    result = group.send(MemorySource(data, chunk=chunk), endpoint=JUMBO, rate=50e6)

    assert_exact(group, result, data)
    assert jumbo_share(group.sender) > 0.8
    assert result.packets.data == pytest.approx(len(data) / 1420, rel=0.02)


def test_the_smallest_mtu_sets_the_size_of_jumbo_datagrams():
    group, data = SimulatedGroup(record=True), noise(2_000_000)
    group.add_receiver(endpoint=JUMBO)
    group.add_receiver(endpoint={"jumbo": 4000})
    assert_exact(group, group.send(data, endpoint=JUMBO, rate=50e6), data)
    assert max(length for _, length, _ in data_sent(group.sender)) == 24 + 2 * 1432


def test_jumbo_frames_end_when_a_receiver_without_them_joins():
    group, data = SimulatedGroup(record=True), noise(8_000_000)
    group.add_receiver(endpoint=JUMBO)
    sender = group.add_sender(data, endpoint=JUMBO, receivers=1, rate=50e6)
    group.run(0.5)
    assert jumbo_share(sender) > 0.5
    group.add_receiver()
    group.run_until(lambda: sender.machine._roster.present == 2)
    joined = group.now
    assert_exact(group, group.finish(sender), data)
    assert jumbo_share(sender, since=joined + 1e-6) == 0


def test_a_switch_that_drops_jumbo_frames_costs_only_the_trials():
    group, data = SimulatedGroup(record=True), noise(20_000_000)
    group.add_receiver(endpoint=JUMBO)
    group.add_receiver(endpoint=JUMBO).deaf_to_jumbo = True
    result = group.send(data, endpoint=JUMBO, rate=50e6)
    assert_exact(group, result, data)
    assert sum(n for _, length, n in data_sent(group.sender) if length > MAX_DATAGRAM) == 32
    assert result.wire_bytes < 1.07 * len(data)


def test_a_path_that_stops_carrying_jumbo_frames_is_given_ordinary_ones():
    group, data = SimulatedGroup(record=True), noise(40_000_000)
    node = group.add_receiver(endpoint=JUMBO)
    group.after(0.3, lambda: setattr(node, "deaf_to_jumbo", True))
    result = group.send(data, endpoint=JUMBO, rate=100e6)
    assert_exact(group, result, data)
    assert 0.1 < jumbo_share(group.sender) < 0.4


@pytest.mark.parametrize(("kind", "size"), [(1, 2 * 1432 + 8), (2, 2 * 1432)])
def test_a_long_payload_must_be_whole_uncoded_packets(kind, size):
    group = SimulatedGroup()
    node = group.add_receiver(endpoint=JUMBO)
    sender = group.add_sender(noise(1_000_000), receivers=1, rate=1e6)
    group.run(0.1)
    payload, transfer = codec.as_rows(bytes(size)), sender.machine.transfer
    rows = codec.data_datagrams(transfer, 1, 500, payload)
    if kind == 2:
        sets = codec.pad_sets([(500,)], 4096)
        rows = codec.repair_datagrams(transfer, 1, sets, payload, padding=4096, bitmap=False)
    batch = Batch.of([(rows.tobytes(), sender.address, group.now)])
    group.apply(node, lambda now: node.machine.handle_batch(batch, now))
    assert node.machine.statistics.malformed == 1


def last_rounds_and_repairs(seed, **settings):
    group, data = SimulatedGroup(seed), noise(8_000_000)
    for _ in range(12):
        group.add_receiver(Link(loss=0.1))
    result = group.send(data, rate=100e6, **settings)
    assert_exact(group, result, data)
    plans = group.sender.seen(RoundPlanned)
    last = max(plan.window for plan in plans)
    extra = result.packets.repair - len(coding_sets(group.sender))
    return sum(plan.window == last for plan in plans), extra / result.packets.data


def test_the_last_repairs_are_repeated_to_save_rounds_unless_the_encoder_was_chosen():
    repeated = [last_rounds_and_repairs(seed) for seed in range(4)]
    exact = [last_rounds_and_repairs(seed, parity="off") for seed in range(4)]
    assert sum(rounds for rounds, _ in repeated) < sum(rounds for rounds, _ in exact)
    assert all(0 < extra < 0.004 for _, extra in repeated)
    assert all(extra < 0.001 for _, extra in exact)


def test_a_member_whose_reports_are_all_set_aside_is_given_up():
    group = SimulatedGroup()
    node = group.add_receiver(timeout=2)
    sender = group.add_sender(MemorySource(noise(900_000), chunk=9000), rate=1e6, timeout=2)
    group.run(1.5)
    (member,) = sender.machine._roster.active.values()
    group.apply(sender, lambda now: sender.machine._change_over(member, 3, now))
    assert [each.status for each in group.finish(sender, limit=20).receivers] == ["lost"]
    assert node.disk.committed is None


def test_missing_reports_are_asked_for_in_time_although_rounds_share_polls():
    group, data = SimulatedGroup(), noise(3_000_000)
    group.add_receivers(30, loss=0.2)
    result = group.send(data, rate=10e6, window=256)
    assert_exact(group, result, data)
    assert result.packets.repair / result.packets.data < 0.43
