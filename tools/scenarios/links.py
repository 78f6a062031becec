"""Bad links, caps and small buffers."""

import itertools
import re
import signal
import time
from pathlib import Path

from tools.lan import Lan
from tools.product import IDNC, MB, exact_copies, listen, outcome, random_file, send
from tools.scenarios.scorecard import Scorecard


def two_way_loss(card: Scorecard) -> None:
    """25 MB to 16 receivers; the kernel drops 5% of all datagrams, both ways."""
    with Lan(receivers=16, loss=0.05, lose="all") as lan:
        payload = random_file(lan.sender.directory / "payload", 25 * MB)
        listen(lan.receivers, "--once")
        sender = send(lan, payload)
        outcome(sender)
        card.note("seconds", sender.seconds)
        card.at_most("wire bytes per byte", lan.sender.counters().tx_bytes / (25 * MB), 1.17)
        card.exact(exact_copies(payload, lan.receivers), 16)


def rough_link(card: Scorecard) -> None:
    """30 MB to 4 receivers with loss, corruption, doubling and jitter, with and without a key."""
    link = ["--loss", "5%", "--link", "corrupt=0.02%,duplicate=5%,delay=5ms,jitter=5ms"]
    for keyed in (False, True):
        with Lan(receivers=4) as lan:
            key = ["--key-file", lan.scratch / "key"] if keyed else []
            if keyed:
                lan.sender.run(IDNC, "keygen", lan.scratch / "key")
            payload = random_file(lan.sender.directory / "payload", 30 * MB)
            for seed, host in enumerate(lan.receivers):
                listen([host], "--once", *link, "--seed", seed, *key)
            sender = send(lan, payload, *key)
            outcome(sender)
            card.note(f"seconds {'with' if keyed else 'without'} a key", sender.seconds)
            card.note("wire bytes per byte", lan.sender.counters().tx_bytes / (30 * MB))
            card.exact(exact_copies(payload, lan.receivers), 4)


def rate_cap(card: Scorecard) -> None:
    """10 MB to 10 daemons at 30% loss under --rate 20M, on an unshaped link; then silence."""
    with Lan(receivers=10, loss=0.3, lose="all") as lan:
        payload = random_file(lan.sender.directory / "payload", 10 * MB)
        listen(lan.receivers, "--no-key")
        samples = []

        def sample() -> None:
            # The clock is read on both sides, so that a pause of ours cannot raise a rate.
            samples.append((time.monotonic(), lan.sender.counters().tx_bytes, time.monotonic()))

        sender = send(lan, payload, "--rate", "20M")
        outcome(sender, watch=sample)
        rates = [
            8 * (last - first) / (end - start) / 1e6
            for (start, first, _), (_, last, end) in itertools.combinations(samples, 2)
            if end - start >= 1
        ]
        traffic = lan.sender.counters()
        card.note("seconds", sender.seconds)
        card.note("wire bytes per byte", traffic.tx_bytes / (10 * MB))
        card.at_most("Mbit/s over the busiest second", max(rates), 20.6)
        card.at_most("feedback bytes per byte sent", traffic.rx_bytes / traffic.tx_bytes, 0.05)
        card.exact(exact_copies(payload, lan.receivers), 10)

        def datagrams() -> int:
            return sum(host.snmp("Udp", "OutDatagrams") for host in lan.receivers)

        time.sleep(5)  # A daemon that missed the goodbye may repeat its last report for a while.
        before = datagrams()
        time.sleep(5)
        card.at_most("datagrams from the idle daemons in 5 s", datagrams() - before, 0)


def small_buffer(card: Scorecard) -> None:
    """100 MB to 4 receivers at 1% loss with socket buffers clamped to 212,992 bytes."""
    clamp = {"PYTHONPATH": str(Path(__file__).with_name("clamp"))}
    seconds = []
    for env in ({}, clamp):
        with Lan(receivers=4, loss=0.01) as lan:
            payload = random_file(lan.sender.directory / "payload", 100 * MB)
            listen(lan.receivers, "--once", env=env)
            sender = send(lan, payload, env=env)
            outcome(sender)
            seconds.append(sender.seconds)
            card.note(f"seconds, {'clamped' if env else 'not clamped'}", sender.seconds)
            card.note("wire bytes per byte", lan.sender.counters().tx_bytes / (100 * MB))
            card.exact(exact_copies(payload, lan.receivers), 4)
    card.at_most("clamped over not clamped", seconds[1] / seconds[0], 1.5)

    with Lan() as lan:
        (host,) = lan.receivers
        payload = random_file(lan.sender.directory / "payload", 20 * MB)
        (receiver,) = listen([host], "--once", env=clamp)
        largest = max(map(int, re.findall(r"rb(\d+)", host.shell("ss -uam"))))
        card.at_most("the receiver's buffer, which the kernel doubles", largest, 2 * 212_992)
        sender = send(lan, payload, "--rate", "100M", env=clamp)
        lan.sender.await_sent(5 * MB)
        receiver.send_signal(signal.SIGSTOP)
        time.sleep(0.3)
        receiver.send_signal(signal.SIGCONT)
        reported = outcome(sender)["receivers"]["r1"]["local_drops"]
        dropped = host.snmp("Udp", "RcvbufErrors")
        card.require(f"after a pause, drops reported: {reported} of {dropped}", reported > 0)
        receiver.finish()
        card.require("the receiver names net.core.rmem_max", "net.core.rmem_max" in receiver.err)


SCENARIOS = [two_way_loss, rough_link, rate_cap, small_buffer]
