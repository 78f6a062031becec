import os
import random
import shutil
import subprocess
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from idnc_net import Notice, send
from idnc_net.content.fs import files
from idnc_net.content.manifest import Manifest
from idnc_net.content.sink.destination import Destination
from idnc_net.content.source import scan as tree_scan
from idnc_net.content.source.tree import TreeSource
from idnc_net.errors import InputError, TransferError
from idnc_net.testing import LossyGroup
from tests.content.trees import (
    build,
    deliver,
    noise,
    read,
    rewrite_keeping_size_and_time,
    source_of,
)


def scan(*paths, warn=pytest.fail, **options) -> TreeSource:
    return TreeSource([Path(path) for path in paths], warn=warn, **options)


def listing(source) -> list[str]:
    manifest = Manifest.decode(source.manifest, source.size)
    return [os.fsdecode(manifest.path(index)) for index in range(len(manifest))]


@pytest.mark.parametrize("spelling", [".", "./", "../top/", "sub/..", "../link/"])
def test_a_directory_goes_by_its_last_name(tmp_path, monkeypatch, spelling):
    build(tmp_path, {"top": {"sub": {}}, "link": "top"})
    monkeypatch.chdir(tmp_path / "top")
    name = "link" if "link" in spelling else "top"
    assert listing(scan(spelling)) == [name, f"{name}/sub"]


def test_a_relative_path_survives_a_change_of_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(build(tmp_path, {"a": b"data", "sub": {}}))
    source = scan("a")
    monkeypatch.chdir("sub")
    assert read(source, 0, 4) == b"data"


@pytest.mark.parametrize(
    ("paths", "why"),
    [
        (["missing"], "cannot read missing: No such file"),
        (["dangling"], "cannot read dangling"),
        (["a/x", "b/x"], "a/x and b/x would both arrive as 'x'"),
        (["/"], "no name"),
        ([".idnc"], "unfinished work"),
        (["/dev/null"], "idnc send -"),
        (["nul\0"], "cannot read"),
        ([], "nothing to send"),
    ],
)
def test_bad_paths_are_named(tmp_path, monkeypatch, paths, why):
    tree = {"a": {"x": b""}, "b": {"x": b""}, ".idnc": {}, "dangling": "nowhere"}
    monkeypatch.chdir(build(tmp_path, tree))
    with pytest.raises(InputError, match=why):
        scan(*paths)


@pytest.mark.parametrize("secret", [b"", {}])
def test_an_unreadable_entry_is_named_before_anything_is_sent(unprivileged, secret):
    def check(home):
        (build(home, {"secret": secret}) / "secret").chmod(0)
        with pytest.raises(InputError, match="secret: Permission denied"):
            scan(home)

    unprivileged(check)


def test_special_files_and_staging_are_skipped(tmp_path):
    top = build(tmp_path / "top", {".idnc": {"x": b""}, "a": b""})
    os.mkfifo(top / "fifo")
    warnings = []
    assert listing(scan(top, warn=warnings.append)) == ["top", "top/a"]
    assert [("fifo" in text, ".idnc" in text) for text in warnings] == [(0, 1), (1, 0)]
    assert listing(source_of(top)) == ["a"]


@pytest.mark.parametrize(
    ("pattern", "gone"),
    [
        ("*.o", {"x.o", "src/y.o"}),
        ("build", {"build", "build/z", "src/build"}),
        ("build/", {"build", "build/z"}),
        ("/build", {"build", "build/z"}),
        ("./x.o", {"x.o"}),
        ("src/*.o", {"src/y.o"}),
        ("top/x.o", {"x.o"}),
        ("s*o", set()),
    ],
)
def test_exclusion(tmp_path, pattern, gone):
    tree = {"x.o": b"", "build": {"z": b""}, "src": {"y.o": b"", "build": b""}}
    top = build(tmp_path / "top", tree)
    missing = set(listing(scan(top))) - set(listing(scan(top, exclude=[pattern])))
    assert missing == {f"top/{path}" for path in gone}


CHANGES = [
    lambda path: path.write_bytes(b"d"),
    lambda path: path.write_bytes(b"data and more"),
    lambda path: path.write_bytes(b"daTA"),
    lambda path: path.unlink(),
    lambda path: (path.unlink(), os.mkfifo(path)),
    lambda path: rewrite_keeping_size_and_time(path, b"DATA"),
]


def old_report(directory):
    path = build(directory, {"report": b"data"}) / "report"
    os.utime(path, (1e9, 1e9))
    return path


@pytest.mark.parametrize("change", CHANGES)
def test_a_file_that_changes_is_named(tmp_path, change):
    path, source = old_report(tmp_path), source_of(tmp_path)
    read(source, 0, 2)
    change(path)
    with pytest.raises(TransferError, match="report"):
        read(source, 2, 2)


def replace_with_a_copy(path):
    shutil.copy2(path, path.with_name("copy")).replace(path)


@pytest.mark.parametrize(
    "disturb",
    [
        lambda path: path.chmod(0o600),
        lambda path: os.chown(path, os.geteuid(), os.getegid()),
        lambda path: os.link(path, path.with_name("link")),
        lambda path: path.rename(path.with_name("away")).rename(path),
        replace_with_a_copy,
    ],
)
def test_only_a_change_of_content_counts(tmp_path, disturb):
    path, source = old_report(tmp_path), source_of(tmp_path)
    first = read(source, 0, 2)
    time.sleep(0.02)  # The clock of file times is coarse.
    disturb(path)
    assert bytes(first) + bytes(read(source, 2, 2)) == b"data"


@pytest.mark.parametrize("evidence", ["checksum", "read before", "learned"])
def test_a_touch_passes_if_the_content_can_be_compared(tmp_path, evidence):
    path, source = old_report(tmp_path), source_of(tmp_path, checksum=evidence == "checksum")
    if evidence == "read before":
        read(source, 0, 4)
    elif evidence == "learned":
        source.learn(threading.Event())
    path.touch()
    assert read(source, 0, 4) == b"data"
    path.write_bytes(b"DATA")
    with pytest.raises(TransferError, match="report changed"):
        read(source, 0, 4)


@pytest.mark.parametrize("seed", range(20))
def test_hidden_writes_never_give_a_mixed_copy(tmp_path, seed):
    rng, states = random.Random(seed), [noise(400, seed)]
    path = build(tmp_path, {"a": b"before", "b": states[0], "c": b"after"}) / "b"
    source, copy = source_of(tmp_path), bytearray(411)
    try:
        for offset in rng.sample(range(0, 411, 100), 5):
            if rng.random() < 0.4:
                states.append(noise(rng.randrange(1, 400), rng.random()))
                rewrite_keeping_size_and_time(path, states[-1])
                states[-1] = path.read_bytes()
            copy[offset : offset + 100] = read(source, offset, 100)
    except TransferError:
        assert len(states) > 1
    else:
        assert copy[6:406] in states


def test_what_is_no_longer_remembered_is_not_vouched_for(tmp_path, monkeypatch):
    monkeypatch.setattr("idnc_net.content.source.tree.MAX_READS", 1)
    path, source = old_report(tmp_path), source_of(tmp_path)
    read(source, 1, 1), read(source, 0, 1)
    rewrite_keeping_size_and_time(path, b"D")
    with pytest.raises(TransferError, match="report changed"):
        read(source, 2, 2)


@pytest.mark.parametrize("swapped", ["sub", "sub/report"])
def test_a_link_that_takes_a_files_place_is_not_followed(tmp_path, swapped):
    old_report(tmp_path / "top/sub"), old_report(tmp_path / "private/sub")
    source = source_of(tmp_path / "top")
    (tmp_path / "top" / swapped).rename(tmp_path / "gone")
    (tmp_path / "top" / swapped).symlink_to(tmp_path / "private" / swapped)
    with pytest.raises(TransferError, match="report"):
        read(source, 0, 4)


def test_a_source_on_exfat_outlives_its_inode_numbers(tmp_path):
    if os.name != "posix" or os.geteuid() or not shutil.which("mount.exfat-fuse"):
        pytest.skip("needs root, exfat-fuse and exfatprogs")
    image, disk, data = tmp_path / "image", build(tmp_path / "disk", {}), noise(2000)
    with image.open("wb") as file:
        file.truncate(8 * 2**20)

    @contextmanager
    def mounted():
        if subprocess.run(["mount", "-t", "exfat-fuse", "-o", "loop", image, disk]).returncode:
            pytest.skip("needs the right to mount exFAT")
        try:
            yield
        finally:
            subprocess.run(["umount", disk], check=True)

    subprocess.run(["mkfs.exfat", image], check=True, capture_output=True)
    with mounted():
        build(disk, {"other": b"", "film": data})
    with mounted():
        source = scan(disk / "film")
        first, number = read(source, 0, 1000), (disk / "film").stat().st_ino
    with mounted():  # Files are numbered as they are met, just as after the cache was dropped.
        assert (disk / "other").stat().st_ino == number
        assert bytes(first) + bytes(read(source, 1000, 1000)) == data


def test_windows_times_of_change_and_modes_are_not_believed(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "WINDOWS", True, raising=False)
    build(tmp_path, {"dir": {}, "file": b"data", "locked": b""})
    for name, mode in {"dir": 0o777, "file": 0o666, "locked": 0o444}.items():
        (tmp_path / name).chmod(mode)
    source, before = source_of(tmp_path), (tmp_path / "file").stat()
    manifest = Manifest.decode(source.manifest, source.size)
    assert [manifest.mode(index) for index in range(3)] == [0o755, 0o644, 0o444]
    rewrite_keeping_size_and_time(tmp_path / "file", b"data")
    assert files.signature((tmp_path / "file").stat()) == files.signature(before)


def test_a_device_without_a_size_is_not_sent_as_empty(tmp_path):
    backing = build(tmp_path, {"backing": b""}) / "backing"
    attach = subprocess.run(f"losetup -rf --show {backing}", shell=True, capture_output=True)
    if attach.returncode:
        pytest.skip("needs a loop device")
    device = attach.stdout.decode().strip()
    try:
        with pytest.raises(InputError, match="does not tell its size"):
            scan(device)
    finally:
        subprocess.run(["losetup", "-d", device], check=True)


def test_stop_and_interrupt(tmp_path):
    source = source_of(build(tmp_path, {"a": b"data"}))
    source.interrupt()
    with pytest.raises(TransferError, match="interrupted"):
        read(source, 0, 4)
    (stop := threading.Event()).set()
    with pytest.raises(TransferError, match="interrupted"):
        source_of(tmp_path, stop=stop)


def test_limits_are_the_senders_bad_input(tmp_path, monkeypatch):
    tmp_path.joinpath(*"a" * 257).mkdir(parents=True)
    with pytest.raises(InputError, match=r"a/a/a.*256 levels"):
        source_of(tmp_path)
    monkeypatch.setattr(tree_scan, "MAX_ENTRIES", 3)
    with pytest.raises(InputError, match="entries"):
        source_of(tmp_path)


def test_a_block_device_is_an_image_that_is_always_sent(tmp_path):
    data = noise(8192)
    backing = build(tmp_path, {"backing": data}) / "backing"
    attach = subprocess.run(f"losetup -rf --show {backing}", shell=True, capture_output=True)
    if attach.returncode:
        pytest.skip("needs a loop device")
    device = Path(attach.stdout.decode().strip())
    try:
        out = Destination(tmp_path / "out")
        sent = [deliver(scan(device, checksum=c), out.sink()) for c in (False, False, True)]
    finally:
        subprocess.run(["losetup", "-d", device], check=True)
    assert sent == [8192, 8192, 0]
    assert (tmp_path / "out" / device.name).read_bytes() == data


async def test_the_image_of_a_mounted_disk_comes_with_a_warning(tmp_path, loop_device, mount):
    idle, mounted = loop_device(2**20), loop_device(8 * 2**20, "mkfs.ext4")
    mount(tmp_path / "disk", mounted)
    events = []
    await send([idle, mounted], network=LossyGroup().network(), wait=0.01, on_event=events.append)
    (notice,) = [event for event in events if isinstance(event, Notice)]
    assert notice.code == "mounted" and notice.message.startswith(f"{mounted} is mounted")


def test_an_excluded_entry_need_not_have_a_status(unprivileged):
    def check(home):
        (build(home, {"shut": {"x.tmp": b""}}) / "shut").chmod(0o400)
        assert listing(scan(home / "shut", exclude=["*.tmp"])) == ["shut"]

    unprivileged(check)
