"""docs/protocol.md is enough to receive from the real commands, and names every field."""

import random
import re
import select
import socket
import time
from pathlib import Path

import pytest

from idnc_net.protocol.discovery import presence
from idnc_net.protocol.wire import control
from idnc_net.protocol.wire.schema import ControlMessage, fields_of
from tests.cli.harness import PATIENCE
from tests.content.trees import build, noise
from tests.security.page_receiver import PageReceiver

PAGE = Path(__file__).parents[2] / "docs" / "protocol.md"
KEY = bytes(range(32))
TREE = {"big": noise(300_001), "empty": b"", "link": "../x", "sub": {"a": b"a", "none": {}}}


def receive(idnc, *command, key=None, **options) -> PageReceiver:
    """Run the command, and take what it sends while losing a fifth of all datagrams."""
    group, loopback = idnc.environment["IDNC_GROUP"], socket.inet_aton("127.0.0.1")
    receiver, rng, deadline = PageReceiver(key), random.Random(1), time.monotonic() + PATIENCE
    with socket.socket(type=socket.SOCK_DGRAM) as ear, socket.socket(type=ear.type) as own:
        ear.bind((group, int(idnc.environment["IDNC_PORT"])))
        membership = socket.inet_aton(group) + loopback
        ear.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        own.bind(("127.0.0.1", 0))
        sender = idnc(*command, "--receivers=1", **options)
        while sender.poll() is None:
            assert time.monotonic() < deadline
            if ready := select.select([own, ear], [], [], 0.05)[0]:
                datagram, (host, _) = ready[0].recvfrom(1472)
                reply = receiver.handle(datagram, host) if rng.random() > 0.2 else None
            else:
                reply = receiver.speak()
            if reply and rng.random() > 0.2:
                own.sendto(reply, receiver.sender)
    sender.exits(0)
    assert receiver.repaired
    return receiver


@pytest.mark.parametrize(("encoder", "keyed"), [("packing", False), ("dense", True)])
def test_a_tree(idnc, tmp_path, encoder, keyed):
    build(tmp_path, {"tree": TREE, "key": b"idnc-key-1:" + KEY.hex().encode()})
    flags = ["--encoder", encoder, "--window=32", *(["--key-file=key"] if keyed else [])]
    assert receive(idnc, "send", "tree", *flags, key=KEY if keyed else None).tree() == {
        "tree": TREE
    }


def test_a_pipe(idnc, tmp_path):
    with (build(tmp_path, TREE) / "big").open("rb") as stdin:
        receiver = receive(idnc, "send", "-", "--window=32", stdin=stdin)
    assert receiver.tree() == {"stdin": TREE["big"]}


def test_messages(idnc, tmp_path):
    lines = [b"%d" % n * (n * 37 % 900) for n in range(100)]
    with (build(tmp_path, {"lines": b"\n".join([*lines, b""])}) / "lines").open("rb") as stdin:
        assert receive(idnc, "publish", stdin=stdin).messages() == lines


def test_the_page_lists_exactly_the_fields_of_each_message():
    listed = {}
    for heading, section in re.findall(r"^### (`.*)\n((?:[^#\n].*\n|\n)*)", PAGE.read_text(), re.M):
        for name in re.findall(r"`(\w+)`", heading):
            fields = re.search(r"^\| Field .*\n((?:\|.*\n)+)", section, re.M)[1]
            listed[name] = set(re.findall(r"^\| `(\w+)` \|", fields, re.M))
    listed["end"].remove("id")  # It shares its table with `dismiss`.
    assert listed == {
        kind.type: set(fields_of(kind))
        for module in (control, presence)
        for kind in vars(module).values()
        if isinstance(kind, type)
        and issubclass(kind, ControlMessage)
        and kind is not ControlMessage
    }
