"""Systems and Python builds that lack something, or behave otherwise."""

import asyncio
import errno
import os
import socket
import struct
import subprocess
import sys

import pytest

import idnc_net
from idnc_net.datagrams import Transmit
from idnc_net.errors import NetworkError
from idnc_net.net.settings import Network
from idnc_net.net.system.interfaces import list_adapters
from tests.net.support import add_adapter, as_bytes, one, random_rows, shell, until

EXCHANGE = """
import asyncio, ctypes, mmap, os, socket, sys
{damage}
from idnc_net.net.settings import Network
from tests.net.support import Inbox, one

async def main():
    for group in ("239.255.0.1", "ff15::1"):
        host, inbox = await Network(interface="lan0", group=group, dscp=8).attach(), Inbox()
        ports = await host.listen(inbox.handlers), await host.bind(inbox.handlers)
        ports[1].send(one(b"through"))
        print(host.data_path, (await inbox.gets(1))[0].decode())
        for port in ports:
            await port.close()

asyncio.run(main())
"""
NO_CONSTANTS = """
for module in (mmap, socket):
    for name in dir(module):
        if name.startswith(("MADV_", "IP_", "IPV6_", "MCAST_", "IPPROTO_")):
            delattr(module, name)
"""
NO_RECVMMSG = """
class OldLibrary(ctypes.CDLL):
    def __getitem__(self, name):
        return super().__getitem__("no_such_call" if name == "recvmmsg" else name)
ctypes.CDLL = OldLibrary
"""


@pytest.mark.parametrize(
    ("damage", "data_path"),
    [(NO_CONSTANTS, "batched"), (NO_RECVMMSG, "portable")],
    ids=["constants", "recvmmsg"],
)
def test_a_python_that_lacks_something_still_works(namespace, damage, data_path):
    add_adapter("lan0", "10.9.0.1/24", "fd00::1/64")

    printed = subprocess.check_output([sys.executable, "-c", EXCHANGE.format(damage=damage)])

    assert printed.decode().splitlines() == [f"{data_path} through"] * 2


@pytest.fixture
def no_listing(namespace, monkeypatch):
    from idnc_net.net.system import netlink

    def refuse():
        raise OSError(errno.EAFNOSUPPORT, os.strerror(errno.EAFNOSUPPORT))

    add_adapter("decoy", "10.8.0.1/24", "fd08::1/64")
    add_adapter("lan0", "10.9.0.1/24", "fd00::1/64")
    shell("ip route add default dev decoy")
    monkeypatch.setattr(netlink, "list_adapters", refuse)


@pytest.mark.parametrize(
    ("address", "group"),
    [("10.9.0.1", "239.255.0.1"), ("127.0.0.1", "239.255.0.1"), ("fd00::1", "ff15::1")],
)
async def test_an_address_serves_when_interfaces_cannot_be_listed(
    no_listing, tmp_path, address, group
):
    network = Network(interface=address, group=group)
    (tmp_path / "file").write_bytes(b"content")

    async with idnc_net.Receiver(tmp_path / "copy", network=network) as receiver:
        result = await idnc_net.send(tmp_path / "file", network=network, receivers=1, wait=10)
        diagnosis = await idnc_net.doctor(network=network, listen=0.05)

    assert result.ok and result.receivers[0].address == address
    assert receiver.loopback == (address == "127.0.0.1")
    assert diagnosis.findings[0].level == "ok"
    assert (tmp_path / "copy" / "file").read_bytes() == b"content"


@pytest.mark.parametrize(
    ("wanted", "cause"),
    [(None, "give --interface an address"), ("lan0", "cannot list"), ("10.9.0.9", "cannot use")],
)
async def test_without_a_listing_only_an_address_of_this_host_serves(no_listing, wanted, cause):
    with pytest.raises(NetworkError, match=cause):
        await Network(interface=wanted).attach()


def test_a_dump_that_a_change_interrupted_is_repeated(namespace, monkeypatch):
    receive, spoiled = socket.socket.recv, []

    def cut_short(sock, size):
        data = receive(sock, size)
        if spoiled:
            return data
        spoiled.append(data)
        while struct.unpack_from("=IH", data[-20:]) != (20, 3):  # Skip to NLMSG_DONE.
            data = receive(sock, size)
        return struct.pack("=IHHIIi", 20, 3, 0x12, 0, 0, 0)  # It says NLM_F_DUMP_INTR.

    monkeypatch.setattr(socket.socket, "recv", cut_short)

    assert "127.0.0.1" in map(str, list_adapters()[0].addresses)


async def test_an_event_loop_that_cannot_watch_sockets_serves(namespace, ports, monkeypatch):
    """The default loop of Windows is one."""

    def refuse(*arguments):
        raise NotImplementedError

    add_adapter("lan0", "10.9.0.1/24")
    shell("tc qdisc add dev lan0 root tbf rate 100mbit burst 16kb limit 20mb")
    for name in ("add_reader", "add_writer", "remove_reader", "remove_writer"):
        monkeypatch.setattr(asyncio.get_running_loop(), name, refuse)
    network = Network(interface="lan0", data_path="portable")
    _, heard = await ports.listen(network)
    sender, inbox = await ports.bind(network)
    rows = random_rows(1000, 1400)

    sender.send(Transmit(rows))

    assert await heard.gets(1000) == as_bytes(rows)
    await until(inbox.writable.is_set)


@pytest.mark.parametrize("code", [errno.ECONNRESET, errno.EMSGSIZE])
async def test_the_read_errors_of_windows_lose_nothing_and_alarm_nobody(
    namespace, ports, monkeypatch, code
):
    from idnc_net.net import portable

    receive, errors = socket.socket.recvfrom, [OSError(code, os.strerror(code))]

    def fail_once(sock, size):
        if errors:
            raise errors.pop()
        return receive(sock, size)

    monkeypatch.setattr(portable, "report_destinations", lambda sock: None, raising=False)
    monkeypatch.setattr(socket.socket, "recvfrom", fail_once)
    port, inbox = await ports.bind(Network(interface="lo", data_path="portable"))

    port.send(one(b"after the error", ("127.0.0.1", port.number)))

    assert await inbox.gets(1) == [b"after the error"]
    assert (errors, inbox.troubles) == ([], [])
