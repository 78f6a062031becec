"""Choosing an interface, and what the kernel makes of the sockets."""

import pytest

from tools.lan import Lan
from tools.product import IDNC, MB, exact_copies, idnc, listen, outcome, random_file, send

# It leads nowhere: both of its ends are in the one host.
DECOY = """
ip link add decoy type veth peer name decoy-end
ip address add 10.78.0.1/24 dev decoy
ip link set decoy up
ip link set decoy-end up
ip route add default dev decoy
"""


def transfer(lan, *flags):
    payload = random_file(lan.sender.directory / "payload", MB)
    receivers = listen(lan.receivers, "--once", *flags)
    sender = send(lan, payload, *flags)
    outcome(sender)
    assert [receiver.finish() for receiver in receivers] == [0] * len(receivers)
    assert exact_copies(payload, lan.receivers) == len(receivers)
    return sender, receivers


def test_a_named_interface_wins_over_the_default_route():
    with Lan(multicast_route=False) as lan:
        for host in (lan.sender, *lan.receivers):
            host.shell(DECOY)
        sender, (receiver,) = transfer(lan)
        assert f"eth0 ({lan.sender.address})" in sender.err
        assert f"eth0 ({lan.receivers[0].address})" in receiver.err
        assert lan.sender.counters("decoy").tx_bytes < 5000


def test_the_only_interface_is_chosen_and_printed_with_no_route_at_all():
    with Lan(multicast_route=False) as lan:
        (host,) = lan.receivers
        payload = random_file(lan.sender.directory / "payload", MB)
        receiver = host.spawn(IDNC, "receive", host.directory, "--once")
        receiver.expect("listening on eth0")
        assert "sending on eth0" in lan.sender.run(IDNC, "send", payload, "--receivers", 1).err
        assert exact_copies(payload, [host]) == 1


@pytest.mark.parametrize("command", [["send"], ["receive", "--no-key"]], ids=lambda c: c[0])
def test_a_mistyped_interface_lists_the_right_ones(command):
    with Lan() as lan:
        lan.sender.shell(DECOY)
        process = lan.sender.spawn(IDNC, *command, lan.sender.directory, "--interface", "eht0")
        assert process.finish() == 2
        assert all(name in process.err for name in ("eht0", "eth0", "decoy"))


def test_a_daemon_waits_for_its_interface_to_get_an_address():
    with Lan(multicast_route=False) as lan:
        (host,) = lan.receivers
        host.shell("ip address flush dev eth0; ip link set eth0 down")
        daemon = idnc(host, "receive", host.directory, "--no-key")
        daemon.expect("waiting")
        host.shell(f"ip link set eth0 up; ip address add {host.address}/16 dev eth0")
        daemon.expect("listening")
        payload = random_file(lan.sender.directory / "payload", MB)
        outcome(send(lan, payload))
        assert exact_copies(payload, [host]) == 1


@pytest.mark.parametrize(
    ("sender_mtu", "mtu", "keyed"),
    [(9000, [1500, 9000], False), (1280, 1280, False), (1500, [1280, 1500], True)],
)
def test_nothing_is_fragmented(sender_mtu, mtu, keyed):
    with Lan(receivers=2, loss=0.2, sender_mtu=sender_mtu, mtu=mtu) as lan:
        key = lan.scratch / "key"
        if keyed:
            lan.sender.run(IDNC, "keygen", key)
        transfer(lan, *(["--key-file", key] if keyed else []))
        for host in (lan.sender, *lan.receivers):
            assert host.snmp("Ip", "FragCreates") == host.snmp("Ip", "ReasmReqds") == 0


@pytest.mark.parametrize("narrow", [False, True])
@pytest.mark.parametrize("path", ["batched", "portable"])
def test_jumbo_frames_are_used_unless_the_switch_drops_them(path, narrow):
    with Lan(receivers=2, loss=0.02, mtu=9000) as lan:
        if narrow:
            lan.switch.shell("ip link set r2 mtu 1500")
        payload = random_file(lan.sender.directory / "payload", 10 * MB)
        listen(lan.receivers, "--once", "--data-path", path)
        before = lan.sender.counters()
        outcome(send(lan, payload, "--rate", "60M", "--data-path", path))
        sent = lan.sender.counters() - before
        assert exact_copies(payload, lan.receivers) == 2
        assert (sent.tx_bytes / sent.tx_packets < 1600) == narrow
        assert lan.sender.snmp("Ip", "FragCreates") == 0


@pytest.mark.parametrize(("group", "link_local"), [("ff15::7368", False), ("ff12::7368", True)])
def test_an_ipv6_group(group, link_local):
    with Lan(receivers=2, loss=0.05, lose="all", ipv6=True, mtu=1280) as lan:
        for host in (lan.sender, *lan.receivers):
            host.shell("ip -4 address flush dev eth0")
            if link_local:
                host.shell("ip -6 address flush dev eth0 scope global")
        transfer(lan, "--group", group)
        assert lan.sender.shell("grep Ip6FragCreates /proc/net/snmp6").split()[1] == "0"


def test_a_ttl_of_zero_reaches_no_other_host():
    with Lan(receivers=2) as lan:
        payload = random_file(lan.sender.directory / "payload", MB)
        listen(lan.receivers[:1], "--once")
        listen(lan.receivers[1:], "--once", "--sender", lan.sender.address)
        sender = send(lan, payload, "--ttl", 0, "--wait", "1.5s")
        assert outcome(sender, status=1)["receivers"] == {}
        assert [host.snmp("Udp", "InDatagrams") for host in lan.receivers] == [0, 0]


def test_an_ipv6_mtu_below_the_links_is_kept_to():
    with Lan(ipv6=True) as lan:
        for host in (lan.sender, *lan.receivers):  # As a router's announcement does.
            host.shell("echo 1400 >/proc/sys/net/ipv6/conf/eth0/mtu")
        transfer(lan, "--group", "ff15::7368", "--timeout", "5s")


def test_device_offloads_change_nothing():
    with Lan(receivers=2, loss=0.05, offloads=True) as lan:
        transfer(lan)


def test_dscp_marks_every_datagram_in_both_directions():
    with Lan(loss=0.05) as lan:
        for host in (lan.sender, *lan.receivers):
            host.run(
                "nft",
                "add table ip audit; add counter ip audit unmarked;"
                " add chain ip audit leaving { type filter hook output priority 0; };"
                " add rule ip audit leaving meta l4proto udp ip dscp != 10 counter name unmarked",
            )
        transfer(lan, "--dscp", 10)
        for host in (lan.sender, *lan.receivers):
            assert "packets 0 " in host.shell("nft list counter ip audit unmarked")


def test_a_source_specific_join_hears_only_its_source():
    with Lan(receivers=2) as lan:
        host, stranger = lan.receivers
        group = ["--group", "232.1.2.3"]
        payload = random_file(lan.sender.directory / "payload", MB)
        other = random_file(stranger.directory / "other", 1000)
        listen([host], "--no-key", *group, "--source", lan.sender.address)
        assert idnc(stranger, "send", other, *group, "--wait", "1s").finish() == 1
        assert idnc(lan.sender, "send", payload, *group, "--receivers", 1).finish() == 0
        assert exact_copies(payload, [host]) == 1
        assert not (host.directory / "other").exists()
