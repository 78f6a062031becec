"""A crowd is polled through a panel, and still nobody is overlooked."""

import pytest

from idnc_net.channel.link import Link
from idnc_net.protocol.sender import crowd, machine, polling, scheduler
from idnc_net.protocol.wire import codec
from idnc_net.protocol.wire.control import Announce, short_id
from tools.simulation.group import SimulatedGroup
from tools.simulation.light import LightGroup
from tools.simulation.memory import MemoryDisk, MemorySource, noise

COUNT = 16


@pytest.fixture
def group(monkeypatch):
    """Nine make a crowd here, so that the tests are quick."""
    for module in crowd, polling, machine:
        monkeypatch.setattr(module, "CROWD_FROM", 8)
    monkeypatch.setattr(scheduler, "_NAMED_PER_POLL", 8)
    monkeypatch.setattr(crowd, "_PANEL", 5)
    return SimulatedGroup(record=True)


def used_parity(group):
    return any(transmit.rows[0, 3] == codec.Kind.PARITY for _, transmit in group.sender.sent)


def assert_all_have(group, data):
    assert all(node.disk.committed == data for node in group.stations if node.alive)


def test_most_of_a_crowd_only_joins_gets_ready_and_confirms():
    group = LightGroup(noise(1_000_000))
    nodes = group.add_receivers(200, 0.05)
    result = group.send(group.data, rate=25e6)
    assert result.ok and len({each.name for each in result.receivers}) == 200
    assert_all_have(group, group.expected)
    assert sorted(len(node.sent) for node in nodes)[100] <= 5
    assert result.packets.repair < 0.11 * result.packets.data
    assert all(0.02 < each.loss < 0.09 for each in result.receivers)


@pytest.mark.parametrize("chunk", [None, 30_000], ids=["file", "pipe"])
def test_a_roll_call_frees_the_windows_long_before_a_heartbeat(group, chunk):
    data = noise(1_000_000)
    group.add_receivers(COUNT, 0.05)
    result = group.send(MemorySource(data, chunk=chunk), window=24, rate=25e6)
    assert result.ok and result.seconds < 3 and used_parity(group)
    assert_all_have(group, data)


def test_one_that_loses_far_more_than_the_panel_is_served_too(group):
    data = noise(300_000)
    group.add_receivers(COUNT)
    group.add_receiver(Link(loss=0.4, feedback_loss=0.4))
    assert group.send(data, rate=25e6).ok
    assert_all_have(group, data)


def test_a_dead_member_holds_nobody_up_and_is_named(group):
    data = noise(1_500_000)
    *others, victim = group.add_receivers(COUNT, 0.02)
    sender = group.add_sender(data, receivers=COUNT, window=24, rate=10e6)
    group.run(0.5)
    victim.alive = False
    group.run_until(lambda: all(node.disk.committed == data for node in others), limit=8)
    result = group.finish(sender)
    assert [(r.name, r.status) for r in result.receivers if r.status != "complete"] == [
        (f"r{COUNT - 1}", "lost")
    ]


@pytest.mark.parametrize("kind", ["empty", "holding", "released"])
def test_a_latecomer_of_any_kind_is_served(group, kind):
    data = noise(600_000)
    group.add_receivers(COUNT, 0.05)
    group.sender = group.add_sender(data, receivers=COUNT, window=64, rate=4e6)
    group.run(0.6)
    disk = MemoryDisk(old=data[:300_000] + noise(300_000, 1) if kind == "holding" else None)
    disk.released = kind == "released"
    group.add_receiver(Link(loss=0.05), disk=disk)
    assert group.finish(group.sender, limit=10).ok
    assert_all_have(group, data)


def test_a_waiting_crowd_is_sparing_but_not_given_up(group):
    nodes = group.add_receivers(COUNT, 0.3)
    sender = group.add_sender(b"data", receivers=COUNT + 1, wait=100, timeout=20)
    result = group.finish(sender)
    assert [each.status for each in result.receivers] == ["complete"] * COUNT
    assert max(len(node.sent) for node in nodes) < 80  # It is 150 outside a crowd.


def test_short_ids_are_matched_whole():
    announce = Announce("files", "a", 1, awaited=short_id(0x1122) + short_id(0x773344))
    assert announce.awaits(0x991122) and announce.awaits(0x3344) and not announce.awaits(0x4411)
