"""A queue in front of a terminal, pipe or file, so that a slow reader holds up only one thread.

The descriptor is never made non-blocking: other processes share that flag, and files ignore it.
"""

import errno
import os
import signal
import sys
import threading
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, TextIO

from idnc_net.cli.output import tty
from idnc_net.records import dataclass

_BATCH_BYTES = 4096
"""A Linux pipe takes this much in one piece, so lines are not mixed with other processes'."""
_RETRY_SECONDS = 0.05


@dataclass(frozen=True, eq=False)
class OutputKind:
    """One kind of output, such as log lines or payload. Each kind has its own backlog."""

    stream: TextIO
    on_error: Callable[[OSError, bytes], None]
    """Is given the error and the bytes that could not be written, on the outlet's thread."""

    def encode(self, text: str) -> bytes:
        """The bytes that printing the text to the stream would write."""
        encoding = self.stream.encoding or "utf-8"
        return text.replace("\n", os.linesep).encode(encoding, "backslashreplace")


_Data = bytes | Callable[[], bytes]


class Outlet:
    """Writes in order, on a thread that starts at the first write and never delays an exit.

    On a terminal it also keeps a footer, the progress bars, below all that it has written.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._terminal = stream.fileno() if tty.is_terminal(stream) else None
        self._changed = threading.Condition()
        self._queue: OrderedDict[Hashable, tuple[OutputKind, _Data] | Future[None]] = OrderedDict()
        self._backlog: Counter[OutputKind] = Counter()
        self._thread: threading.Thread | None = None
        self._closed = False
        self._insisting = False
        self._footer: Callable[[], bytes] | None = None
        self._footer_changed = False
        self._footer_lines = 0

    def backlog(self, kind: OutputKind) -> int:
        """The bytes of this kind that are waiting. The caller keeps them within a bound."""
        return self._backlog[kind]

    def put(self, kind: OutputKind, data: _Data, key: Hashable = None) -> None:
        """Queue bytes, or a function that makes them when their turn comes.

        Whatever is still waiting under the same `key` is taken out of the queue.
        """
        with self._changed:
            if key in self._queue:
                self._remove(key)
            self._queue[object() if key is None else key] = (kind, data)
            self._backlog[kind] += len(data) if isinstance(data, bytes) else 0
            self._wake()

    def set_footer(self, draw: Callable[[], bytes] | None) -> None:
        """Replace the footer. `draw` returns whole lines, and runs on the outlet's thread."""
        with self._changed:
            self._footer, self._footer_changed = draw, True
            self._wake()

    def written(self, *, insist: bool = False) -> Future[None]:
        """A future that is done once everything queued so far has been written or has failed.

        With `insist`, a background job under `stty tostop` is stopped as any program is, which
        makes the shell tell the user that it has output.
        """
        done: Future[None] = Future()
        with self._changed:
            self._insisting |= insist
            self._queue[done] = done
            self._wake()
        return done

    def close(self) -> None:
        """Discard what is still waiting, and let the thread end."""
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _wake(self) -> None:
        if self._thread is None:
            self._thread = threading.Thread(target=self._work, name="idnc-output", daemon=True)
            self._thread.start()
        self._changed.notify()

    def _remove(self, key: Hashable) -> None:
        entry = self._queue.pop(key)
        if isinstance(entry, tuple) and isinstance(entry[1], bytes):
            self._backlog[entry[0]] -= len(entry[1])

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self._footer_changed or self._closed)
                if self._closed:
                    return
                entry, self._footer_changed = self._take(), False
            if isinstance(entry, tuple):
                kind, data = entry
                self._erase_footer()
                self._write(kind, data if isinstance(data, bytes) else data())
            if not (isinstance(entry, tuple) and self._queue):
                self._draw_footer()
            if isinstance(entry, Future) and entry.set_running_or_notify_cancel():
                entry.set_result(None)

    def _take(self) -> tuple[OutputKind, _Data] | Future[None] | None:
        """The next entry, joined with the small ones of the same kind that follow it."""
        if not self._queue:
            return None
        key, first = next(iter(self._queue.items()))
        self._remove(key)
        if isinstance(first, Future) or not isinstance(data := first[1], bytes):
            return first
        while self._queue:
            key, entry = next(iter(self._queue.items()))
            if isinstance(entry, Future) or entry[0] is not first[0]:
                break
            if not isinstance(entry[1], bytes) or len(data) + len(entry[1]) > _BATCH_BYTES:
                break
            data += entry[1]
            self._remove(key)
        return first[0], data

    def _erase_footer(self, then: bytes = b"") -> None:
        """Erase the footer and write `then` in its place at once, which avoids flicker."""
        lines, self._footer_lines = self._footer_lines, 0
        # In the background, the last lines on the screen are the shell's and no longer ours.
        if (lines or then) and not (self._terminal and tty.in_background(self._terminal)):
            erase = b"\r\x1b[%dA\x1b[J" % lines if lines else b""
            self._write(OutputKind(self._stream, lambda *_: None), erase + then)
            self._footer_lines = then.count(b"\n")

    def _draw_footer(self) -> None:
        try:
            footer = draw() if (draw := self._footer) else b""
        except Exception:  # The log and the results matter more than the bars.
            footer = b""
        self._erase_footer(footer)

    def _write(self, kind: OutputKind, data: bytes) -> None:
        rest = memoryview(data)
        try:
            # Below Python's buffer, whose lock a blocked thread would still hold at exit.
            file: Any = getattr(kind.stream.buffer, "raw", kind.stream.buffer)
            while rest and not self._closed:
                if self._may_write() and (count := file.write(rest)):
                    rest = rest[count:]
                else:  # It may also be a full pipe that someone else has made non-blocking.
                    time.sleep(_RETRY_SECONDS)
        except ValueError:
            kind.on_error(OSError(errno.EBADF, os.strerror(errno.EBADF)), bytes(rest))
        except OSError as error:
            closed = sys.platform == "win32" and error.errno == errno.EINVAL  # Windows's EPIPE.
            kind.on_error(BrokenPipeError() if closed else error, bytes(rest))

    def _may_write(self) -> bool:
        """Under `stty tostop`, output waits for the foreground and the process runs on."""
        if sys.platform == "win32" or self._terminal is None:
            return True
        # Blocking the signal covers a move to the background just after the check below.
        how = signal.SIG_UNBLOCK if self._insisting else signal.SIG_BLOCK
        signal.pthread_sigmask(how, [signal.SIGTTOU])
        return self._insisting or not tty.writing_would_stop_us(self._terminal)
