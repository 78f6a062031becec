"""Kill real senders and receivers at random moments, and check what they leave.

    python -m tools.kills --kills 100

After every SIGKILL each name must hold its old content or its new one, and what was displaced must
be whole. A rerun must end with an exact copy and no stage left. Everything stays on loopback.
"""

import argparse
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from tools.product import contents

PATIENCE = 60
SMALL_FILES = 300
VICTIMS = ("receiver", "sender", "both")
PHASES = ("comparing", "gathering", "data", "data", "renaming", "displacing")
LOGGED = {"comparing": b"comparing", "gathering": b"are here already"}
"""What the receiver's log says when one of these phases begins."""
DISPLACED = ("was-directory", "was-file")
IDNC = ("-m", "idnc_net")


class Trial:
    """One old tree, one new tree, and the processes between them."""

    def __init__(
        self,
        home: Path,
        size: int,
        rng: random.Random,
        *,
        small_files: int = SMALL_FILES,
        program: Sequence[str] = IDNC,
    ) -> None:
        """`program` is what Python is given to run the command."""
        self.destination = home / "disk" / "out"
        self._home, self._rng, self._program = home, rng, program
        self._old, self._new, self._copy = home / "old", home / "tree", self.destination / "tree"
        for root, length in ((self._old, 1000), (self._new, size)):
            (root / "small").mkdir(parents=True)
            (root / "large").write_bytes(rng.randbytes(length))
            for number in range(small_files):
                (root / "small" / str(number)).write_bytes(rng.randbytes(200))
            (root / "link").symlink_to(root.name)
        self._write_images(size)
        (self._old / "was-directory").mkdir()
        (self._old / "was-directory" / "precious").write_bytes(rng.randbytes(200))
        (self._new / "was-directory").write_bytes(b"a file")
        (self._old / "was-file").write_bytes(b"precious")
        (self._new / "was-file").mkdir()
        (self._new / "was-file" / "added").write_bytes(rng.randbytes(200))
        for path in self._old.rglob("*"):
            os.utime(path, (0, 0), follow_symlinks=False)
        self._before, self._after = contents(self._old), contents(self._new)
        self._duration = 0.0

    def _write_images(self, size: int) -> None:
        """Two versions of a sparse file, half of it text, with blocks changed and shifted."""
        data = self._rng.randbytes(size // 2) + self._rng.randbytes(size // 4).hex().encode()
        older = bytearray(data)
        for _ in range(8):
            at = self._rng.randrange(size)
            older[at : at + size // 32] = self._rng.randbytes(size // 32 + at % 2)
        (self._old / "image").write_bytes(older)
        with (self._new / "image").open("wb") as image:
            image.write(data)
            image.truncate(len(data) + 1_000_000)

    def calibrate(self) -> None:
        self.reset()
        self._duration = self.run_to_the_end()

    def kill(self, victim: str, phase: str) -> str:
        """Returns what the kill left: "old", "mixed" or "new"."""
        self.reset()
        with ExitStack() as processes:
            receiver, sender = self.run_until(phase, processes)
            for name, process in (("receiver", receiver), ("sender", sender)):
                if victim in (name, "both"):
                    process.kill()
            if victim == "sender":  # A commit that has begun goes on; otherwise it gives up.
                status = receiver.wait(PATIENCE)
                require(status in (0, 1), f"the receiver exited {status}")
                if status == 0:
                    self.check_complete()
        left = self.check_old_or_new()
        self.run_to_the_end()
        return left

    def reset(self) -> None:
        shutil.rmtree(self.destination, ignore_errors=True)
        shutil.copytree(self._old, self._copy, symlinks=True)

    def run_until(
        self, phase: str, processes: ExitStack
    ) -> tuple[subprocess.Popen, subprocess.Popen]:
        """Start a receiver and a sender, and return them at a random moment of the phase."""
        receiver, sender = self._start(processes)
        self._wait_for(self._has_stage, receiver)
        # The renames take milliseconds, so chance alone would seldom hit them.
        if phase == "renaming":
            self._wait_for(lambda: (self._copy / "large").stat().st_size > 1000, receiver)
            time.sleep(self._rng.uniform(0, 0.005))
        elif phase == "displacing":
            self._wait_for((self.destination / ".idnc" / "displaced").exists, receiver)
            time.sleep(self._rng.uniform(0, 0.005))
        elif phase in LOGGED:
            log = self._home / "receiver.log"
            self._wait_for(lambda: LOGGED[phase] in log.read_bytes(), receiver)
            require(LOGGED[phase] in log.read_bytes(), f"the receiver never began {phase}")
            time.sleep(self._rng.uniform(0, 0.05))
        elif phase == "data":
            time.sleep(self._rng.uniform(0, self._duration))
        else:
            require(sender.wait(PATIENCE) == 0, "the sender was not told of success")
        return receiver, sender

    def check_old_or_new(self) -> str:
        """Returns "old", "mixed" or "new"."""
        found, before, after = contents(self._copy), self._before, self._after
        for name in found.keys() | before.keys() | after.keys():
            require(found.get(name) in (before.get(name), after.get(name)), f"{name} is neither")
        places = [found, *map(contents, self.destination.glob(".idnc/displaced/*/tree"))]
        for top in DISPLACED:
            old = {name: what for name, what in before.items() if name.split("/")[0] == top}
            require(any(old.items() <= place.items() for place in places), f"{top} was lost")
        return "old" if found == before else "new" if found == after else "mixed"

    def check_complete(self) -> None:
        require(self.check_old_or_new() == "new", "success was reported without the data")
        for name in self._after:
            sent, found = ((root / name).lstat() for root in (self._new, self._copy))
            same = (sent.st_mode, sent.st_mtime_ns) == (found.st_mode, found.st_mtime_ns)
            require(same, f"success was reported without the mode and time of {name}")

    def run_to_the_end(self) -> float:
        """Returns the seconds from the first staging to the last."""
        with ExitStack() as processes:
            receiver, sender = self._start(processes)
            self._wait_for(self._has_stage, receiver)
            began = time.monotonic()
            self._wait_for(lambda: not self._has_stage(), receiver)
            seconds = time.monotonic() - began
            require((sender.wait(PATIENCE), receiver.wait(PATIENCE)) == (0, 0), "the rerun failed")
        self.check_complete()
        require(not self._has_stage(), "the rerun left a stage behind")
        return seconds

    def _has_stage(self) -> bool:
        try:
            return bool(set(os.listdir(self.destination / ".idnc")) - {"displaced"})
        except FileNotFoundError:
            return False

    def _start(self, processes: ExitStack) -> tuple[subprocess.Popen, subprocess.Popen]:
        port = 20_000 + 2 * random.SystemRandom().randrange(5000)
        network = ["--interface", "127.0.0.1", "--ttl", "0", "--port", port]

        def start(log: Path, *words: object) -> subprocess.Popen:
            command = [sys.executable, *self._program, *map(str, [*words, *network])]
            with log.open("wb") as file:
                process = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=file, stderr=file
                )
            processes.enter_context(process)
            processes.callback(process.kill)
            return process

        log, lossy = self._home / "receiver.log", ["--loss", "2%", "--timeout", "2s", "--verbose"]
        receiver = start(log, "receive", self.destination, "--once", *lossy)
        self._wait_for(lambda: b"listening" in log.read_bytes(), receiver)
        sending = ["--receivers", 1, "--rate", "300M", "--window", 512]
        return receiver, start(self._home / "sender.log", "send", self._new, *sending)

    @staticmethod
    def _wait_for(condition, receiver: subprocess.Popen) -> None:
        deadline = time.monotonic() + PATIENCE
        while not condition() and receiver.poll() is None:
            require(time.monotonic() < deadline, "a process hangs")
            time.sleep(0.001)


class BrokenError(Exception):
    """An invariant did not hold."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise BrokenError(otherwise)


def report_broken(error: Exception, home: Path) -> None:
    logs = "".join(log.read_text() for log in sorted(home.glob("*.log")))
    print(f"BROKEN: {error}\n{logs}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=int, default=8_000_000, help="bytes in the large file")
    options = parser.parse_args(arguments)
    rng, tally = random.Random(options.seed), Counter()
    with tempfile.TemporaryDirectory() as home:
        trial = Trial(Path(home), options.size, rng)
        try:
            trial.calibrate()
            for number in range(1, options.kills + 1):
                victim, phase = rng.choice(VICTIMS), rng.choice(PHASES)
                tally[left := trial.kill(victim, phase)] += 1
                print(f"kill {number}: {victim} during {phase} left {left}", flush=True)
        except (BrokenError, subprocess.TimeoutExpired) as error:
            report_broken(error, Path(home))
            return 1
    print(f"{options.kills} kills, nothing broken; trees left: {dict(tally)}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
