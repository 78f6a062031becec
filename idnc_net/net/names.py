"""Looks up host names without blocking the event loop or delaying cancellation."""

import contextlib
import socket
from ipaddress import ip_address

from idnc_net.net.workers import ask_system


def literal_address(host: str, *, ipv6: bool) -> str | None:
    """`host` in its usual form if it is an address of that IP version, and else None."""
    with contextlib.suppress(ValueError):
        address = ip_address(host.partition("%")[0] if ipv6 else host)
        if (address.version == 6) == ipv6:
            return str(address)
    return None


async def look_up(host: str, *, ipv6: bool) -> list[str]:
    """The addresses of `host`, the best one first. Raises OSError, or ValueError for a bad name."""
    if address := literal_address(host, ipv6=ipv6):
        return [address]
    family = socket.AF_INET6 if ipv6 else socket.AF_INET
    found = await ask_system(lambda: socket.getaddrinfo(host, None, family, socket.SOCK_DGRAM))
    return list(dict.fromkeys(str(entry[4][0]).partition("%")[0] for entry in found))
