"""Opens ports on a real network, on the chosen interface and data path."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from ipaddress import ip_address

from idnc_net.errors import InputError, NetworkError
from idnc_net.net.group import MIN_MTU, GroupSettings
from idnc_net.net.group_socket import GroupSocket
from idnc_net.net.port import Handlers, Policy, Port
from idnc_net.net.portable import PortablePort
from idnc_net.net.read_timer import BULK, FEEDBACK, ReadDelays
from idnc_net.net.reply_sources import ReplySources
from idnc_net.net.socket_port import SocketPort
from idnc_net.net.system import interfaces
from idnc_net.net.system.adapter import Adapter
from idnc_net.net.system.interfaces import LINUX, Interface, NotReady
from idnc_net.net.workers import ask_system

_RETRY_INTERVAL = 0.25
_REMINDER_INTERVAL = 30.0


class SocketAttachment:
    """The Attachment that has real sockets."""

    def __init__(
        self,
        network: GroupSettings,
        data_path: str,
        interface: Interface,
        adapters: Sequence[Adapter],
    ) -> None:
        self.ipv6 = network.ipv6
        self.data_path = data_path
        self._network = network
        self._sources = ReplySources()
        self._ports: list[SocketPort] = []
        self._interrupted = False
        self._use(interface, adapters)

    async def listen(self, handlers: Handlers, delays: ReadDelays = BULK) -> Port:
        udp = GroupSocket(self._network, self._interface, self._network.port, listens=True)
        return self._open(udp, handlers, delays)

    async def bind(self, handlers: Handlers, port: int = 0, delays: ReadDelays = FEEDBACK) -> Port:
        udp = GroupSocket(self._network, self._interface, port, listens=False)
        return self._open(udp, handlers, delays)

    async def refresh(self, policy: Policy) -> str | None:
        try:
            adapters = await ask_system(interfaces.list_adapters)
        except NetworkError:
            return None  # Nothing is known to have changed.
        was_interrupted, self._interrupted = self._interrupted, True
        interface, declined = self._choose_again(adapters, policy)
        if interface.adapter.index != self._interface.adapter.index:
            self._sources.clear()
        self._use(interface, adapters)
        for port in self._ports:
            if not port.closing:
                port.move(self._interface)
                if was_interrupted:
                    port.rejoin()
        self._interrupted = False
        return declined

    def _choose_again(
        self, adapters: Sequence[Adapter], policy: Policy
    ) -> tuple[Interface, str | None]:
        """The interface to use now, and the name of one that it declined, to stay on loopback."""
        current, wanted, group = self._interface, self._network.interface, self._network.group
        fault = None
        try:
            current = interfaces.track_interface(adapters, current, wanted, group)
        except NotReady as error:
            fault = NotReady(f"{error}; waiting for its return")
        chosen = current
        if wanted is None and policy.may_move and (fault or not policy.busy):
            chosen = interfaces.better_interface(adapters, current, group) or current
        if fault and chosen is current:
            raise fault
        if policy.loopback_only and not chosen.adapter.loopback:
            return self._interface, chosen.adapter.name
        return chosen, None

    def _use(self, interface: Interface, adapters: Sequence[Adapter]) -> None:
        adapter = interface.adapter
        mtu = adapter.mtu_for(ip_address(self._network.group))
        mtu = min(mtu, self._network.mtu or mtu)
        if mtu < MIN_MTU:
            raise NetworkError(f"the MTU of {adapter.name} is {mtu}; {MIN_MTU} is the least")
        own = interfaces.own_addresses(adapters, adapter)
        self._interface = replace(interface, host_addresses=own)
        self.interface, self.address = adapter.name, str(interface.address)
        self.mtu, self.loopback = mtu, adapter.loopback
        self.subnets = interface.subnets if self._network.ttl else ()
        self.own_addresses = frozenset(map(str, own))
        subnets = (subnet for each in adapters for subnet in each.subnets)
        self._sources.broadcasts = frozenset(each.broadcast_address.packed for each in subnets)

    def _open(self, udp: GroupSocket, handlers: Handlers, delays: ReadDelays) -> Port:
        port: SocketPort
        with contextlib.ExitStack() as on_failure:
            on_failure.enter_context(udp.socket)
            try:
                if self.data_path == "batched":
                    from idnc_net.net.linux.batched import BatchedPort

                    port = BatchedPort(udp, handlers, self._sources, delays)
                else:
                    port = PortablePort(udp, handlers, self._sources)
            except OSError as error:
                raise NetworkError(
                    f"cannot start the {self.data_path} data path: {error.strerror or error}"
                ) from None
            on_failure.pop_all()
        self._ports = [*(other for other in self._ports if not other.closing), port]
        return port


async def attach(network: GroupSettings, on_wait: Callable[[str], None] | None) -> SocketAttachment:
    """Choose the data path and the interface. `Network.attach` explains `on_wait`."""
    data_path = _choose_data_path(network.data_path)
    loop = asyncio.get_running_loop()
    told, remind_at = "", 0.0
    while True:
        try:
            adapters = await ask_system(lambda: _list_or_assume(network))
            interface = interfaces.choose_interface(
                adapters, network.interface, network.group, patient=on_wait is not None
            )
        except NotReady as error:
            if on_wait is None:
                raise
            if str(error) != told or loop.time() >= remind_at:
                told, remind_at = str(error), loop.time() + _REMINDER_INTERVAL
                on_wait(f"waiting for the network: {error}")
        else:
            return SocketAttachment(network, data_path, interface, adapters)
        await asyncio.sleep(_RETRY_INTERVAL)


def _list_or_assume(network: GroupSettings) -> list[Adapter]:
    try:
        return interfaces.list_adapters()
    except NetworkError:
        if assumed := interfaces.assume_adapter(network.interface, network.group):
            return [assumed]
        raise


def _choose_data_path(wanted: str) -> str:
    if wanted == "portable":
        return wanted
    obstacle: str | None = "it needs Linux"
    if LINUX:
        try:
            from idnc_net.net.linux import reader
        except ImportError as error:  # Python can be built without ctypes.
            obstacle = str(error)
        else:
            obstacle = reader.obstacle()
    if obstacle and wanted == "batched":
        raise InputError(f"the batched data path cannot be used: {obstacle}; use auto or portable")
    return "portable" if obstacle else "batched"
