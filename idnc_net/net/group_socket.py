"""A UDP socket set up for one group on one interface. Both data paths start from it."""

import contextlib
import errno
import functools
import socket
import struct
import sys
from collections.abc import Iterator
from ipaddress import ip_address
from typing import Any

from idnc_net.datagrams import SUBNET, THIS_HOST, Address
from idnc_net.errors import NetworkError
from idnc_net.net import options
from idnc_net.net.group import GroupSettings
from idnc_net.net.system.interfaces import LINUX, Interface

RECEIVE_BUFFER = 8 * 2**20
"""What is asked for; the system may grant less."""
SEND_BUFFER = 256 * 2**10
"""Smaller than a device's queue, so that a slow link blocks the socket before it drops."""

_IP, _IPV6, _SOCKET = options.IP, options.IPV6, socket.SOL_SOCKET
_MEMINFO_DROPS = struct.Struct("32xI")


def kernel_drops(sock: socket.socket) -> int:
    """Messages dropped for want of buffer, where the system says. One may hold a merge."""
    if LINUX:
        with contextlib.suppress(OSError, struct.error):
            counters = sock.getsockopt(_SOCKET, options.SO_MEMINFO, _MEMINFO_DROPS.size)
            return int(_MEMINFO_DROPS.unpack(counters)[0])
    return 0


def enlarge_receive_buffer(sock: socket.socket) -> None:
    size = RECEIVE_BUFFER
    if not (LINUX and _try(sock, options.SO_RCVBUFFORCE, size)):
        # Linux clamps a size that is too large; the BSDs refuse it.
        while size > 2**16 and not _try(sock, socket.SO_RCVBUF, size):
            size //= 2


def _try(sock: socket.socket, option: int, value: Any) -> bool:
    try:
        sock.setsockopt(_SOCKET, option, value)
    except OSError:
        return False
    return True


class GroupSocket:
    """Opens and configures a socket, or raises NetworkError. A `SocketPort` then closes it."""

    def __init__(
        self,
        network: GroupSettings,
        interface: Interface,
        port: int,
        *,
        listens: bool,
        exact_port: bool = False,
    ) -> None:
        """A socket that `listens` joins the group and shares `port` with other processes.

        Any other takes `port` for itself, or a free one if that is taken and need not be exact.
        """
        self._network = network
        self._interface = interface
        self._family = socket.AF_INET6 if network.ipv6 else socket.AF_INET
        self.index = interface.adapter.index
        self.listens = listens
        self.fixed_source = interface.adapter.loopback or interface.by_address
        """It sends from the interface's address, and from no other."""
        # Linux holds back multicast with a TTL of 0 only if the group has a member on this host.
        self._joins = listens or (network.ttl == 0 and not interface.adapter.loopback)
        try:
            with contextlib.ExitStack() as on_failure:
                self.socket = socket.socket(self._family, socket.SOCK_DGRAM)
                on_failure.enter_context(self.socket)
                self._configure()
                _try(self.socket, socket.SO_SNDBUF, SEND_BUFFER)
                enlarge_receive_buffer(self.socket)
                self._choose_multicast_interface()
                if listens:
                    self._bind_shared(port)
                else:
                    self._bind_own(port, exact=exact_port)
                if self._joins:
                    self._set_membership(join=True)
                on_failure.pop_all()
        except OSError as error:
            raise NetworkError(self._explain_opening(error, port)) from None
        self.number: int = self.socket.getsockname()[1]

    @property
    def receive_buffer(self) -> int:
        """Bytes granted, as the system counts them: Linux doubles them for its bookkeeping."""
        return self.socket.getsockopt(_SOCKET, socket.SO_RCVBUF)

    @property
    def drops(self) -> int:
        return kernel_drops(self.socket)

    def allow_fragments(self) -> None:
        """Let datagrams that are longer than the MTU leave, as they do from any other socket."""
        if LINUX and self._network.ipv6:
            self.socket.setsockopt(_IPV6, options.IPV6_MTU_DISCOVER, 0)
        elif LINUX:
            self.socket.setsockopt(_IP, options.IP_MTU_DISCOVER, 0)

    def destination(self, to: Address | None) -> tuple[Any, ...]:
        """The socket address of a host, or of the group for None."""
        host, port = to or (self._network.group, self._network.port)
        if self._family == socket.AF_INET:
            return host, port
        return host, port, 0, self.index if to is None or host.startswith("fe80:") else 0

    def refusal(self, to: Address | None) -> str | None:
        """Why nothing may be sent to `to`, if so. The system has no TTL of 0 for unicast."""
        if to is None or self._network.ttl or to in (SUBNET, THIS_HOST):
            return None
        address = ip_address(to[0])
        if address.is_loopback or address in self._interface.host_addresses:
            return None
        return f"nothing is sent to {address}, because --ttl 0 keeps all traffic on this host"

    def send_nearby(self, datagram: bytes, to: Address) -> None:
        """Send to `SUBNET` or `THIS_HOST`. Raises OSError.

        The option that this takes is set only meanwhile, so that nothing else can be broadcast.
        """
        network, subnets = self._network, self._interface.subnets
        if to == THIS_HOST:
            hops = options.IPV6_MULTICAST_HOPS if network.ipv6 else options.IP_MULTICAST_TTL
            with self._option(_IPV6 if network.ipv6 else _IP, hops, 0, network.ttl):
                self.socket.sendto(datagram, self.destination(None))
        elif to == SUBNET and subnets and network.ttl:
            everyone = str(subnets[0].broadcast_address), network.port
            with self._option(_SOCKET, socket.SO_BROADCAST, 1, 0):
                if LINUX:  # Another interface may have the same subnet.
                    where = struct.pack("i4s4x", self.index, self._interface.address.packed)
                    self.socket.sendmsg([datagram], [(_IP, options.IP_PKTINFO, where)], 0, everyone)
                else:
                    self.socket.sendto(datagram, everyone)

    def rejoin(self) -> str | None:
        """Leave the group and join it again. Returns why that failed, if it did."""
        if self._joins:
            with contextlib.suppress(OSError):
                self._set_membership(join=False)
            try:
                self._set_membership(join=True)
            except OSError as error:
                where = f"{self._network.group} on {self._interface.adapter.name}"
                cause = error.strerror or error
                return f"cannot join the group {where}: {cause}; trying again later"
        return None

    def adopt(self, interface: Interface) -> bool:
        """Switch to `interface` and return True, or return False if that needs a `successor`."""
        old = self._interface
        same_device = (interface.adapter.index, interface.by_address) == (
            self.index,
            old.by_address,
        )
        tied_to_address = self.fixed_source or not LINUX
        if not same_device or (tied_to_address and interface.address != old.address):
            return False
        self._interface = interface
        return True

    def successor(self, interface: Interface) -> "GroupSocket":
        """A new socket with this one's port, which must be closed first."""
        return GroupSocket(
            self._network, interface, self.number, listens=self.listens, exact_port=True
        )

    def explain(self, error: OSError, to: Address | None) -> str:
        """Why a send failed, and what to do."""
        name = self._interface.adapter.name
        hint = {
            errno.EPERM: "this host's firewall forbids it",
            errno.ENOBUFS: "the interface's queue is full; lower --rate",
            errno.EMSGSIZE: "the MTU is smaller than it was; set --mtu",
            errno.ENETUNREACH: "check that the interface is up and has a route there",
        }.get(error.errno or 0, "check that the interface is up and has its address")
        if self._network.ipv6 and self._interface.adapter.loopback and to is None:
            hint = "loopback seldom carries IPv6 multicast; use an IPv4 group"
        host = to[0] if to else self._network.group
        return f"cannot send to {host} on {name}: {error.strerror or error}; {hint}"

    @contextlib.contextmanager
    def _option(self, level: int, option: int, value: int, usual: int) -> Iterator[None]:
        self.socket.setsockopt(level, option, value)
        try:
            yield
        finally:
            self.socket.setsockopt(level, option, usual)

    def _configure(self) -> None:
        self.socket.setblocking(False)
        network, ipv6 = self._network, self._network.ipv6
        option = functools.partial(self.socket.setsockopt, _IPV6 if ipv6 else _IP)
        if ipv6:
            option(options.IPV6_V6ONLY, 1)
        option(options.IPV6_MULTICAST_HOPS if ipv6 else options.IP_MULTICAST_TTL, network.ttl)
        option(options.IPV6_MULTICAST_LOOP if ipv6 else options.IP_MULTICAST_LOOP, 1)
        if network.dscp:
            option(options.IPV6_TCLASS if ipv6 else options.IP_TOS, network.dscp << 2)
        if LINUX:
            discover = options.IPV6_MTU_DISCOVER if ipv6 else options.IP_MTU_DISCOVER
            option(discover, options.PMTUDISC_DO)
            # Linux otherwise delivers every group that any socket on the host has joined.
            with contextlib.suppress(OSError):  # For IPv6 it came with Linux 4.20.
                option(options.IPV6_MULTICAST_ALL if ipv6 else options.IP_MULTICAST_ALL, 0)

    def _choose_multicast_interface(self) -> None:
        """Name the interface for multicast, so that no route is needed."""
        if self._network.ipv6:
            self.socket.setsockopt(_IPV6, options.IPV6_MULTICAST_IF, self.index)
        elif LINUX:
            # An address left open follows DHCP; on loopback Linux would borrow another adapter's.
            source = self._interface.address.packed if self.fixed_source else bytes(4)
            request = struct.pack("4x4si", source, self.index)
            self.socket.setsockopt(_IP, options.IP_MULTICAST_IF, request)
        else:
            self.socket.setsockopt(_IP, options.IP_MULTICAST_IF, self._interface.address.packed)

    def _bind_shared(self, port: int) -> None:
        self.socket.setsockopt(_SOCKET, socket.SO_REUSEADDR, 1)
        if not LINUX and hasattr(socket, "SO_REUSEPORT"):
            self.socket.setsockopt(_SOCKET, socket.SO_REUSEPORT, 1)
        adapter = self._interface.adapter
        # Loopback is trusted without a key, so unicast from the LAN must not reach the socket.
        if not adapter.loopback or (
            LINUX and _try(self.socket, options.SO_BINDTODEVICE, adapter.name.encode())
        ):
            self.socket.bind(("", port))
        elif sys.platform == "win32":
            self.socket.bind((str(self._interface.address), port))
        else:
            self.socket.bind(self.destination(None))

    def _bind_own(self, port: int, *, exact: bool) -> None:
        host = str(self._interface.address) if self.fixed_source else ""
        try:
            self.socket.bind(self.destination((host, port)))
        except OSError as error:
            if exact or error.errno not in (errno.EADDRINUSE, errno.EACCES):
                raise
            self.socket.bind(self.destination((host, 0)))

    def _set_membership(self, *, join: bool) -> None:
        network = self._network
        group = socket.inet_pton(self._family, network.group)
        if network.source and self.listens:
            option = options.MCAST_JOIN_SOURCE_GROUP if join else options.MCAST_LEAVE_SOURCE_GROUP
            index = struct.pack("=I" if sys.platform == "darwin" else "I0P", self.index)
            request = index + self._storage(network.group) + self._storage(network.source)
        elif network.ipv6:
            option = options.IPV6_JOIN_GROUP if join else options.IPV6_LEAVE_GROUP
            request = group + struct.pack("I", self.index)
        else:
            option = options.IP_ADD_MEMBERSHIP if join else options.IP_DROP_MEMBERSHIP
            by_index = struct.pack("4xi", self.index)
            request = group + (by_index if LINUX and self.index else self._interface.address.packed)
        self.socket.setsockopt(_IPV6 if network.ipv6 else _IP, option, request)

    def _storage(self, host: str) -> bytes:
        """A struct sockaddr_storage."""
        ipv6 = self._network.ipv6
        if sys.platform in ("linux", "win32"):
            family = struct.pack("H", self._family)
        else:
            family = bytes([28 if ipv6 else 16, self._family])
        address = family + bytes(6 if ipv6 else 2) + socket.inet_pton(self._family, host)
        return address.ljust(128, b"\0")

    def _explain_opening(self, error: OSError, port: int) -> str:
        hint = {
            errno.EADDRINUSE: "; another program has the port, so choose another with --port",
            errno.EACCES: "; ports below 1024 need privileges, so choose another with --port",
        }.get(error.errno or 0, "")
        return (
            f"cannot open UDP port {port} for the group {self._network.group} on "
            f"{self._interface.adapter.name}: {error.strerror or error}{hint}"
        )
