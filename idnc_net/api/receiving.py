"""Receives files, trees and streams."""

import asyncio
import contextlib
import os
from collections import deque
from collections.abc import Callable
from pathlib import Path
from types import TracebackType
from typing import BinaryIO, Self

from idnc_net.api.hosting.ends import attach_patiently, ignore
from idnc_net.api.hosting.station_end import open_station
from idnc_net.channel.link import Link
from idnc_net.content.fs.names import cause
from idnc_net.content.pipe import PipeSink
from idnc_net.content.sink.destination import Destination
from idnc_net.errors import InputError
from idnc_net.net.driver import Driver
from idnc_net.net.port import Attachment
from idnc_net.net.settings import Network
from idnc_net.net.workers import in_thread, stop_task, uninterrupted
from idnc_net.protocol.events import Event, Notice, ReceiveResult, ReceiverStatistics
from idnc_net.protocol.receiver.intake.stored import Files
from idnc_net.protocol.receiver.machine import Station
from idnc_net.protocol.settings import StationSettings, check_duration

PathLike = str | os.PathLike[str]
_RESULTS_KEPT = 1024
_CLEAN_EVERY = 3600.0


class Receiver:
    """Takes transfers into a directory for as long as its `async with` block lasts.

    Iterating gives the result of each transfer, failed ones too; the last 1,024 are kept for a
    caller who falls behind. The options are those of `idnc receive`. A binary stream as the
    destination takes one transfer, as `once` does. With `require_key`, entering fails without a
    key on any interface but loopback.
    """

    def __init__(
        self,
        destination: PathLike | BinaryIO,
        *,
        network: Network | None = None,
        name: str | None = None,
        link: Link | None = None,
        timeout: float = 30.0,
        max_size: int | None = None,
        sender: str | None = None,
        once: bool = False,
        require_key: bool = False,
        on_event: Callable[[Event], None] | None = None,
    ) -> None:
        check_duration("timeout", timeout)
        if destination == "":
            raise InputError("the destination's path is empty")
        if max_size is not None and max_size < 0:
            raise InputError(f"max_size must not be negative, not {max_size}")
        self._destination = destination
        self._network = network or Network()
        self._name = name
        self._link = link
        self._timeout = timeout
        self._max_size = max_size
        self._sender = sender
        self._once = once or not isinstance(destination, str | os.PathLike)
        self._require_key = require_key
        self._listener = on_event or ignore
        self._results: deque[ReceiveResult] = deque(maxlen=_RESULTS_KEPT)
        self._news = asyncio.Event()
        self._stack = contextlib.AsyncExitStack()
        self._driver: Driver[Station] | None = None
        self._ended: asyncio.Task[None] | None = None
        self._attachment: Attachment | None = None

    @property
    def loopback(self) -> bool:
        """Whether the interface in use is loopback."""
        return self._attachment is not None and self._attachment.loopback

    @property
    def statistics(self) -> ReceiverStatistics:
        if self._driver is None:
            return ReceiverStatistics(0, 0, 0, 0, 0, 0)
        return self._driver.machine.statistics

    async def __aenter__(self) -> Self:
        if self._driver is not None:
            raise InputError("a Receiver can be entered only once")
        async with contextlib.AsyncExitStack() as stack:
            takes, place = await self._prepare(stack)
            limit = self._timeout if self._once else None
            attachment = await attach_patiently(self._network, self._listener, limit)
            self._attachment = attachment
            loopback_only = self._require_key and self._network.key is None
            if loopback_only and not attachment.loopback:
                raise InputError(
                    f"without a key, anyone on {attachment.interface} could write to this "
                    "directory: make one with `idnc keygen` and give --key-file, or pass --no-key"
                )
            station = open_station(
                takes,
                StationSettings(timeout=self._timeout, once=self._once, place=place),
                self._network,
                attachment,
                name=self._name,
                link=self._link,
                sender=self._sender,
                on_event=self._handle_event,
                loopback_only=loopback_only,
            )
            self._driver = await stack.enter_async_context(station)
            self._ended = asyncio.create_task(self._driver.finished())
            self._ended.add_done_callback(lambda _: self._news.set())
            stack.push_async_callback(stop_task, self._ended)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await uninterrupted(self._stack.aclose())

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> ReceiveResult:
        if self._ended is None:
            raise InputError("use a Receiver in `async with` before iterating over it")
        # The one result waits until the sender has it too, so that the caller may exit at once.
        while not self._ended.done() and (self._once or not self._results):
            self._news.clear()
            await self._news.wait()
        if self._ended.done() and not self._ended.cancelled():
            self._ended.result()
        if not self._results:
            raise StopAsyncIteration
        return self._results.popleft()

    async def _prepare(self, stack: contextlib.AsyncExitStack) -> tuple[Files, bytes]:
        target, max_size = self._destination, self._max_size
        if not isinstance(target, str | os.PathLike):
            return Files(lambda: PipeSink(target, max_size=max_size)), b""
        destination = await in_thread(lambda: Destination(Path(target), max_size=max_size))
        stack.push_async_callback(stop_task, asyncio.create_task(self._keep_clean(destination)))
        return Files(destination.sink), destination.place

    async def _keep_clean(self, destination: Destination) -> None:
        while True:
            try:
                await in_thread(destination.clean)
            except OSError as error:
                problem = f"cannot remove what has expired in .idnc/displaced: {cause(error)}"
                self._listener(Notice("staging", problem))
            await asyncio.sleep(_CLEAN_EVERY)

    def _handle_event(self, event: Event) -> None:
        if isinstance(event, ReceiveResult):
            self._results.append(event)
            self._news.set()
        self._listener(event)


async def receive(
    destination: PathLike | BinaryIO,
    *,
    network: Network | None = None,
    name: str | None = None,
    link: Link | None = None,
    timeout: float = 30.0,
    max_size: int | None = None,
    sender: str | None = None,
    on_event: Callable[[Event], None] | None = None,
) -> ReceiveResult:
    """Wait for one transfer and return how it ended. The options are those of `Receiver`."""
    async with Receiver(
        destination,
        network=network,
        name=name,
        link=link,
        timeout=timeout,
        max_size=max_size,
        sender=sender,
        once=True,
        on_event=on_event,
    ) as receiver:
        return await anext(receiver)
