"""A seeded fluid model of senders, queues and TCP flows, in virtual time."""

import random
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from idnc_net.protocol.congestion.controller import RateController
from idnc_net.protocol.congestion.sample import PathSample

TICK = 0.004
POLL_TICKS = 10
PACKET = 12_000


@dataclass
class Queue:
    """A link with a drop-tail buffer, in bits."""

    rate: float
    size: float
    held: float = 0.0
    passed: float = 1.0
    output: float = 0.0

    @classmethod
    def of(cls, rate: float, seconds: float) -> "Queue":
        """Make a link whose buffer takes `seconds` to empty."""
        return cls(rate, rate * seconds)

    @property
    def delay(self) -> float:
        return self.held / self.rate

    def tick(self, offered: float) -> None:
        """Offer these bits for one tick. `passed` is then the share of them that was kept."""
        self.output = min(self.held + offered, self.rate * TICK)
        self.held += offered - self.output
        spilt = max(self.held - self.size, 0.0)
        self.held -= spilt
        self.passed = 1 - spilt / offered if spilt else 1.0


@dataclass
class Tcp:
    """Fills the buffer and backs off on loss or, given `window`, keeps that much in flight."""

    start: float = 0.0
    window: float | None = None
    cwnd: float = 10 * PACKET
    calm_until: float = 0.0
    delivered: list[float] = field(default_factory=list)

    def offer(self, link: Queue, now: float) -> float:
        if now < self.start:
            return 0.0
        round_trip = link.delay + 2 * TICK
        if link.passed < 1 and now >= self.calm_until:
            self.cwnd, self.calm_until = 0.7 * self.cwnd, now + 2 * round_trip
        self.cwnd += (PACKET if self.calm_until else self.cwnd / 2) * TICK / round_trip
        return (self.window or self.cwnd) / round_trip * TICK


@dataclass
class Peer:
    """A receiver. `port` is a link of its own; `reader` is its process behind its socket."""

    loss: float = 0.0
    burst: float = 1.0
    port: Queue | None = None
    reader: Queue | None = None
    delay: float = 0.0
    jitter: float = 0.0
    hiccup: float = 0.0
    """The mean of the random time that it takes to get to its socket."""
    mute: bool = False
    offered: float = 0.0
    dropped: float = 0.0
    received: int = 0
    counted: int = 0
    bad: int = 0
    good: int = 0
    answers: deque = field(default_factory=deque)

    def count(self, rng: np.random.Generator) -> None:
        """Apply random loss to what has come since the last poll."""
        fresh = int(self.offered / PACKET) - self.counted
        self.counted += fresh
        if self.burst == 1:
            self.received += int(rng.binomial(fresh, 1 - self.loss))
            return
        while fresh:
            if not self.good and not self.bad:
                self.good = int(rng.geometric(self.loss / (1 - self.loss) / self.burst))
                self.bad = int(rng.geometric(1 / self.burst))
            good = min(self.good, fresh)
            bad = min(self.bad, fresh - good)
            self.good, self.bad, fresh = self.good - good, self.bad - bad, fresh - good - bad
            self.received += good


class Flow:
    """A sender that always has data, unless `demand` says how much."""

    def __init__(self, peers, cap=None, *, follow_slowest=False, start=0.0, demand=None):
        self.peers = peers
        self.controller = RateController(cap, follow_slowest=follow_slowest)
        self.served = set(range(len(peers)))
        self.start = start
        self.demand = demand
        self.ever_slow: set[int] = set()
        self.sent: list[float] = []
        self.delivered: list[float] = []
        self.bits = self.paced = 0.0

    def offer(self, now: float) -> float:
        if now < self.start:
            return 0.0
        rate = self.controller.rate
        if self.demand is not None and self.demand < rate:
            return self.demand * TICK
        self.paced += TICK
        return rate * TICK


class Model:
    """Flows and TCP connections that share one link.

    `trains` is the link's rate as the spacing of datagrams shows it, over its true rate; 0 if the
    receivers cannot measure it.
    """

    def __init__(self, link, *flows, tcp=(), trains=1, seed=0):
        self.link, self.flows, self.tcp, self.trains = link, flows, tcp, trains
        self.ticks = 0
        self._random = random.Random(seed)
        self._rng = np.random.default_rng(seed)

    def run(self, seconds: float) -> "Model":
        """Advance the model. Each flow's `sent` and `delivered` gain its bits for each tick."""
        for _ in range(round(seconds / TICK)):
            now = self.ticks * TICK
            for flow in self.flows:
                if self.ticks % POLL_TICKS == 0 and now >= flow.start:
                    self._poll(flow, now)
            ours = [flow.offer(now) for flow in self.flows]
            theirs = [tcp.offer(self.link, now) for tcp in self.tcp]
            self.link.tick(sum(ours) + sum(theirs))
            for tcp, bits in zip(self.tcp, theirs, strict=True):
                tcp.delivered.append(bits * self.link.passed)
            for flow, bits in zip(self.flows, ours, strict=True):
                self._carry(flow, bits)
            self.ticks += 1
        return self

    def _carry(self, flow: Flow, bits: float) -> None:
        flow.bits += bits
        flow.sent.append(bits)
        flow.delivered.append(bits * self.link.passed)
        for peer in flow.peers:
            share = bits * self.link.passed
            if peer.port:
                peer.port.tick(share)
                share *= peer.port.passed
            if peer.reader:
                peer.reader.tick(share)
                peer.dropped += share * (1 - peer.reader.passed)
                share *= peer.reader.passed
            peer.offered += share

    def _poll(self, flow: Flow, now: float) -> None:
        for member, peer in enumerate(flow.peers):
            while peer.answers and peer.answers[0][0] <= now:
                flow.controller.handle_sample(member, peer.answers.popleft()[1], now)
        flow.controller.update(flow.served, now)
        flow.ever_slow |= flow.controller.slow
        for member, peer in enumerate(flow.peers):
            peer.count(self._rng)
            if peer.mute or self._random.random() > (1 - peer.loss) ** 2:
                continue
            links = [self.link, peer.port] if peer.port else [self.link]
            busy = [link.rate for link in links if link.held]
            delay = sum(link.delay for link in links) + peer.delay
            delay += self._random.uniform(0, peer.jitter) + self._random.expovariate(2000)
            backlog = peer.reader.delay if peer.reader else 0.0
            backlog += peer.hiccup * self._random.expovariate(1)
            train = min(busy, default=5e9) * self._random.gauss(1, 0.05) * self.trains or None
            sample = PathSample(
                sent_at=now,
                sent_bits=int(flow.bits),
                sent_datagrams=int(flow.bits / PACKET),
                paced_seconds=flow.paced,
                blocked_seconds=0.0,
                arrived_at=(now + delay) * 1.0001 + 1000 * member,
                received_datagrams=peer.received,
                round_trip=delay + peer.delay,
                backlog=backlog,
                train_rate=train,
                local_drops=int(peer.dropped / PACKET),
            )
            peer.answers.append((now + delay + peer.delay + backlog, sample))


def mean_rate(bits: list[float], start: float = 0.0) -> float:
    """Bits a second from `start` on."""
    kept = bits[round(start / TICK) :]
    return sum(kept) / len(kept) / TICK
