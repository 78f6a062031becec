"""How a sender's work grows with the group, in virtual time. No socket is opened.

python -m tools.group_size

Exits 1 if processor time or feedback grows faster than the number of receivers.
"""

import sys
import time
from typing import NamedTuple

import numpy as np

from idnc_net.protocol.sender.machine import Sender
from idnc_net.protocol.wire import codec as wire
from tools.simulation.group import SimulatedGroup

COUNTS = (10, 100, 1000)
SIZE, LOSS, RATE = 3_000_000, 0.05, 25e6


class Cost(NamedTuple):
    seconds: float
    """Virtual ones."""
    cpu: float
    feedback: int
    wire: float


class Stopwatch:
    """Stands in for a sender, and adds up the processor time of its calls and its jobs."""

    def __init__(self, sender: Sender) -> None:
        self.cpu = 0.0
        self._sender = sender

    def __getattr__(self, name: str):
        value = self._timed(getattr, self._sender, name)
        return (lambda *arguments: self._timed(value, *arguments)) if callable(value) else value

    def _timed(self, function, *arguments):
        began = time.thread_time()
        result = function(*arguments)
        jobs = self._sender.outbox.jobs
        while jobs:
            jobs.popleft().run()(self._sender._now)
        self.cpu += time.thread_time() - began
        return result


def measure(count: int) -> Cost:
    group, data = SimulatedGroup(record=True), np.random.default_rng(0).bytes(SIZE)
    receivers = group.add_receivers(count, LOSS)
    sender = group.add_sender(data, receivers=count, rate=RATE)
    sender.machine = watch = Stopwatch(sender.machine)
    result = group.finish(sender)
    if not result.ok or any(node.disk.committed != data for node in receivers):
        sys.exit(f"With {count} receivers a copy differs: {result.reason}")
    overhead = wire.frame_overhead(ipv6=False)
    sent = (transmit.rows for node in receivers for _, transmit in node.sent)
    feedback = sum(rows.size + overhead * len(rows) for rows in sent)
    return Cost(result.seconds, watch.cpu, feedback, result.wire_bytes / SIZE)


def main() -> int:
    print("| Receivers | Virtual seconds | Sender CPU, s | Feedback, kB | Wire |")
    print("|---" * 5 + "|")
    costs = {}
    for count in COUNTS:
        seconds, cpu, feedback, sent = costs[count] = measure(count)
        print(f"| {count:,} | {seconds:.2f} | {cpu:.2f} | {feedback / 1000:,.0f} | {sent:.3f} |")
    fewest, most = COUNTS[0], COUNTS[-1]
    growth = {
        name: getattr(costs[most], name) / getattr(costs[fewest], name)
        for name in ("cpu", "feedback")
    }
    for name, factor in growth.items():
        print(f"{name}: {factor:.0f} times as much for {most // fewest} times the receivers")
    return int(max(growth.values()) > most / fewest)


if __name__ == "__main__":
    sys.exit(main())
