"""Receives live streams of messages."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable
from types import TracebackType
from typing import Self

from idnc_net.api.hosting.ends import attach_patiently, ignore
from idnc_net.api.hosting.station_end import open_station
from idnc_net.channel.link import Link
from idnc_net.content.messages.items import Gap, Mailbox, Message
from idnc_net.content.messages.tap import Taps
from idnc_net.errors import InputError, TransferError
from idnc_net.net.driver import Driver
from idnc_net.net.settings import Network
from idnc_net.net.workers import stop_task, uninterrupted
from idnc_net.protocol.events import Event, ReceiveResult, ReceiverStatistics
from idnc_net.protocol.receiver.intake.live import Messages
from idnc_net.protocol.receiver.machine import Station
from idnc_net.protocol.settings import StationSettings

_TURN = 0.002
"""The longest that a reader with a backlog may keep the event loop to itself."""


class Subscriber:
    """Takes the messages of every publisher on the group while its `async with` block lasts.

    Iterating gives each `Message` once, and a `Gap` for those that will never come. It stops when
    the last publisher has ended, and then raises TransferError if a stream broke off. With `follow`
    it goes on waiting for new publishers, and only a `ReceiveResult` event tells how each ended.
    The other options are those of `idnc subscribe`.
    """

    def __init__(
        self,
        *,
        network: Network | None = None,
        ordered: bool = False,
        follow: bool = False,
        name: str | None = None,
        link: Link | None = None,
        timeout: float = 30.0,
        sender: str | None = None,
        on_event: Callable[[Event], None] | None = None,
    ) -> None:
        self._settings = StationSettings(timeout=timeout, once=not follow)
        self._network = network or Network()
        self._name = name
        self._link = link
        self._sender = sender
        self._listener = on_event or ignore
        self._news = asyncio.Event()
        self._mailbox = Mailbox(self._news.set)
        self._taps = Taps(self._mailbox, ordered=ordered)
        self._unpacked: deque[Message | Gap] = deque()
        self._stack = contextlib.AsyncExitStack()
        self._driver: Driver[Station] | None = None
        self._ended: asyncio.Task[None] | None = None
        self._entered = False
        self._failure: str | None = None
        self._yield_at = 0.0
        self._yielded = False

    @property
    def backlog(self) -> int:
        """How many messages and gaps can be read without waiting."""
        return len(self._unpacked) + self._mailbox.count

    @property
    def statistics(self) -> ReceiverStatistics:
        """The counters since the block was entered."""
        if self._driver is None:
            return ReceiverStatistics(0, 0, 0, 0, 0, 0)
        return self._driver.machine.statistics

    async def __aenter__(self) -> Self:
        if self._entered:
            raise InputError("a Subscriber can be entered only once")
        self._entered = True
        limit = self._settings.timeout if self._settings.once else None
        station = open_station(
            Messages(self._taps.open),
            self._settings,
            self._network,
            await attach_patiently(self._network, self._listener, limit),
            name=self._name,
            link=self._link,
            sender=self._sender,
            on_event=self._handle_event,
        )
        self._driver = await self._stack.enter_async_context(station)
        self._ended = asyncio.create_task(self._driver.finished())
        self._ended.add_done_callback(lambda _: self._news.set())
        self._stack.push_async_callback(stop_task, self._ended)
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._listener = ignore  # Our leaving is no failure of a publisher's.
        await uninterrupted(self._stack.aclose())

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message | Gap:
        """If this is cancelled, no message is lost."""
        if self._unpacked and time.monotonic() < self._yield_at:
            return self._unpacked.popleft()
        if self._driver is None or self._ended is None:
            raise InputError("use a Subscriber in `async with` before iterating over it")
        if self.backlog and time.monotonic() >= self._yield_at:
            # A read that was cancelled here has given the loop its turn. If the next had to give
            # another, a reader with a short timeout would never get a message.
            if not self._yielded:
                self._yielded = True
                await asyncio.sleep(0)
            self._yielded, self._yield_at = False, time.monotonic() + _TURN
        while not self.backlog:
            if self._ended.done():
                raise self._ending(self._ended)
            self._news.clear()
            await self._news.wait()
            self._yield_at = time.monotonic() + _TURN
        if not self._unpacked:
            congested = self._mailbox.congested
            self._unpacked.extend(self._mailbox.take())
            if congested and not self._mailbox.congested:
                self._driver.wake()
        return self._unpacked.popleft()

    def _ending(self, ended: asyncio.Task[None]) -> BaseException:
        if ended.cancelled():
            return StopAsyncIteration()
        if self._failure is not None and ended.exception() is None:
            return TransferError(self._failure)
        return ended.exception() or StopAsyncIteration()

    def _handle_event(self, event: Event) -> None:
        if isinstance(event, ReceiveResult) and not event.ok and self._failure is None:
            self._failure = (
                f"the stream from {event.sender} ({event.address}) broke off: {event.reason}"
            )
        self._listener(event)
