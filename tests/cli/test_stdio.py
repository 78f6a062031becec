"""The keyboard and standard input on systems that differ from Linux."""

import asyncio
import errno
import os
import selectors
import sys
import threading
from types import SimpleNamespace

import pytest

from idnc_net.cli.runtime import stdio

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX terminals")


class RefusesTerminals(selectors.DefaultSelector):
    """As kqueue refuses /dev/tty on macOS."""

    def register(self, file, events, data=None):
        if os.isatty(file):
            raise OSError(errno.EINVAL, "Invalid argument")
        return super().register(file, events, data)


@pytest.fixture
def terminal():
    keys, device = os.openpty()
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(RefusesTerminals())) as loop:
        yield keys, device, lambda work: loop.run(asyncio.wait_for(work, 30))
    os.close(keys)
    os.close(device)


def test_enter_works_where_the_selector_refuses_the_terminal(terminal, monkeypatch):
    keys, device, run = terminal
    monkeypatch.setattr(stdio, "_open_terminal", lambda _: os.dup(device))

    async def press():
        with stdio.enter_key(stdin_is_payload=True) as pressed:
            await asyncio.sleep(0.01)
            assert not pressed.is_set()
            os.write(keys, b"\n")
            await pressed.wait()

    run(press())


def test_typed_input_is_read_where_the_selector_refuses_the_terminal(terminal):
    keys, device, run = terminal

    async def read():
        asyncio.get_running_loop().call_later(0.01, os.write, keys, b"hello\n")
        return await stdio.Input(device).read()

    assert run(read()) == b"hello\n"


async def test_a_read_that_cannot_be_polled_can_be_cancelled(monkeypatch):
    monkeypatch.setattr(stdio, "sys", SimpleNamespace(platform="win32"))
    reader, writer = os.pipe()
    rescue = threading.Timer(5, os.write, [writer, b"late"])
    rescue.start()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(stdio.Input(reader).read(), 0.05)
    assert not rescue.finished.is_set()
    rescue.cancel()
    os.close(writer)
    os.close(reader)
