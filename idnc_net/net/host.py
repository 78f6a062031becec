"""The settings of this host that bear on multicast."""

import contextlib
import socket
from dataclasses import dataclass
from pathlib import Path

from idnc_net.errors import NetworkError
from idnc_net.net.group_socket import RECEIVE_BUFFER
from idnc_net.net.system.interfaces import LINUX, lan_adapters, list_adapters, own_addresses


@dataclass(frozen=True, kw_only=True)
class HostSettings:
    """What `idnc doctor` checks about this host."""

    addresses: frozenset[str]
    """All that mean this host."""
    other_lans: tuple[str, ...]
    """Interfaces besides the one in use that could carry the group."""
    receive_buffer: int
    """The most that a process without privileges gets, up to what idnc asks for."""
    reverse_path_filter: int | None
    """Linux's rp_filter for the interface: 0 off, 1 strict, 2 loose. None where there is none."""
    default_route: bool
    """The interface has one."""


def read_host_settings(interface: str, *, ipv6: bool) -> HostSettings | None:
    """Return the settings, or None if the system lists no such interface. It blocks."""
    try:
        adapters, version = list_adapters(), 6 if ipv6 else 4
    except NetworkError:
        return None
    adapter = next((adapter for adapter in adapters if adapter.name == interface), None)
    if adapter is None:
        return None
    return HostSettings(
        addresses=frozenset(map(str, own_addresses(adapters, adapter))),
        other_lans=tuple(a.name for a in lan_adapters(adapters, version) if a is not adapter),
        receive_buffer=_receive_buffer(socket.AF_INET6 if ipv6 else socket.AF_INET),
        reverse_path_filter=None if ipv6 else _reverse_path_filter(interface),
        default_route=any(n.prefixlen == 0 and n.version == version for n, _ in adapter.routes),
    )


def _receive_buffer(family: socket.AddressFamily) -> int:
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        for halvings in range(8):
            with contextlib.suppress(OSError):
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER >> halvings)
                break
        granted = probe.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
    return granted // 2 if LINUX else granted


def _reverse_path_filter(interface: str) -> int | None:
    paths = [Path("/proc/sys/net/ipv4/conf", name, "rp_filter") for name in ("all", interface)]
    try:
        return max(int(path.read_text()) for path in paths)
    except OSError:
        return None
