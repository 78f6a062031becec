"""What a holder of the group key can do to a receiver with trust.

Each attack is also made on a receiver without trust, where it must work.
"""

import io
import os
from contextlib import ExitStack, closing
from dataclasses import fields, replace
from pathlib import Path

import pytest

from idnc_net import Gap, ReceiveStarted
from idnc_net.content.disk.target import DeviceTarget
from idnc_net.content.messages.feed import MessageFeed
from idnc_net.content.messages.items import Mailbox
from idnc_net.content.messages.tap import Taps
from idnc_net.content.pipe import PipeSink, PipeSource
from idnc_net.content.sink.destination import Destination
from idnc_net.content.source.tree import TreeSource
from idnc_net.protocol import limits
from idnc_net.protocol.receiver.intake.files import Files
from idnc_net.protocol.receiver.intake.live import Messages
from idnc_net.protocol.sender.supply.live import LiveSupply
from idnc_net.protocol.signing import statements
from idnc_net.protocol.wire.control import (
    Admit,
    Announce,
    Dismiss,
    End,
    Feature,
    GapQuery,
    Join,
    Poll,
    Report,
    Step,
    Vouch,
    Welcome,
)
from tests.messages.support import empty_mailbox
from tests.security.test_signing import ADMIN, OTHER, SIGNING, TRUSTING
from tools.lab import disks
from tools.simulation.group import SimulatedGroup
from tools.simulation.insider import Insider, Packet
from tools.simulation.memory import noise

SIZE, WINDOW, TIMEOUT = 4 * 4 * 1408, 4, 1.0
GOOD, EVIL = noise(SIZE, 1), noise(SIZE, 2)
MESSAGE = 2720  # More than one packet.


class Scene:
    """A victim with an insider in front of it. A subclass says what is sent and where it goes."""

    def __init__(self, directory, stack, *, trusting, **settings):
        self.directory, self.stack, self.trusting = directory, stack, trusting
        directory.mkdir()
        self.group = SimulatedGroup(int(directory.name), key=bytes(32), record=True)
        endpoint = TRUSTING if trusting else None
        settings = {"timeout": TIMEOUT, **settings}
        self.victim = self.group.add_receiver(takes=self.takes(), endpoint=endpoint, **settings)
        self.insider = Insider(self.group, self.victim)

    def start(self, data, endpoint=SIGNING, **settings):
        usual = {"receivers": 1, "window": WINDOW, "timeout": TIMEOUT, "compress": "off"}
        return self.group.add_sender(self.supply(data), endpoint=endpoint, **usual | settings)

    def send(self, data, endpoint=SIGNING, **settings):
        return self.group.finish(self.start(data, endpoint, **settings))

    def attack(self, rewrite):
        """Let the real sender send, for as long as the victim could be fooled."""
        self.insider.rewrite, self.insider.repairs = rewrite, False
        sender = self.start(GOOD)
        self.group.run_until(lambda: self.victim.results or self.group.now > 0.3)
        self.group.apply(sender, lambda now: sender.machine.cancel("enough", now))
        self.group.run(0.1)

    @property
    def fooled(self):
        """It has let out something that the sender did not send, or takes a part for the whole."""
        claims_all = any(result.ok for result in self.victim.results)
        return self.taken != GOOD if claims_all else not self.is_part(self.taken)

    def is_part(self, taken):
        return GOOD.startswith(taken)


class Tree(Scene):
    def takes(self):
        return Files(Destination(self.directory / "out").sink)

    def supply(self, data):
        (folder := self.directory / data[:8].hex()).mkdir(exist_ok=True)
        (folder / "file").write_bytes(data)
        os.utime(folder / "file", (data[0], data[0]))
        return self.stack.enter_context(closing(TreeSource([folder / "file"], warn=pytest.fail)))

    @property
    def taken(self):
        file = self.directory / "out" / "file"
        return file.read_bytes() if file.exists() else b""

    def is_part(self, taken):
        return taken in (b"", GOOD)


class Disk(Tree):
    BLANK = b"\xa5" * 2**15

    def takes(self):
        if why := disks.unavailable():
            pytest.skip(why)
        (file := self.directory / "disk").write_bytes(self.BLANK)
        self.device = self.stack.enter_context(disks.loop_device(file))
        target = DeviceTarget(self.device, lambda _: None, max_size=None, no_reuse=True)
        self.stack.callback(target.close)
        target.claim()
        return Files(target.sink)

    @property
    def taken(self):
        content = Path(self.device).read_bytes()
        return b"" if content == self.BLANK else content[:SIZE].rstrip(self.BLANK[:1])

    def is_part(self, taken):
        return all(byte in (good, self.BLANK[0]) for byte, good in zip(taken, GOOD, strict=False))


class Pipe(Scene):
    def takes(self):
        self.output = self.stack.enter_context((self.directory / "out").open("wb", 0))
        return Files(lambda: PipeSink(self.output))

    def supply(self, data):
        return self.stack.enter_context(closing(PipeSource(io.BytesIO(data), "stdin")))

    @property
    def taken(self):
        return (self.directory / "out").read_bytes()


class Stream(Scene):
    def takes(self):
        self.mailbox, self.items = Mailbox(), []
        return Messages(Taps(self.mailbox, ordered=True).open)

    def supply(self, data):
        self.feed = MessageFeed()
        for at in range(0, len(data), MESSAGE):
            self.feed.add(data[at : at + MESSAGE], self.group.now)
        self.feed.closed = bool(data)
        return LiveSupply(self.feed, interval=0.04, deadline=None)

    @property
    def taken(self):
        self.items += empty_mailbox(self.mailbox)
        return b"".join(item.data for item in self.items if not isinstance(item, Gap))

    def is_part(self, taken):
        """Each message is in its place. One that never came is a gap, and its stream fails."""
        messages = [item for item in self.items if not isinstance(item, Gap)]
        return all(GOOD[each.sequence * MESSAGE :][:MESSAGE] == each.data for each in messages)


@pytest.fixture
def scenes(tmp_path):
    with ExitStack() as stack:
        made = []

        def make(kind, *, trusting=True, **settings):
            made.append(kind(tmp_path / str(len(made)), stack, trusting=trusting, **settings))
            return made[-1]

        yield make


every_content = pytest.mark.parametrize("kind", [Tree, Disk, Pipe, Stream])
with_and_without_trust = pytest.mark.parametrize("trusting", [True, False])


def record(scenes, kind, data, endpoint=SIGNING):
    """All that a real sender said to another machine."""
    scene = scenes(kind, trusting=endpoint is SIGNING)
    if endpoint is not SIGNING:  # Its own receiver, which trusts it.
        scene.victim.machine.endpoint.trust = frozenset([OTHER.public])
    assert scene.send(data, endpoint).ok
    return scene.insider.recording


def only(kind, items):
    return [item for item in items if isinstance(item, kind)]


def splice(recording, windows):
    """Put those windows of a recording, with all that vouches for them, in place of the real."""
    packets = {item[:2]: item for item in only(Packet, recording)}
    questions = {each.window: each for poll in only(Poll, recording) for each in poll.ask}
    vouchers = {
        window: voucher for poll in only(Poll, recording) for window, voucher in poll.vouchers
    }

    def rewrite(item):
        if isinstance(item, Packet) and item.window in windows:
            return [packets[item[:2]]] if item[:2] in packets else []
        if isinstance(item, Vouch) and item.window in windows:
            return [item, *(v for v in only(Vouch, recording) if v.window == item.window)]
        if isinstance(item, Poll):
            ask = tuple(questions[q.window] if q.window in windows else q for q in item.ask)
            signed = tuple((w, vouchers[w] if w in windows else v) for w, v in item.vouchers)
            return [replace(item, ask=ask, vouchers=signed)]
        return [item]

    return rewrite


def play(scene, recording, transfer=7):
    """Be the sender of a recording."""
    insider = scene.insider
    insider.tell(transfer, only(Announce, recording)[0])
    join = insider.said(Join, transfer)[-1].id
    for item in recording:
        insider.tell(transfer, replace(item, id=join) if hasattr(item, "id") else item)
        scene.group.run(0.002)


@every_content
@with_and_without_trust
@pytest.mark.parametrize("how", ["unsigned", "own key", "the admin's name", "the admin's proof"])
def test_it_cannot_deliver(scenes, kind, trusting, how):
    scene = scenes(kind, trusting=trusting)
    if how == "the admin's proof":  # The real sender answers the challenge, and all else is forged.
        data = range(issubclass(kind, Tree), 99)  # Another manifest would have another length.
        scene.attack(splice(record(scenes, kind, EVIL, {"signing_key": OTHER}), data))
    else:

        def rename(item):
            if isinstance(item, Welcome) and item.proof:
                return [replace(item, proof=ADMIN.public + item.proof[32:])]
            return [replace(item, signer=ADMIN.public) if isinstance(item, Announce) else item]

        if how == "the admin's name":
            scene.insider.rewrite = rename
        scene.start(EVIL, None if how == "unsigned" else {"signing_key": OTHER})
        scene.group.run(0.3)

    assert scene.taken == (b"" if trusting else EVIL)


@every_content
@with_and_without_trust
@pytest.mark.parametrize("signer", [OTHER, ADMIN], ids=["alter", "splice an older transfer"])
def test_it_cannot_change_a_part(scenes, kind, trusting, signer):
    endpoint = SIGNING if signer is ADMIN else {"signing_key": signer}
    scene = scenes(kind, trusting=trusting)

    scene.attack(splice(record(scenes, kind, EVIL, endpoint), {2}))

    assert scene.fooled != trusting


@every_content
@with_and_without_trust
def test_it_cannot_reorder(scenes, kind, trusting):
    def swap(window):
        return {1: 2, 2: 1}.get(window, window)

    def rewrite(item):
        if isinstance(item, Poll):
            ask = tuple(q._replace(window=swap(q.window)) for q in item.ask)
            return [replace(item, ask=ask, vouchers=tuple((swap(w), v) for w, v in item.vouchers))]
        return [item._replace(window=swap(item.window)) if isinstance(item, Packet) else item]

    scene = scenes(kind, trusting=trusting)
    scene.victim.job_seconds = 0.01  # So that both windows are asked about before either's ACK.
    if kind is Stream:  # Messages carry their own numbers, so those must be forged.
        backwards = b"".join(GOOD[at : at + MESSAGE] for at in reversed(range(0, SIZE, MESSAGE)))
        rewrite = splice(record(scenes, kind, backwards), range(99))
    scene.attack(rewrite)

    assert scene.fooled != trusting


@every_content
@with_and_without_trust
@pytest.mark.parametrize("voucher", ["of this transfer", "of a shorter one"])
def test_it_cannot_cut_short(scenes, kind, trusting, voucher):
    shorter = record(scenes, kind, GOOD[: SIZE // 2])
    welcome, last = only(Welcome, shorter)[0], only(Poll, shorter)[-1]
    spliced = splice(shorter, range(last.end or 1))
    rest = range(last.end or 3, 99)

    def rewrite(item):
        if isinstance(item, Welcome):
            return [replace(welcome, id=item.id, proof=item.proof)]
        if isinstance(item, Poll):
            frontier = item.frontier if voucher == "of this transfer" else last.frontier
            item = replace(item, end=last.end, total=last.total, frontier=frontier)
        if isinstance(item, Packet) and item.window in rest:
            return []
        return spliced(item) if not (trusting and last.end) else [item]

    scene = scenes(kind, trusting=trusting)
    scene.attack(rewrite)

    assert [result.ok for result in scene.victim.results] == [not trusting]
    assert scene.fooled != trusting


@every_content
@with_and_without_trust
def test_it_cannot_replay(scenes, kind, trusting):
    scene = scenes(kind, trusting=trusting)

    play(scene, record(scenes, kind, EVIL))

    assert scene.taken == (b"" if trusting else EVIL)


def obtain_proof(scene, data):
    """Let a real sender prove itself to the victim, which is given nothing else. Then it stops.

    Returns its transfer id, its welcome for the victim, and all that it sent to another receiver.
    """
    group, insider = scene.group, scene.insider
    other = group.add_receiver(takes=Files(Destination(scene.directory / "other").sink))
    insider.rewrite = lambda item: [item] if isinstance(item, Announce | Admit) else []
    sender = scene.start(data, receivers=2, whole=True)
    group.run_until(lambda: other.results)
    sender.alive = other.alive = False
    insider.rewrite = lambda item: [item]
    held = [item for item in insider.recording if isinstance(item, Packet | Poll)]
    return insider.transfer, only(Welcome, insider.recording)[0], held


def release(scene, transfer, items):
    for item in items:
        if isinstance(item, Poll):
            item = replace(item, number=item.number + 10**6)
        scene.insider.tell(transfer, item)
        scene.group.run(0.001)


@with_and_without_trust
@pytest.mark.parametrize("withheld", ["the proof", "the data"])
def test_it_cannot_roll_back_by_finishing_an_older_transfer_last(scenes, trusting, withheld):
    scene = scenes(Tree, trusting=trusting, timeout=30)
    transfer, welcome, held = obtain_proof(scene, EVIL)
    if withheld == "the data":
        scene.insider.tell(transfer, welcome)

    assert scene.send(GOOD, host="192.0.2.2").ok
    release(scene, transfer, [welcome, *held])

    assert scene.taken == (GOOD if trusting else EVIL)


@pytest.mark.parametrize("kind", [Tree, Disk, Pipe])
@with_and_without_trust
@pytest.mark.parametrize("withheld", ["the proof", "the data"])
def test_it_cannot_keep_a_transfer_alive_after_its_sender_has_gone(
    scenes, kind, trusting, withheld
):
    scene = scenes(kind, trusting=trusting)
    transfer, welcome, held = obtain_proof(scene, EVIL)
    admit = only(Admit, scene.insider.recording)[0]

    for number in range(1000, 1016):
        scene.insider.tell(transfer, admit, Poll(number), *[welcome] * (withheld == "the data"))
        scene.group.run(TIMEOUT / 10)
    release(scene, transfer, [welcome, *held])

    assert scene.taken == (b"" if trusting else EVIL)
    if trusting and withheld == "the data":
        assert "no fresh signature" in scene.victim.results[0].reason


@pytest.mark.parametrize("kind", [Tree, Pipe, Stream])  # A disk takes only one transfer anyway.
@with_and_without_trust
def test_it_cannot_have_a_live_transfer_taken_twice(scenes, kind, trusting):
    scene = scenes(kind, trusting=trusting)
    sender, insider = scene.start(GOOD, receivers=1), scene.insider
    scene.group.run_until(lambda: scene.victim.results)
    signer = sender.machine._transmitter.signer  # As if a member had passed the challenge on.
    insider.tell(7, only(Announce, insider.recording)[0])
    insider.tell(7, Admit(insider.said(Join, 7)[-1].id, 1))
    welcome, challenge = only(Welcome, insider.recording)[0], insider.said(Report, 7)[-1].challenge
    fresh = replace(welcome, proof=challenge and signer.prove(challenge, welcome, scene.group.now))

    play(scene, [fresh if isinstance(item, Welcome) else item for item in list(insider.recording)])

    assert sum(result.ok for result in scene.victim.results) == (1 if trusting else 2)


def test_it_cannot_have_a_new_subscriber_start_in_the_past(scenes):
    scene = scenes(Stream)
    scene.start(b"")
    scene.group.run(3 * TIMEOUT)

    proofs = [statements.split(w.proof)[0] for w in only(Welcome, scene.insider.recording)]
    may_start = [statements.Terms.decode(proof).welcome is not None for proof in proofs]
    assert may_start[0]
    assert may_start[-4:] == [False] * 4
    assert not scene.victim.results


@every_content
def test_it_cannot_change_the_terms(scenes, kind):
    def rewrite(item):
        if isinstance(item, Announce):
            return [replace(item, name="$(evil)", standing=True, size=1)]
        if isinstance(item, Welcome):
            numbers = {f.name: 128 for f in fields(item) if type(getattr(item, f.name)) is int}
            lies = numbers | {"features": int(Feature.DRY_RUN), "uses": 2**20 - 1, "size": 1}
            lies["listed"] = 1
            return [replace(item, **lies | {"id": item.id, "member": item.member}, expiring=True)]
        if isinstance(item, Poll):
            return [replace(item, floor=99, mark=99, end=1, total=1)]
        return [item]

    scene = scenes(kind)
    scene.insider.rewrite = rewrite

    assert scene.send(GOOD, whole=True).ok
    assert (scene.taken, scene.victim.results[0].sender) == (GOOD, "sender")
    assert not any(isinstance(item, Gap) for item in getattr(scene, "items", ()))


@every_content
def test_forged_polls_and_packets_spoil_nothing_for_good(scenes, kind):
    evil = record(scenes, kind, EVIL)
    forged = [replace(poll, number=2**62) for poll in only(Poll, evil)] + only(Packet, evil)
    forged += [
        Packet(window, 0, b"junk") for window in range(100, 101 + limits.MAX_WINDOWS_IN_FLIGHT)
    ]
    pending = {Welcome: [forged], Poll: [only(Packet, evil)] * 3}
    scene = scenes(kind)
    scene.insider.rewrite = lambda item: [item, *(pending.get(type(item)) or [[]]).pop()]

    assert scene.send(GOOD).ok
    assert scene.taken == GOOD
    assert scene.victim.machine.statistics.digest_failures


def test_a_stage_that_it_left_before_trust_was_set_is_not_installed(scenes):
    scene = scenes(Tree, trusting=False)
    scene.insider.rewrite = lambda item: (
        [] if getattr(item, "window", 0) == 4 and isinstance(item, Packet) else [item]
    )
    scene.insider.repairs = False
    assert not scene.send(EVIL, None).ok
    scene.group.run(3)
    assert any(EVIL[:5000] in file.read_bytes() for file in scene.directory.glob("out/.idnc/*/0"))
    scene.victim.machine.endpoint.trust = TRUSTING["trust"]
    scene.insider.rewrite, scene.insider.repairs = lambda item: [item], True

    assert scene.send(GOOD).ok
    assert scene.taken == GOOD


@with_and_without_trust
def test_it_learns_nothing_of_the_directory(scenes, trusting):
    scene = scenes(Tree, trusting=trusting)
    (scene.directory / "out" / "file").write_bytes(EVIL)
    scene.insider.rewrite = lambda i: [i, GapQuery(i.id, 0, 0)] if isinstance(i, Welcome) else [i]

    result = scene.send(EVIL, None, dry_run=True)

    telling = [r for r in scene.insider.said(Report) if r.step not in (Step.JOINED, Step.FAILED)]
    assert (result.receivers[0].reused_bytes, bool(telling)) == (
        (0, False) if trusting else (SIZE, True)
    )
    assert os.listdir(scene.directory / "out") == ["file"]


@every_content
def test_it_neither_holds_the_place_of_a_single_transfer_nor_ends_the_wait_for_it(scenes, kind):
    scene = scenes(kind, once=True, timeout=30)
    insider, announce = scene.insider, only(Announce, record(scenes, kind, EVIL))[0]
    for transfer in range(1, 50):
        insider.tell(transfer, announce, source=(f"192.0.2.{transfer}", 7369))
        join = insider.said(Join, transfer)[-1].id
        last_words = [Dismiss(join, "go away"), End("over"), Welcome(join, 0, 1360, 4, 4), Poll(0)]
        insider.tell(transfer, Admit(join, 1), last_words[transfer % 4])
    scene.group.run(3)
    assert (scene.victim.seen(ReceiveStarted), scene.victim.results) == ([], [])

    assert scene.send(GOOD).ok
    assert (scene.taken, scene.victim.machine.finished) == (GOOD, True)
