"""What the operator reads."""

import re
from dataclasses import replace

import pytest

from idnc_net.cli.output import wording
from idnc_net.cli.output.progress import Row, Speedometer, open_display
from idnc_net.cli.output.receiver_view import ReceiverView
from idnc_net.cli.output.sender_view import SenderView, progress_rows
from idnc_net.cli.output.terminal import Bars
from idnc_net.protocol.events import (
    PacketCounts,
    ReceiveProgress,
    ReceiveResult,
    ReceiverState,
    ReceiveStarted,
    SendProgress,
    SendResult,
    SendStarted,
)

GOOD = ReceiverState("lab-01", "192.0.2.1", "receiving", 0.051, None, 0.5, False, 0)
PACKETS = PacketCounts(100, 10, 5)


def test_progress_has_rate_time_left_and_the_slow_one_first():
    slow = replace(GOOD, name="lab-99", slow=True)
    event = SendProgress(10**7, 5 * 10**6, 95e6, PACKETS, 0, (GOOD, slow))
    whole, first, second = progress_rows(event, 200)
    assert (whole.share, whole.detail) == (0.5, "5 MB of 10 MB, 95 Mbit/s, 3 min 20 s left")
    assert (first.label, first.detail) == ("lab-99", " 5.1% loss, slow")
    assert (second.label, second.alert) == ("lab-01", False)


def test_time_left_forgets_a_resumed_start():
    speed = Speedometer()
    speed.add(0, 0)
    assert speed.seconds_left(10_000) is None
    for second in range(1, 21):
        speed.add(second, 7000 + 100 * second)
    assert speed.seconds_left(10_000) == 10
    assert speed.seconds_left(None) is None


def test_the_summary_gives_reasons_and_the_setting_for_local_drops():
    receivers = (
        replace(GOOD, status="complete", local_drops=1200),
        replace(GOOD, name="lab-02", status="failed", reason="the disk is full"),
    )
    result = SendResult(False, 10**6, 1.0, "packing", PACKETS, receivers, 11 * 10**5, 3, "short")
    _, first, second, total, _, advice = wording.summary(result)
    assert "1,200 local drops" in first and "the disk is full" in second
    assert "1 of 3 receivers" in total and "net.core.rmem_max" in advice


@pytest.mark.parametrize(
    ("paths", "shown"), [(("site/a.txt",), ": site/a.txt"), ((".",), ": site")]
)
def test_the_log_names_what_changed_or_else_what_was_sent(paths, shown, capsys):
    result = ReceiveResult(
        "1", "lab", "192.0.2.1", True, None, 9, 1.0, 0, 0, ("site",), True, paths
    )
    with open_display() as display:
        ReceiverView(display).handle(result)
    assert capsys.readouterr().err.rstrip().endswith(shown)


def test_bars_take_names_literally_and_fit_the_screen():
    screen = Bars(None).draw([Row("[/bold] :smile:", 0.5, "x")] * 1000).decode()
    assert "[/bold] :smile:" in screen and " more" in screen


@pytest.mark.parametrize(
    ("assumed", "remark"),
    [
        (10**6, "  1 MB taken as up to date by size and time"),
        (750_000, "250 kB verified, 750 kB taken as up to date by size and time"),
        (None, "too old a version to say"),
    ],
)
def test_the_summary_calls_verified_only_what_was_compared(assumed, remark):
    receivers = (replace(GOOD, status="complete", assumed_bytes=assumed),)
    result = SendResult(True, 10**6, 1.0, "packing", PACKETS, receivers, 1000, 1, None)
    _, row, total, advice, _ = wording.summary(result)
    assert remark in row and "verified" not in total and "--checksum" in advice


def test_the_summary_shows_what_a_receiver_wants_known():
    receivers = (replace(GOOD, status="complete", note="displaced photos"),)
    result = SendResult(True, 10**6, 1.0, "packing", PACKETS, receivers, 1000, 1, None)
    _, row, total, _ = wording.summary(result)
    assert "displaced photos" in row and "1 MB verified by 1 of 1" in total


@pytest.mark.parametrize(("changed", "assumed"), [(True, 750_000), (False, 10**6)])
def test_a_receiver_calls_verified_only_what_it_compared(changed, assumed, capsys):
    result = ReceiveResult("1", "lab", "192.0.2.1", True, None, 10**6, 1.0, 0, 0, ("site",))
    with open_display() as display:
        ReceiverView(display).handle(replace(result, changed=changed, assumed_bytes=assumed))
    said = capsys.readouterr().err
    assert "by size and time" in said and "--checksum" in said
    assert said.count("verified") == said.count("250 kB verified") == changed


def test_the_summary_has_columns_for_reuse_only_if_there_was_any():
    empty = replace(GOOD, status="complete", fetched_bytes=10**6)
    result = SendResult(True, 10**6, 1.0, "packing", PACKETS, (empty,), 1000, 1, None, 5000)
    assert not re.search("reused|fetched|saved", "".join(wording.summary(result)))

    holding = replace(empty, reused_bytes=900_000, fetched_bytes=100_000)
    released = replace(empty, reused_bytes=None, fetched_bytes=None)
    receivers = (holding, empty, released, replace(GOOD, status="lost"))
    *table, _, wire = wording.summary(replace(result, receivers=receivers))
    ends = ["reused fetched", "900 kB 100 kB", "0 B 1 MB", "? ?", "- -"]
    assert all(" ".join(a.split()).endswith(b) for a, b in zip(table, ends, strict=True))
    assert wire.endswith("coding saved 5 kB")


class Screen:
    def show(self, rows):
        self.details = [row.detail for row in rows]


def test_a_sender_shows_the_comparing_and_does_not_take_it_for_speed(capsys):
    screen = Screen()
    view = SenderView(screen, log_completions=False)
    view.handle(SendStarted(10**7, 1))
    for done in (0, 10**6):
        view.handle(SendProgress(10**7, done, 0, PACKETS, 0, (replace(GOOD, comparing=True),)))
    assert screen.details == ["1 MB of 10 MB, 0 bit/s, 1 comparing", " 5.1% loss, comparing"]
    view.handle(SendProgress(10**7, 9 * 10**6, 0, PACKETS, 0, (GOOD,)))
    assert screen.details == ["9 MB of 10 MB, 0 bit/s", " 5.1% loss"]
    assert capsys.readouterr().err.count("comparing") == 1


def test_a_receiver_shows_the_comparing_and_does_not_take_it_for_speed(capsys):
    screen = Screen()
    view = ReceiverView(screen)
    view.handle(ReceiveStarted("1", "lab", "192.0.2.1", 10**7))
    for done in (0, 10**6):
        view.handle(ReceiveProgress("1", 10**7, done, 0, comparing=True))
    assert screen.details == ["comparing, 1 MB found here"]
    view.handle(ReceiveProgress("1", 10**7, 9 * 10**6, 0))
    assert screen.details == ["9 MB, 0 bit/s, 0.0% loss"]
    assert capsys.readouterr().err.count("comparing") == 1


def test_the_bars_of_a_dry_run_call_nobody_complete():
    event = SendProgress(10**7, 0, 0, PACKETS, 0, (GOOD, replace(GOOD, status="complete")))
    assert progress_rows(event, None, dry_run=True)[2].detail.endswith("compared")
