"""Memory and time for a large image and a large tree, sent anew and then as an update."""

import errno
import os
import random
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from tools.lan import Lan
from tools.product import MB, contents, kill, listen, random_tree, send
from tools.racing.payloads import age, spoil
from tools.scenarios.resources import peak_until_done
from tools.scenarios.scorecard import Scorecard

MIB = 2**20
STRIDE = 10 * MIB
"""An image has one MiB of data in each stretch of this length."""


def sparse_image(card: Scorecard) -> None:
    """A 20 GiB image with 2 GiB of data, and a tenth of it, to an empty and a stale receiver."""

    def make(path: Path, stretches: int) -> None:
        generator = np.random.SFC64(0)
        with path.open("wb") as file:
            file.truncate(stretches * STRIDE)
            for number in range(stretches):
                file.seek(number * STRIDE)
                file.write(generator.random_raw(MIB // 8).tobytes())

    def outdate(copy: Path) -> None:
        generator, length = random.Random(0), MIB // 20
        for start in range(0, copy.stat().st_size, STRIDE):
            spoil(copy, start + generator.randrange(MIB - length), length, generator)

    _grow(card, "stretches of 10 MiB", 2048, make, outdate, _same_image)


def many_files(card: Scorecard) -> None:
    """200,000 files of 2 kB, and a tenth of them, to an empty and a stale receiver."""

    def outdate(copy: Path) -> None:
        generator = random.Random(0)
        for file in sorted(copy.glob("*/*"))[::20]:
            spoil(file, 1000, 100, generator)

    def make(path: Path, files: int) -> None:
        random_tree(path, files, 2000)

    _grow(card, "files", 200_000, make, outdate, lambda a, b: contents(a) == contents(b))


def _grow(
    card: Scorecard,
    unit: str,
    count: int,
    make: Callable[[Path, int], None],
    outdate: Callable[[Path], None],
    same: Callable[[Path, Path], bool],
) -> None:
    """At 1% loss on an unshaped link. Every stale file has another time than its source."""
    seconds = {"empty": [], "stale": []}
    for amount in (round(count / 10), count):
        with Lan(loss=0.01) as lan:
            (host,) = lan.receivers
            # A disk of its own keeps a receiver that fills in the holes from taking all memory.
            disk = host.mount_disk(host.directory, 6 * 2**30)
            source, copy = lan.sender.directory / "payload", disk / "payload"
            make(source, amount)
            for state, times in seconds.items():
                if state == "stale":
                    outdate(copy)
                    age(disk)
                case = f"{amount:,} {unit}, {state}"
                (daemon,) = listen([host], "--no-key")
                before, sender = lan.sender.counters(), send(lan, source)
                card.at_most(f"{case}: MB in the sender", peak_until_done(sender, 900), 250)
                card.at_most(f"{case}: MB in the receiver", daemon.memory("VmHWM") / MB, 250)
                card.note("seconds", sender.seconds)
                card.note("MB on the wire", (lan.sender.counters() - before).tx_bytes / MB)
                times.append(sender.seconds)
                kill(daemon)
                card.exact(int(same(source, copy)), 1)
    for state, (small, large) in seconds.items():
        card.at_most(f"{state}: the time for ten times the size", large / small, 11)


def _same_image(one: Path, other: Path) -> bool:
    """Compare wherever either has data. Elsewhere both are holes."""
    with one.open("rb") as first, other.open("rb") as second:
        files = first.fileno(), second.fileno()
        return one.stat().st_size == other.stat().st_size and all(
            os.pread(files[0], MIB, start) == os.pread(files[1], MIB, start)
            for file in files
            for start in _data(file)
        )


def _data(file: int) -> Iterator[int]:
    """The starts of pieces of one MiB that cover all of a file's data."""
    position = 0
    try:
        while True:
            yield (position := os.lseek(file, position, os.SEEK_DATA))
            position += MIB
    except OSError as error:
        if error.errno != errno.ENXIO:
            raise


SCENARIOS = [sparse_image, many_files]
