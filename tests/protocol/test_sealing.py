"""What a group key gives, in virtual time."""

import random

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from idnc_net.channel.link import Link
from idnc_net.protocol.events import ReceiveStarted
from idnc_net.protocol.wire import codec as wire
from idnc_net.protocol.wire.control import Hello, Join
from idnc_net.protocol.wire.seal import Cipher
from tools.simulation.group import SimulatedGroup
from tools.simulation.memory import MemorySource, noise

KEY, OTHER_KEY = bytes(range(32)), bytes(32)


def datagrams(node):
    return [row.tobytes() for _, transmit in node.sent for row in transmit.rows]


@pytest.fixture
def recorded():
    group = SimulatedGroup(key=KEY, record=True)
    group.add_receiver(Link(loss=0.1), endpoint={"name": "secret-host"})
    assert group.send(MemorySource(b"secret words " * 5000, b"secret name"), compress="off").ok
    return group


def test_the_seal_is_as_documented():
    plain = wire.data_datagrams(7, 1, 0, wire.as_rows(b"payload"))
    sealed = Cipher(KEY, "from sender").seal(7, plain).tobytes()
    key = HKDF(SHA256(), 32, (7).to_bytes(8, "little"), b"idnc-net 1 from sender").derive(KEY)
    assert sealed[:12] == b"IS" + plain.tobytes()[2:12]
    assert AESGCM(key).decrypt(sealed[12:24], sealed[24:], sealed[:12]) == plain.tobytes()[16:]


def test_nothing_shows_and_no_nonce_repeats(recorded):
    sent = datagrams(recorded.sender) + datagrams(recorded.stations[0])
    assert not any(b"secret" in datagram or b"type" in datagram for datagram in sent)
    assert len({datagram[12:24] for datagram in sent}) == len(sent) > 50


def test_a_replay_changes_nothing(recorded):
    old, fresh = recorded.stations[0], recorded.add_receiver(once=True)
    for node in (old, fresh):
        for datagram in datagrams(recorded.sender) * 2:
            recorded.inject(node, datagram, recorded.sender.address)
            recorded.run(0.001)
    assert old.disk.commits == len(old.results) == 1
    assert not fresh.seen(ReceiveStarted)
    assert fresh.disk.manifest is None
    assert recorded.send(b"new", receivers=2).ok
    assert fresh.disk.committed == b"new"


def test_a_datagram_cannot_be_turned_round(recorded):
    node = recorded.stations[0]
    reports = datagrams(node)
    for datagram in reports:
        recorded.inject(node, datagram)
    assert node.machine.statistics.malformed == len(reports)


@pytest.mark.parametrize(
    ("sender_key", "receiver_key", "sender_says", "receiver_says"),
    [
        (None, KEY, "uses a key and this end has none", "has no key and this end uses one"),
        (KEY, None, "has no key and this end uses one", "uses a key and this end has none"),
        (OTHER_KEY, KEY, "has a different key", "has a different key"),
    ],
)
def test_a_mismatch_is_told_at_both_ends(sender_key, receiver_key, sender_says, receiver_says):
    group = SimulatedGroup(record=True)
    node = group.add_receiver(endpoint={"key": receiver_key})
    result = group.send(b"data", endpoint={"key": sender_key}, wait=20)
    assert not result.ok
    assert sender_says in result.reason
    assert [receiver_says in notice for notice in node.notices] == [True]
    assert node.disk.manifest is None
    assert len(node.sent) <= 4 * 21


def test_another_version_is_told_as_such():
    group = SimulatedGroup(record=True)
    node = group.add_receiver()
    for _ in range(2):
        group.inject(node, b"IN\x02\x00" + bytes(40))
    assert "speaks version 2" in node.notices[0]
    assert datagrams(node) == [b"IM\x01\x01" + bytes(8)]


@pytest.mark.parametrize("key", [None, KEY])
def test_garbage_is_counted_and_the_transfer_completes(key):
    group, data, rng = SimulatedGroup(key=key, record=True), noise(300_000), random.Random(1)
    node = group.add_receiver(Link(loss=0.05, corrupt=0.02, duplicate=0.05, jitter=0.005))
    sender = group.add_sender(data, receivers=1, rate=5e6)
    group.run(0.01)
    for _ in range(300):
        genuine = rng.choice(datagrams(sender))
        for target in (node, sender):
            group.inject(target, rng.choice([genuine[: rng.randrange(30)], rng.randbytes(200)]))
        group.run(0.001)
    assert group.finish(sender).ok
    assert node.disk.committed == data
    assert node.machine.statistics.malformed >= 290
    assert sender.machine.inbox.malformed >= 290


@pytest.mark.parametrize("request_", [Hello(b""), Join(1, "", 1472, b"", True)])
def test_an_unconfirmed_address_gets_no_more_than_it_sent(request_):
    group, victim = SimulatedGroup(record=True), ("192.0.2.77", 5)
    group.add_receiver()
    sender = group.add_sender(noise(300_000), receivers=1, rate=5e6)
    group.run(0.1)
    datagram = wire.control_datagram(sender.machine.transfer, request_.encode())
    group.inject(sender, datagram, victim)
    assert len(group.finish(sender).receivers) == 1
    assert sum(sent.rows.size for _, sent in sender.sent if sent.to == victim) <= len(datagram)
