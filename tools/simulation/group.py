"""Senders and stations joined in memory, in virtual time. Everything follows from the seed."""

import heapq
import itertools
import math
import random
from dataclasses import replace
from functools import partial
from ipaddress import IPv4Network

import numpy as np

from idnc_net.channel.emulator import LinkEmulator
from idnc_net.channel.link import Link
from idnc_net.coding.registry import get_encoder
from idnc_net.datagrams import MAX_DATAGRAM, SUBNET, THIS_HOST, Batch
from idnc_net.protocol.events import Notice, ReceiveResult
from idnc_net.protocol.receiver.intake.files import Files
from idnc_net.protocol.receiver.machine import Station
from idnc_net.protocol.sender.machine import Sender
from idnc_net.protocol.settings import Endpoint, SenderSettings, StationSettings
from idnc_net.protocol.wire.control import Feature
from tools.simulation.memory import MemoryDisk, MemorySource, supply_for

LATENCY = 0.0002
GROUP_PORT, REPORT_PORT = 7368, 7369
_MOST_STEPS_AT_ONE_INSTANT = 100_000


class ReleasedFiles(Files):
    """Takes files without any of the features that came after the first release."""

    features = Feature(0)


class Node:
    """One process. Tests change the public attributes to make faults."""

    def __init__(self, machine, address, link, seed):
        self.machine = machine
        self.address = address
        self.link = link
        self.events = []
        self.sent = []
        """(time, Transmit), if the group records."""
        self.alive = True
        self.deaf = False
        self.deaf_to_multicast = False
        self.deaf_to_broadcast = False
        self.deaf_to_jumbo = False
        self.subnet = ""
        """Multicast and broadcast reach only the nodes that have the same one."""
        self.mute = False
        self.frozen_until = 0.0
        self.job_seconds = 0.0
        self.blocked_until = 0.0
        """No job ends before this time, as with a hung disk or an output that nobody reads."""
        self.tamper = None
        """Gets each arriving batch before the link does; returns a batch or None."""
        self.disk = None
        self.emulator = None if link is None else LinkEmulator(replace(link, seed=seed))
        self.wakes_at = math.inf
        self.lanes = {}

    def seen(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    @property
    def results(self):
        return self.seen(ReceiveResult)

    @property
    def notices(self):
        return [notice.message for notice in self.seen(Notice)]


class SimulatedGroup:
    """A receiver's Link also delays, reorders and doubles what it sends."""

    def __init__(self, seed=0, key=None, record=False, broadcast=False):
        self.subnets = (IPv4Network("192.0.0.0/5"),) if broadcast else ()
        self.now = 0.0
        self.rng = random.Random(seed)
        self.key = key
        self.record = record
        self.stations = []
        self._lookouts = []
        """Those that hear the group and are no receivers."""
        self._nodes = {}
        self._queue = []
        self._order = itertools.count()

    def add_sender(
        self, content, *, encoder="packing", endpoint=None, host="192.0.2.1", **settings
    ):
        """`content` is bytes, a Source or a Supply."""
        if isinstance(content, bytes):
            content = MemorySource(content)
        supply = supply_for(content) if hasattr(content, "manifest") else content
        settings = SenderSettings(encoder=get_encoder(encoder), **settings)
        endpoint = self._endpoint("sender", endpoint)
        sender = Sender(supply, settings, endpoint, REPORT_PORT, self._fork(), self.now)
        return self._add(sender, (host, REPORT_PORT), None, endpoint)

    def add_receiver(
        self, link=None, *, takes=None, disk=None, endpoint=None, host=None, subnet="", **settings
    ):
        """`takes` is Files or Messages; by default, files go to `node.disk`."""
        number = len(self.stations)
        if takes is None:
            disk = disk or MemoryDisk()
            takes = Files(disk.sink, lambda: disk.claims_empty)
            takes = ReleasedFiles(disk.sink) if disk.released else takes
            settings.setdefault("place", b"disk")
        endpoint = self._endpoint(f"r{number}", endpoint)
        station = Station(takes, StationSettings(**settings), endpoint, self._fork(), self.now)
        host = host or f"198.18.{number // 250}.{number % 250 + 1}"
        node = self._add(station, (host, 40_000 + number), link, endpoint)
        node.disk, node.subnet = disk, subnet
        self.stations.append(node)
        return node

    def add_receivers(self, count, loss=0.0, subnet="", **link):
        """With `loss` in both directions."""
        link = Link(loss=loss, feedback_loss=loss, **link) if loss or link else None
        return [self.add_receiver(link, subnet=subnet) for _ in range(count)]

    def restart(self, node, **settings):
        """Kill a receiver and start another on its host and disk."""
        node.alive = False
        place = {"disk": node.disk, "host": node.address[0], "subnet": node.subnet}
        return self.add_receiver(node.link, **place, **settings)

    def move(self, node, host):
        """Give a node another address. What is sent to the old one is lost."""
        if self._nodes.get(node.address) is node:
            del self._nodes[node.address]
        node.address = (host, node.address[1])
        self._nodes[node.address] = node

    def after(self, seconds, action):
        self._at(self.now + seconds, action)

    def apply(self, node, change=lambda now: None):
        """Change a node's machine from outside, and let it act."""
        if node.alive and self.now < node.frozen_until:
            self._at(node.frozen_until, lambda: self.apply(node, change))
        elif node.alive:
            change(self.now)
            self._service(node)

    def inject(self, node, datagram, source=("192.0.2.99", 9)):
        batch = Batch.of([(datagram, source, self.now)])
        self.apply(node, lambda now: node.machine.handle_batch(batch, now))

    def run(self, seconds):
        end = self.now + seconds
        self.after(seconds, lambda: None)
        self.run_until(lambda: self.now >= end, seconds + 1)

    def run_until(self, condition, limit=600.0):
        end, steps = self.now + limit, 0
        while not condition():
            assert self._queue and self._queue[0][0] <= end, f"still running at {self.now:.1f} s"
            when, _, action = heapq.heappop(self._queue)
            steps = steps + 1 if when <= self.now else 0
            assert steps < _MOST_STEPS_AT_ONE_INSTANT, f"time stands still at {self.now} s"
            self.now = max(self.now, when)
            action()

    def finish(self, sender, limit=600.0):
        """Run to the sender's end, let its last datagrams arrive, and return its result."""
        self.run_until(lambda: sender.machine.finished, limit)
        self.run(0.5)
        return sender.machine.result

    def send(self, content, **settings):
        settings.setdefault("receivers", sum(node.alive for node in self.stations))
        self.sender = self.add_sender(content, **settings)
        return self.finish(self.sender)

    def _fork(self):
        return random.Random(self.rng.getrandbits(64))

    def _endpoint(self, name, changes):
        usual = {"name": name, "key": self.key, "group_port": GROUP_PORT, "subnets": self.subnets}
        return Endpoint(**usual | (changes or {}))

    def _add(self, machine, address, link, endpoint):
        node = self._nodes[address] = Node(machine, address, link, self.rng.getrandbits(32))
        node.datagram = max(endpoint.datagram, endpoint.jumbo)
        self.after(0, lambda: self.apply(node))
        return node

    def _at(self, when, action):
        heapq.heappush(self._queue, (when, next(self._order), action))

    def _service(self, node):
        machine = node.machine
        if node.emulator is not None:
            while (batch := node.emulator.poll_inbound(self.now)) is not None:
                machine.handle_batch(batch, self.now)
        machine.advance(self.now)
        while (transmit := machine.poll_transmit(self.now)) is not None:
            if self.record:
                node.sent.append((self.now, transmit))
            if not node.mute:
                self._transmit(node, transmit)
        while machine.outbox.jobs:
            self._start(node, machine.outbox.jobs.popleft())
        node.events += machine.outbox.events
        machine.outbox.events.clear()
        deadline = math.inf if machine.finished else machine.next_deadline
        if node.emulator is not None and node.emulator.next_deadline is not None:
            deadline = min(deadline, node.emulator.next_deadline)
        if deadline < node.wakes_at:
            node.wakes_at = deadline = max(deadline, self.now)
            self._at(deadline, lambda: self._wake(node, deadline))

    def _wake(self, node, deadline):
        if node.wakes_at == deadline:
            node.wakes_at = math.inf
            self.apply(node)

    def _start(self, node, job):
        ends = max(self.now, node.blocked_until, node.lanes.get(job.lane, 0.0)) + node.job_seconds
        node.lanes[job.lane] = ends
        self._at(ends, lambda: self.apply(node, lambda now: job.run()()))

    def _transmit(self, node, transmit):
        count, length = transmit.rows.shape
        assert length <= node.datagram, f"a datagram of {length} bytes exceeds the MTU"
        rows = np.zeros((count, max(MAX_DATAGRAM, length + -length % 8)), np.uint8)
        rows[:, :length] = transmit.rows
        lengths = np.full(count, length)
        arrive = partial(self._arrive, node, node.address, transmit.to, rows, lengths)
        for delay in self._fates(node):
            self.after(delay, arrive)

    def _fates(self, node):
        link = node.link
        if link is None:
            return [LATENCY]
        if node.emulator.outbound_lost():
            return []
        copies = 1 + (self.rng.random() < link.duplicate)
        delays = (link.delay + self.rng.uniform(-link.jitter, link.jitter) for _ in range(copies))
        return [LATENCY + max(0.0, delay) for delay in delays]

    def _hearers(self, speaker, to):
        if to in self._nodes:
            return [self._nodes[to]]
        listening = [node for node in self.stations if node.machine.settings.sender is None]
        listening += self._lookouts
        nearby = [node for node in listening if node.subnet == speaker.subnet]
        if to is None:
            return [node for node in nearby if not node.deaf_to_multicast]
        if to == SUBNET:
            return [node for node in nearby if not node.deaf_to_broadcast]
        if to == THIS_HOST:
            return [node for node in listening if node.address[0] == speaker.address[0]]
        return [n for n in listening if n.alive and to == (n.address[0], GROUP_PORT)][-1:]

    def _arrive(self, speaker, origin, to, rows, lengths):
        times = np.full(len(rows), self.now)
        for node in self._hearers(speaker, to):
            if node.deaf or not node.alive or self.now < node.frozen_until:
                continue
            if lengths[0] > (
                MAX_DATAGRAM if node.deaf_to_jumbo else max(MAX_DATAGRAM, node.datagram)
            ):
                continue
            batch = Batch(rows, lengths, times, lambda _: origin)
            if node.tamper is not None:
                batch = node.tamper(replace(batch, rows=rows.copy()))
            if batch is not None and node.emulator is not None:
                batch = node.emulator.inbound(batch, self.now)
            if batch is not None:
                node.machine.handle_batch(batch, self.now)
            self._service(node)
