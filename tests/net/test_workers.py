"""Work in threads that is stuck, or ends in an unusual way."""

import asyncio
import io
import sys
import threading

import pytest

import idnc_net
from idnc_net.net import workers
from idnc_net.protocol.wire.outbox import Job
from idnc_net.testing import LossyGroup
from tests.net.support import until


@pytest.fixture
def disk(monkeypatch):
    """Stands for a disk that does not answer until the event is set."""
    monkeypatch.setattr(workers, "SLOW_STOP", 0.02, raising=False)
    back = threading.Event()
    yield back
    back.set()


async def test_a_cancelled_call_that_waits_for_its_thread_says_so(disk, caplog):
    task = asyncio.create_task(workers.in_thread(lambda: disk.wait(25)))
    await asyncio.sleep(0)

    task.cancel()

    await until(lambda: "still waiting for a disk" in caplog.text)
    assert not task.done()
    disk.set()
    await asyncio.wait([task])
    assert task.cancelled()


async def test_a_receiver_that_cannot_stop_yet_says_so(disk):
    group, events, writing = LossyGroup(), [], threading.Event()

    class Stuck(io.BytesIO):
        def write(self, data):
            writing.set()
            disk.wait(25)
            return super().write(data)

    receiving = idnc_net.receive(Stuck(), network=group.network(), on_event=events.append)
    sending = idnc_net.send(io.BytesIO(b"data"), network=group.network(), receivers=1)
    tasks = [asyncio.create_task(receiving), asyncio.create_task(sending)]
    await until(writing.is_set)

    for task in tasks:
        task.cancel()

    await until(lambda: any(getattr(event, "code", "") == "stopping" for event in events))
    disk.set()
    await asyncio.wait(tasks)


async def test_a_job_that_calls_exit_fails_and_its_lane_goes_on():
    outcomes = []
    pool = workers.Workers(lambda outcome: outcome(), low_priority=False)

    def note(outcome):
        outcomes.append(outcome)

    pool.submit(Job("lane", lambda: sys.exit(3), note, note))
    pool.submit(Job("lane", lambda: "next", note, note))
    await until(lambda: not pool.outstanding)
    pool.close()

    assert outcomes == ["SystemExit(3)", "next"]
