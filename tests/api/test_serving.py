"""`serve` beside files that change, vanish or cannot be read, on a network in memory."""

import asyncio
import contextlib
import itertools
import os
import subprocess

import pytest

import idnc_net
from idnc_net import Link, Notice, Receiver, ReceiveResult, ReceiveStarted, SendStarted
from idnc_net.testing import LossyGroup
from tests.content.trees import build, noise, rewrite_keeping_size_and_time


class Site:
    """A served directory, its receivers, and whatever writes to it meanwhile."""

    def __init__(self, root, stack):
        self.root, self.served, self.events = root, root / "served", []
        self._stack, self._group = stack, LossyGroup()

    def run(self, coroutine):
        task = asyncio.create_task(coroutine)

        async def stop():
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task

        self._stack.push_async_callback(stop)

    def repeat(self, action, pause):
        async def forever():
            for count in itertools.count():
                action(count)
                await asyncio.sleep(pause)

        self.run(forever())

    async def serve(self, rescan=0.05, **options):
        options |= {"network": self._group.network(), "on_event": self.events.append}
        self.run(idnc_net.serve(self.served, rescan=rescan, **options))
        await until(lambda: self.offers)

    async def receive(self, name="copy", link=None):
        """Start a receiver, and return the list of its events."""
        events = []
        options = {"network": self._group.network(link=link), "on_event": events.append}
        await self._stack.enter_async_context(Receiver(self.root / name, **options))
        return events

    async def arrives(self, path, data):
        copy = self.root / path
        await until(lambda: copy.exists() and copy.read_bytes() == data)

    def notices(self, code):
        return [event.message for event in of(Notice, self.events) if event.code == code]

    @property
    def offers(self):
        return of(SendStarted, self.events)


@pytest.fixture
async def site(tmp_path):
    async with contextlib.AsyncExitStack() as stack:
        yield Site(tmp_path, stack)


def of(kind, events):
    return [event for event in events if isinstance(event, kind)]


def failures(events):
    return [result.reason for result in of(ReceiveResult, events) if not result.ok]


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.01)


def append_line(path):
    def append(count):
        with path.open("ab") as log:
            log.write(b"line %d\n" % count)

    return append


def aged(directory):
    for path in directory.iterdir():
        os.utime(path, (1e9, 1e9))
    return directory


async def test_still_files_and_a_busy_log_all_arrive(site):
    data = noise(1_000_000)
    build(site.served, {"a": data, "log": b"", "z": data})
    site.repeat(append_line(site.served / "log"), 0.01)
    await site.serve(rate=16e6, window=32)
    events = await site.receive()

    await site.arrives("copy/z", data)
    first = (site.root / "copy/log").read_bytes()
    await until(lambda: (site.root / "copy/log").stat().st_size > len(first))

    assert first.endswith(b"\n") and (site.served / "log").read_bytes().startswith(first)
    assert failures(events) == site.notices("source") == site.notices("skipped") == []


async def test_a_change_gets_out_past_a_busy_log_and_a_slow_receiver(site):
    build(site.served, {"video": noise(4_000_000), "log": b"", "note": b"old"})
    aged(site.served)
    subprocess.run(["cp", "-a", site.served, site.root / "copy"], check=True)
    site.repeat(append_line(site.served / "log"), 0.01)
    await site.serve(rate=40e6, window=64)
    slow = await site.receive("slow", Link(rate=1e6))
    await until(lambda: of(ReceiveStarted, slow))
    await site.receive()

    (site.served / "note").write_bytes(b"new")

    await site.arrives("copy/note", b"new")
    assert not (site.root / "slow/video").exists()


async def test_a_large_file_that_is_rewritten_for_ever_is_left_out(site):
    build(site.served, {"disk": bytes(17 * 2**20), "still": b"data"})

    def rewrite(count):
        with (site.served / "disk").open("r+b") as file:
            file.write(b"%d" % count)

    site.repeat(rewrite, 0.005)
    await site.serve()
    events = await site.receive()

    await site.arrives("copy/still", b"data")
    assert ["disk: it keeps changing" in text for text in site.notices("skipped")] == [True]
    assert ([offer.skipped for offer in site.offers], failures(events)) == ([1], [])


async def test_a_file_that_vanishes_before_it_is_read_costs_one_restart(site):
    aged(build(site.served, {"gone": b"soon", "still": b"data"}))
    await site.serve(rescan=60)
    (site.served / "gone").unlink()
    await site.receive()
    await site.arrives("copy/still", b"data")
    assert len(site.offers) == 2


async def test_a_new_status_does_not_cut_a_receiver_short(site):
    data = noise(400_000)
    aged(build(site.served, {"a": data}))
    await site.serve(rate=2e6, window=16)
    events = await site.receive()
    await until(lambda: of(ReceiveStarted, events))

    (site.served / "a").chmod(0o600)
    (site.served / "a").touch()

    await site.arrives("copy/a", data)
    await until(lambda: (site.root / "copy/a").stat().st_mode & 0o777 == 0o600)
    assert failures(events) == []


async def test_new_content_with_the_old_size_and_time_reaches_every_receiver(site):
    build(site.served, {"a": b"old"})
    subprocess.run(["cp", "-a", site.served, site.root / "late"], check=True)
    await site.serve()
    await site.receive()
    await site.arrives("copy/a", b"old")

    rewrite_keeping_size_and_time(site.served / "a", b"new")
    await site.arrives("copy/a", b"new")
    build(site.served, {"b": b"more"})
    await site.arrives("copy/b", b"more")
    await site.receive("late")
    await site.arrives("late/a", b"new")


@pytest.fixture
def mount(site):
    def run(*arguments):
        if subprocess.run(["mount", *arguments, site.served], capture_output=True).returncode:
            pytest.skip("needs the right to mount")

    yield run
    subprocess.run(["umount", "--lazy", site.served], capture_output=True)


@pytest.mark.parametrize("how", ["tmpfs", "bind"])
async def test_the_mount_point_of_an_unmounted_disk_is_not_served(site, mount, how):
    build(site.root, {"served": {"beneath": b"stale"}, "disk": {}})
    arguments = ["-t", "tmpfs", "none"] if how == "tmpfs" else ["--bind", site.root / "disk"]
    mount(*arguments)
    build(site.served, {"a": b"first"})
    await site.serve()
    await site.receive()
    await site.arrives("copy/a", b"first")

    subprocess.run(["umount", "--lazy", site.served], check=True)
    await until(lambda: site.notices("source") or (site.root / "copy/beneath").exists())
    mount(*arguments)
    build(site.served, {"b": b"back"})

    await site.arrives("copy/b", b"back")
    assert not (site.root / "copy/beneath").exists()
    assert ["no longer mounted" in text for text in site.notices("source")] == [True]


async def test_a_directory_may_be_swapped_on_purpose(site):
    build(site.root, {"one": {"a": b"1"}, "two": {"a": b"22"}, "three": {"a": b"333"}})
    site.served.symlink_to("one")
    await site.serve()
    await site.receive()
    await site.arrives("copy/a", b"1")
    (build(site.root, {"link": "two"}) / "link").replace(site.served)
    await site.arrives("copy/a", b"22")
    (site.root / "two").rename(site.root / "old")
    (site.root / "three").rename(site.root / "two")
    await site.arrives("copy/a", b"333")
