"""Looks up host names without blocking the event loop or delaying cancellation."""

import contextlib
import socket
from ipaddress import ip_address

from idnc_net.datagrams import Address
from idnc_net.net.workers import ask_system


def literal_address(host: str, *, ipv6: bool) -> str | None:
    """`host` in its usual form if it is an address of that IP version, and else None."""
    with contextlib.suppress(ValueError):
        address = ip_address(host.partition("%")[0] if ipv6 else host)
        if (address.version == 6) == ipv6:
            return str(address)
    return None


def split_port(text: str, default: int) -> Address | None:
    """The parts of HOST, HOST:PORT or [IPV6]:PORT. None if the text is none of these."""
    host, port = text.strip(), str(default)
    if host.count(":") == 1 or "]:" in host:
        host, _, port = host.rpartition(":")
    host = host.removeprefix("[").removesuffix("]")
    is_port = port.isascii() and port.isdigit() and len(port) < 10 and 0 < int(port) < 65536
    return (host, int(port)) if host and is_port else None


async def look_up(host: str, *, ipv6: bool) -> list[str]:
    """The addresses of `host`, the best one first. Raises OSError, or ValueError for a bad name."""
    if address := literal_address(host, ipv6=ipv6):
        return [address]
    family = socket.AF_INET6 if ipv6 else socket.AF_INET
    found = await ask_system(lambda: socket.getaddrinfo(host, None, family, socket.SOCK_DGRAM))
    return list(dict.fromkeys(str(entry[4][0]).partition("%")[0] for entry in found))
