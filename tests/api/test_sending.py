"""`send` while its files are disturbed, and while it records."""

import asyncio
import os
import threading

import blake3
import pytest

import idnc_net
from idnc_net import InputError, ReceiveResult
from idnc_net.channel.trace import TraceWriter, read_trace
from idnc_net.testing import LossyGroup
from tests.content.trees import build, noise


async def transfer(path, copy, on_receive=None, **options):
    group = LossyGroup()
    async with idnc_net.Receiver(copy, network=group.network(), on_event=on_receive):
        return await idnc_net.send(path, network=group.network(), receivers=1, **options)


async def test_the_payload_is_hashed_once(tmp_path, monkeypatch):
    hashed = []

    def counting(data):
        hashed.append(len(data))
        return blake3.blake3(data)

    for module in (
        "content.source.tree",
        "protocol.sender.supply.stored",
        "protocol.sender.supply.files",
    ):
        monkeypatch.setattr(f"idnc_net.{module}.blake3", counting)
    build(tmp_path, {"a": noise(500_000)})
    assert (await transfer(tmp_path / "a", tmp_path / "copy")).ok
    assert 500_000 <= sum(hashed) < 501_000


async def test_a_touch_during_the_wait_for_receivers_does_no_harm(tmp_path):
    path, group = build(tmp_path, {"a": b"data"}) / "a", LossyGroup()
    os.utime(path, (1e9, 1e9))
    sending = asyncio.create_task(idnc_net.send(path, network=group.network(), receivers=1))
    await asyncio.sleep(0.5)
    path.touch()
    async with idnc_net.Receiver(tmp_path / "copy", network=group.network()):
        assert (await sending).ok
    assert (tmp_path / "copy/a").read_bytes() == b"data"


@pytest.mark.parametrize("sent", ["tree", "tree/a", "stream"])
async def test_the_trace_never_overwrites_what_is_sent(tmp_path, sent):
    precious = build(tmp_path / "tree", {"a": b"precious"}) / "a"
    with precious.open("rb") as stream, pytest.raises(InputError, match="is being sent"):
        source = stream if sent == "stream" else tmp_path / sent
        await transfer(source, tmp_path / "copy", record=precious)
    assert precious.read_bytes() == b"precious"


async def test_a_file_that_vanishes_does_not_expose_another_to_the_trace(tmp_path):
    tree = build(tmp_path / "tree", {"a": b"fleeting", "b": b"precious", ".idnc": {}})

    def vanish(event):  # The warning about .idnc comes just after the scan.
        (tree / "a").unlink(missing_ok=True)

    with pytest.raises(InputError, match="is being sent"):
        await transfer(tree, tmp_path / "copy", record=tree / "b", on_event=vanish)
    assert not (tree / "a").exists() and (tree / "b").read_bytes() == b"precious"


@pytest.mark.parametrize("backlog", [1000, 2])
async def test_a_stalled_trace_does_not_hold_up_the_transfer(tmp_path, monkeypatch, backlog):
    arrived, add, waits, events = threading.Event(), TraceWriter.add, [], []

    def stalled(*arguments):
        waits.append(arrived.wait(0 if waits else 10))
        add(*arguments)

    monkeypatch.setattr(TraceWriter, "add", stalled)
    if backlog == 2:
        monkeypatch.setattr("idnc_net.api.recording.BACKLOG", backlog)
    await transfer(
        build(tmp_path, {"a": noise(100_000)}) / "a",
        tmp_path / "copy",
        lambda event: isinstance(event, ReceiveResult) and arrived.set(),
        record=tmp_path / "trace",
        window=8,
        on_event=events.append,
    )
    assert all(waits) and read_trace(tmp_path / "trace").rows[0].size
    assert ("too slow" in str(events)) == (backlog == 2)
