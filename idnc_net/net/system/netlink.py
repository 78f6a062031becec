"""Lists interfaces through rtnetlink(7).

ifaddr tells neither MTU, state nor routes, and starts a subprocess when imported; /sys can
belong to another network namespace.
"""

import errno
import os
import socket
import struct
import sys
from collections import defaultdict
from collections.abc import Iterator
from ipaddress import IPv4Network, ip_address, ip_network
from typing import Any

from idnc_net.net.system.adapter import LONGEST_PREFIX, Adapter, IPAddress, IPNetwork

_AF_NETLINK = 16
_MESSAGE = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")
_DUMP_REQUEST, _ERROR, _DONE = 0x301, 2, 3
_INTERRUPTED = 0x10
_ATTEMPTS = 5
_GET_LINK, _LINK = 18, struct.Struct("=4xiI4x")
_GET_ADDRESS, _ADDRESS = 22, struct.Struct("=BBBxI")
_GET_ROUTE, _ROUTE = 26, struct.Struct("=BB2xB2xB4x")
_IFLA_IFNAME, _IFLA_MTU, _IFLA_LINKINFO, _IFLA_AF_SPEC = 3, 4, 18, 26
_IFLA_INET6_CONF, _DEVCONF_MTU6 = 2, slice(8, 12)
_IFA_ADDRESS, _IFA_LOCAL = 1, 2
_RTA_DST, _RTA_OIF, _RTA_PRIORITY, _RTA_METRICS = 1, 4, 6, 8
_RTAX_MTU = 2
_UP, _LOOPBACK, _POINTOPOINT, _MULTICAST, _LOWER_UP = 0x1, 0x8, 0x10, 0x1000, 0x10000
_BROADCAST = 0x2
_TENTATIVE = 0x40
_MAIN_TABLE, _UNICAST_ROUTE, _MULTICAST_ROUTE = 254, 1, 5
_ADDRESS_BYTES: dict[int, int] = {socket.AF_INET: 4, socket.AF_INET6: 16}
_ByInterface = dict[int, list[tuple[IPNetwork, int]]]


def list_adapters() -> list[Adapter]:
    """The interfaces of this network namespace. It blocks, and raises OSError."""
    with socket.socket(_AF_NETLINK, socket.SOCK_RAW) as kernel:
        kernel.settimeout(5)
        (addresses, subnets), (routes, route_mtus) = _addresses(kernel), _routes(kernel)
        return [
            Adapter(
                name=os.fsdecode(attributes[_IFLA_IFNAME].rstrip(b"\0")),
                index=index,
                addresses=tuple(addresses[index]),
                subnets=tuple(subnets[index]) if flags & _BROADCAST else (),
                routes=tuple(routes[index]),
                mtu=_number(attributes[_IFLA_MTU]),
                ipv6_mtu=_ipv6_mtu(attributes),
                route_mtus=tuple(route_mtus[index]),
                up=bool(flags & _UP),
                carrier=bool(flags & _LOWER_UP),
                loopback=bool(flags & _LOOPBACK),
                multicast=flags & (_MULTICAST | _POINTOPOINT) == _MULTICAST,
                virtual=_IFLA_LINKINFO in attributes,
            )
            for (index, flags), attributes in _dump(kernel, _GET_LINK, _LINK)
        ]


def _addresses(
    kernel: socket.socket,
) -> tuple[dict[int, list[IPAddress]], dict[int, list[IPv4Network]]]:
    found, subnets = defaultdict(list), defaultdict(list)
    for (family, prefix, flags, index), attributes in _dump(kernel, _GET_ADDRESS, _ADDRESS):
        if family in _ADDRESS_BYTES and not flags & _TENTATIVE:
            found[index].append(ip_address(attributes.get(_IFA_LOCAL) or attributes[_IFA_ADDRESS]))
            if family == socket.AF_INET and prefix <= LONGEST_PREFIX:
                subnets[index].append(IPv4Network((found[index][-1], prefix), strict=False))
    return found, subnets


def _ipv6_mtu(link: dict[int, bytes]) -> int | None:
    ipv6 = _attributes(link.get(_IFLA_AF_SPEC, b"")).get(socket.AF_INET6, b"")
    return _number(_attributes(ipv6).get(_IFLA_INET6_CONF, b"")[_DEVCONF_MTU6]) or None


def _routes(kernel: socket.socket) -> tuple[_ByInterface, _ByInterface]:
    """The routes that can lead to a group, with their metrics; and those that set an MTU."""
    metrics: _ByInterface = defaultdict(list)
    mtus: _ByInterface = defaultdict(list)
    for (family, prefix, table, kind), attributes in _dump(kernel, _GET_ROUTE, _ROUTE):
        usable = kind in (_UNICAST_ROUTE, _MULTICAST_ROUTE) and _RTA_OIF in attributes
        if not usable or family not in _ADDRESS_BYTES:
            continue
        destination = ip_address(attributes.get(_RTA_DST, bytes(_ADDRESS_BYTES[family])))
        if prefix >= 8 and not destination.is_multicast:
            continue
        network = ip_network(f"{destination}/{prefix}", strict=False)
        index = _number(attributes[_RTA_OIF])
        if table == _MAIN_TABLE:
            metrics[index].append((network, _number(attributes.get(_RTA_PRIORITY, b""))))
        mtu = _number(_attributes(attributes.get(_RTA_METRICS, b"")).get(_RTAX_MTU, b""))
        if mtu and network.is_multicast:
            mtus[index].append((network, mtu))
    return metrics, mtus


def _dump(
    kernel: socket.socket, request: int, header: struct.Struct
) -> Iterator[tuple[tuple[Any, ...], dict[int, bytes]]]:
    """A dump that a change interrupted can lack entries, so it is repeated a few times."""
    for attempts_left in reversed(range(_ATTEMPTS)):
        try:
            bodies, interrupted = _dump_once(kernel, request, header.size)
        except OSError as error:
            if not attempts_left or error.errno not in (errno.EAGAIN, errno.EBUSY, errno.EINTR):
                raise
        else:
            if not interrupted:
                break
    for body in bodies:
        yield header.unpack_from(body), _attributes(body[header.size :])


def _dump_once(kernel: socket.socket, request: int, header_size: int) -> tuple[list[bytes], bool]:
    size = _MESSAGE.size + header_size
    kernel.send(_MESSAGE.pack(size, request, _DUMP_REQUEST, 0, 0).ljust(size, b"\0"))
    bodies: list[bytes] = []
    interrupted = False
    while True:
        for (_, kind, flags, *_), body in _records(kernel.recv(65_536), _MESSAGE):
            interrupted |= bool(flags & _INTERRUPTED)
            if kind not in (_DONE, _ERROR):
                bodies.append(body)
            elif code := -_number(body[:4], signed=True):
                raise OSError(code, os.strerror(code))
            else:
                return bodies, interrupted


def _attributes(data: bytes) -> dict[int, bytes]:
    return {kind & 0x3FFF: body for (_, kind), body in _records(data, _ATTRIBUTE)}


def _records(data: bytes, header: struct.Struct) -> Iterator[tuple[tuple[int, ...], bytes]]:
    """Messages and attributes alike begin with a length and a type, and align to four bytes."""
    offset = 0
    while offset + header.size <= len(data):
        fields = header.unpack_from(data, offset)
        yield fields, data[offset + header.size : offset + fields[0]]
        offset += (max(fields[0], header.size) + 3) & ~3


def _number(data: bytes, *, signed: bool = False) -> int:
    return int.from_bytes(data, sys.byteorder, signed=signed)
