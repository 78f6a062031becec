"""Walks the paths to send, and lists what it finds except what `--exclude` names."""

import errno
import fnmatch
import os
import re
import stat
import threading
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import islice
from pathlib import Path

from idnc_net.content.fs import files
from idnc_net.content.fs.directory import Directory
from idnc_net.content.fs.files import check_running, reading, stamp
from idnc_net.content.fs.names import cause, means_staging, show
from idnc_net.content.fs.platform_calls import device_size, holes_in
from idnc_net.content.manifest import (
    MAX_DEPTH,
    MAX_ENTRIES,
    MAX_HOLES,
    MAX_NAME,
    MAX_PATH,
    MODE_BITS,
    Columns,
    Kind,
    Manifest,
    too_many_entries,
)
from idnc_net.errors import InputError
from idnc_net.protocol.payload import Span
from idnc_net.records import dataclass, field


@dataclass
class Listing:
    """What a scan found: the entries for a manifest, and where and in what state each one was.

    Add no entry after the first use of `entries`.
    """

    base: bytes
    """The directory that relative origins start from."""
    named: bool = False
    """Whether the user named the top-level entries, rather than the directory that holds them."""
    origins: dict[bytes, bytes] = field(default_factory=dict)
    """The local path of each top-level name, as the user wrote it."""
    columns: Columns = field(default_factory=Columns)
    stamps: "array[int]" = field(default_factory=lambda: array("q"))
    """For each entry, a number that changes with it. For a file it is `files.stamp`."""
    inodes: "array[int]" = field(default_factory=lambda: array("q"))
    """The hash of each inode number. Some file systems, such as exFAT, renumber at any time."""

    def __len__(self) -> int:
        return len(self.stamps)

    @cached_property
    def entries(self) -> Manifest:
        return Manifest(self.columns)

    def origin(self, index: int) -> bytes:
        """The entry's local path, for messages."""
        top, slash, rest = self.entries.path(index).partition(b"/")
        return self.origins[top] + slash + rest

    def location(self, index: int) -> bytes:
        """The entry's local path, whatever the current directory is by now."""
        return os.path.join(self.base, self.origin(index))

    @contextmanager
    def opened(self, index: int) -> Iterator[int]:
        """Open a file without following a link that has been put on its way since the scan.

        Otherwise whoever can write to the tree could have any file that we can read sent out.
        """
        top, *names = self.entries.path(index).split(b"/")
        start = os.path.join(self.base, self.origins[top])
        if not self.named:
            start, names = os.path.dirname(start), [top, *names]
        with ExitStack() as stack:
            if not names:
                yield stack.enter_context(reading(start))
                return
            directory = stack.enter_context(Directory.at(start))
            for name in names[:-1]:
                with directory as above:
                    directory = stack.enter_context(above.enter(name))
            yield stack.enter_context(directory.opened(names[-1]))


class Exclusion:
    """The shell patterns of `--exclude`.

    One without a slash matches a name anywhere. One with a slash matches the end of a path; a
    leading `/` or `./` ties it to the directory being sent. A trailing slash means directories.
    """

    def __init__(self, patterns: Iterable[str]) -> None:
        self._rules: list[tuple[re.Pattern[str], bool, bool]] = []
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            anchored = pattern.startswith(("/", "./"))
            body = pattern.removeprefix("./").strip("/")
            if not body:
                raise InputError(f"the exclude pattern {pattern!r} names nothing")
            expression = ("" if anchored else "(?s:.*/)?") + fnmatch.translate(body)
            by_path = anchored or "/" in body
            self._rules.append((re.compile(expression), by_path, pattern.endswith("/")))

    def __bool__(self) -> bool:
        return bool(self._rules)

    def matches(self, path: bytes, inner: bytes, is_directory: bool) -> bool:
        """`path` is where the entry would land; `inner` is its path in the directory being sent."""
        paths = os.fsdecode(path), os.fsdecode(inner)
        name = paths[0].rpartition("/")[2]
        return any(
            any(map(rule.match, paths)) if by_path else rule.match(name)
            for rule, by_path, only_directories in self._rules
            if is_directory or not only_directories
        )


class TreeScan:
    """Lists the entries under some paths into `listing`. The constructor does the work.

    With `contents` it lists what is inside the paths, not the paths themselves. An entry that
    cannot be sent raises InputError. If `tolerant`, one below the paths is left out instead, with a
    warning.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        exclusion: Exclusion,
        contents: bool,
        warn: Callable[[str], None],
        stop: threading.Event | None,
        *,
        tolerant: bool = False,
    ) -> None:
        base = b"" if all(map(os.path.isabs, paths)) else _working_directory()
        self.listing = Listing(base, named=not contents)
        self.skipped = 0
        """How many entries were left out because they cannot be sent."""
        self._origins, self._tolerant = self.listing.origins, tolerant
        self._exclusion, self._contents, self._warn, self._stop = exclusion, contents, warn, stop
        if not paths:
            raise InputError("nothing to send: name at least one file or directory")
        for path in paths:
            self._name_origins(os.fsencode(path))
        for name in sorted(self._origins):
            self._walk(name)
        if not (contents or self.listing.columns.kinds):
            raise InputError("nothing to send: every path is excluded")

    def _name_origins(self, path: bytes) -> None:
        try:
            os.stat(path)
            if self._contents:
                names = (name for name in os.listdir(path) if not means_staging(name))
                found = {name: os.path.join(path, name) for name in names}
            else:
                found = {_last_name(path): path}
        except OSError as error:
            raise _unreadable(path, error) from error
        except ValueError as error:
            raise InputError(f"cannot read {show(path)}: {error}") from error
        for name, origin in found.items():
            if name in self._origins:
                raise InputError(
                    f"{show(self._origins[name])} and {show(origin)} would both arrive as "
                    f"'{show(name)}'; rename one, or send a directory that holds both"
                )
            self._origins[name] = origin

    def _walk(self, top: bytes) -> None:
        pending = [(0, top, self._origins[top], top)]
        while pending:
            check_running(self._stop)
            depth, name, origin, path = pending.pop()
            named = depth == 0 and not self._contents
            try:
                children = self._visit(depth, name, origin, path, named)
            except OSError as error:
                vanished = isinstance(error, FileNotFoundError | NotADirectoryError)
                if named or not (vanished or self._tolerant):
                    raise _unreadable(origin, error) from error
                if not vanished:
                    self.skipped += 1
                    self._warn(f"skipped {show(origin)}: {cause(error)}")
                elif not self._tolerant:
                    self._warn(f"skipped {show(origin)}: it vanished during the scan")
                continue
            for child in sorted(children, reverse=True):
                if named and means_staging(child):
                    self._warn(f"skipped {show(origin + b'/' + child)}: a receiver's staging area")
                else:
                    pending.append((depth + 1, child, origin + b"/" + child, path + b"/" + child))

    def _visit(
        self, depth: int, name: bytes, origin: bytes, path: bytes, named: bool
    ) -> list[bytes]:
        """List one entry and return the names inside it."""
        try:
            status = os.stat(origin, follow_symlinks=named)
        except OSError:
            if self._excludes(path, is_directory=True):  # Such as another user's FUSE mount.
                return []
            raise
        form = status.st_mode
        if self._excludes(path, is_directory=stat.S_ISDIR(form)):
            return []
        if self._tolerant:  # Otherwise the manifest's own check refuses the whole tree.
            _check_limits(depth, name, path)
        mode, time, size, target = _permissions(form), status.st_mtime_ns, 0, b""
        children: list[bytes] = []
        holes: list[Span] = []
        if stat.S_ISREG(form):
            kind, size = Kind.FILE, status.st_size
            if not os.access(origin, os.R_OK):
                # Opening has the last word: access() ignores capabilities.
                os.close(os.open(origin, os.O_RDONLY | files.OPEN_FLAGS))
            if 512 * getattr(status, "st_blocks", size) < size:
                with reading(origin) as descriptor:
                    holes += islice(holes_in(descriptor, size), MAX_HOLES)
        elif stat.S_ISDIR(form):
            kind, children = Kind.DIRECTORY, os.listdir(origin)
        elif stat.S_ISLNK(form):
            kind, target = Kind.LINK, os.readlink(origin)
        elif named and stat.S_ISBLK(form):
            kind, mode, time = Kind.IMAGE, 0o600, 0
            with reading(origin) as device:
                size = device_size(device)
        elif named:
            raise InputError(
                f"{show(origin)} is not a file, a directory or a block device; "
                "to send what it yields, pipe it into 'idnc send -'"
            )
        else:
            self._warn(f"skipped {show(origin)}: a device, socket or named pipe")
            return []
        if len(self.listing) == MAX_ENTRIES:
            raise too_many_entries()
        listing = self.listing
        listing.columns.add(
            kind, depth, name, mode=mode, time=time, size=size, target=target, holes=holes
        )
        listing.stamps.append(stamp(status) if kind == Kind.FILE else hash((form, time, target)))
        listing.inodes.append(hash(status.st_ino))
        return children

    def _excludes(self, path: bytes, *, is_directory: bool) -> bool:
        if not self._exclusion:
            return False
        inner = path if self._contents else path.partition(b"/")[2]
        return self._exclusion.matches(path, inner or path, is_directory)


def _permissions(form: int) -> int:
    """Windows reports that everyone may write, which would be true of the copy elsewhere."""
    if not files.WINDOWS:
        return form & MODE_BITS
    return 0o755 if stat.S_ISDIR(form) else form & 0o755


def _check_limits(depth: int, name: bytes, path: bytes) -> None:
    if depth >= MAX_DEPTH:
        raise OSError(errno.ENAMETOOLONG, f"it lies more than {MAX_DEPTH} levels deep")
    if len(name) > MAX_NAME or len(path) > MAX_PATH:
        raise OSError(errno.ENAMETOOLONG, "its name or its path is too long")


def _working_directory() -> bytes:
    try:
        return os.getcwdb()
    except OSError as error:
        raise InputError(f"cannot read the current directory: {cause(error)}") from error


def _last_name(path: bytes) -> bytes:
    name = os.path.basename(path)
    if name in (b"", b".", b".."):
        name = os.path.basename(os.path.realpath(path))
    if not name:
        raise InputError(f"{show(path)} has no name to arrive under; name what is in it")
    if means_staging(name):
        raise InputError(f"cannot send {show(path)}: receivers keep that name for unfinished work")
    return name


def _unreadable(path: bytes, error: OSError) -> InputError:
    return InputError(f"cannot read {show(path)}: {cause(error)}")
