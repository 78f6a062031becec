"""What `Publisher`, `Receiver` and `Subscriber` share: each runs for one `async with` block."""

import asyncio
import contextlib
from abc import ABC, abstractmethod
from collections.abc import Coroutine
from typing import Any, Generic, Self, TypeVar

from idnc_net.api.options import HostOptions
from idnc_net.errors import InputError
from idnc_net.net.workers import stop_task, uninterrupted
from idnc_net.protocol.events import Event

T = TypeVar("T", bound=HostOptions)
R = TypeVar("R")


class Block(ABC, Generic[T, R]):
    """Runs a machine from entering to leaving. `T` is the options, and `R` the machine's result."""

    def __init__(self, options: T) -> None:
        self._options = options
        self._stack: contextlib.AsyncExitStack | None = None
        self._ended: asyncio.Task[R] | None = None
        self._changed = asyncio.Event()  # Set whenever a waiting caller should look again.

    @abstractmethod
    async def _open(self, stack: contextlib.AsyncExitStack) -> Coroutine[Any, Any, R]:
        """Start the machine, and return a coroutine that waits for its end."""

    @abstractmethod
    def _handle_event(self, event: Event) -> None:
        """Take an event of the machine, and pass it on to the caller."""

    async def __aenter__(self) -> Self:
        if self._stack is not None:
            raise InputError(f"a {type(self).__name__} can be entered only once")
        self._stack = contextlib.AsyncExitStack()
        try:
            self._ended = asyncio.create_task(await self._open(self._stack))
        except BaseException:
            stack, self._stack = self._stack, None  # The caller may try again.
            await uninterrupted(stack.aclose())
            raise
        self._ended.add_done_callback(lambda _: self._changed.set())
        self._stack.push_async_callback(stop_task, self._ended)
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._stack is not None:
            await uninterrupted(self._stack.aclose())

    def _running(self) -> asyncio.Task[R]:
        """The task that ends with the machine."""
        if self._ended is None:
            raise InputError(f"use a {type(self).__name__} in `async with`")
        return self._ended

    async def _next_change(self) -> None:
        self._changed.clear()
        await self._changed.wait()
