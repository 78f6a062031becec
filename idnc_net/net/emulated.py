"""Puts an emulated link between a host's ports and the protocol."""

import asyncio
import dataclasses
import itertools
from collections.abc import Awaitable, Callable
from typing import Any

from idnc_net.channel.emulator import LinkEmulator
from idnc_net.channel.link import Link
from idnc_net.datagrams import Batch, Transmit
from idnc_net.net.port import Attachment, Handlers, Port
from idnc_net.net.read_timer import BULK, FEEDBACK, ReadDelays


def emulate(attachment: Attachment, link: Link, receiver: int = 0) -> Attachment:
    """The same attachment behind `link`. `receiver` picks the line of a trace and varies a seed."""
    return _EmulatedAttachment(attachment, LinkEmulator(link, receiver))


class _EmulatedAttachment:
    def __init__(self, inner: Attachment, emulator: LinkEmulator) -> None:
        self._inner = inner
        self._emulator = emulator
        self._lanes = itertools.count()
        self._open: dict[int, _EmulatedPort] = {}
        self._timer: asyncio.TimerHandle | None = None

    def __getattr__(self, name: str) -> Any:
        """All else is the inner attachment's."""
        if name == "mtu":  # Without jumbo frames, packets are lost one at a time.
            return min(self._inner.mtu, 1500)
        return getattr(self._inner, name)

    async def listen(self, handlers: Handlers, delays: ReadDelays = BULK) -> Port:
        return await self._wrap(handlers, lambda inner: self._inner.listen(inner, delays))

    async def bind(self, handlers: Handlers, port: int = 0, delays: ReadDelays = FEEDBACK) -> Port:
        return await self._wrap(handlers, lambda inner: self._inner.bind(inner, port, delays))

    async def _wrap(
        self, handlers: Handlers, opener: Callable[[Handlers], Awaitable[Port]]
    ) -> Port:
        lane = next(self._lanes)

        def arrive(batch: Batch) -> None:
            passed = self._emulator.inbound(batch, asyncio.get_running_loop().time(), lane)
            if passed is None:
                self._rearm()
            else:
                handlers.batch(passed)

        def leave() -> None:
            self._open.pop(lane, None)
            self._emulator.forget(lane)
            self._rearm()

        inner = await opener(dataclasses.replace(handlers, batch=arrive))
        port = self._open[lane] = _EmulatedPort(inner, self._emulator, handlers, leave)
        return port

    def _rearm(self) -> None:
        deadline = self._emulator.next_deadline
        if self._timer and self._timer.when() != deadline:
            self._timer.cancel()
            self._timer = None
        if deadline is not None and self._timer is None:
            self._timer = asyncio.get_running_loop().call_at(deadline, self._release)

    def _release(self) -> None:
        self._timer = None
        now = asyncio.get_running_loop().time()
        try:
            for lane, port in list(self._open.items()):
                if (batch := self._emulator.poll_inbound(now, lane)) is not None:
                    port.handlers.batch(batch)
        finally:
            self._rearm()


@dataclasses.dataclass(frozen=True)
class _EmulatedPort:
    inner: Port
    emulator: LinkEmulator
    handlers: Handlers
    leave: Callable[[], None]

    def __getattr__(self, name: str) -> Any:
        """All else is the inner port's."""
        return getattr(self.inner, name)

    def send(self, transmit: Transmit) -> None:
        if transmit.to is not None:  # Feedback is unicast.
            kept = [not self.emulator.outbound_lost() for _ in range(len(transmit.rows))]
            if not all(kept):
                transmit = Transmit(transmit.rows[kept], transmit.to)
        self.inner.send(transmit)

    async def close(self) -> None:
        self.leave()
        await self.inner.close()
