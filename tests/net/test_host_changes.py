"""Daemons whose host changes under them: routes, interfaces, addresses and names."""

import asyncio
import contextlib
import random
import socket
import threading
from dataclasses import replace

import pytest

import idnc_net
from idnc_net import InputError, Network, Notice, Ready, Receiver, ReceiveResult, Subscriber
from idnc_net.api.hosting import host, named_sender
from idnc_net.net.workers import stop_task
from tests.net.support import add_adapter, shell, until

LAN = Network(interface="lan0")
DEFAULT_ROUTE = "ip route add default dev lan0"


@pytest.fixture(autouse=True)
def _quickly(namespace, monkeypatch):
    monkeypatch.setattr(host, "_INTERVAL", 0.01)
    monkeypatch.setattr(host, "_LONGEST_INTERVAL", 0.01)
    monkeypatch.setattr(named_sender, "_FIRST_PAUSE", 0.02)


@pytest.fixture
def served(tmp_path):
    (tmp_path / "served").mkdir()
    (tmp_path / "served" / "file").write_bytes(random.Random(0).randbytes(51_200))
    return tmp_path / "served"


@pytest.fixture
def copy(tmp_path):
    return tmp_path / "copy"


class Log(list):
    """The events of one daemon."""

    @property
    def places(self):
        return [(e.interface, e.address) for e in self if isinstance(e, Ready)]

    async def reaches(self, interface, address):
        await until(lambda: self.places[-1:] == [(interface, address)])

    async def tells(self, text):
        await until(lambda: any(isinstance(e, Notice) and text in e.message for e in self))


@contextlib.asynccontextmanager
async def running(work):
    task = asyncio.create_task(work)
    try:
        yield
        assert not task.done(), task.exception()
    finally:
        await stop_task(task)


async def delivers(served, network):
    return (await idnc_net.send(served / "file", network=network, receivers=1, wait=10)).ok


@pytest.mark.parametrize("first", [("lo", "127.0.0.1"), ("virbr0", "10.8.0.1")], ids=lambda f: f[0])
async def test_a_receiver_that_guessed_follows_the_default_route(first, served, copy, data_path):
    if first[0] != "lo":
        add_adapter("virbr0", "10.8.0.1/24")
    log = Log()
    async with Receiver(copy, network=Network(data_path=data_path), on_event=log.append) as daemon:
        add_adapter("lan0", "10.9.0.1/24")
        shell(DEFAULT_ROUTE)
        await log.reaches("lan0", "10.9.0.1")

        assert await delivers(served, LAN)
        assert not daemon.loopback
    assert log.places == [first, ("lan0", "10.9.0.1")]


async def test_a_subscriber_that_follows_publishers_follows_the_route_too():
    log = Log()
    async with Subscriber(follow=True, on_event=log.append) as subscriber:
        add_adapter("lan0", "10.9.0.1/24")
        await log.reaches("lan0", "10.9.0.1")
        async with idnc_net.Publisher(network=LAN, receivers=1) as publisher:
            await publisher.publish(b"news")

        assert (await anext(subscriber)).data == b"news"


async def test_serve_follows_the_default_route_to_a_smaller_mtu(served, copy):
    log = Log()
    async with running(idnc_net.serve(served, on_event=log.append)):
        await log.reaches("lo", "127.0.0.1")
        add_adapter("lan0", "10.9.0.1/24", up=False)
        shell(f"ip link set lan0 mtu 1300 up; {DEFAULT_ROUTE}")
        await log.reaches("lan0", "10.9.0.1")

        assert (await idnc_net.receive(copy, network=LAN)).ok
    assert (copy / "file").read_bytes() == (served / "file").read_bytes()


async def test_serve_takes_up_an_ipv6_mtu_that_is_announced_later(served, copy):
    add_adapter("lan0", "fd00::1/64")
    network, log = replace(LAN, group="ff15::1"), Log()
    async with running(idnc_net.serve(served, network=network, on_event=log.append)):
        await log.reaches("lan0", "fd00::1")
        started = lambda: sum(isinstance(e, idnc_net.SendStarted) for e in log)  # noqa: E731
        await until(started)
        shell("echo 1400 >/proc/sys/net/ipv6/conf/lan0/mtu")
        await until(lambda: started() == 2)

        assert (await idnc_net.receive(copy, network=network)).ok


async def test_a_receiver_without_a_key_never_leaves_loopback(served, copy):
    log = Log()
    async with Receiver(copy, require_key=True, on_event=log.append) as daemon:
        add_adapter("lan0", "10.9.0.1/24")
        shell(DEFAULT_ROUTE)
        await log.tells("staying on lo, because without a key anyone on lan0")

        assert not (await idnc_net.send(served, network=LAN, wait=0.2)).ok
        assert await delivers(served, Network(interface="lo"))
        assert daemon.loopback and log.places == [("lo", "127.0.0.1")]


async def test_a_lost_link_is_waited_for_and_a_named_interface_is_kept(served, copy):
    add_adapter("lan0", "10.9.0.1/24")
    guessed, named = Log(), Log()
    async with (
        Subscriber(follow=True, on_event=guessed.append),
        Receiver(copy, network=LAN, on_event=named.append),
    ):
        add_adapter("virbr0", "10.8.0.1/24")
        shell("ip link set lan0 down")
        await guessed.tells("lan0 is down")
        await named.tells("lan0 is down")
        assert len(guessed.places) == 1
        shell("ip link set lan0 up; ip route add default dev virbr0")
        await guessed.reaches("virbr0", "10.8.0.1")

        assert await delivers(served, LAN)
    assert named.places == [("lan0", "10.9.0.1")]


async def test_a_daemon_finishes_its_transfer_before_it_moves(served, copy):
    log = Log()
    async with Receiver(copy, on_event=log.append):
        options = {"network": Network(interface="lo"), "receivers": 1, "rate": 800e3}
        sending = asyncio.create_task(idnc_net.send(served, **options))
        await until(lambda: any(isinstance(e, idnc_net.ReceiveProgress) for e in log))
        add_adapter("lan0", "10.9.0.1/24")

        assert (await sending).ok
        await log.reaches("lan0", "10.9.0.1")


CHANGES = {
    "address": ("ip address flush dev lan0; ip address add 10.9.0.7/24 dev lan0", "lan0"),
    "name": (
        "ip link set lan0 down; ip link set lan0 name lan7; ip address flush dev lan7;"
        "ip address add 10.9.0.7/24 dev lan7; ip link set lan7 up",
        "lan7",
    ),
    "device": (
        "ip link delete lan0; ip link add lan0 type veth peer name far; ip link set far up;"
        "ip address add 10.9.0.7/24 dev lan0; ip link set lan0 up",
        "lan0",
    ),
}


@pytest.mark.parametrize("wanted", ["lan0", "10.9.0.1"])
@pytest.mark.parametrize("change", CHANGES)
async def test_daemons_outlive_a_change_of_their_interface(change, wanted, served, copy):
    add_adapter("lan0", "10.9.0.1/24")
    script, name = CHANGES[change]
    network, sender, receiver = Network(interface=wanted), Log(), Log()
    async with (
        running(idnc_net.serve(served, network=network, rescan=0.05, on_event=sender.append)),
        Receiver(copy, network=network, on_event=receiver.append),
    ):
        await until(lambda: any(isinstance(event, ReceiveResult) for event in receiver))
        shell(script)
        await sender.reaches(name, "10.9.0.7")
        await receiver.reaches(name, "10.9.0.7")
        (served / "later").write_bytes(b"after the change")

        await until((copy / "later").exists)


async def test_a_transfer_outlives_the_address_that_both_ends_were_given(served, copy, data_path):
    add_adapter("lan0", "10.9.0.1/24")
    network, log = Network(interface="10.9.0.1", data_path=data_path), Log()
    receiving = asyncio.create_task(idnc_net.receive(copy, network=network, on_event=log.append))
    sending = asyncio.create_task(idnc_net.send(served, network=network, receivers=1, rate=600e3))
    await until(lambda: any(isinstance(event, idnc_net.ReceiveStarted) for event in log))

    shell(CHANGES["address"][0])

    assert (await sending).ok and (await receiving).ok
    assert Notice("moved", "now on lan0 (10.9.0.7)") in log
    assert log.places == [("lan0", "10.9.0.1")]


async def test_the_default_name_follows_the_host_name(served, copy, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "localhost")
    log = Log()
    async with Receiver(copy, on_event=log.append):
        monkeypatch.setattr(socket, "gethostname", lambda: "lab-17")
        add_adapter("lan0", "10.9.0.1/24")
        await log.reaches("lan0", "10.9.0.1")

        status = await idnc_net.status(network=LAN, listen=0.2)
        result = await idnc_net.send(served, network=LAN, receivers=1)
    assert status.receivers[0].name == result.receivers[0].name == "lab-17"


@pytest.fixture
def name_service(monkeypatch):
    """The addresses that every name has."""
    addresses = []

    def look_up(host, *arguments):
        if not addresses:
            raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")
        return [(socket.AF_INET, socket.SOCK_DGRAM, 17, "", (a, 0)) for a in addresses]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    return addresses


async def test_a_daemon_waits_for_its_senders_name_and_follows_it(name_service, served, copy):
    log = Log()

    async def receive():
        async with Receiver(copy, sender="server.test", on_event=log.append):
            await asyncio.Event().wait()

    with pytest.raises(InputError, match=r"server\.test"):
        await idnc_net.receive(copy, sender="server.test")
    async with running(receive()):
        await log.tells("cannot find an IPv4 address for 'server.test'")
        name_service[:] = ["127.0.0.9"]
        await log.reaches("lo", "127.0.0.1")
        name_service[:] = ["127.0.0.1"]

        assert await delivers(served, Network(interface="lo"))


@pytest.mark.parametrize("call", ["receive", "status"])
async def test_a_name_look_up_that_hangs_does_not_hold_up_cancellation(call, copy, monkeypatch):
    asked, released = threading.Event(), threading.Event()
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: (asked.set(), released.wait(30)))
    calls = {
        "receive": lambda: idnc_net.receive(copy, sender="server.test"),
        "status": lambda: idnc_net.status(peer="server.test"),
    }
    task = asyncio.create_task(calls[call]())
    await until(asked.is_set)

    task.cancel()
    done, _ = await asyncio.wait([task], timeout=5)
    released.set()

    assert done and task.cancelled()
