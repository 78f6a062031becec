"""One tool's run over one course, in a LAN of its own."""

import contextlib
import itertools
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from tools.host import LanError, Process, wait_until
from tools.lan import Lan
from tools.product import MB, exact_copies, exact_trees
from tools.racing import first_data
from tools.racing.entrants import ENTRANTS, Course
from tools.racing.payloads import Order, Payload, age
from tools.racing.races import Race

SETTLE = 0.3
"""Seconds for the receivers to come to rest before the start."""
SPARSE = 1.1
"""The most room that a sparse copy takes, over that of its source."""


@dataclass(frozen=True)
class Result:
    race: str
    course: str
    tool: str
    run: int
    seconds: float
    wire: float
    """Bytes that left the sender's interface, for each byte of payload."""
    feedback: float
    """Bytes that reached it, likewise."""
    sender_cpu: float
    receiver_cpu: float
    """The mean over the receivers, from the sender's start."""
    local_drops: int
    """Datagrams that found a receiver's socket full."""
    failure: str | None
    first_data: float | None = None
    """Seconds from the sender's start to its first full frame."""
    yardsticks: dict[str, float] = field(default_factory=dict)
    """The payload's."""
    size: int | None = None
    """Bytes of payload."""

    def describe(self) -> str:
        return (
            f"{self.race:12} {self.tool:17} run {self.run} {self.seconds:6.2f} s"
            f"  wire {self.wire:.4f}  feedback {self.feedback:.4f}"
            f"  CPU: sender {self.sender_cpu:.2f} s, receiver {self.receiver_cpu:.2f} s"
            f"  socket drops {self.local_drops}  {self.failure or 'exact'}"
        )


def run_heat(
    race: Race,
    tool: str,
    run: int,
    *,
    timeout: float,
    packages: Path,
    wrap_sender: Sequence[str] = (),
    wrap_receiver: Sequence[str] = (),
    verbose: bool = False,
    warm: bool = False,
) -> Result:
    entrant = ENTRANTS[tool]
    losses = list(itertools.islice(itertools.cycle(race.losses), race.receivers))
    link = {"loss": losses, "sender_rate": race.rate, "mtu": race.mtu, "offloads": race.streamed}
    output = {"stdout": subprocess.DEVNULL} if race.streamed else {}
    with Lan(receivers=race.receivers, **link) as lan:
        payload = race.payload(Order(lan, race.size, run, packages))
        for host in lan.receivers:
            age(host.directory)
        course = Course(race, lan, payload.path)
        entrant.prepare(course)
        receivers = [
            host.spawn(*(() if place else wrap_receiver), *entrant.receiver(course, host), **output)
            for place, host in enumerate(lan.receivers)
        ]
        for receiver in receivers:
            entrant.await_ready(receiver)
        tap = lan.switch.spawn(sys.executable, "-I", first_data.__file__, lan.sender.name)
        tap.expect("listening")
        if warm:
            _touch_memory(lan.scratch, 2 * race.size * race.receivers + 500 * MB)
        time.sleep(SETTLE)
        cpu_before = sum(receiver.cpu_so_far() for receiver in receivers)

        before = lan.sender.counters()
        command, start = entrant.sender(course), time.monotonic()
        sender = lan.sender.spawn(*wrap_sender, *command)
        try:
            status = sender.finish(timeout)
            failure = f"the sender exited {status}" if status else None
        except LanError:
            sender.seconds, failure = timeout, f"not done in {timeout:g} s"
        traffic = lan.sender.counters() - before

        # A peer may still be writing or renaming. That is left out of its time.
        with contextlib.suppress(LanError):
            if entrant.receivers_exit:
                wait_until(lambda: not any(r.running for r in receivers), "the receivers", 10)
            else:
                time.sleep(SETTLE)
        cpu_after = sum(receiver.cpu_so_far() for receiver in receivers)
        failure = failure or (_stream_fault(receivers) if race.streamed else _fault(payload, lan))
        if failure or verbose:
            for name, process in (("sender", sender), ("first receiver", receivers[0])):
                print(f"--- {name}\n{(process.out + process.err)[-2000:]}", file=sys.stderr)
        return Result(
            race=race.name,
            course=race.describe(),
            tool=tool,
            run=run,
            seconds=round(sender.seconds, 3),
            wire=round(traffic.tx_bytes / race.size, 6),
            feedback=round(traffic.rx_bytes / race.size, 5),
            sender_cpu=round(sender.cpu, 3),
            receiver_cpu=round((cpu_after - cpu_before) / race.receivers, 3),
            local_drops=sum(host.snmp("Udp", "RcvbufErrors") for host in lan.receivers),
            failure=failure,
            first_data=round(float(tap.out) - start, 4) if tap.out else None,
            yardsticks=payload.yardsticks,
            size=race.size,
        )


def _touch_memory(tmpfs: Path, size: int) -> None:
    with (tmpfs / "warm").open("wb") as file:
        os.posix_fallocate(file.fileno(), 0, size)
    (tmpfs / "warm").unlink()


def _stream_fault(receivers: list[Process]) -> str | None:
    """No copy is kept of a stream, so each receiver's own verdict has to do."""
    failed = sum(receiver.running or receiver.finish() != 0 for receiver in receivers)
    return f"{failed} of {len(receivers)} receivers did not exit with 0" if failed else None


def _fault(payload: Payload, lan: Lan) -> str | None:
    """What is wrong with the receivers' copies, if anything."""
    source = payload.path
    exact = (exact_trees if source.is_dir() else exact_copies)(source, lan.receivers)
    if exact < len(lan.receivers):
        return f"{exact} of {len(lan.receivers)} copies are exact"
    if payload.stays_sparse:
        room = max((host.directory / source.name).stat().st_blocks for host in lan.receivers)
        if (ratio := room / source.stat().st_blocks) > SPARSE:
            return f"a copy takes {ratio:.2f} times the room of the source"
    return None
