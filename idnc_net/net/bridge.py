"""The plain UDP sockets at the two ends of a bridge, to which other programs talk."""

import asyncio
import contextlib
import errno
import socket
from collections.abc import Iterator
from ipaddress import ip_address
from typing import Any

from idnc_net.datagrams import Address
from idnc_net.errors import InputError, NetworkError
from idnc_net.net import options
from idnc_net.net.group import GroupSettings
from idnc_net.net.group_socket import GroupSocket, enlarge_receive_buffer, kernel_drops
from idnc_net.net.system import interfaces
from idnc_net.net.udp_url import UdpUrl
from idnc_net.net.workers import ask_system

_LARGEST = 65_536
_BATCH = 256


class UdpInput:
    """Hears the datagrams that are sent to an address of this host, or to a multicast group."""

    def __init__(self, sock: socket.socket) -> None:
        self.socket = sock

    @classmethod
    async def open(cls, url: UdpUrl, network: GroupSettings) -> "UdpInput":
        family, address = await _resolve(url, network)
        if ip_address(address[0]).is_multicast:
            return cls((await _group_socket(url, address[0], network, listens=True)).socket)
        if url.source:
            raise InputError(f"the input {url.text!r} names a source, which only a group can have")
        with _opening(url, family) as sock:
            enlarge_receive_buffer(sock)
            sock.bind(address)
        return cls(sock)

    @property
    def drops(self) -> int:
        """Datagrams that the kernel dropped for want of buffer; 0 where it does not say."""
        return kernel_drops(self.socket)

    def read(self) -> list[tuple[bytes, Address]]:
        """Some of what has arrived, each with its source. An empty datagram is one too."""
        arrived = []
        with contextlib.suppress(BlockingIOError, ConnectionResetError):
            for _ in range(_BATCH):
                arrived.append(self.socket.recvfrom(_LARGEST))
        return arrived


class UdpOutput:
    """Sends datagrams to a host or a group, whether or not anything listens there."""

    def __init__(self, sock: socket.socket, to: tuple[Any, ...]) -> None:
        self.socket, self._to = sock, to
        self.port: int = sock.getsockname()[1]

    @classmethod
    async def open(cls, url: UdpUrl, network: GroupSettings) -> "UdpOutput":
        family, address = await _resolve(url, network)
        if not ip_address(address[0]).is_multicast:
            with _opening(url, family) as sock:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
                sock.bind((url.interface or "", 0))
            return cls(sock, address)
        group = await _group_socket(url, address[0], network, listens=False)
        group.allow_fragments()
        return cls(group.socket, group.destination(None))

    async def send(self, datagram: bytes) -> None:
        """Waits only while the socket is full. Raises OSError if this datagram cannot be sent."""
        await asyncio.get_running_loop().sock_sendto(self.socket, datagram, self._to)


async def _resolve(url: UdpUrl, network: GroupSettings) -> tuple[int, tuple[Any, ...]]:
    """The family and the socket address. A name with both kinds of address stands for IPv4's."""
    host = url.host or "0.0.0.0"
    try:
        found = await ask_system(lambda: socket.getaddrinfo(host, url.port, 0, socket.SOCK_DGRAM))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot find the host in {url.text!r}: {error}") from None
    family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    if url.port == network.port:
        raise InputError(f"{url.text!r} has the port that idnc's own group uses; choose another")
    return family, (str(address[0]).partition("%")[0], *address[1:])


async def _group_socket(
    url: UdpUrl, group: str, network: GroupSettings, *, listens: bool
) -> GroupSocket:
    """It is on the URL's interface, or else on the one that idnc's own group was given."""
    wanted = url.interface or url.host.partition("%")[2] or network.interface
    settings = GroupSettings(group=group, port=url.port, ttl=url.ttl, source=url.source)
    interface = interfaces.choose_interface(
        await ask_system(interfaces.list_adapters), wanted, group
    )
    return GroupSocket(settings, interface, url.port if listens else 0, listens=listens)


@contextlib.contextmanager
def _opening(url: UdpUrl, family: int) -> Iterator[socket.socket]:
    """A new socket, which is closed again if the block fails."""
    try:
        with contextlib.ExitStack() as on_failure:
            sock = on_failure.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            sock.setblocking(False)
            if family == socket.AF_INET6:
                sock.setsockopt(options.IPV6, options.IPV6_V6ONLY, 0)
            yield sock
            on_failure.pop_all()
    except OSError as error:
        hint = {
            errno.EADDRINUSE: "; another program already listens there",
            errno.EADDRNOTAVAIL: "; that is not an address of this host",
        }.get(error.errno or 0, "")
        raise NetworkError(f"cannot open {url.text}: {error.strerror or error}{hint}") from None
