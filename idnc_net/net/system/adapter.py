"""A network interface as the operating system describes it."""

from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network

from idnc_net.records import dataclass

IPAddress = IPv4Address | IPv6Address
IPNetwork = IPv4Network | IPv6Network
LONGEST_PREFIX = 30
"""A smaller IPv4 subnet has no broadcast address."""


@dataclass(frozen=True, kw_only=True)
class Adapter:
    """The defaults are what is assumed on a system that does not say."""

    name: str
    index: int
    addresses: tuple[IPAddress, ...] = ()
    """Those that can be used now, the primary one first."""
    subnets: tuple[IPv4Network, ...] = ()
    """Those of its IPv4 addresses, if it can broadcast."""
    routes: tuple[tuple[IPNetwork, int], ...] = ()
    """The routes through it that could lead to a group, each with its metric."""
    mtu: int = 1500
    ipv6_mtu: int | None = None
    """It is below `mtu` where a router has announced so."""
    route_mtus: tuple[tuple[IPNetwork, int], ...] = ()
    """The multicast routes through it that have an MTU of their own."""
    up: bool = True
    carrier: bool = True
    loopback: bool = False
    multicast: bool = True
    """It reaches a LAN: it can multicast and is no point-to-point tunnel."""
    virtual: bool = False

    def mtu_for(self, group: IPAddress) -> int:
        """The largest packet that the system sends to `group` through it."""
        limits = [mtu for network, mtu in self.route_mtus if group in network]
        if group.version == 6 and self.ipv6_mtu:
            limits.append(self.ipv6_mtu)
        return min([self.mtu, *limits])

    def address(self, version: int) -> IPAddress | None:
        """Its best address of an IP version: link-local ones come last."""
        addresses = [address for address in self.addresses if address.version == version]
        return min(addresses, key=lambda address: address.is_link_local, default=None)
