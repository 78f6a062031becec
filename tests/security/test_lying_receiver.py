"""A receiver whose gap pages lie must neither break the sender nor hold the others up."""

import pytest

from idnc_net.content.blocks import BLOCK
from idnc_net.protocol import limits
from idnc_net.protocol.receiver.intake.files import Files
from idnc_net.protocol.spans import ENDLESS
from idnc_net.protocol.wire.control import GapPage
from tools.simulation.group import SimulatedGroup
from tools.simulation.memory import MemoryDisk, noise

DATA = noise(20 * BLOCK)
SIZE, TIMEOUT = len(DATA), 2.0
LIES = {
    "gaps outside the page": lambda at: [GapPage(at, at + 9, (0, SIZE), True)],
    "a page that ends before it starts": lambda at: [GapPage(SIZE, 0, (), True)],
    "a page beyond the stream": lambda at: [GapPage(2 * SIZE, ENDLESS, (), True)],
    "gaps beyond the stream": lambda at: [GapPage(0, ENDLESS, (SIZE - 1, ENDLESS), True)],
    "no gaps": lambda at: [GapPage(0, SIZE, (), True)],
    "only gaps": lambda at: [GapPage(0, SIZE, (0, SIZE), True)],
    "gaps of a byte": lambda at: [GapPage(at, at + 200, tuple(range(at, at + 200)), True)],
    "a byte a page": lambda at: [GapPage(at, at + 1, (), True)],
    "scattered pages": lambda at: [GapPage(n, n + 1, (), n == at) for n in range(at, at + 16, 2)],
    "no page": lambda at: [],
}


def holding_all_but(block):
    return MemoryDisk(old=DATA[: block * BLOCK] + bytes(BLOCK) + DATA[(block + 1) * BLOCK :])


def lying(lie, disk, queries):
    class Liar(Files):
        def open(self, *arguments):
            intake = super().open(*arguments)
            answer = intake.handle_query

            def handle_query(query):
                queries.append(query)
                return answer(query) and lie(query.start)

            intake.handle_query = handle_query
            return intake

    return Liar(disk.sink)


@pytest.mark.parametrize("dry_run", [False, True], ids=["real", "dry"])
@pytest.mark.parametrize("lie", LIES.values(), ids=LIES)
def test_every_transfer_ends_soon_and_in_exact_copies(lie, dry_run, monkeypatch):
    monkeypatch.setattr(limits, "MAX_GAP_BOUNDS", 4000)
    group, disks, queries = SimulatedGroup(), [holding_all_but(3), holding_all_but(7)], []
    group.add_receiver(disk=disks[0])
    group.add_receiver(takes=lying(lie, disks[1], queries))
    sender = group.add_sender(DATA, receivers=2, timeout=TIMEOUT, dry_run=dry_run)

    result = group.finish(sender, limit=3 * TIMEOUT)

    assert result.ok
    assert 0 < len(queries) < 300
    assert [disk.committed for disk in disks] == [None if dry_run else DATA] * 2
    assert result.wire_bytes < 2 * SIZE
    assert bool(sender.machine.inbox.malformed) == (lie is LIES["gaps outside the page"])
