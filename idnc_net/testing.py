"""A lossy multicast group inside the process, for tests of programs that use idnc-net."""

import dataclasses
import itertools
from collections.abc import Callable

from idnc_net.channel.link import Link
from idnc_net.net.emulated import emulate
from idnc_net.net.group import DEFAULT_GROUP, DEFAULT_PORT
from idnc_net.net.memory import MemoryAttachment, MemoryLan
from idnc_net.net.port import Attachment
from idnc_net.net.settings import Network

__all__ = ["LossyGroup"]


class LossyGroup:
    """Senders and receivers on one event loop reach each other with loss and without sockets.

    Pass `network=group.network()` to any call of the API. Each is then a host of its own, whose
    incoming datagrams cross its own copy of the link, so reports are lost as well as data. Hosts
    take their random numbers, and the lines of a trace, in the order in which they start.

    `loss` and `seed`, where given, replace those of `link`. The seed is 0 unless one is given.
    """

    def __init__(
        self, *, loss: str | float | None = None, seed: int | None = None, link: Link | None = None
    ) -> None:
        link = link or Link()
        self._link = dataclasses.replace(
            link,
            loss=link.loss if loss is None else loss,
            seed=(link.seed or 0) if seed is None else seed,
        )
        self._lan: MemoryLan = {}
        self._hosts = itertools.count()

    def network(
        self,
        *,
        link: Link | None = None,
        group: str = DEFAULT_GROUP,
        port: int = DEFAULT_PORT,
        key: bytes | None = None,
        mtu: int | None = None,
    ) -> Network:
        """A Network on this group. `link` replaces the group's; the rest are Network's own."""
        own = link or self._link
        if own.seed is None:
            own = dataclasses.replace(own, seed=self._link.seed)

        def new_host(network: Network) -> Attachment:
            number = next(self._hosts)
            return emulate(MemoryAttachment(self._lan, network, number), own, number)

        return _MemoryNetwork(new_host=new_host, group=group, port=port, key=key, mtu=mtu)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _MemoryNetwork(Network):
    new_host: Callable[[Network], Attachment] = dataclasses.field(repr=False)

    async def attach(self, on_wait: Callable[[str], None] | None = None) -> Attachment:
        return self.new_host(self)
