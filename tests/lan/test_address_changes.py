"""Either end gets another address in the middle of a transfer."""

import subprocess

import pytest

from tools.host import wait_until
from tools.lan import Lan
from tools.product import MB, exact_copies, idnc, listen, random_file


def readdress(host):
    host.shell(
        "ip -4 address flush dev eth0; ip address add 10.77.9.9/16 broadcast + dev eth0;"
        " ip route replace 224.0.0.0/4 dev eth0"
    )


@pytest.mark.parametrize("who", ["sender", "receiver"])
def test_a_served_file_arrives(who):
    with Lan(loss=0.02) as lan:
        (host,) = lan.receivers
        payload = random_file(lan.sender.directory / "payload", 10 * MB)
        (daemon,) = listen([host], "--no-key")
        server = idnc(lan.sender, "serve", lan.sender.directory, "--rate", "100M")
        lan.sender.await_sent(2 * MB)
        readdress(lan.sender if who == "sender" else host)

        wait_until(lambda: exact_copies(payload, [host]), "the copy", 20)
        (daemon if who == "sender" else server).expect("has moved")
        server.expect("complete")


def test_a_subscriber_misses_nothing():
    with Lan(loss=0.05, lose="all") as lan:
        (host,) = lan.receivers
        subscriber = idnc(host, "subscribe", "--ordered")
        publisher = idnc(lan.sender, "publish", "--receivers", 1, stdin=subprocess.PIPE)
        with publisher.stdin as lines:
            lines.write(b"before\n")
            lines.flush()
            subscriber.expect("before")
            readdress(host)
            lines.write(b"after\n" * 5000)

        assert (publisher.finish(20), subscriber.finish(20)) == (0, 0)
        assert subscriber.out == "before\n" + "after\n" * 5000
