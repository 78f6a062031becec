"""The dissector on captures of real transfers, checked against what the transfers really did."""

from collections import Counter
from functools import reduce
from operator import xor

import pytest

from tests.wireshark.tshark import dissect
from tools.host import wait_until
from tools.lan import Lan, unavailable
from tools.product import IDNC, listen, outcome, random_file, send

pytestmark = pytest.mark.skipif(bool(unavailable()), reason=unavailable() or "")
LAST_WORD = b"the end of the capture"


def capture_transfer(lan: Lan, *flags, both=()):
    """Send a file on a port that is not the default, and capture at the sender."""
    capture, source = lan.scratch / "capture", random_file(lan.scratch / "file", 300_000)
    # When it writes to stdout, dumpcap holds nothing back.
    with capture.open("wb") as file:
        dumpcap = lan.sender.spawn("dumpcap", "-i", "eth0", "-f", "udp", "-w", "-", stdout=file)
    receivers = listen(lan.receivers, "--once", "--port", 41234, *both)
    dumpcap.expect("File:")
    result = outcome(send(lan, source, "--port", 41234, *both, *flags))
    assert [receiver.finish() for receiver in receivers] == [0] * len(receivers)
    marker = f"echo {LAST_WORD.decode()} >/dev/udp/{lan.receivers[0].address}/41000"
    lan.sender.run("bash", "-c", marker)
    wait_until(lambda: LAST_WORD in capture.read_bytes(), "the capture to catch up")
    dumpcap.terminate()
    dumpcap.finish()
    return capture, source, result


def numbers(frame, field: str) -> list[int]:
    return [int(value) for value in frame[field]]


def check_repairs(frames, packets) -> None:
    """Each repair is the XOR of its set, and the sets hold just what the NACKs asked for."""
    wanted, coded, largest_set = set(), set(), 0
    for frame in frames:
        nacked = iter(numbers(frame, "nack.packet"))
        nacks = zip(numbers(frame, "nack.window"), numbers(frame, "nack.count"), strict=True)
        wanted |= {(window, next(nacked)) for window, count in nacks for _ in range(count)}
        if frame["kind"] in (["2"], ["3"]):
            members = {(int(frame["window"][0]), n) for n in numbers(frame, "set.packet")}
            expected = reduce(xor, (int.from_bytes(packets[key], "little") for key in members))
            assert int.from_bytes(bytes.fromhex(frame["payload"][0]), "little") == expected
            assert members <= wanted
            coded |= members
            largest_set = max(largest_set, len(members))
    assert largest_set > 1 and coded == wanted


def check_acks(frames, packets) -> None:
    """A receiver confirms only windows that were sent, and asks for none of them afterwards."""
    windows, sent, confirmed = {window for window, _ in packets}, set(), {}
    for frame in frames:
        sent.update(numbers(frame, "window"))
        for below in numbers(frame, "ack.below"):
            confirmed[frame["report.token"][0]] = windows & set(range(below))
        for token in frame["report.token"]:
            assert confirmed.get(token, set()) <= sent - set(numbers(frame, "nack.window"))
    assert len(confirmed) == 3 and all(confirmed.values())


@pytest.mark.parametrize(("encoder", "repair_kind"), [("packing", "2"), ("buffered", "3")])
def test_a_lossy_transfer_is_shown_as_it_happened(encoder, repair_kind):
    fields = ["kind", "type", "checksum.status", "malformed", "window", "packet", "payload"]
    fields += ["set.packet", "nack.packet", "nack.count", "nack.window"]
    fields += ["join.name", "report.token", "ack.below"]
    with Lan(receivers=3, loss=0.15) as lan:
        capture, source, result = capture_transfer(lan, "--encoder", encoder, "--window", 64)
        frames, content = dissect(capture, *fields, where="idnc"), source.read_bytes()

    assert all(f["checksum.status"] == ["1"] and not f["malformed"] for f in frames)
    sent = [frame for frame in frames if frame["type"] not in (["join"], ["report"])]
    counts = result["packets"]
    assert Counter(frame["kind"][0] for frame in sent) == {
        "0": counts["control"],
        "1": counts["data"],
        repair_kind: counts["repair"],
    }
    assert {name for frame in frames for name in frame["join.name"]} == set(result["receivers"])

    packets = {
        (int(frame["window"][0]), int(frame["packet"][0])): bytes.fromhex(frame["payload"][0])
        for frame in frames
        if frame["packet"]
    }
    assert b"".join(packets[key] for key in sorted(packets) if key[0] > 0) == content

    check_repairs(frames, packets)
    check_acks(frames, packets)


def test_sealed_datagrams_that_segmentation_offload_merged_are_split():
    with Lan(offloads=True) as lan:
        lan.sender.run(IDNC, "keygen", key := lan.scratch / "key")
        capture, _, result = capture_transfer(lan, both=["--key-file", key])
        where = f"idnc && ip.src == {lan.sender.address}"
        frames = dissect(capture, "kind", "merged", "nonce", "malformed", where=where)

    kinds = Counter(kind for frame in frames for kind in frame["kind"])
    assert (kinds["0"], kinds["1"]) == (result["packets"]["control"], result["packets"]["data"])
    assert len({nonce for frame in frames for nonce in frame["nonce"]}) == kinds.total()
    assert any(frame["merged"] for frame in frames)
    assert not any(frame["malformed"] for frame in frames)
