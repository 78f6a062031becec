import asyncio
import subprocess
import sys
from dataclasses import replace
from ipaddress import ip_address, ip_network

import pytest

from idnc_net.errors import InputError, NetworkError
from idnc_net.net.settings import Network
from idnc_net.net.system.adapter import Adapter
from idnc_net.net.system.interfaces import NotReady, choose_interface, list_adapters_portably
from tests.net.support import add_adapter, shell, until

GROUP = "239.255.73.68"


def adapter(name, *addresses, routes=(), **state):
    return Adapter(
        name=name,
        index=1,
        addresses=tuple(map(ip_address, addresses)),
        routes=tuple((ip_network(network), metric) for network, metric in routes),
        **state,
    )


LO = adapter("lo", "127.0.0.1", "::1", loopback=True, multicast=False)
WIRED = adapter("eth0", "10.0.0.2", "fe80::2", "fd00::2")
WIFI = adapter("wlan0", "10.1.0.2", routes=[("0.0.0.0/0", 600)])
BRIDGE = adapter("docker0", "172.17.0.1", virtual=True)
VPN = adapter("tun0", "10.8.0.2", routes=[("0.0.0.0/0", 0)], multicast=False)


@pytest.mark.parametrize(
    ("adapters", "chosen"),
    [
        ([LO], "lo"),
        ([LO, BRIDGE, WIRED], "eth0"),
        ([LO, WIRED, WIFI], "wlan0"),
        ([LO, WIRED, replace(WIFI, carrier=False)], "eth0"),
        ([LO, VPN, WIRED], "eth0"),
        ([WIFI, adapter("eth1", "10.2.0.2", routes=[("0.0.0.0/0", 100)])], "eth1"),
        ([WIFI, adapter("eth1", "10.2.0.2", routes=[("224.0.0.0/4", 900)])], "eth1"),
        ([adapter("usb0", "169.254.0.9"), WIRED], "eth0"),
        ([LO, adapter("eth0")], "lo"),
    ],
)
def test_the_best_interface_is_chosen(adapters, chosen):
    assert choose_interface(adapters, None, GROUP).adapter.name == chosen


@pytest.mark.parametrize(
    ("wanted", "group", "address"),
    [
        ("eth0", GROUP, "10.0.0.2"),
        ("eth0", "ff15::1", "fd00::2"),
        ("10.0.0.2", "ff15::1", "fd00::2"),
        ("fe80::2%eth0", "ff15::1", "fe80::2"),
    ],
)
def test_an_interface_is_found_by_name_or_address(wanted, group, address):
    assert str(choose_interface([LO, WIFI, WIRED], wanted, group).address) == address


@pytest.mark.parametrize("wanted", ["eht0", "10.0.0.99", "fe80::2%lo"])
def test_a_wrong_interface_fails_at_once_and_lists_the_right_ones(wanted):
    with pytest.raises(InputError, match=r"lo \(127.0.0.1\), eth0 \(10.0.0.2\)"):
        choose_interface([LO, WIRED], wanted, GROUP, patient=True)


@pytest.mark.parametrize("wanted", [None, "eth0", "10.0.0.2"])
def test_a_daemon_at_boot_neither_gives_up_nor_settles_for_loopback(wanted):
    with pytest.raises(NotReady, match="eth0"):
        choose_interface([LO, adapter("eth0")], wanted, GROUP, patient=True)


async def test_the_kernel_is_asked_for_routes_and_state(namespace):
    assert (await Network().attach()).interface == "lo"
    add_adapter("lan0", "10.9.0.1/24")
    add_adapter("lan1", "10.9.1.1/24")
    add_adapter("lan2", "10.9.2.1/24", up=False)
    shell("ip route add default via 10.9.1.254")

    chosen = await Network().attach()

    assert (chosen.interface, chosen.address, chosen.loopback) == ("lan1", "10.9.1.1", False)
    assert choose_interface(list_adapters_portably(), None, GROUP).adapter.name == "lan1"
    with pytest.raises(NetworkError, match="lan2 is down"):
        await Network(interface="lan2").attach()


async def test_an_interface_without_an_address_is_waited_for(namespace):
    add_adapter("lan0")
    messages = []
    attaching = asyncio.create_task(Network(interface="lan0").attach(messages.append))
    await until(lambda: messages)

    shell("ip address add 10.9.0.1/24 dev lan0")

    assert (await attaching).address == "10.9.0.1"
    assert messages == ["waiting for the network: the interface lan0 has no IPv4 address"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"group": "10.0.0.1"}, "not a multicast"),
        ({"group": "everyone"}, "not an IPv4 or IPv6"),
        ({"group": "ff12::1%eth0"}, "--interface"),
        ({"source": "fd00::1"}, "IPv4"),
        ({"port": 65_535}, "port"),
        ({"port": "7368"}, "port"),
        ({"ttl": 256}, "TTL"),
        ({"dscp": 64}, "DSCP"),
        ({"mtu": 100}, "MTU"),
        ({"interface": ""}, "interface"),
        ({"key": b"short"}, "32 bytes"),
        ({"data_path": "fast"}, "portable"),
    ],
)
def test_bad_settings_name_their_cause(settings, cause):
    with pytest.raises(InputError, match=cause):
        Network(**settings)


def test_the_key_is_never_shown():
    assert "secret" not in repr(Network(key=b"secret".ljust(32)))


def test_settings_do_not_import_numpy():
    code = (
        "import sys; from idnc_net.net.settings import Network; Network(); "
        "from idnc_net.channel.link import Link; Link.parse('delay=1ms'); "
        "print('numpy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
