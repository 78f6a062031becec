"""The bounds of `--exec`."""

import asyncio
import os
import sys
import threading
from dataclasses import replace
from pathlib import Path

import pytest

from idnc_net.cli.catalog import NETWORK_COMMANDS
from idnc_net.cli.loader import load, options_of
from idnc_net.cli.runtime import hook
from idnc_net.cli.runtime.hook import Hook, variables
from idnc_net.errors import InputError
from idnc_net.protocol.events import ReceiveResult

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")


def result(*names: str) -> ReceiveResult:
    return ReceiveResult("01", "sender", "127.0.0.1", True, None, 1, 0.1, 0.0, 0, names)


def test_names_are_bounded_and_cannot_pose_as_two():
    names = ["a\n../../etc/passwd", *(f"{n:0200}" for n in range(5000))]
    values = variables(result(*names), Path("/in"))
    listed = values["IDNC_TRANSFER_NAMES"].split("\n")
    assert listed == names[1 : 1 + len(listed)]
    assert len(values["IDNC_TRANSFER_NAMES"]) <= hook.MAX_NAMES_BYTES
    assert len(listed) + int(values["IDNC_TRANSFER_UNLISTED"]) == len(names)


@pytest.mark.parametrize(
    ("paths", "told"),
    [((), ""), (("a", "d/b"), "a\nd/b"), (("a", "b\nc"), "."), (("x" * 4000,) * 8, ".")],
)
def test_the_list_of_changes_is_whole_or_stands_for_everything(paths, told):
    values = variables(replace(result("a"), changed_paths=paths), Path("/in"))
    assert values["IDNC_TRANSFER_CHANGED_PATHS"] == told


def test_no_variable_configures_an_idnc_that_the_command_runs():
    settings = {o.envvar for name in NETWORK_COMMANDS for o in options_of(load(name)).values()}
    assert "IDNC_SENDER" in settings
    assert not settings & variables(result("a"), Path("/in")).keys()


def test_a_timeout_that_would_stop_every_run_is_refused():
    with pytest.raises(InputError, match="--exec-timeout"):
        Hook("true", None, 0)


async def test_runs_keep_their_order_and_an_overflow_is_told(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(hook, "MAX_QUEUED", 3)
    monkeypatch.chdir(tmp_path)
    async with Hook('echo "$IDNC_TRANSFER_NAMES" >> ran', tmp_path, 60) as runner:
        for name in ("a", os.fsdecode(b"\xff"), "c", "d"):
            runner.handle(result(name))
    assert Path("ran").read_bytes() == b"a\n\xff\nc\n"
    assert runner.failures == 1 and "was not run" in capfd.readouterr().err


async def test_a_command_that_hangs_is_ended_with_its_children(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkfifo("held")
    held = os.open("held", os.O_RDONLY | os.O_NONBLOCK)
    command = "(trap '' TERM; echo up; exec sleep 600) > held & wait"
    async with Hook(command, tmp_path, 0.5) as runner:
        runner.handle(result("a"))
    os.set_blocking(held, True)
    with open(held, "rb") as pipe:
        assert pipe.read() == b"up\n"  # It reads to the end only once the child is gone.
    assert runner.failures == 1


async def test_a_slow_start_does_not_block_the_loop(tmp_path, monkeypatch):
    start, loop, turned = hook.subprocess.Popen, asyncio.get_running_loop(), []

    def slow(*arguments, **options):
        loop.call_soon_threadsafe((turn := threading.Event()).set)
        turned.append(turn.wait(5))
        return start(*arguments, **options)

    monkeypatch.setattr(hook.subprocess, "Popen", slow)
    async with Hook("true", tmp_path, 60) as runner:
        runner.handle(result("a"))
    assert turned == [True]


async def test_shutdown_does_not_wait_for_ever(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(hook, "GRACE_SECONDS", 0.05)
    with pytest.raises(asyncio.CancelledError):
        async with Hook("sleep 600", tmp_path, 3600) as runner:
            runner.handle(result("a"))
            runner.handle(result("b"))
            raise asyncio.CancelledError
    said = capfd.readouterr().err
    assert "is stopped" in said and "not run for 1 transfer" in said
