"""What the offline commands show on a terminal while they work."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

from idnc_net.cli.output import log
from idnc_net.cli.output.tty import is_terminal

_REDRAW_SECONDS = 0.1
_LONG_WAIT_SECONDS = 1.0


@contextlib.contextmanager
def explaining_the_wait(message: str) -> Iterator[None]:
    """Say this if the work turns out to be long. Silent without a terminal."""
    timer = threading.Timer(_LONG_WAIT_SECONDS, log.info, [message])
    if is_terminal(sys.stderr):
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextlib.contextmanager
def trial_progress() -> Iterator[Callable[[str, int, int], None]]:
    """A function that takes a stage, the work done and its total. Silent without a terminal."""
    if not is_terminal(sys.stderr):
        yield lambda stage, done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress, TaskID

    tasks: dict[str, TaskID] = {}
    drawn = 0.0
    # No thread redraws it: worker processes may be forked while it is shown.
    with Progress(console=Console(stderr=True), auto_refresh=False, transient=True) as progress:

        def show(stage: str, done: int, total: int) -> None:
            nonlocal drawn
            if stage not in tasks:
                tasks[stage] = progress.add_task(stage, total=total)
            progress.update(tasks[stage], completed=done)
            if done == total or time.monotonic() - drawn > _REDRAW_SECONDS:
                progress.refresh()
                drawn = time.monotonic()

        yield show
