"""Real trees through the whole protocol in virtual time: what is reused, and what is sent."""

import os
import random
import shutil
import subprocess

import pytest

from idnc_net.channel.link import Link
from idnc_net.content.blocks import BLOCK
from idnc_net.content.sink.destination import Destination
from idnc_net.content.sink.reusing.reuse import Reuse
from idnc_net.content.source.tree import TreeSource
from idnc_net.protocol import bundle
from idnc_net.protocol.events import FirstPass, ReceiveProgress, SendProgress
from idnc_net.protocol.receiver.intake.files import Files
from tools.simulation.group import ReleasedFiles, SimulatedGroup
from tools.simulation.memory import noise

MB = 10**6
DATA = noise(3 * MB)


def text(size, seed=0):
    rng = random.Random(seed)
    words = [rng.randbytes(rng.randint(1, 5)).hex().encode() for _ in range(200)]
    return b" ".join(rng.choices(words, k=size // 3))[:size]


def spoilt(data, *spans):
    data = bytearray(data)
    for start, end in spans:
        data[start:end] = noise(end - start, seed=start + 1)
    return bytes(data)


def plant(root, files, time):
    """A list of (offset, bytes) makes a sparse file, which ends where the last piece does."""
    root.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        with (root / name).open("wb") as file:
            for offset, piece in data if isinstance(data, list) else [(0, data)]:
                file.seek(offset)
                file.write(piece)
            file.truncate()
        os.utime(root / name, (time, time))


class Lab:
    """A source tree, and receivers that each start with files of their own."""

    def __init__(self, root, files, seed=0):
        self.root, self.files, self.group = root, files, SimulatedGroup(seed)
        self.places, self.nodes = [], []
        plant(root / "source", files, 2000)

    def add(self, files, loss=0.0, *, time=1000, kind=Files, link=None, **settings):
        place = self.root / f"r{len(self.places)}"
        plant(place, files, time)
        link = link or (Link(loss=loss, feedback_loss=loss) if loss else None)
        self.places.append(place)
        takes = kind(Destination(place).sink)
        self.nodes.append(self.group.add_receiver(link, takes=takes, **settings))
        return place

    def source(self):
        return TreeSource([self.root / "source"], contents=True, warn=print)

    def send(self, **settings):
        result = self.group.send(self.source(), **settings)
        assert result.ok, result
        self.check()
        return result

    def interrupt(self):
        """Send about 2 MB to one receiver, and stop."""
        sender = self.group.add_sender(self.source(), receivers=1, window=128, rate=8e6)
        self.group.run(2)
        self.group.apply(sender, lambda now: sender.machine.cancel("stopped", now))

    def check(self):
        for place in self.places:
            for name in self.files:
                assert (place / name).read_bytes() == (self.root / "source" / name).read_bytes()
            assert not (place / ".idnc").exists()


def by_name(result):
    return sorted(result.receivers, key=lambda receiver: receiver.name)


def with_different_gaps(root, data=DATA, loss=0.02):
    lab, share = Lab(root, {"image": data}), len(data) // 6
    for number in range(6):
        lab.add({"image": spoilt(data, (number * share, (number + 1) * share))}, loss)
    return lab


def test_gaps_that_lie_far_apart_share_their_repairs(tmp_path):
    result = with_different_gaps(tmp_path).send(window=512)

    assert result.wire_bytes < 0.25 * len(DATA)
    assert result.saved_bytes > 0.75 * len(DATA)
    for receiver in result.receivers:
        assert receiver.reused_bytes + receiver.fetched_bytes == len(DATA)
        assert len(DATA) / 6 <= receiver.fetched_bytes <= len(DATA) / 6 + 2 * BLOCK


def test_both_ends_measure_the_loss_although_there_is_no_first_pass(tmp_path):
    lab = with_different_gaps(tmp_path, loss=0.1)
    losses = [receiver.loss for receiver in lab.send().receivers]
    losses += [node.results[0].loss for node in lab.nodes]
    assert losses == pytest.approx([0.1] * 12, abs=0.05)


def test_plain_resending_sends_the_union_and_whole_sends_everything(tmp_path):
    labs = [Lab(tmp_path / name, {"image": DATA}) for name in "ab"]
    for lab in labs:
        for start in (0, MB, 2 * MB):
            lab.add({"image": spoilt(DATA, (start, start + MB // 2))})
    union, whole = labs[0].send(encoder="arq"), labs[1].send(whole=True)

    assert 1.5 * MB < union.wire_bytes < 1.8 * MB and union.saved_bytes == 0
    assert whole.wire_bytes > len(DATA)
    assert {receiver.reused_bytes for receiver in whole.receivers} == {0}


def test_gaps_in_different_files_share_their_repairs(tmp_path):
    files = {f"f{number}": noise(400_000, number) for number in range(6)}
    lab = Lab(tmp_path, files)
    for lacking in files:
        lab.add({name: data for name, data in files.items() if name != lacking}, time=2000)
    assert lab.send(window=256).wire_bytes < 1.3 * 400_000


def test_compression_and_coding_work_together(tmp_path):
    data = text(3 * MB)
    packed = with_different_gaps(tmp_path / "a", data).send()
    plain = with_different_gaps(tmp_path / "b", data).send(compress="off")
    assert packed.wire_bytes < 0.5 * plain.wire_bytes < 0.125 * len(data)


def test_a_receiver_whose_zstd_gives_other_bytes_still_completes(tmp_path, monkeypatch):
    rebuild, other = bundle.rebuild, bundle.compressor_for(-5)
    monkeypatch.setattr(bundle, "rebuild", lambda frame, data, _: rebuild(frame, data, other))
    assert with_different_gaps(tmp_path, text(MB)).send().saved_bytes < 0.1 * MB


EDITED = DATA[:100] + DATA[107:MB] + b"inserted" + DATA[MB : 2 * MB] + DATA[2 * MB + 3001 :]


@pytest.mark.parametrize(
    ("old", "most"),
    [
        ({"dir/image": DATA}, 0),
        ({"dir/image": EDITED}, 6 * BLOCK),
        ({"dir/image": noise(MB, 5) + DATA}, 0),
        ({"dir/image": DATA[2 * MB :] + DATA[: 2 * MB]}, 2 * BLOCK),
        ({"renamed": DATA}, 0),
        ({"old/place/other": EDITED}, 6 * BLOCK),
        ({".idnc/displaced/x/image": DATA}, 0),
    ],
    ids=["touched", "edited", "shifted", "swapped", "renamed", "moved-and-edited", "displaced"],
)
def test_blocks_are_found_wherever_they_have_gone(tmp_path, old, most):
    lab = Lab(tmp_path, {"dir/image": DATA})
    place = lab.add(old)
    (receiver,) = lab.group.send(lab.source()).receivers

    assert (place / "dir/image").read_bytes() == DATA
    assert receiver.fetched_bytes <= most
    assert all((place / name).read_bytes() == old[name] for name in old.keys() - {"dir/image"})


def test_small_files_are_found_in_a_renamed_directory(tmp_path):
    files = {f"{number}.py": noise(2000 + number, number) for number in range(200)}
    lab = Lab(tmp_path, {f"app-2/{name}": data for name, data in files.items()})
    lab.add({f"app-1/{name}": data for name, data in files.items()})
    assert lab.send().receivers[0].fetched_bytes == 0


def test_an_unchanged_region_costs_no_index(tmp_path):
    lab = Lab(tmp_path, {"image": DATA})
    lab.add({"image": DATA})
    assert lab.send().packets.repair == 0


def test_a_link_in_the_destination_is_not_followed_in_search_of_blocks(tmp_path):
    lab = Lab(tmp_path, {"image": DATA})
    place = lab.add({})
    plant(tmp_path / "outside", {"image": DATA}, 1000)
    (place / "directory").symlink_to(tmp_path / "outside")
    (place / "file").symlink_to(tmp_path / "outside/image")
    assert lab.send().receivers[0].reused_bytes == 0


def test_a_receiver_can_keep_its_files_out_of_the_search(tmp_path):
    lab = Lab(tmp_path, {"image": DATA})
    plant(tmp_path / "r", {"image": EDITED, "secret": DATA}, 1000)
    lab.group.add_receiver(takes=Files(Destination(tmp_path / "r", no_reuse=True).sink))
    assert lab.send().receivers[0].fetched_bytes == len(DATA)


def test_receivers_that_hold_nothing_get_no_index_and_no_bundle(tmp_path):
    new, old = Lab(tmp_path / "a", {"image": DATA}), Lab(tmp_path / "b", {"image": DATA})
    new.add({"unrelated": noise(1000)})
    old.add({}, kind=ReleasedFiles)
    new, old = new.send(), old.send()
    assert new.packets.data == old.packets.data and new.wire_bytes < 1.001 * old.wire_bytes


@pytest.mark.parametrize("step", ["own_index", "reuse", "search"])
def test_a_local_file_that_changes_meanwhile_never_gives_a_wrong_copy(tmp_path, monkeypatch, step):
    lab = Lab(tmp_path, {"image": DATA})
    place, original = (
        lab.add({"image": spoilt(DATA, (0, 5)), "other": EDITED}),
        getattr(Reuse, step),
    )

    def then_overwrite(*arguments):
        outcome = original(*arguments)
        for name in ("image", "other"):
            with (place / name).open("r+b") as file:
                file.write(noise(len(DATA), 9))
        return outcome

    monkeypatch.setattr(Reuse, step, then_overwrite)
    assert lab.send(window=128).receivers[0].reused_bytes > 0


def test_a_mixed_group_of_empty_released_and_holding_receivers(tmp_path):
    data = text(2 * MB)
    lab = Lab(tmp_path, {"image": data})
    for kind in (Files, ReleasedFiles):
        lab.add({}, 0.05, kind=kind)
        lab.add({"image": spoilt(data, (MB, MB + 10))}, 0.05, kind=kind)
    result = lab.send(window=256)

    assert result.wire_bytes < 1.35 * len(data)
    assert [r.fetched_bytes for r in by_name(result)] == [2 * MB, BLOCK, 2 * MB, 2 * MB]


def test_an_interrupted_transfer_resumes_from_its_stage(tmp_path):
    lab = Lab(tmp_path, {"image": DATA})
    lab.add({})
    lab.interrupt()
    lab.group.run(1)
    assert lab.send().receivers[0].fetched_bytes < 0.5 * len(DATA)


def test_a_receiver_that_catches_up_keeps_the_parts_that_it_heard(tmp_path, monkeypatch):
    def cost(name):
        lab = Lab(tmp_path / name, {"image": noise(8 * MB)})
        lab.add({})
        lab.add({}, link=Link(loss=0.5))
        slow = lab.nodes[1]
        lab.group.after(0.3, lambda: setattr(slow, "mute", True))  # It falls behind, and listens.
        lab.group.after(9, lambda: setattr(slow, "mute", False))
        return lab.send(window=256, rate=12e6).wire_bytes

    keeping = cost("a")
    monkeypatch.setattr(Reuse, "take_back", lambda *_: b"")
    assert keeping < cost("b") - 4 * MB


SPARSE = [(0, text(50_000)), (40 * MB, noise(100_000)), (70 * MB + 1, b"x"), (90 * MB, b"")]


@pytest.mark.parametrize("old", [{}, {"disk": noise(MB)}], ids=["new", "over-data"])
def test_a_sparse_file_costs_its_data_and_arrives_sparse(tmp_path, monkeypatch, old):
    from idnc_net.content.source import tree

    read, read_at = [], tree.read_at
    monkeypatch.setattr(tree, "read_at", lambda *a: read.append(len(a[2])) or read_at(*a))
    lab = Lab(tmp_path, {"disk": SPARSE, "nothing": [(5 * MB, b"")]})
    place = lab.add(old)

    assert lab.send().wire_bytes < 160_000 and sum(read) < MB
    assert (place / "disk").stat().st_blocks * 512 < 200_000
    assert (place / "nothing").stat().st_blocks == 0


def test_zeros_cost_next_to_nothing_and_a_dense_file_stays_dense(tmp_path):
    lab = Lab(tmp_path, {"swap": b"head" + bytes(20 * MB)})
    place = lab.add({})
    assert lab.send(compress="off").wire_bytes < 50_000
    assert (place / "swap").stat().st_blocks * 512 >= 20 * MB


def test_stale_bytes_in_a_stage_do_not_show_through_holes_or_zeros(tmp_path):
    lab = Lab(tmp_path, {"disk": DATA})
    lab.add({})
    lab.interrupt()
    plant(tmp_path / "source", {"disk": [(MB // 2, bytes(MB // 2)), (len(DATA) - 1, b"x")]}, 3000)
    lab.group.run(1)
    lab.send()


def test_a_hole_that_is_filled_during_the_transfer_fails_it(tmp_path):
    lab = Lab(tmp_path, {"disk": SPARSE})
    lab.add({})
    source = lab.source()
    with (tmp_path / "source/disk").open("r+b") as file:
        file.seek(20 * MB)
        file.write(b"new")
    os.utime(tmp_path / "source/disk", (2000, 2000))
    assert "changed while it was being sent" in lab.group.send(source).reason


def test_a_dry_run_forecasts_the_real_one_and_changes_nothing(tmp_path):
    lab = with_different_gaps(tmp_path, loss=0.05)
    lab.add({}, once=True)
    before = [{path: path.read_bytes() for path in place.rglob("*")} for place in lab.places]

    forecast = lab.group.send(lab.source(), dry_run=True)

    assert forecast.ok and forecast.dry_run and forecast.wire_bytes < 0.03 * len(DATA)
    assert before == [{p: p.read_bytes() for p in place.rglob("*")} for place in lab.places]
    assert not any(node.results or node.machine.finished for node in lab.nodes)
    figures = [(r.reused_bytes, r.fetched_bytes) for r in by_name(forecast)]
    assert figures == [(r.reused_bytes, r.fetched_bytes) for r in by_name(lab.send())]


def test_a_dry_run_forecasts_what_coding_saves(tmp_path):
    lab = with_different_gaps(tmp_path, loss=0)
    forecast = lab.group.send(lab.source(), dry_run=True)
    assert forecast.saved_bytes == pytest.approx(lab.send().saved_bytes, rel=0.05)


def test_a_released_receiver_is_refused_a_dry_run(tmp_path):
    lab = Lab(tmp_path, {"image": DATA})
    place = lab.add({}, kind=ReleasedFiles)
    (receiver,) = lab.group.send(lab.source(), dry_run=True).receivers
    assert "a dry run" in receiver.reason and not list(place.iterdir())


def test_progress_shows_the_comparing_and_the_first_wants_are_recorded(tmp_path):
    lab = with_different_gaps(tmp_path, loss=0)
    for node in lab.nodes:
        node.job_seconds = 0.2
    lab.send()

    shown = [r.comparing for event in lab.group.sender.seen(SendProgress) for r in event.receivers]
    assert any(shown) and not shown[-1]
    assert any(event.comparing for event in lab.nodes[0].seen(ReceiveProgress))
    for event in lab.group.sender.seen(FirstPass):
        shares = [mask.bit_count() / event.packets for _, mask in event.losses]
        assert shares == pytest.approx([1 / 6] * 6, abs=0.06)
    assert lab.group.sender.seen(FirstPass)


def random_file(rng):
    size = rng.choice([0, 1, 100, 5000, BLOCK, 70_000, rng.randrange(400_000)])
    makers = [rng.randbytes, lambda n: text(n, rng.random()), bytes, lambda n: b"\xff" * n]
    if rng.random() < 0.15:
        return [(rng.randrange(200_000), rng.choice(makers)(size)), (700_000, b"")]
    return b"".join(rng.choice(makers)(size // 2) for _ in range(2))


def edited(rng, data):
    for _ in range(rng.randint(0, 3)):
        at, cut = rng.randint(0, len(data)), rng.choice([0, 1, 9, 20_000])
        data = data[:at] + rng.randbytes(rng.choice([0, cut, cut, 7])) + data[at + cut :]
    return data


@pytest.mark.parametrize("seed", range(int(os.environ.get("IDNC_TEST_SEEDS", 40))))
def test_random_trees_edits_and_losses_end_in_exact_copies(tmp_path, seed):
    rng = random.Random(seed)
    files = {f"{rng.choice('ab')}/{n}": random_file(rng) for n in range(rng.randint(1, 8))}
    lab = Lab(tmp_path, files, seed)
    for _ in range(rng.randint(1, 5)):
        kind = rng.choice([Files] * 6 + [ReleasedFiles])
        place = lab.add({}, rng.choice([0, 0.05, 0.3]), kind=kind)
        for name in rng.sample(list(files), rng.randint(0, len(files))):
            original, fate = (
                tmp_path / "source" / name,
                rng.choice(["same", "edit", "edit", "move"]),
            )
            if fate == "same":
                (place / name).parent.mkdir(exist_ok=True)
                shutil.copy2(original, place / name)
            else:
                target = name if fate == "edit" else f"moved/{rng.random()}"
                plant(place, {target: edited(rng, original.read_bytes())}, 1000)
    result = lab.send(
        window=rng.choice([None, 4, 16, 64]),
        encoder=rng.choice(["packing"] * 3 + ["arq", "adaptive"]),
        compress=rng.choice(["auto", "off", 9]),
        whole=rng.random() < 0.1,
    )
    for receiver in result.receivers:
        assert (receiver.reused_bytes or 0) + (receiver.fetched_bytes or 0) <= result.bytes


@pytest.mark.skipif(
    not shutil.which("mkfs.xfs") or os.geteuid() != 0, reason="needs root and mkfs.xfs"
)
def test_reused_blocks_are_shared_where_the_file_system_has_reflinks(tmp_path):
    image, disk, data = tmp_path / "xfs", tmp_path / "disk", noise(20 * MB)
    disk.mkdir()
    with image.open("wb") as file:
        file.truncate(320 * 2**20)
    subprocess.run(["mkfs.xfs", "-q", "-m", "reflink=1", image], check=True)
    if subprocess.run(["mount", "-o", "loop", image, disk]).returncode:
        pytest.skip("this machine cannot mount XFS on a loop device")
    try:
        lab, old = Lab(disk, {"image": data}), spoilt(data, (MB, 2 * MB)) + b"longer"
        place = lab.add({"image": old})
        os.link(place / "image", disk / "kept")
        before = shutil.disk_usage(disk).used
        lab.send()
        assert shutil.disk_usage(disk).used - before < 5 * MB
        assert (disk / "kept").read_bytes() == old
    finally:
        subprocess.run(["umount", disk], check=True)
