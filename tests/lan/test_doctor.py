"""Each network fault gets its own diagnosis, from real processes behind real firewall rules."""

import json

import pytest

from tools.lan import Lan
from tools.product import IDNC, idnc, listen

GROUP = "239.255.73.68"


def examine(host, *flags):
    """The doctor's peers by name, and its findings by check where they are not ok."""
    process = idnc(host, "doctor", "--json", "--listen", "0.4s", *flags)
    status = process.finish()
    result = json.loads(process.out)
    assert status == (0 if result["ok"] else 1)
    faults = {
        finding["check"]: f"{finding['level']}: {finding['message']}. {finding['advice']}"
        for finding in result["findings"]
        if finding["level"] != "ok" and finding["check"] != "buffer"  # That one is this machine's.
    }
    assert result["ok"] == all(fault.startswith("warning") for fault in faults.values())
    return {peer["name"]: peer for peer in result["peers"]}, faults


@pytest.fixture
def lan():
    with Lan(receivers=1) as lan:
        listen(lan.receivers, "--no-key")
        yield lan


@pytest.mark.parametrize("flags", [(), ("--group", "ff15::7368", "--data-path", "portable")])
def test_a_sound_network_passes_and_its_loss_is_measured(flags):
    with Lan(receivers=2, loss=[0, 0.1], mtu=[1280, 1500], ipv6=True) as lan:
        listen(lan.receivers, "--no-key", *flags)
        peers, faults = examine(lan.sender, *flags)

    assert faults == {}
    assert peers["r1"]["full_loss"] == peers["r2"]["small_loss"] == 0
    assert 0 < peers["r2"]["full_loss"] < 0.25


def test_blocked_multicast_is_told_from_an_absent_host(lan):
    (receiver,) = lan.receivers
    receiver.drop(f"ip daddr {GROUP}")
    lan.sender.shell("echo 1 >/proc/sys/net/ipv4/conf/eth0/rp_filter")

    _, blind = examine(lan.sender)
    _, aimed = examine(lan.sender, "--peer", receiver.address)

    assert "--peer" in blind["peers"]
    assert set(aimed) == {"multicast", "rp_filter"}
    assert "multicast from here does not" in aimed["multicast"]
    assert "--sender" in aimed["multicast"]
    assert "net.ipv4.conf.eth0.rp_filter=0" in aimed["rp_filter"]


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ("udp dport 7369", "arrives, but not at port 7369"),
        (f"meta l4proto udp ip daddr != {GROUP}", "no unicast comes back from r1"),
    ],
)
def test_blocked_reports_name_the_port_to_open(lan, rule, cause):
    lan.sender.drop(rule)

    peers, faults = examine(lan.sender)

    assert (peers["r1"]["multicast"], peers["r1"]["unicast"]) == (True, False)
    assert cause in faults["reports"]
    assert "Open UDP port 7369 on this host" in faults["reports"]


def test_a_narrow_switch_gets_an_mtu_that_works(lan):
    lan.switch.shell("ip link set r1 mtu 1420")

    assert "--mtu 1400" in examine(lan.sender)[1]["size"]
    assert examine(lan.sender, "--mtu", 1400)[1] == {}


def test_a_daemon_on_the_same_host_proves_nothing(lan):
    assert "only this host" in examine(lan.receivers[0])[1]["peers"]


def test_a_daemon_on_the_same_host_does_not_clear_reverse_path_filtering():
    with Lan() as lan:
        (host,) = lan.receivers
        lan.sender.shell("ip address flush dev eth0; ip address add 10.99.0.1/24 dev eth0")
        host.shell("echo 1 >/proc/sys/net/ipv4/conf/eth0/rp_filter")
        idnc(lan.sender, "serve", lan.sender.directory).expect("sending on")
        listen([host], "--no-key")

        assert "reverse-path filtering is strict" in examine(host)[1]["rp_filter"]


def test_a_peer_is_found_at_its_second_address(lan):
    lan.receivers[0].shell("ip address add 10.77.9.9/16 dev eth0")

    peers, faults = examine(lan.sender, "--peer", "10.77.9.9")

    assert (list(peers), faults) == (["r1"], {})


def test_a_sender_is_examined_from_the_receiving_side():
    with Lan(receivers=3) as lan:
        sound, mute, deaf = lan.receivers
        lan.sender.drop(f"ip saddr {mute.address} udp dport 7369")
        deaf.drop(f"ip daddr {GROUP}")
        (image := lan.sender.directory / "image").write_bytes(bytes(2000))
        idnc(lan.sender, "send", image, "--receivers", 9, "--wait", 100).expect("sending on")

        assert examine(sound)[1] == {}
        assert "Open UDP port 7369 on sender" in examine(mute)[1]["reports"]
        assert "does not arrive" in examine(deaf, "--peer", lan.sender.address)[1]["multicast"]
        listen([sound], "--no-key")
        table = mute.run(IDNC, "status", "--listen", "0.6s").out.splitlines()

    assert [line.split()[:3] for line in table[1:]] == [
        ["sender", "sender", lan.sender.address],
        ["receiver", "r1", sound.address],
    ]
    assert "waiting with 2 kB" in table[1]


def test_an_interface_that_is_down_is_a_finding_and_a_wrong_one_bad_input():
    with Lan(receivers=1) as lan:
        lan.sender.shell("ip link set eth0 down")
        assert "eth0 is down" in examine(lan.sender)[1]["interface"]
        wrong = lan.sender.run(IDNC, "doctor", "--interface", "eht0", check=False)

        assert wrong.returncode == 2
        assert "eth0 (down)" in wrong.err
