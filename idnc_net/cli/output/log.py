"""Lines for people on stderr, and results and JSON on stdout.

Between `start_queueing` and `finish` nothing here waits for a reader, so it may be called on the
event loop. At other times it writes at once.
"""

import contextlib
import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from idnc_net.text import printable

if TYPE_CHECKING:
    from idnc_net.cli.output.queued import QueuedOutput

_LONGEST_LINE = 4000
_EXIT_SECONDS = 1.0
"""How long a blocked log may delay the exit."""
_DEBUG, _INFO, _WARNING, _ERROR = 7, 6, 4, 3
"""The priorities of syslog."""
_BACKLOG_BYTES = {_DEBUG: 2**17, _INFO: 2**18, _WARNING: 2**19, _ERROR: 2**19}
"""How much of the log may be waiting before one more line of that priority is dropped."""
_NEWS = {
    "deleted",
    "device",
    "dry-run",
    "keys-changed",
    "relay-joined",
    "relaying",
    "scanning",
}
"""The codes of the notices that are no warnings."""

_queued: "QueuedOutput | None" = None
_journal = False


def debug(message: str) -> None:
    """Say what only `--verbose` shows."""
    _write(_DEBUG, message)


def info(message: str) -> None:
    """Say what is happening."""
    _write(_INFO, message)


def notice(code: str, message: str) -> None:
    """Print a notice as a warning, unless its code says that nothing is wrong."""
    (info if code in _NEWS else warning)(message)


def warning(message: str) -> None:
    """Say what needs attention."""
    _write(_WARNING, f"warning: {message}")


def error(message: str) -> None:
    """Say what failed."""
    _write(_ERROR, f"error: {message}")


def print_result(*lines: str) -> None:
    """Lines on stdout that are never dropped."""
    text = "".join(f"{line}\n" for line in lines)
    if _queued is None:
        print(text, end="", flush=True)
    else:
        _queued.result(text)


def print_json(document: Any) -> None:
    """One line of JSON on stdout. With an `event` field it is part of a stream, not a result."""
    import json

    if _queued is not None and isinstance(document, dict) and "event" in document:
        _queued.event(document)
    else:
        print_result(json.dumps(document))


def start_queueing(on_failure: Callable[[Exception], None]) -> "QueuedOutput":
    """Put queues before both streams. `on_failure` is told, on another thread, if stdout fails."""
    from idnc_net.cli.output.queued import QueuedOutput

    global _queued, _journal
    _journal = _to_journal()
    _queued = QueuedOutput(on_failure, lambda message: _line(_WARNING, f"warning: {message}"))
    return _queued


def queues() -> "QueuedOutput":
    """The queues that `start_queueing` made."""
    assert _queued is not None
    return _queued


def finish(*, failed: bool) -> None:
    """Write what is queued, as far as its readers allow, and go back to writing at once."""
    global _queued
    try:
        if _queued is not None:
            _queued.finish(_EXIT_SECONDS, failed=failed)
    finally:
        _queued = None


def _write(priority: int, message: str) -> None:
    if _queued is not None:
        _queued.log(_line(priority, message), _BACKLOG_BYTES[priority])
        return
    with contextlib.suppress(OSError):  # The work outlives whoever was reading its log.
        sys.stderr.write(_line(priority, message))
        sys.stderr.flush()


def _line(priority: int, message: str) -> str:
    # journald adds the time itself, and takes a leading <N> for the syslog priority.
    journal = _to_journal() if _queued is None else _journal
    return f"{f'<{priority}>' if journal else ''}{printable(message, _LONGEST_LINE)}\n"


def _to_journal() -> bool:
    if stream := os.environ.get("JOURNAL_STREAM"):
        with contextlib.suppress(OSError):
            status = os.fstat(2)
            return stream == f"{status.st_dev}:{status.st_ino}"
    return False
