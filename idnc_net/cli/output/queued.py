"""What waits, what is replaced and what is dropped while stdout or stderr is blocked."""

import asyncio
import concurrent.futures
import json
import os
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from idnc_net.cli.output import tty
from idnc_net.cli.output.outlet import Outlet, OutputKind
from idnc_net.errors import TransferError

# How many bytes may be waiting before one more line of that sort is dropped.
_EVENT_BYTES = 2**20
_RESULT_BYTES = 2**24
_OUTCOMES = ("result", "receiver")
"""The events that tell how a transfer ended, at a receiver and at a sender."""


class QueuedOutput:
    """Standard output and error behind queues. No method but `finish` ever blocks.

    If both lead to the same place they share one queue, which keeps their order.
    """

    def __init__(
        self, on_failure: Callable[[Exception], None], warning_line: Callable[[str], str]
    ) -> None:
        self.stderr = Outlet(sys.stderr)
        self.stdout = self.stderr if _same_destination() else Outlet(sys.stdout)
        self.wait_at_exit = True
        """Whether the exit waits for results however long that takes."""
        self._on_failure = on_failure
        self._warning_line = warning_line
        self._log = OutputKind(sys.stderr, lambda *_: None)  # A transfer outlives its log's reader.
        self._events = OutputKind(sys.stdout, self._event_failed)
        self._progress = OutputKind(sys.stdout, self._event_failed)
        self._results = OutputKind(sys.stdout, self._result_failed)
        self._lock = threading.Lock()
        self._dropped: Counter[str] = Counter()
        self._failure: Exception | None = None
        self._stdout_used = False
        self._events_failing = False

    @property
    def backlog(self) -> int:
        """The bytes given to `result` that are still waiting."""
        return self.stdout.backlog(self._results)

    def log(self, line: str, limit: int) -> None:
        """Queue a line for stderr, or count it as dropped if `limit` bytes are waiting."""
        if self.stderr.backlog(self._log) < limit:
            self.stderr.put(self._log, self._log.encode(line))
        else:
            with self._lock:
                self._dropped["lines"] += 1
            self.stderr.put(self._log, self._dropped_lines, key="dropped lines")

    def event(self, document: dict[str, Any]) -> None:
        """Queue a line of a JSON stream, or count it as dropped. Progress replaces progress."""
        self._stdout_used = True
        name = document["event"]
        kind = self._progress if name == "progress" else self._events
        if self.stdout.backlog(kind) < (_RESULT_BYTES if name in _OUTCOMES else _EVENT_BYTES):
            if self._events_failing and self._dropped["events"]:
                self.stdout.put(self._events, self._dropped_events, key="dropped events")
            key = (name, document.get("transfer")) if name == "progress" else None
            self.stdout.put(kind, kind.encode(json.dumps(document) + "\n"), key)
        else:
            with self._lock:
                self._dropped.update(events=1, results=int(name in _OUTCOMES))
            self.stdout.put(self._events, self._dropped_events, key="dropped events")

    def result(self, data: str | bytes) -> None:
        """Queue payload or a final result for stdout. It is never dropped."""
        self._stdout_used = True
        if self._failure is None:
            encoded = self._results.encode(data) if isinstance(data, str) else data
            self.stdout.put(self._results, encoded)

    async def results_written(self) -> None:
        """Wait, without blocking the loop, until all that `result` was given has been written."""
        await asyncio.wrap_future(self.stdout.written())

    def finish(self, seconds: float, *, failed: bool) -> None:
        """Wait for results, and `seconds` at most for the rest. Raise if a result was lost."""
        try:
            if self.wait_at_exit and self._stdout_used:
                self.stdout.written(insist=True).result()
            if self.wait_at_exit and failed and tty.is_terminal(sys.stderr):
                # Whoever paused the terminal will want to read why the command failed.
                self.stderr.written(insist=True).result()
            concurrent.futures.wait([self.stdout.written(), self.stderr.written()], seconds)
            if self.wait_at_exit and self._failure is not None and not failed:
                raise self._failure
        finally:
            self.stdout.close()
            self.stderr.close()

    def _dropped_lines(self) -> bytes:
        with self._lock:
            count = self._dropped.pop("lines", 0)
        lines = "1 log line was" if count == 1 else f"{count:,} log lines were"
        line = self._warning_line(f"{lines} dropped while the output was blocked")
        return self._log.encode(line) if count else b""

    def _dropped_events(self) -> bytes:
        with self._lock:
            counts = {name: self._dropped.pop(name, 0) for name in ("events", "results")}
            cut = self._dropped.pop("cut", 0)
        line = json.dumps({"event": "dropped", "time": round(time.time(), 3), **counts})
        return self._events.encode("\n" * cut + line + "\n") if counts["events"] else b""

    def _event_failed(self, error: OSError, unwritten: bytes) -> None:
        """A daemon outlives a full disk under its events, but not their reader."""
        if self.wait_at_exit or isinstance(error, BrokenPipeError):
            self._result_failed(error, unwritten)
            return
        with self._lock:
            for line in unwritten.splitlines():
                if not line.startswith(b'{"event"'):  # Its start was written, so end that line.
                    self._dropped["cut"] = 1
                    self._dropped["events"] += bool(line)
                elif (document := json.loads(line))["event"] == "dropped":
                    self._dropped.update(events=document["events"], results=document["results"])
                else:
                    self._dropped.update(events=1, results=int(document["event"] in _OUTCOMES))
        if not self._events_failing:
            self._events_failing = True
            warning = f"cannot write the events: {error.strerror}. They are dropped meanwhile."
            self.stderr.put(self._log, self._log.encode(self._warning_line(warning)))

    def _result_failed(self, error: OSError, _: bytes) -> None:
        if self._failure is None:
            described = TransferError(f"cannot write the output: {error.strerror}")
            self._failure = error if isinstance(error, BrokenPipeError) else described
            self._on_failure(self._failure)


def _same_destination() -> bool:
    try:
        out, err = (os.fstat(stream.fileno()) for stream in (sys.stdout, sys.stderr))
    except (OSError, ValueError):
        return False
    if not out.st_ino:  # Windows gives pipes and consoles no identity.
        return tty.is_terminal(sys.stdout) and tty.is_terminal(sys.stderr)
    return os.path.samestat(out, err)
