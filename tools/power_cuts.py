"""Cut a receiver's power at random moments of a transfer, and check what is on its disk.

    python -m tools.power_cuts --cuts 50

The receiver writes to ext4 on a loop device. A cut stops the receiver and copies the device's
backing file, which lacks whatever the kernel has not written yet. On that copy each name must hold
its old content or its new one, what was displaced must be whole, and all must be there if the
sender had been told "complete". A rerun onto the copy must then end with an exact tree.

This does not try a drive that loses or reorders the writes in its own cache. It needs Linux, root
and mkfs.ext4, and runs in network and mount namespaces of its own.
"""

import argparse
import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tools.kills import IDNC, PATIENCE, SMALL_FILES, BrokenError, Trial, report_broken, require

PHASES = ("complete", "renaming", "displacing", "gathering", "data")
FILE_COUNTS = (3, SMALL_FILES)
"""A receiver syncs a few files one by one, and many at once."""
# ext4 is to write nothing of its own accord, so that only the receiver's syncs can save the data.
MOUNT_OPTIONS = "loop,noauto_da_alloc,commit=600"
WITHOUT_SYNCS = """
import os, runpy
from idnc_net.content.fs import platform_calls
os.fsync = platform_calls.sync_file_system = lambda descriptor: True
runpy.run_module("idnc_net", run_name="__main__")
"""
IN_NAMESPACES = "import sys, tools.power_cuts as cuts; sys.exit(cuts.run_cuts(sys.argv[1:]))"


class Machine:
    """A trial whose destination is on a disk of its own."""

    def __init__(self, trial: Trial, home: Path, size: int) -> None:
        self._trial, self._disk = trial, trial.destination.parent
        self._image, self._after_cut = home / "image", home / "image-after-cut"
        self._disk.mkdir()
        with self._image.open("wb") as file:
            file.truncate(3 * size + 32 * 2**20)
        run("mkfs.ext4", "-q", "-b", "4096", "-E", "lazy_itable_init=0", self._image)
        with self._mounted(self._image):
            trial.calibrate()

    def cut(self, phase: str, *, busy: bool) -> str:
        """Returns what the cut left: "old", "mixed" or "new".

        If `busy`, another program syncs a file just before. That commits ext4's journal, with
        every rename so far, but not the data of other files.
        """
        trial = self._trial
        with self._mounted(self._image), ExitStack() as processes:
            trial.reset()
            run("sync", "--file-system", self._disk)
            receiver, sender = trial.run_until(phase, processes)
            receiver.send_signal(signal.SIGSTOP)
            complete = sender.poll() == 0
            if busy:
                with (self._disk / "other").open("wb", buffering=0) as other:
                    other.write(b"other")
                    os.fsync(other.fileno())
            self._copy_disk()
        with self._mounted(self._after_cut):
            left = trial.check_old_or_new()
            if complete:
                trial.check_complete()
            trial.run_to_the_end()
        return left

    def _copy_disk(self) -> None:
        """A copy shows one moment only if the kernel wrote nothing while it was made."""
        device = self._disk.stat().st_dev
        counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
        deadline = time.monotonic() + PATIENCE
        while True:
            before = counters.read_text().split()
            run("cp", "--sparse=always", self._image, self._after_cut)
            if before[8] == "0" and counters.read_text().split() == before:  # 8: under way.
                return
            require(time.monotonic() < deadline, "the disk does not come to rest")

    @contextmanager
    def _mounted(self, image: Path) -> Iterator[None]:
        run("mount", "-o", MOUNT_OPTIONS, image, self._disk)
        try:
            yield
        finally:
            run("umount", self._disk)


def run(*words: object) -> None:
    subprocess.run([str(word) for word in words], check=True, timeout=PATIENCE)


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--cuts", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=int, default=8_000_000, help="bytes in the large file")
    parser.add_argument(
        "--without-syncs", action="store_true", help="disable syncing, to see the check fail"
    )
    return parser.parse_args(arguments)


def run_cuts(arguments: list[str]) -> int:
    """The part of `main` that runs inside the namespaces."""
    options = parse(arguments)
    rng, tally, machines = random.Random(options.seed), Counter(), {}
    program = ("-c", WITHOUT_SYNCS) if options.without_syncs else IDNC
    plan = itertools.cycle(itertools.product((False, True), FILE_COUNTS, PHASES))
    run("ip", "link", "set", "lo", "up")
    with tempfile.TemporaryDirectory() as scratch:
        for number, (busy, files, phase) in enumerate(itertools.islice(plan, options.cuts), 1):
            home = Path(scratch, str(files))
            try:
                if files not in machines:
                    trial = Trial(home, options.size, rng, small_files=files, program=program)
                    machines[files] = Machine(trial, home, options.size)
                tally[left := machines[files].cut(phase, busy=busy)] += 1
            except (BrokenError, subprocess.TimeoutExpired) as error:
                report_broken(error, home)
                return 1
            print(f"cut {number}: at {phase!r} with {files} small files left {left}", flush=True)
    print(f"{options.cuts} power cuts, nothing broken; trees left: {dict(tally)}")
    return 0


def unavailable() -> str | None:
    """Why power cuts cannot be tried here, if they cannot."""
    if sys.platform != "linux" or os.geteuid() != 0 or not os.path.exists("/dev/loop-control"):
        return "power cuts need Linux, root and loop devices"
    for program in ("unshare", "ip", "mkfs.ext4"):
        if not shutil.which(program):
            return f"power cuts need {program}"
    if subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode:
        return "power cuts need the right to make namespaces"
    return None


def main(arguments: list[str]) -> int:
    parse(arguments)
    if why := unavailable():
        print(why, file=sys.stderr)
        return 2
    command = ["unshare", "--net", "--mount", sys.executable, "-c", IN_NAMESPACES, *arguments]
    return subprocess.run(command, cwd=Path(__file__).parent.parent).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
