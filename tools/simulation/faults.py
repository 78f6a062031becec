"""A fault simulator: one seed mixes loss, partitions, restarts, late joins, bad disks, addresses
that change, files that change or vanish, and output that blocks. The data may compress or hold
zeros, and a receiver may have an older version of it or be of the first release.

Faults strike during the first seconds; then the network heals. The invariants:
- whoever is reported complete, by either end, has exactly what that sender offered, and nobody
  ever has other data, such as a mixture of two versions;
- once the network has healed, every receiver that can finish does, in this run or the next;
- every run ends, and lets go of its sink.
"""

import os
import random
import tempfile
from dataclasses import replace
from pathlib import Path

from idnc_net.channel.link import Link
from idnc_net.content.source.tree import TreeSource
from idnc_net.datagrams import MAX_JUMBO
from tools.simulation.group import REPORT_PORT, SimulatedGroup
from tools.simulation.memory import MemoryDisk, MemorySource, noise
from tools.simulation.tampering import corrupt_unnoticed

STORM = 1.5
TIMEOUT = 8.0
SENDER = "192.0.2.1"


class Trial:
    make_group = SimulatedGroup

    def __init__(self, seed, scratch):
        self.rng = rng = random.Random(seed)
        self.group = self.make_group(seed, key=rng.choice([None, None, bytes(32)]))
        self.data = noise(rng.choice([0, 1, 3000, *[rng.randrange(120_000)] * 7]), seed)
        if rng.random() < 0.4:
            self.data = self._spoilt(
                self.data, lambda n: rng.choice([bytes(n), (b"text " * n)[:n]])
            )
        self.has_old = rng.choice([0, 0.6, 1])
        """The share of receivers that have an older version."""
        self.manifest = noise(rng.choice([10, 10, 20_000]), seed + 1)
        self.chunk = rng.choice([None, None, None, 9000])
        self.settings = {
            "window": rng.choice([4, 8, 16, 64]),
            "rate": rng.choice([500e3, 1e6, 2e6]),
            "slow": rng.choice(["catch-up", "catch-up", "wait", "drop"]),
            "encoder": rng.choice(["packing"] * 5 + ["arq", "heuristic", "dense", "general"]),
            "feedback": rng.choice(["round"] * 5 + ["slot"]),
            "timeout": TIMEOUT,
            "whole": rng.random() < 0.1,
            "compress": rng.choice(["auto", "auto", "off", 5]),
        }
        self.extras = random.Random(f"extras {seed}")
        """Draws what came later, so that a seed keeps the rest of its story."""
        self.jumbo = self.extras.random() < 0.3
        if self.jumbo:  # At lower rates a burst is shorter than a jumbo datagram.
            self.settings["rate"] = self.extras.choice([self.settings["rate"], 20e6])
        self.senders = []
        self.offered = {}
        """The data of each sender."""
        self.sender_host = SENDER
        self.sender_struck = False
        """A fault of the sender's may rightly have cost everyone this run."""
        self.scratch = scratch
        self.files = None
        """Real files that hold the data, if a fault is going to change them."""
        self.struck = set()
        """Disks whose receiver a fault may rightly have cost this run."""
        self.log = [f"{len(self.data)} bytes, pipe {bool(self.chunk)}, {self.settings}"]

    def run(self):
        group, rng = self.group, self.rng
        for _ in range(rng.randint(1, 4)):
            self._add_receiver()
        faults = [
            self._partition,
            self._restart_receiver,
            self._restart_sender,
            self._join_late,
            self._freeze,
            self._slow_disk,
            self._fill_disk,
            self._corrupt,
            self._move_receiver,
            self._move_sender,
            self._block_output,
            self._block_source,
            *self._further_faults(),
        ]
        of_files = [self._change_file, self._remove_file, self._change_mode]
        chosen = rng.choices(faults + (of_files if not self.chunk else []), k=rng.randint(0, 5))
        if any(fault in of_files for fault in chosen):
            self._write_files()
        self._send(receivers=len(group.stations), wait=2)
        for fault in chosen:  # Early moments are likelier, since small transfers are soon over.
            group.after(STORM * rng.random() ** 2, lambda fault=fault: self._strike(fault))
        group.run(STORM)
        result = group.finish(self.senders[-1], limit=600)
        self._check_truth()
        for receiver in result.receivers:
            excused = self._node(receiver.name).disk in self.struck or receiver.status == "dropped"
            assert receiver.status == "complete" or excused or self.sender_struck, receiver

        if not all(node.disk.committed == self.data for node in self._living):
            self._heal()
            self._send(receivers=len(self._living), wait=60, slow="catch-up")
            assert group.finish(self.senders[-1], limit=600).ok, self.senders[-1].machine.result
            self._check_truth()
            assert all(node.disk.committed == self.data for node in self._living)

        group.run_until(lambda: not any(node.machine.transfers for node in self._living), 300)
        assert not any(node.disk.open_sinks for node in self._living)

    def _further_faults(self):
        return []

    def _check_truth(self):
        for node in self.group.stations:
            assert set(node.disk.history) <= set(self.offered.values()), "a receiver has other data"
            assert not node.disk.faults
            assert node.disk.committed is not None or not any(r.ok for r in node.results)
            finished = [r.transfer for r in node.results if r.ok]
            assert len(finished) == len(set(finished))
        for sender, data in self.offered.items():
            result = sender.machine.result
            for receiver in result.receivers if result else ():
                assert receiver.status == "complete" or not result.ok
                if receiver.status == "complete":
                    assert data in self._node(receiver.name).disk.history

    @property
    def _living(self):
        return [node for node in self.group.stations if node.alive]

    def _node(self, name):
        return self.group.stations[int(name[1:])]

    def _send(self, **settings):
        source = MemorySource(self.data, self.manifest, self.chunk)
        if self.files is not None:
            source = TreeSource([self.scratch], contents=True, warn=print)
        settings = self.settings | settings | {"endpoint": {"jumbo": MAX_JUMBO * self.jumbo}}
        sender = self.group.add_sender(source, host=self.sender_host, **settings)
        self.senders.append(sender)
        self.offered[sender] = self.data

    def _spoilt(self, data, filling):
        data = bytearray(data)
        for _ in range(self.rng.randint(0, 4) if data else 0):
            start = self.rng.randrange(len(data))
            count = min(len(data) - start, self.rng.choice([1, 3000, 40_000]))
            data[start : start + count] = filling(count)
        return bytes(data)

    def _write_files(self):
        cuts = [0, *sorted(self.rng.randint(0, len(self.data)) for _ in range(2)), len(self.data)]
        self.files = [self.scratch / str(number) for number in range(3)]
        for file, start, end in zip(self.files, cuts, cuts[1:], strict=False):
            file.write_bytes(self.data[start:end])
            os.utime(file, (0, 0))

    def _add_receiver(self):
        rng = self.rng
        loss, jitter = rng.choice([0, 0.05, 0.2, 0.4]), rng.choice([0, 0, 0.003, 0.03])
        link = Link(
            loss=rng.choice([loss, f"burst:{loss or 0.01}:4"]),
            feedback_loss=loss,
            delay=jitter,
            jitter=jitter,
            duplicate=rng.choice([0, 0, 0.1]),
            corrupt=rng.choice([0, 0, 0.02]),
            rate=rng.choice([None] * 7 + [200e3]),
        )
        disk = MemoryDisk(ordered=rng.random() < 0.15)
        if rng.random() < self.has_old:
            disk.old = self._spoilt(self.data, rng.randbytes)
        disk.released = rng.random() < 0.1
        sender = (self.sender_host, REPORT_PORT) if rng.random() < 0.1 else None
        disk.claims_empty = self.extras.random() < (0.2 if disk.old else 0.7)
        endpoint = {"jumbo": self.extras.choice([0, 4000, *[MAX_JUMBO] * 8])}
        settings = {"timeout": TIMEOUT, "sender": sender, "endpoint": endpoint}
        node = self.group.add_receiver(link, disk=disk, **settings)
        node.deaf_to_jumbo = self.extras.random() < 0.1
        node.deaf_to_multicast = sender is not None
        kind = f"ordered {disk.ordered}, old {disk.old is not None}, released {disk.released}"
        kind += f", claims to be empty {disk.claims_empty}"
        self.log.append(f"{node.machine.endpoint.name}: {link}, {kind}, {sender}")
        if self.chunk:  # It may be slow to join, and a pipe does not wait.
            self.struck.add(disk)

    def _strike(self, fault):
        node = self.rng.choice(self._living)
        self.log.append(f"{self.group.now:.3f} s: {fault.__name__} {node.machine.endpoint.name}")
        fault(node)

    def _outage(self, node):
        seconds = self.rng.choice([0.2, 1, 3, 2 * TIMEOUT])
        if seconds > TIMEOUT:
            self.struck.add(node.disk)
        return seconds

    def _partition(self, node):
        for direction in self.rng.choice([["deaf"], ["mute"], ["deaf", "mute"]]):
            setattr(node, direction, True)
            self.group.after(self._outage(node), lambda d=direction: setattr(node, d, False))

    def _freeze(self, node):
        node.frozen_until = max(node.frozen_until, self.group.now + self._outage(node))

    def _restart_receiver(self, node):
        self.struck.add(node.disk)  # The new one may come after the sender has gone.
        node.disk.open_sinks = 0
        self.group.restart(node, timeout=TIMEOUT)

    def _restart_sender(self, node):
        old = self.senders[-1]
        if self.rng.random() < 0.5:
            self.group.apply(old, lambda now: old.machine.cancel("cancelled", now))
        old.alive = False
        self._send(receivers=len(self._living), wait=2)

    def _join_late(self, node):
        self._add_receiver()

    def _slow_disk(self, node):
        node.job_seconds = self.rng.choice([0.05, 0.3])

    def _fill_disk(self, node):
        self.struck.add(node.disk)
        node.disk.capacity = len(self.data) // 2

    def _corrupt(self, node):
        if self.group.key is None:
            node.tamper = corrupt_unnoticed(self.rng, 0.01)

    def _new_host(self):
        return f"198.19.0.{len(self.log)}"

    def _move_receiver(self, node):
        self.group.move(node, self._new_host())

    def _move_sender(self, node):
        self.sender_host = self._new_host()
        self.group.move(self.senders[-1], self.sender_host)
        for station in (each.machine for each in self._living):
            if station.settings.sender is not None:  # As when its name is looked up again.
                station.settings = replace(station.settings, sender=(self.sender_host, REPORT_PORT))

    def _block_output(self, node):
        seconds = self.rng.choice([0.2, 1, 3, 2 * TIMEOUT] * 5 + [22 * TIMEOUT])
        node.blocked_until = max(node.blocked_until, self.group.now + seconds)
        if seconds > 2 * TIMEOUT:
            self.struck.add(node.disk)

    def _block_source(self, node):
        self.senders[-1].blocked_until = self.group.now + self.rng.choice([0.2, 3, 2 * TIMEOUT])

    def _change_file(self, node):
        for file in self.rng.sample(self.files, min(1, len(self.files))):
            size = file.stat().st_size + self.rng.choice([0, 0, 100])
            file.write_bytes(self.rng.randbytes(size))
            os.utime(file, (len(self.log),) * 2)
        self._files_changed()

    def _remove_file(self, node):
        if self.files:
            self.files.pop(self.rng.randrange(len(self.files))).unlink()
        self._files_changed()

    def _change_mode(self, node):
        for file in self.files:
            file.chmod(0o600)

    def _files_changed(self):
        self.data = b"".join(file.read_bytes() for file in self.files)
        self.sender_struck = True

    def _heal(self):
        self.log.append(f"{self.group.now:.3f} s: healed; sending again")
        for node in self._living:
            node.deaf = node.mute = False
            node.disk.capacity = None
        # A freeze cannot be cut short, because the jobs that it holds back must keep their order.
        ends = (max(node.blocked_until, node.frozen_until) for node in self._living)
        self.group.run(max(0, max(ends) - self.group.now))


def run_seed(seed, kind=Trial):
    """Raises if an invariant breaks, with the story of the run as a note."""
    with tempfile.TemporaryDirectory() as scratch:
        trial = kind(seed, Path(scratch))
        try:
            trial.run()
        except Exception as error:
            error.add_note("\n".join([f"seed {seed}:", *trial.log]))
            raise
    return trial
