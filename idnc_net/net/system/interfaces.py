"""Chooses the interface for a group, without sending anything."""

import contextlib
import socket
import sys
from collections.abc import Sequence
from ipaddress import IPv4Network, ip_address, ip_network
from pathlib import Path

from idnc_net.errors import InputError, NetworkError
from idnc_net.net.system.adapter import LONGEST_PREFIX, Adapter, IPAddress
from idnc_net.records import dataclass
from idnc_net.text import printable

LINUX = sys.platform == "linux"


class NotReady(NetworkError):
    """The interface cannot be used now but may be soon, as during boot."""


@dataclass(frozen=True)
class Interface:
    """The adapter and address in use."""

    adapter: Adapter
    address: IPAddress
    by_address: bool = False
    """The user named the address, so it is the source even where the adapter has several."""
    host_addresses: frozenset[IPAddress] = frozenset()
    """All that mean this host; see `own_addresses`."""

    @property
    def subnets(self) -> tuple[IPv4Network, ...]:
        """Those in which it can broadcast, with that of its address first."""
        if self.address.version != 4 or self.adapter.loopback:
            return ()
        return tuple(sorted(self.adapter.subnets, key=lambda subnet: self.address not in subnet))


def list_adapters() -> list[Adapter]:
    """This host's interfaces. It blocks."""
    try:
        if not LINUX:
            return list_adapters_portably()
        from idnc_net.net.system import netlink

        return netlink.list_adapters()
    except (OSError, AttributeError, ImportError, ValueError) as error:  # ifaddr rests on ctypes.
        hint = "allow AF_NETLINK sockets in the sandbox, or " if LINUX else ""
        raise NetworkError(
            f"cannot list the network interfaces: {error}; {hint}give --interface an address"
        ) from None


def assume_adapter(wanted: str | None, group: str) -> Adapter | None:
    """For when interfaces cannot be listed: a stand-in that has the address `wanted`.

    None if `wanted` is no address of the group's version; NotReady if it is not this host's.
    """
    text, _, scope = (wanted or "").partition("%")
    try:
        address = ip_address(text)
    except ValueError:
        return None
    if address.version != ip_address(group).version:
        return None
    index = _ipv6_index(address, scope) if address.version == 6 else 0
    try:
        family = socket.AF_INET6 if address.version == 6 else socket.AF_INET
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.bind((text, 0, 0, index) if address.version == 6 else (text, 0))
    except OSError as error:
        raise NotReady(f"cannot use the address {address}: {error.strerror or error}") from None
    # People are told to pass the name of a loopback interface to --interface.
    name = scope or (str(address) if address.is_loopback else "unlisted")
    return Adapter(name=name, index=index, addresses=(address,), loopback=address.is_loopback)


def _ipv6_index(address: IPAddress, scope: str) -> int:
    """IPv6 names an interface only by its index. 0 leaves the choice to the system."""
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if scope:
            return int(scope) if scope.isdigit() else socket.if_nametoindex(scope)
        for line in Path("/proc/thread-self/net/if_inet6").read_text().splitlines():
            if line.startswith(address.packed.hex()):
                return int(line.split()[1], 16)
    return 0


def list_adapters_portably() -> list[Adapter]:
    """What every system tells: names, addresses and where the default route leads."""
    import ifaddr

    defaults = {
        _route_source(socket.AF_INET, "192.0.2.1"): ip_network("0.0.0.0/0"),
        _route_source(socket.AF_INET6, "2001:db8::1"): ip_network("::/0"),
    }
    adapters = []
    for found in ifaddr.get_adapters(include_unconfigured=True):
        addresses = [ip_address(ip.ip if isinstance(ip.ip, str) else ip.ip[0]) for ip in found.ips]
        adapters.append(
            Adapter(
                name=found.nice_name,
                index=found.index or 0,
                addresses=tuple(addresses),
                subnets=tuple(
                    IPv4Network((ip.ip, ip.network_prefix), strict=False)
                    for ip in found.ips
                    if isinstance(ip.ip, str) and ip.network_prefix <= LONGEST_PREFIX
                ),
                routes=tuple((defaults[a], 0) for a in addresses if a in defaults),
                loopback=any(address.is_loopback for address in addresses),
            )
        )
    return adapters


def choose_interface(
    adapters: Sequence[Adapter], wanted: str | None, group: str, *, patient: bool = False
) -> Interface:
    """The interface with the name or address `wanted`, or else the best one for `group`.

    The best is the one that the group is routed to, as by a default route; then any that reaches
    a LAN; then loopback. A `patient` caller will ask again after NotReady, so it is not given
    loopback, or told that an address is wrong, while an interface may still be coming up.
    """
    target = ip_address(group)
    version = target.version
    coming = [a for a in adapters if patient and a.multicast and not a.loopback]
    coming = [a for a in coming if _fault(a, version)]
    if wanted is None:
        return _best(adapters, target, coming)
    for adapter in adapters:
        if adapter.name == wanted:
            return _ready(adapter, version)
    try:
        address = ip_address(wanted.partition("%")[0])
    except ValueError:
        raise InputError(
            f"there is no interface {printable(wanted)!r}; this host has {describe(adapters)}"
        ) from None
    scope = wanted.partition("%")[2]
    for adapter in adapters:
        if address in adapter.addresses and scope in ("", adapter.name, str(adapter.index)):
            interface = _ready(adapter, version)
            return Interface(adapter, address, True) if address.version == version else interface
    missing = f"no interface has the address {printable(wanted)}"
    raise (NotReady if coming else InputError)(f"{missing}; this host has {describe(adapters)}")


def track_interface(
    adapters: Sequence[Adapter], current: Interface, wanted: str | None, group: str
) -> Interface:
    """What has become of `current`, which was chosen for `wanted`. Raises NotReady.

    What the user named comes first. Failing that it is the same adapter, whatever its name and
    address are now, or a new one under the old name.
    """
    version, before = current.address.version, current.adapter
    if wanted is not None:
        with contextlib.suppress(InputError):
            return _keep_address(choose_interface(adapters, wanted, group), current)
    same = [a for a in adapters if before.index and a.index == before.index]
    same += [a for a in adapters if a.name == before.name]
    if not same:
        raise NotReady(f"the interface {printable(before.name)} is gone")
    found = _keep_address(_ready(same[0], version), current)
    return Interface(found.adapter, found.address, current.by_address)


def better_interface(
    adapters: Sequence[Adapter], current: Interface, group: str
) -> Interface | None:
    """Where a daemon that guessed `current` should go now, or None to stay.

    That is where the group is routed to; with no route, only a clearly better kind of interface.
    A lost link alone is thus no reason to move to a virtual machine's bridge or to loopback.
    """
    target = ip_address(group)
    try:
        best = _best(adapters, target, ())
    except NotReady:
        return None
    if best.adapter.name == current.adapter.name or best.adapter.loopback:
        return None
    gone = all(adapter.name != current.adapter.name for adapter in adapters)
    routed = any(target in network for network, _ in best.adapter.routes)
    return best if gone or routed or _rank(best) < _rank(current) else None


def own_addresses(adapters: Sequence[Adapter], chosen: Adapter) -> frozenset[IPAddress]:
    """The addresses that mean this host, as seen from `chosen`."""
    found = {a for adapter in adapters for a in adapter.addresses if not a.is_link_local}
    return frozenset(found.union(chosen.addresses))


def _keep_address(found: Interface, current: Interface) -> Interface:
    """An address that still works is not given up for one that is merely newer."""
    usable = current.address in found.adapter.addresses and not current.address.is_link_local
    return Interface(found.adapter, current.address) if usable and not found.by_address else found


def _rank(interface: Interface) -> tuple[bool, bool, bool]:
    """Lower is likelier to reach the LAN."""
    return interface.adapter.loopback, interface.address.is_link_local, interface.adapter.virtual


def describe(adapters: Sequence[Adapter]) -> str:
    """A list for a person to choose from."""
    states = []
    for adapter in adapters:
        address = adapter.address(4) or adapter.address(6) or "no address"
        states.append(f"{printable(adapter.name)} ({address if adapter.up else 'down'})")
    return ", ".join(states)


def lan_adapters(adapters: Sequence[Adapter], version: int) -> list[Adapter]:
    """Those that could carry multicast to other hosts now."""
    return [a for a in adapters if a.multicast and not a.loopback and not _fault(a, version)]


def _best(adapters: Sequence[Adapter], group: IPAddress, coming: Sequence[Adapter]) -> Interface:
    version = group.version
    ready = [adapter for adapter in adapters if not _fault(adapter, version)]
    routed = [
        ((-network.prefixlen, metric), adapter)
        for adapter in ready
        for network, metric in adapter.routes
        # A VPN often takes the default route, but the LAN is not behind it.
        if group in network and (adapter.multicast or network.is_multicast)
    ]
    if routed:
        return _ready(min(routed, key=lambda route: route[0])[1], version)
    if lans := [_ready(adapter, version) for adapter in lan_adapters(adapters, version)]:
        return min(lans, key=_rank)
    loopback = next((adapter for adapter in ready if adapter.loopback), None)
    if loopback and not coming:
        return _ready(loopback, version)
    hint = f"; to stay on this host, use --interface {loopback.name}" if loopback else ""
    raise NotReady(f"no interface is ready for IPv{version} among {describe(adapters)}{hint}")


def _fault(adapter: Adapter, version: int) -> str | None:
    if not adapter.up:
        return "is down"
    if not adapter.carrier:
        return "has no link (is the cable in?)"
    return None if adapter.address(version) else f"has no IPv{version} address"


def _ready(adapter: Adapter, version: int) -> Interface:
    fault, address = _fault(adapter, version), adapter.address(version)
    if fault or address is None:
        raise NotReady(f"the interface {printable(adapter.name)} {fault}")
    return Interface(adapter, address)


def _route_source(family: socket.AddressFamily, far_away: str) -> IPAddress | None:
    """Connecting a UDP socket looks up the route and sends nothing."""
    with contextlib.suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect((far_away, 9))
        return ip_address(probe.getsockname()[0].partition("%")[0])
    return None
