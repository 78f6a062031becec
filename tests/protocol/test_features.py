"""Features are negotiated, and nothing that a peer does not understand is ignored."""

import logging
from dataclasses import replace

from idnc_net.protocol.layout import Layout
from idnc_net.protocol.spans import ENDLESS, Spans
from idnc_net.protocol.wire.control import Feature
from tools.simulation.group import ReleasedFiles, SimulatedGroup
from tools.simulation.memory import MemoryDisk, MemorySource, noise, supply_for

DATA = noise(50_000)


def test_a_receiver_without_a_required_feature_is_told_why_and_named():
    group, disk = SimulatedGroup(), MemoryDisk()
    new, old = group.add_receiver(), group.add_receiver(takes=ReleasedFiles(disk.sink))
    supply = supply_for(MemorySource(DATA))
    supply.required = Feature.ASSUMED

    result = group.send(supply)

    assert new.disk.committed == DATA and disk.committed is None
    assert [(r.name, r.status) for r in result.receivers if r.reason] == [("r1", "failed")]
    for reason in (old.results[0].reason, *(r.reason for r in result.receivers if r.reason)):
        assert "needs a count of the bytes" in reason and "upgrade" in reason


def test_a_welcome_with_an_unknown_feature_fails_the_receiver_before_it_opens_anything():
    group = SimulatedGroup()
    node, supply = group.add_receiver(), supply_for(MemorySource(DATA))
    welcome = supply.welcome
    supply.welcome = lambda member: replace(welcome(member), features=2**40)

    (receiver,) = group.send(supply).receivers

    assert receiver.status == "failed" and "needs feature 40" in receiver.reason
    assert node.disk.manifest is None


def test_an_unknown_kind_of_content_is_named():
    group = SimulatedGroup()
    node, supply = group.add_receiver(), supply_for(MemorySource(DATA))
    supply.content = "holograms"

    assert not group.send(supply, wait=1).ok
    assert node.notices == ["sender sends holograms, which needs a later idnc here"]


def test_the_decisions_about_a_lost_packet_are_logged(caplog):
    group = SimulatedGroup()
    group.add_receivers(2, loss=0.2)
    with caplog.at_level(logging.DEBUG, "idnc_net"):
        assert group.send(DATA).ok
    for words in ("r0 is now SERVED", "a NACK for", "NACKs take", "is closed", "is now COMPLETE"):
        assert words in caplog.text


def test_a_scattered_need_is_rounded_up_within_each_kind_of_window():
    layout = Layout(128, 1, 5, False, 1, 128 * 99)  # 100 windows.
    need = Spans.of([*range(1, 100, 2), *range(201, 300, 2)])
    need.add(300, ENDLESS)
    assert layout.rounded_up(need, 2) == (1, 2, 3, 100, 201, 202, 203, ENDLESS)
