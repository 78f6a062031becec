"""What the kernel has a say in, each in a network namespace of its own."""

import asyncio
import errno
import socket
import struct
import time
from dataclasses import replace

import pytest

from idnc_net.datagrams import Transmit
from idnc_net.errors import NetworkError
from idnc_net.net import group_socket
from idnc_net.net.port import Policy
from idnc_net.net.settings import Network
from tests.net.support import Inbox, add_adapter, as_bytes, one, random_rows, shell, until


@pytest.fixture
def network(namespace, data_path):
    add_adapter("lan0", "10.9.0.1/24", "10.9.0.2/24", "fd00::1/64", "fd00::2/64", "fe80::1/64")
    return Network(interface="lan0", data_path=data_path)


async def test_a_slow_link_is_back_pressure_and_loses_nothing(network, ports):
    shell("tc qdisc add dev lan0 root tbf rate 40mbit burst 128kb limit 2mb")
    sender, inbox = await ports.bind(network)
    waits = 0

    for _ in range(30):
        sender.send(Transmit(random_rows(100, 1400)))
        if sender.blocked:
            waits += 1
            inbox.writable.clear()
            await until(inbox.writable.is_set)
            assert not sender.blocked

    await until(lambda: " backlog 0b" in shell("tc -s qdisc show dev lan0"))
    statistics = shell("tc -s qdisc show dev lan0")
    assert waits > 0
    assert "dropped 0," in statistics
    assert inbox.troubles == []


async def test_a_stalled_link_bounds_the_queue_and_the_wait_to_close(network, ports):
    shell("tc qdisc add dev lan0 root tbf rate 8kbit burst 2kb limit 20mb")
    sender, inbox = await ports.bind(network)
    rows = random_rows(1000, 1400)

    for _ in range(20):
        sender.send(Transmit(rows))
    await until(lambda: inbox.troubles)
    assert sender.blocked
    await sender.close()

    assert "dropped" in inbox.troubles[0]
    assert (await ports.bind(network, sender.number))[0].number == sender.number


async def test_a_firewall_is_told_as_trouble_and_costs_no_later_datagram(network, ports):
    _, heard = await ports.listen(network)
    sender, inbox = await ports.bind(network)
    shell("""nft 'add table inet t; add chain inet t out { type filter hook output priority 0; };
        add rule inet t out udp length 15 drop'""")

    sender.send(one(b"refused"))
    assert inbox.troubles == []  # Never from inside send.
    sender.send(one(b"passes"))

    assert await heard.gets(1) == [b"passes"]
    await until(lambda: inbox.troubles)
    assert "firewall" in inbox.troubles[0]


async def test_a_host_with_no_route_is_trouble(network, ports):
    sender, inbox = await ports.bind(network)

    sender.send(one(b"report", ("192.0.2.1", 7369)))

    await until(lambda: inbox.troubles)
    assert "192.0.2.1" in inbox.troubles[0]
    assert "route" in inbox.troubles[0]


@pytest.mark.parametrize("group", ["239.255.0.1", "ff15::1"])
@pytest.mark.parametrize("count", [1, 5])
async def test_nothing_is_fragmented(network, ports, group, count):
    network = replace(network, group=group)
    sender, inbox = await ports.bind(network)
    shell("ip link set lan0 mtu 1280")

    sender.send(Transmit(random_rows(count, 1400)))

    await until(lambda: inbox.troubles)
    assert "MTU" in inbox.troubles[0]
    assert (await network.attach()).mtu == 1280
    assert (await replace(network, mtu=1000).attach()).mtu == 1000


async def test_an_interface_that_vanishes_is_told_and_used_again_on_its_return(network, ports):
    host, heard, inbox = await network.attach(), Inbox(), Inbox()
    ports.opened += [await host.listen(heard.handlers), sender := await host.bind(inbox.handlers)]

    shell("ip link delete lan0")
    sender.send(one(b"lost"))
    await until(lambda: inbox.troubles)
    with pytest.raises(NetworkError, match="lan0 is gone"):
        await host.refresh(Policy())
    add_adapter("lan0", "10.9.0.7/24")
    await host.refresh(Policy())
    await until(lambda: sender.send(one(b"back")) or heard.data)

    assert (heard.data[0], heard.sources[0]) == (b"back", ("10.9.0.7", sender.number))


@pytest.mark.parametrize(
    ("group", "wanted", "other"),
    [("232.1.1.1", "10.9.0.2", "10.9.0.1"), ("ff35::8000:1", "fd00::2", "fd00::1")],
)
async def test_a_source_specific_join_hears_one_source(network, ports, group, wanted, other):
    network = replace(network, group=group)
    listener, picky = await ports.listen(replace(network, source=wanted))
    _, everything = await ports.listen(network)
    listener.rejoin()

    (await ports.bind(replace(network, interface=other)))[0].send(one(b"other"))
    await everything.gets(1)
    (await ports.bind(replace(network, interface=wanted)))[0].send(one(b"wanted"))

    assert await picky.gets(1) == [b"wanted"]
    assert picky.troubles == []


async def test_link_local_addresses_need_no_scope(network, ports):
    network = replace(network, group="ff12::1", interface="fe80::1%lan0")
    listener, heard = await ports.listen(network)
    sender, replies = await ports.bind(network)
    sender.send(one(b"poll"))
    await heard.gets(1)

    listener.send(one(b"report", heard.sources[0]))

    assert heard.sources == [("fe80::1", sender.number)]
    assert await replies.gets(1) == [b"report"]


async def test_ttl_and_dscp_are_on_the_wire(network, ports):
    sender, _ = await ports.bind(replace(network, ttl=5, dscp=46))
    with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as tap:
        tap.bind(("lan0-far", 0x0800))
        tap.setblocking(False)
        sender.send(one(b"marked"))
        packet = await asyncio.wait_for(asyncio.get_running_loop().sock_recv(tap, 100), 20)

    tos, flags, ttl = struct.unpack_from("!xB4xHB", packet)
    assert (tos >> 2, flags, ttl) == (46, 0x4000, 5)


async def test_ports_on_loopback_are_deaf_to_other_addresses(network, ports):
    local = replace(network, interface="lo")
    _, heard = await ports.listen(local)
    own, replies = await ports.bind(local)
    outsider, _ = await ports.bind(network)

    outsider.send(one(b"outside", ("10.9.0.1", local.port)))
    outsider.send(one(b"outside", ("10.9.0.1", own.number)))
    await outsider.close()
    own.send(one(b"inside"))
    own.send(one(b"inside", ("127.0.0.1", own.number)))

    assert await heard.gets(1) == await replies.gets(1) == [b"inside"]


async def test_a_full_buffer_is_counted(network, ports, monkeypatch):
    monkeypatch.setattr(group_socket, "RECEIVE_BUFFER", 20_000)
    listener, heard = await ports.listen(network)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as flood:
        for _ in range(100):
            flood.sendto(bytes(1400), ("127.0.0.1", network.port))

    assert listener.drops > 0
    assert len(await heard.gets(100 - listener.drops)) + listener.drops == 100


async def test_drops_of_merged_datagrams_are_counted_as_datagrams(namespace, ports, monkeypatch):
    monkeypatch.setattr(group_socket, "RECEIVE_BUFFER", 500_000)
    network = Network(interface="lo", data_path="batched")
    listener, heard = await ports.listen(network)
    sender, _ = await ports.bind(network)
    rows = random_rows(44, 1400)

    for _ in range(200):
        sender.send(Transmit(rows))
    listener.drain()

    lost = 200 * 44 - len(heard.data)
    assert lost > 5000
    assert listener.drops == pytest.approx(lost, rel=0.1)


@pytest.mark.parametrize("step", [-3600, 0.5, 3600])
async def test_a_step_of_the_wall_clock_does_not_shift_arrival_times(
    namespace, ports, monkeypatch, step
):
    network = Network(interface="lo", data_path="batched")
    _, heard = await ports.listen(network)
    sender, _ = await ports.bind(network)
    before, wall_clock = asyncio.get_running_loop().time(), time.time

    sender.send(one(b"stamped before the step"))
    monkeypatch.setattr(time, "time", lambda: wall_clock() + step)
    await heard.gets(1)

    assert before <= heard.times[0] <= asyncio.get_running_loop().time()


async def test_a_link_that_is_often_full_never_leaves_the_port_blocked(network, ports):
    """asyncio's own datagram transport miscounts its buffer in Python 3.13.0 to 3.13.5."""
    shell("tc qdisc add dev lan0 root tbf rate 100mbit burst 128kb limit 20mb")
    sender, inbox = await ports.bind(network)
    rows, waits = random_rows(1000, 1400), 0

    for _ in range(12):
        inbox.writable.clear()
        sender.send(Transmit(rows))
        if sender.blocked:
            waits += 1
            await asyncio.wait_for(inbox.writable.wait(), 10)

    assert waits > 0
    assert inbox.troubles == []


async def test_a_port_held_by_another_program_is_named(network, ports):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as other:
        other.bind(("", network.port))
        with pytest.raises(NetworkError, match=r"port 7368.*another program"):
            await ports.listen(network)


async def test_a_device_that_refuses_to_segment_gets_single_datagrams(
    namespace, ports, monkeypatch
):
    attempts = []

    def refuse(*arguments):
        attempts.append(arguments)
        raise OSError(errno.EIO, "no checksum offload")

    monkeypatch.setattr(socket.socket, "sendmsg", refuse)
    network = Network(interface="lo", data_path="batched")
    listener, heard = await ports.listen(network)
    sender, inbox = await ports.bind(network)
    rows = random_rows(100, 1400)

    sender.send(Transmit(rows))
    await until(lambda: listener.drain() or len(heard.data) == 100)

    assert heard.data == as_bytes(rows)
    assert (len(attempts), inbox.troubles) == (1, [])


async def test_merged_datagrams_keep_their_own_lengths_and_sources(namespace, ports):
    network = Network(interface="lo", data_path="batched")
    listener, heard = await ports.listen(network)
    expected = []
    for sizes in ([1000, 1000, 7], [0], [5, 5, 5, 1], [1472] * 44):
        parts = [bytes([n]) * size for n, size in enumerate(sizes)]
        segment = socket.IPPROTO_UDP, 103, struct.pack("H", sizes[0])
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as other:
            other.sendmsg(parts, [segment], 0, ("127.0.0.1", network.port))
            expected += [(part, ("127.0.0.1", other.getsockname()[1])) for part in parts]

    await until(lambda: listener.drain() or len(heard.data) == len(expected))

    assert list(zip(heard.data, heard.sources, strict=True)) == expected
