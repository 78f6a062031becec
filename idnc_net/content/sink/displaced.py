"""DIR/.idnc/displaced: where things that a transfer moved out of its way are kept for 7 days.

Each transfer that displaces anything makes one *batch* there: a directory that is named by the time
in UTC, and in which each thing has the path that it had in DIR. `lock/BATCH` records a batch's age.

`lock` is a directory on purpose. The first release takes everything in DIR/.idnc for a stage, and
removes it if it can open a file of that name in it.
"""

import json
import os
import re
import stat
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from idnc_net.content.fs.directory import Directory, is_directory
from idnc_net.content.fs.files import write_all
from idnc_net.content.fs.names import STAGING, show
from idnc_net.content.fs.platform_calls import try_lock
from idnc_net.content.sink.staging import LOCK
from idnc_net.protocol.events import Notice
from idnc_net.protocol.limits import fit_name
from idnc_net.records import dataclass

AREA = b"displaced"
KEEP_DAYS = 7
_DAY = 24 * 3600.0
_BATCH = re.compile(rb"\d{4}-\d\d-\d\dT\d{6}Z(-\d+)?")
_PATHS_SHOWN, _BYTES_SHOWN = 3, 48
_RECORD_VERSION = 1
_THIS_PROCESS = os.urandom(16).hex()


class Displacement:
    """Moves things into one transfer's batch. Use it under the commit lock, then `close` it."""

    def __init__(self, staging: Directory) -> None:
        self._staging = staging
        self._batch: bytes | None = None
        self._holder: tuple[Sequence[bytes], Directory] | None = None
        self._count = 0
        self._first_paths: list[bytes] = []

    @property
    def notices(self) -> tuple[Notice, ...]:
        """What has been displaced so far, in under 300 bytes."""
        if self._batch is None or not self._count:
            return ()
        entries, paths = count_entries(self._count), some_paths(self._first_paths)
        message = f"displaced {entries} ({paths}) {self.whereabouts}"
        return (Notice("displaced", message),)

    @property
    def whereabouts(self) -> str:
        """Where things have gone, and for how long; empty if nothing has."""
        if self._batch is None:
            return ""
        place = b"/".join([STAGING, AREA, self._batch]).decode()
        return f"to {place}, to be kept for {KEEP_DAYS} days"

    def take(self, parent: Directory, path: Sequence[bytes]) -> None:
        """Move what `path` names in `parent` to the batch, and leave its name free."""
        parent.move(path[-1], self._holder_for(path[:-1]), path[-1])

    def replace(
        self, parent: Directory, path: Sequence[bytes], source: Directory, draft: bytes
    ) -> None:
        """Displace what `path` names in `parent`, and give its name to `draft` from `source`.

        At every instant the old thing is either under its name or in the batch. To that end the
        draft goes to the batch first, and then the two change places in one step.
        """
        holder, name = self._holder_for(path[:-1]), path[-1]
        source.move(draft, holder, name)
        try:
            exchanged = holder.exchange(name, parent, name)
        except OSError:
            holder.move(name, source, draft)
            raise
        if not exchanged:
            holder.move(name, source, draft)
            parent.move(name, holder, name)
        self._count += 1
        if len(self._first_paths) <= _PATHS_SHOWN:
            self._first_paths.append(b"/".join(path))
        if not exchanged:
            source.move(draft, parent, name)

    def restore_mode(self, name: bytes, old: os.stat_result) -> None:
        """Undo the unlocking that the directory which was displaced last needed, to be moved."""
        if self._holder and is_directory(old) and old.st_mode & 0o700 != 0o700:
            self._holder[1].set_mode(name, stat.S_IMODE(old.st_mode))

    def close(self) -> None:
        """Make the latest moves durable."""
        if self._holder:
            (_, holder), self._holder = self._holder, None
            with holder:
                holder.sync()

    def _holder_for(self, trail: Sequence[bytes]) -> Directory:
        if self._holder is None or self._holder[0] != trail:
            self.close()
            if self._batch is None:
                with _open_or_make(self._staging, AREA, 0o777) as area:
                    self._batch = _make_batch(area)
            here = self._staging.enter(AREA)
            for name in (self._batch, *trail):
                with here as above:
                    here = _open_or_make(above, name)
            self._holder = trail, here
        return self._holder[1]


def count_entries(count: int) -> str:
    return "1 entry" if count == 1 else f"{count:,} entries"


def some_paths(paths: Sequence[bytes]) -> str:
    """The first few, cut short so that they fit into a report."""
    shown = [f"'{_shorten(show(path))}'" for path in paths[:_PATHS_SHOWN]]
    return ", ".join(shown + ["..."] * (len(paths) > _PATHS_SHOWN))


def oldest_first(area: Directory) -> list[bytes]:
    """The names of the batches."""
    batches = filter(_BATCH.fullmatch, area.names())
    return sorted(batches, key=lambda name: (name.partition(b"Z")[0], len(name), name))


def _shorten(text: str) -> str:
    return text if len(text.encode()) <= _BYTES_SHOWN else fit_name(text, _BYTES_SHOWN - 3) + "..."


def _open_or_make(parent: Directory, name: bytes, mode: int = 0o700) -> Directory:
    """Open a directory, which is made and synced first if it is missing."""
    with suppress(FileExistsError):
        parent.make_directory(name, mode)
        parent.sync()
    return parent.enter(name)


def _make_batch(area: Directory) -> bytes:
    """Make a batch. It is private, because what it holds may come from a private directory."""
    stamp = time.strftime("%Y-%m-%dT%H%M%SZ", time.gmtime(time.time())).encode()
    with _open_or_make(area, LOCK, 0o777) as records:
        name, number = stamp, 1
        while True:
            try:
                area.make_directory(name)
                break
            except FileExistsError:
                number += 1
                name = b"%s-%d" % (stamp, number)
        _Age.now(0.0).store(records, name)
    area.sync()
    return name


def expire(root: Directory) -> None:
    """Remove the batches that are old enough. Raises the first OSError, after trying them all."""
    if not is_directory(root.status(STAGING)):
        return
    failures = []
    with suppress(FileNotFoundError), root.enter(STAGING) as staging:
        if not is_directory(staging.status(AREA)):
            return
        with staging.enter(AREA) as area:
            for name in oldest_first(area):
                try:
                    _expire_batch(area, name)
                except FileNotFoundError:
                    continue  # Another receiver is removing it.
                except OSError as error:
                    failures.append(error)
            # This is the commit lock. Whoever has it may be about to make a batch.
            with suppress(OSError):
                idle = staging.descriptor is None or try_lock(staging.descriptor)
                if idle and set(area.names()) <= {LOCK}:
                    area.remove(LOCK)
                    staging.remove_if_empty(AREA)
                    root.remove_if_empty(STAGING)
    if failures:
        raise failures[0]


def _expire_batch(area: Directory, name: bytes) -> None:
    with _open_or_make(area, LOCK, 0o777) as records:
        recorded = _Age.load(records, name)
        age = _Age.now(0.0) if recorded is None else recorded.brought_up_to_date()
        if age.seconds >= KEEP_DAYS * _DAY:
            area.remove(name)
            records.remove(name)
        elif recorded is None or not recorded.agrees_with(age):
            age.store(records, name)


@dataclass(frozen=True)
class _Age:
    """A batch's age at one moment, with what two clocks read then.

    The time since boot cannot jump, so it is used for as long as the machine has not restarted.
    """

    seconds: float
    date: float
    boot: str
    uptime: float

    @classmethod
    def now(cls, seconds: float) -> "_Age":
        return cls(seconds, time.time(), *_steady_clock())

    @classmethod
    def load(cls, records: Directory, name: bytes) -> "_Age | None":
        """None if the record is missing or unreadable; the count then begins again."""
        with suppress(OSError, ValueError, KeyError, TypeError), records.opened(name) as file:
            found = json.loads(os.read(file, 1000))
            if found["version"] == _RECORD_VERSION:
                seconds, date, uptime = (float(found[k]) for k in ("seconds", "date", "uptime"))
                return cls(seconds, date, str(found["boot"]), uptime)
        return None

    def store(self, records: Directory, name: bytes) -> None:
        with records.opened(name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as file:
            write_all(file, json.dumps({"version": _RECORD_VERSION, **asdict(self)}).encode())

    def brought_up_to_date(self) -> "_Age":
        now = self.now(0.0)
        passed = now.uptime - self.uptime if now.boot == self.boot else now.date - self.date
        if not 0 <= passed < 365 * _DAY:  # One of the two dates came from a clock that was not set.
            passed = 0.0
        return _Age(self.seconds + passed, now.date, now.boot, now.uptime)

    def agrees_with(self, later: "_Age") -> bool:
        """False after a restart or a jump of the date, when the record needs writing again."""
        drift = (later.date - self.date) - (later.seconds - self.seconds)
        return later.boot == self.boot and abs(drift) < 60


def _steady_clock() -> tuple[str, float]:
    """A name for a clock that is never set, and its reading."""
    with suppress(OSError, AttributeError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return boot, time.clock_gettime(time.CLOCK_BOOTTIME)
    return _THIS_PROCESS, time.monotonic()
