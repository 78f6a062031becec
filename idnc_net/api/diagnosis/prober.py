"""Drives a survey over ports, for `status` and `doctor`."""

import asyncio
import contextlib
import functools
import secrets
from collections.abc import AsyncIterator, Callable, Iterable

from idnc_net.api.hosting.keys import keyring_of
from idnc_net.datagrams import Address, Batch, Rows, Transmit
from idnc_net.errors import InputError
from idnc_net.net.port import Attachment, Handlers, Port
from idnc_net.net.read_timer import EAGER
from idnc_net.net.settings import Network
from idnc_net.net.system.names import look_up
from idnc_net.protocol.discovery.survey import Series, Socket, Survey
from idnc_net.text import printable

_CALLS = 8
_FROM_REPORT_PORT = (Series.REPORT, Series.DIRECT_REPORT)
_DIRECT = (Series.DIRECT, Series.DIRECT_REPORT)


class Prober:
    """Sends queries within an `opened` block, and gathers the answers in `survey`.

    `peer` is the address of a host that is asked by unicast as well.
    """

    def __init__(self, network: Network, peer: str | None) -> None:
        self.survey = Survey(keyring_of(network), secrets.randbits(64) or 1)
        self.peer = peer
        self.peer_answered = False
        """The survey may know it by another of its addresses."""
        self.ports: dict[Socket, Port] = {}
        self.troubles: dict[str, None] = {}
        self._network = network

    @contextlib.asynccontextmanager
    async def opened(
        self, attachment: Attachment, sockets: Iterable[Socket]
    ) -> AsyncIterator[None]:
        async with contextlib.AsyncExitStack() as stack:
            for kind in sockets:
                handlers = Handlers(
                    batch=functools.partial(self._handle_batch, kind),
                    writable=lambda: None,  # The few probes fit in a port's queue.
                    trouble=self.troubles.setdefault,
                )
                if kind is Socket.GROUP:
                    port = await attachment.listen(handlers, EAGER)
                else:
                    number = self._network.report_port if kind is Socket.REPORT else 0
                    port = await attachment.bind(handlers, number)
                stack.push_async_callback(port.close)
                self.ports[kind] = port
            yield

    def ask(self, series: Series, size: int | None = None) -> None:
        """Send the next query of a series, if the socket and the peer that it needs are there."""
        kind = Socket.REPORT if series in _FROM_REPORT_PORT else Socket.SPARE
        to = (self.peer, self._network.port) if self.peer and series in _DIRECT else None
        if kind in self.ports and (to or series not in _DIRECT):
            self._send(kind, self.survey.query(series, asyncio.get_running_loop().time(), size), to)

    def greet_senders(self) -> None:
        """Say hello to each sender that is known, at the port where it hears reports."""
        for sender in self.survey.senders.values():
            sender.hellos += 1
            self._send(Socket.HELLO, self.survey.hello(), (sender.address, sender.latest.port))

    def call(self, step: int) -> None:
        """Ask everyone to speak up, in every way."""
        for series in (Series.CALL, Series.REPORT, *_DIRECT):
            self.ask(series)
        if step % 2:  # Every receiver has to read every other's answer to this one.
            self.ask(Series.ECHO)
        if self.peer and not any(s.address == self.peer for s in self.survey.senders.values()):
            self._send(Socket.HELLO, self.survey.hello(), (self.peer, self._network.report_port))

    async def find_peers(self, seconds: float) -> None:
        await self.spread(_CALLS, seconds, self.call)

    async def spread(self, steps: int, seconds: float, act: Callable[[int], None]) -> None:
        """Act `steps` times, evenly over `seconds`, with time for answers after the last."""
        for step in range(steps):
            act(step)
            await asyncio.sleep(seconds / steps)
        for port in self.ports.values():
            port.drain()

    def _handle_batch(self, kind: Socket, batch: Batch) -> None:
        if self.peer and not self.peer_answered and kind is not Socket.GROUP:
            rows = range(len(batch.lengths))
            self.peer_answered = any(batch.source(row)[0] == self.peer for row in rows)
        self.survey.handle_batch(kind, batch)

    def _send(self, kind: Socket, rows: Rows, to: Address | None) -> None:
        self.ports[kind].send(Transmit(rows, to))


async def resolve_peer(peer: str | None, network: Network) -> str | None:
    """The address of a host, in the group's IP version."""
    if peer is None:
        return None
    try:
        return (await look_up(peer, ipv6=network.ipv6))[0]
    except (OSError, ValueError) as error:
        raise InputError(
            f"the peer {printable(peer)!r} has no IPv{6 if network.ipv6 else 4} address, which "
            f"the group {network.group} needs: {getattr(error, 'strerror', None) or error}"
        ) from None
