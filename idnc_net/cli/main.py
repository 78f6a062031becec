"""The `idnc` command: picks the subcommand and turns errors into messages and exit statuses."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Callable, Sequence
from typing import NoReturn

from idnc_net.cli.catalog import COMMANDS, NETWORK_COMMANDS, overview, suggestion
from idnc_net.cli.output import log
from idnc_net.errors import IdncError, InputError

FELL_SHORT = 1
BAD_INPUT = 2
INTERRUPTED = 130


def main() -> NoReturn:
    """Run the command line and end the process."""
    # OpenBLAS starts a thread for every core as numpy loads, and nothing here multiplies matrices.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000)  # At the usual 700, collecting takes a tenth of the start-up time.
    _mend_streams()
    statuses: list[int] = []
    if sys.argv[1:] and sys.argv[1] in NETWORK_COMMANDS:
        # This runs after the commands' own exit handlers. All that is left then is to take each
        # module apart, which costs more than many a transfer does.
        atexit.register(lambda: statuses and os._exit(statuses[0]))
    status = run(sys.argv[1:])
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except (OSError, ValueError):
            # Otherwise the interpreter tries again as it exits, and complains.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    gc.freeze()  # Spares the last collection a walk through every module.
    if sys.argv[1:2] == ["receive"] and status == 0:
        from idnc_net.net.workers import lower_priority

        lower_priority()  # Exiting takes a while, and other receivers here may still be at work.
    statuses.append(status)
    sys.exit(status)


def run(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit status."""
    status = FELL_SHORT
    try:
        status = _status_of(lambda: _dispatch(arguments))
    finally:
        ending = _status_of(lambda: log.finish(failed=status != 0))
    return status or ending


def _status_of(step: Callable[[], int | None]) -> int:
    try:
        status = step() or 0
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        return FELL_SHORT
    except InputError as error:
        log.error(str(error))
        return BAD_INPUT
    except (IdncError, OSError) as error:
        log.error(str(error))
        return FELL_SHORT
    except MemoryError:
        log.error("out of memory")
        return FELL_SHORT
    except Exception as error:
        if os.environ.get("IDNC_TRACEBACK"):
            raise
        log.error(f"{error!r}. This is a fault in idnc; IDNC_TRACEBACK=1 shows where it arose.")
        return FELL_SHORT


def _mend_streams() -> None:
    """Fill closed standard descriptors, lest a socket or a received file take their place."""
    # The first two are opened the wrong way round, so that using them still fails.
    for name, access in (("stdin", os.O_WRONLY), ("stdout", os.O_RDONLY), ("stderr", os.O_WRONLY)):
        if getattr(sys, name) is None:
            descriptor = os.open(os.devnull, access)
            setattr(sys, name, os.fdopen(descriptor, "r" if name == "stdin" else "w"))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A peer's name may not fit the locale.


def _dispatch(arguments: Sequence[str]) -> int:
    if not arguments:
        print(overview(), file=sys.stderr)
        return BAD_INPUT
    name, *rest = arguments
    if name == "help" and rest:
        name, rest = rest[0], ["--help"]
    if name in ("--help", "-h", "help"):
        print(overview())
        return 0
    if name == "--version":
        from importlib.metadata import version

        print("idnc", version("idnc-net"))
        return 0
    if name not in COMMANDS:
        raise InputError(
            f"no such command: {name!r}.{suggestion(name, COMMANDS)} `idnc --help` lists them."
        )
    if name in NETWORK_COMMANDS:
        _import_asyncio_without_tls()

    from idnc_net.cli.loader import invoke

    return invoke(name, rest)


def _import_asyncio_without_tls() -> None:
    """No command opens a TLS stream, and asyncio does without `ssl` if it cannot import it."""
    if "ssl" not in sys.modules:
        sys.modules["ssl"] = None  # type: ignore[assignment]
        try:
            import asyncio  # noqa: F401
        finally:
            del sys.modules["ssl"]
