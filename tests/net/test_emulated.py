import asyncio

from idnc_net.channel.link import Link
from idnc_net.datagrams import Transmit
from idnc_net.net import memory
from idnc_net.net.emulated import emulate
from idnc_net.net.settings import Network
from idnc_net.testing import LossyGroup
from tests.net.support import Inbox, as_bytes, free_port, one, random_rows


async def test_delayed_datagrams_reach_the_port_that_they_came_to(data_path, ports):
    network = Network(interface="127.0.0.1", port=free_port(), ttl=0, data_path=data_path)
    host, group, own = emulate(await network.attach(), Link(delay=0.02)), Inbox(), Inbox()
    ports.opened += [await host.listen(group.handlers), await host.bind(own.handlers)]
    number = ports.opened[-1].number
    sender, _ = await ports.bind(network)

    sender.send(one(b"to all"))
    sender.send(one(b"to one", (host.address, number)))

    assert (await group.gets(1), await own.gets(1)) == ([b"to all"], [b"to one"])
    assert group.sources == own.sources == [("127.0.0.1", sender.number)]


async def test_a_closed_port_gets_nothing_that_was_on_its_way(ports):
    group = LossyGroup(link=Link(delay=0.01))
    closed, silent = await ports.listen(group.network())
    _, later = await ports.listen(group.network(link=Link(delay=0.03)))
    (await ports.bind(group.network()))[0].send(one(b"late"))
    await asyncio.sleep(0)

    await closed.close()

    assert (await later.gets(1), silent.data) == ([b"late"], [])


async def test_feedback_loss_takes_unicast_only(ports):
    group = LossyGroup()
    sender, heard = await ports.listen(group.network())
    receiver, polled = await ports.listen(group.network(link=Link(feedback_loss=1)))
    sender.send(one(b"poll"))
    await polled.gets(1)

    receiver.send(one(b"report", polled.sources[0]))
    receiver.send(one(b"query"))

    assert await heard.gets(2) == [b"poll", b"query"]


async def test_each_host_of_a_lossy_group_has_its_own_repeatable_losses(ports):
    rows = random_rows(2000, 8)

    async def run(seed):
        group = LossyGroup(loss="20%", seed=seed)
        hosts = [await ports.listen(group.network()) for _ in range(2)]
        (await ports.bind(group.network()))[0].send(Transmit(rows))
        for port, _ in hosts:
            port.drain()
        return [inbox.data for _, inbox in hosts]

    first, second = await run(1)

    assert first != second
    assert 1500 < len(first) < 1700
    assert set(first) < set(as_bytes(rows))
    assert await run(1) == [first, second] != await run(2)


async def test_a_port_in_memory_has_a_bound(ports, monkeypatch):
    monkeypatch.setattr(memory, "INBOX_DATAGRAMS", 10)
    group = LossyGroup()
    listener, inbox = await ports.listen(group.network())

    (await ports.bind(group.network()))[0].send(Transmit(random_rows(25, 8)))

    assert (len(await inbox.gets(10)), listener.drops) == (10, 15)
