"""Makes the copies that the receivers of `idnc demo --drift` start from."""

import os
import random
import stat
import threading
from functools import partial
from pathlib import Path

from idnc_net.content.blocks import BLOCK
from idnc_net.content.fs.files import check_running
from idnc_net.content.fs.names import cause, show
from idnc_net.errors import InputError, TransferError
from idnc_net.net.workers import in_thread

_DAY = 86_400 * 10**9


class Spoiler:
    """Copies the files of `source`, with a share of their blocks replaced by random bytes.

    Each receiver has its own choice of blocks, which is the same in every run with that seed.
    """

    def __init__(self, source: Path, share: float, seed: int) -> None:
        self.source, self._seed = source, seed
        below = (Path(top, name) for top, _, names in os.walk(source) for name in names)
        paths = [source] if source.is_file() else sorted(below)
        try:
            found = [(path, path.stat(follow_symlinks=path == source)) for path in paths]
        except OSError as error:
            raise InputError(f"cannot read {show(Path(error.filename))}: {cause(error)}") from None
        self._files = [(path, status) for path, status in found if stat.S_ISREG(status.st_mode)]
        self.size = sum(status.st_size for _, status in self._files)
        self.blocks = sum(-(-status.st_size // BLOCK) for _, status in self._files)
        self.spoilt = max(1, round(share * self.blocks))
        if not self.size:
            raise InputError("--drift needs data to spoil, and there is none to send")

    async def plant(self, home: Path, receiver: int) -> None:
        """Put that receiver's copy where a transfer into `home` would."""
        stop = threading.Event()
        await in_thread(partial(self._plant, home, receiver, stop), stop.set)

    def _plant(self, home: Path, receiver: int, stop: threading.Event) -> None:
        rng = random.Random(f"{self._seed} {receiver}")
        chosen, first = set(rng.sample(range(self.blocks), self.spoilt)), 0
        for path, status in self._files:
            target = home / path.relative_to(self.source.parent)
            numbers = range(first, first := first - (-status.st_size // BLOCK))
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
                with path.open("rb") as original, target.open("wb") as copy:
                    for number in numbers:
                        check_running(stop)
                        block = original.read(BLOCK)
                        if number in chosen:
                            copy.write(rng.randbytes(len(block)))
                        elif block.count(0) == len(block):  # A sparse image must not fill the disk.
                            copy.seek(len(block), os.SEEK_CUR)
                        else:
                            copy.write(block)
                    copy.truncate()
                # With the original's time, a spoilt file would pass as up to date.
                time = status.st_mtime_ns + (0 if chosen.isdisjoint(numbers) else _DAY)
                os.utime(target, ns=(time, time))
            except OSError as error:
                raise TransferError(
                    f"cannot copy {show(path)} to {show(home)}: {cause(error)}"
                ) from None
