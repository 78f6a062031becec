"""What a recording of sealed datagrams can do, in virtual time."""

import itertools

import pytest

from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire.control import Hello
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.protocol.wire.replays import ReplayFilter
from tools.simulation.group import SimulatedGroup
from tools.simulation.memory import noise

KEY = bytes(range(32))
TIMEOUT = 3


def play_in_a_loop(group, origin, target, seconds):
    recording = [row.tobytes() for _, transmit in origin.sent for row in transmit.rows]
    for datagram in itertools.islice(itertools.cycle(recording[-10:]), 20 * seconds):
        group.inject(target, datagram, origin.address)
        group.run(0.05)


@pytest.mark.parametrize("expected", [1, 2], ids=["sending", "waiting"])
def test_a_recording_does_not_keep_a_dead_sender_alive(expected):
    group = SimulatedGroup(key=KEY, record=True)
    node = group.add_receiver(timeout=TIMEOUT)
    sender = group.add_sender(noise(3_000_000), receivers=expected, rate=5e6)
    group.run(0.5)
    sender.alive = False
    assert node.machine.transfers

    play_in_a_loop(group, sender, node, 3 * TIMEOUT)

    assert not node.machine.transfers
    assert node.disk.open_sinks == node.disk.commits == 0


def test_a_recording_does_not_keep_a_dead_receiver_alive():
    group = SimulatedGroup(key=KEY, record=True)
    node = group.add_receiver()
    sender = group.add_sender(noise(3_000_000), receivers=1, rate=5e6, timeout=TIMEOUT)
    group.run(0.5)
    node.alive = False

    play_in_a_loop(group, node, sender, 3 * TIMEOUT)

    assert [receiver.status for receiver in sender.machine.result.receivers] == ["lost"]


def test_a_flood_of_recorded_requests_draws_one_reply_for_each():
    group, victim = SimulatedGroup(key=KEY, record=True), ("192.0.2.77", 5)
    sender, outbox = group.add_sender(b"data", receivers=1), Outbox(KEY, "to sender")
    hellos = [outbox.frame(0, Hello(bytes(240))).tobytes() for _ in range(50)]
    for datagram in hellos * 10:
        group.inject(sender, datagram, victim)
    assert sum(transmit.to == victim for _, transmit in sender.sent) == len(hellos)


def nonce(counter, prefix=b"peer"):
    return prefix + (counter % 2**64).to_bytes(8, "little")


@pytest.mark.parametrize("first", [0, 2**40 - 5, 2**64 - 5])
def test_reordering_and_a_counter_that_wraps_lose_nothing(first):
    replays = ReplayFilter(peers=4)
    order = [nonce(first + block + n) for block in range(0, 100, 20) for n in range(19, -1, -1)]
    assert all(replays.passes_control(each, 0.0) for each in order)
    assert not any(replays.passes_control(each, 0.0) for each in order)
    assert replays.passes_packets(order[-1], 1.0)
    assert not replays.passes_packets(order[-1], 10.0)
    assert replays.passes_packets(nonce(first + 100), 10.0)


def test_only_the_longest_silent_peer_is_forgotten():
    replays = ReplayFilter(peers=2)
    for each in (nonce(1, b"busy"), nonce(1, b"idle"), nonce(2, b"busy"), nonce(1, b"late")):
        assert replays.passes_control(each, 0.0)
    assert not replays.passes_control(nonce(1, b"busy"), 0.0)
    assert replays.passes_control(nonce(1, b"idle"), 0.0)


def test_a_unicast_receiver_believes_that_its_hello_was_unreadable():
    group, sender = SimulatedGroup(key=KEY, record=True), ("192.0.2.1", 7369)
    unicast, other = group.add_receiver(sender=sender), group.add_receiver()
    for node in (unicast, other):
        group.inject(node, wire.mismatch_datagram(0, wire.Mismatch.KEY_WRONG), sender)
    assert ["has a different key" in notice for notice in unicast.notices] == [True]
    assert not any(sent.rows.tobytes().startswith(wire.MISMATCH) for _, sent in unicast.sent)
    assert other.notices == other.sent == []
