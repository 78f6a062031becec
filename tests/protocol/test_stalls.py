"""Addresses that change, and waits that noise must not keep alive."""

import sys
import threading
from dataclasses import replace

import pytest

from idnc_net.channel.link import Link
from idnc_net.protocol.events import Notice
from idnc_net.protocol.receiver.intake.stored import StoredIntake
from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire import control
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.protocol.wire.schema import unpack
from tests.messages.test_streams import Reader, Writer
from tests.protocol.test_membership import DATA, FLOOR, begin, statuses, took
from tools.simulation.group import REPORT_PORT, SimulatedGroup
from tools.simulation.memory import MemoryDisk, MemorySource, noise

ELSEWHERE = "198.19.0.9"
SENDER = ("192.0.2.1", REPORT_PORT)
LOSSY = Link(loss=0.05, feedback_loss=0.05)


def add_receiver(group, unicast, link=LOSSY, **settings):
    node = group.add_receiver(link, sender=SENDER if unicast else None, **settings)
    node.deaf_to_multicast = unicast
    return node


def test_a_receiver_that_reports_but_never_ends_is_given_up(monkeypatch):
    handle_query = StoredIntake.handle_query
    monkeypatch.setattr(
        StoredIntake, "handle_query", lambda self, q: handle_query(self, replace(q, first=0))
    )
    group = SimulatedGroup()
    group.add_receiver()
    (receiver,) = group.send(noise(1000), dry_run=True, timeout=2).receivers
    assert receiver.status == "failed" and "waiting" in receiver.reason


def type_of(batch):
    body = batch.rows[0, wire.CONTROL_HEADER_SIZE : batch.lengths[0]].tobytes()
    return unpack(body)["type"] if batch.rows[0, 3] == wire.Kind.CONTROL else "packet"


@pytest.mark.parametrize("key", [None, bytes(32)], ids=["plain", "sealed"])
@pytest.mark.parametrize("unicast", [False, True], ids=["multicast", "unicast"])
@pytest.mark.parametrize("content", ["file", "pipe", "served"])
def test_a_transfer_goes_on_when_the_receiver_moves(content, unicast, key):
    group = SimulatedGroup(key=key)
    node = add_receiver(group, unicast)
    source = MemorySource(DATA, chunk=100_000 if content == "pipe" else None)
    sender = begin(group, source, standing=content == "served")
    group.run_until(lambda: node.disk.staged)
    group.move(node, ELSEWHERE)
    group.run(10)

    assert took(node) < 2 * FLOOR + 3
    assert not node.machine.transfers
    if content != "served":
        (state,) = sender.machine.result.receivers
        assert (state.status, state.address) == ("complete", ELSEWHERE)


@pytest.mark.parametrize("moment", [0.0001, 0.0003, 0.0005, 0.0007, 0.5, 1.2])
@pytest.mark.parametrize("who", ["sender", "receiver"])
def test_either_end_may_move_at_any_step(who, moment):
    group = SimulatedGroup()
    node = group.add_receiver()
    sender = begin(group)
    group.after(moment, lambda: group.move(sender if who == "sender" else node, ELSEWHERE))

    assert group.finish(sender, limit=6).ok
    assert took(node)


@pytest.mark.parametrize("who", ["publisher", "subscriber"])
def test_a_stream_loses_nothing_when_an_end_moves(who):
    group = SimulatedGroup()
    reader = Reader(group, LOSSY, ordered=True)
    writer = Writer(group)
    writer.publish(*[500] * 50, pause=0.02)
    group.move(writer.node if who == "publisher" else reader.node, ELSEWHERE)
    writer.publish(*[500] * 150, pause=0.02)

    assert writer.close().ok
    assert not reader.missing(writer)
    assert max(at - writer.times[number] for number, at in reader.times.items()) < 2


def test_a_last_report_finds_a_sender_that_moved_during_a_partition():
    group = SimulatedGroup()
    node = group.add_receiver()
    node.job_seconds = 0.1
    sender = group.add_sender(b"data", receivers=1)
    group.run_until(lambda: node.disk.staged)
    node.mute = node.deaf = True
    group.run(10)
    group.move(sender, ELSEWHERE)
    node.mute = node.deaf = False

    assert group.finish(sender).ok


def test_a_restart_after_a_move_counts_once():
    group = SimulatedGroup()
    node = group.add_receiver()
    sender = begin(group)
    group.after(0.2, lambda: group.move(node, ELSEWHERE))
    group.after(0.6, lambda: group.restart(node))

    assert statuses(group.finish(sender, limit=10)) == {"r1": "complete"}


def test_a_report_from_another_address_draws_no_stream_to_it():
    group, bystander = SimulatedGroup(record=True), (ELSEWHERE, 5)
    node = add_receiver(group, unicast=True, link=None)
    sender = begin(group)
    group.run(0.3)
    report = node.sent[-1][1].rows.tobytes()
    group.inject(sender, report, bystander)

    assert group.finish(sender).ok
    assert sum(sent.rows.size for _, sent in sender.sent if sent.to == bystander) <= len(report)


@pytest.mark.parametrize("company", [False, True], ids=["alone", "while-others-are-polled"])
def test_a_receiver_that_is_no_longer_heard_gives_up_and_resumes(company):
    group = SimulatedGroup()
    node = group.add_receiver(timeout=5)
    if company:
        group.add_receiver(disk=MemoryDisk(ordered=True)).blocked_until = 100
    begin(group, standing=True, timeout=5)
    group.run_until(lambda: node.disk.staged)
    node.mute = True
    group.run_until(lambda: node.results, 15)
    assert f"UDP port {REPORT_PORT}" in node.results[0].reason

    node.mute = False
    group.run(5)
    assert node.disk.committed == DATA


def test_a_receiver_whose_welcome_never_comes_gives_up():
    group = SimulatedGroup()
    node = group.add_receiver(timeout=5)
    begin(group, standing=True)
    group.run_until(lambda: any(r.token for r in node.machine.transfers.values()))
    (first,) = node.machine.transfers.values()
    node.tamper = lambda batch: batch if type_of(batch) == "announce" else None
    group.run(10)

    assert first not in node.machine.transfers.values()


@pytest.mark.parametrize("idle", ["waiting-sender", "pipe", "stream"])
def test_a_long_pause_is_no_failure(idle):
    group = SimulatedGroup()
    link = Link(loss=0.3, feedback_loss=0.3)
    if idle == "stream":
        node, writer = Reader(group, link, timeout=8).node, Writer(group)
        group.run(100)
        result = writer.close()
    else:
        node = group.add_receiver(link, timeout=8)
        receivers, wait = (2, 100) if idle == "waiting-sender" else (1, 30)
        sender = begin(group, MemorySource(b"data", chunk=2), receivers=receivers, wait=wait)
        sender.blocked_until = 500
        result = group.finish(sender)
    group.run(5)

    assert statuses(result) == {"r0": "complete"}
    assert [result.ok for result in node.results] == [True]


@pytest.mark.parametrize("step", ["preparing", "writing", "committing"])
def test_a_disk_that_hangs_fails_its_receiver_and_the_sender_ends(step):
    group, data = SimulatedGroup(), noise(300_000)
    hung, other = group.add_receivers(2)
    hung.job_seconds = 0.01
    sender = begin(group, data, timeout=2)
    reached = {
        "preparing": lambda: hung.lanes,
        "writing": lambda: hung.disk.manifest,
        "committing": lambda: hung.disk.staged,
    }
    group.run_until(reached[step])
    hung.blocked_until = 10_000

    result = group.finish(sender, limit=100)

    assert statuses(result) == {"r0": "failed", "r1": "complete"}
    assert "its disk" in result.receivers[0].reason
    assert other.disk.committed == data


def test_a_receiver_that_timed_out_sleeps_while_its_slow_disk_closes():
    group = SimulatedGroup()
    node = group.add_receiver(timeout=5)
    sender = begin(group)
    group.run(0.3)
    sender.alive, node.blocked_until = False, 20
    group.run(30)  # The group fails if a machine asks again and again to be woken at once.

    assert "nothing from the sender" in node.results[0].reason


def test_a_source_that_hangs_ends_the_transfer_at_both_ends():
    group = SimulatedGroup()
    node = group.add_receiver()
    sender = begin(group, timeout=2)
    group.after(0.3, lambda: setattr(sender, "blocked_until", 10_000))

    assert "reading the source" in group.finish(sender, limit=100).reason
    assert "reading the source" in node.results[0].reason


def test_both_ends_hear_what_the_destination_has_to_say():
    group, notice = SimulatedGroup(), Notice("displaced", "displaced 'photos'")
    node, _ = group.add_receivers(2, loss=0.2)
    node.disk.notices = [notice]
    result = group.send(b"data")

    assert {r.name: r.note for r in result.receivers} == {"r0": notice.message, "r1": None}
    assert node.seen(Notice) == [notice]
    assert group.sender.seen(Notice) == [Notice("displaced", f"r0: {notice.message}")]


def test_both_ends_know_what_was_taken_as_up_to_date():
    group = SimulatedGroup()
    node, _ = group.add_receivers(2)
    node.disk.committed, node.disk.settled = DATA, [(0, 1_000_000)]
    result = group.send(DATA)

    assert {r.name: r.assumed_bytes for r in result.receivers} == {"r0": 1_000_000, "r1": 0}
    assert node.results[0].assumed_bytes == 1_000_000


def test_statistics_can_be_read_from_another_thread():
    group, errors, done = SimulatedGroup(), [], threading.Event()
    node, announce = group.add_receiver(), control.Announce("files", "sender", REPORT_PORT)
    outbox = Outbox(None, "from sender")

    def scrape():
        try:
            while not done.is_set():
                assert node.machine.statistics.active == 0
        except RuntimeError as error:
            errors.append(error)

    interval, thread = sys.getswitchinterval(), threading.Thread(target=scrape)
    sys.setswitchinterval(1e-6)
    thread.start()
    try:
        for transfer in range(1, 1000):
            group.inject(node, outbox.frame(transfer, announce).tobytes())
    finally:
        done.set()
        thread.join()
        sys.setswitchinterval(interval)
    assert errors == []
