"""Disks that go away, lack something, or are too small."""

import errno
import fcntl
import io
import os
import resource
import select
import shutil
import struct
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from idnc_net.content.fs import platform_calls
from idnc_net.content.fs.directory import Directory
from idnc_net.content.pipe import PipeSink, PipeSource
from idnc_net.content.sink.destination import Destination
from idnc_net.errors import TransferError
from tests.content.disks import TMPFS, OneFile, refused_at_the_start
from tests.content.trees import build, content, deliver, mirror, noise, snapshot, source_of

MIB = 2**20
EXT4 = ("mkfs.ext4", "-q")
PIPE = PipeSource(io.BytesIO(), "stdin").manifest


def unmount(path, *flags):
    subprocess.run(["umount", *flags, path], check=True)


@pytest.fixture
def source(tmp_path):
    return source_of(build(tmp_path / "in", {"a": noise(2000)}))


# The directory's disk


@pytest.mark.parametrize("below", [".", "incoming"])
def test_an_unmounted_disk_fails_transfers_until_it_is_back(
    tmp_path, loop_device, mount, source, below
):
    device = loop_device(8 * MIB, *EXT4)
    disk = mount(tmp_path / "disk", device)
    destination = Destination(disk / below)
    unmount(disk)
    with pytest.raises(TransferError, match="is not what it was"):
        deliver(source, destination.sink())
    assert (destination.clean(0), content(disk)) == (0, {})

    build(mount(disk, loop_device(8 * MIB, *EXT4)), {"incoming": {}})  # Some other disk.
    with pytest.raises(TransferError, match="is not what it was"):
        deliver(source, destination.sink())
    unmount(disk)

    renumbered = loop_device(8 * MIB)
    renumbered.write_bytes(device.read_bytes())
    mount(disk, renumbered)
    deliver(source, destination.sink())
    assert content(disk / below / "a") == noise(2000)


def test_a_bind_mount_of_the_same_file_system_is_missed_too(tmp_path, mount, source):
    destination = Destination(mount(tmp_path / "out", "--bind", build(tmp_path / "real", {})))
    unmount(tmp_path / "out")
    with pytest.raises(TransferError, match="is not what it was"):
        deliver(source, destination.sink())


@pytest.mark.parametrize("window", [1000, 2000])
def test_a_disk_that_is_unmounted_lazily_midway_fails_the_transfer(tmp_path, mount, source, window):
    copy = mount(tmp_path / "out", *TMPFS, "size=1m")

    def pull():
        if copy.is_mount():
            unmount(copy, "--lazy")

    with pytest.raises(TransferError, match="is not what it was"):
        deliver(source, Destination(copy).sink(), window=window, written=pull)
    assert content(copy) == {}


def test_a_removed_directory_is_made_again_only_by_the_user(tmp_path, source, both_walks):
    destination = Destination(copy := tmp_path / "out")
    shutil.rmtree(copy)
    with pytest.raises(TransferError, match="is not what it was"):
        deliver(source, destination.sink())
    copy.mkdir()
    deliver(source, destination.sink())
    assert content(copy) == {"a": noise(2000)}


# What a file system can hold


@pytest.mark.parametrize("inside", [False, True])
def test_what_exfat_cannot_hold_is_refused_at_the_start(tmp_path, exfat, inside):
    copy = tmp_path / "out"
    disk = exfat(copy / "d" if inside else copy)
    cases = [
        ({"log-12:30.txt": b""}, "'d/log-12:30.txt': .* does not allow that name"),
        ({"why?": {}}, "does not allow that name"),
        ({b"\xff": b""}, "does not allow that name"),
        ({"link": "a"}, "'d/link': .* symbolic link"),
        ({"README": b"", "readme": b""}, "'d/readme': .* merge .* 'README'"),
        ({"\xc9": b"", "\xe9": {}}, "merge"),
    ]
    for number, (tree, why) in enumerate(cases):
        origin = build(tmp_path / str(number), {"d": {"a": b"data", **tree}})
        refused_at_the_start(source_of(origin), copy, why)
        assert content(disk) == {}

    fine = {"d": {"\xdf": b"1", "ss": b"2", "\xe9": b"3", "e\u0301": b"4", "x" * 255: {}}}
    mirror(build(tmp_path / "fine", fine), copy)
    assert content(copy) == fine


def test_links_reach_a_mount_inside_exfat(tmp_path, exfat, mount):
    inner = mount(exfat(tmp_path / "out") / "m", *TMPFS, "size=1m")
    mirror(build(tmp_path / "in", {"m": {"a:b": b"", "link": "a:b"}}), tmp_path / "out")
    assert content(inner) == {"a:b": b"", "link": "a:b"}


def test_few_names_of_a_large_tree_are_tried(tmp_path, monkeypatch):
    source = source_of(build(tmp_path / "in", {f"file-{n}.txt": b"" for n in range(1000)}))
    opened, real = [], Directory.open
    monkeypatch.setattr(Directory, "open", lambda *given: (opened.append(given), real(*given))[1])
    with closing(Destination(tmp_path / "out").sink()) as sink:
        sink.begin(source.manifest, source.size)
    assert 0 < len(opened) < 30


def test_a_file_too_large_for_the_file_system_is_refused_first(tmp_path, loop_device, mount):
    # With these settings no file can pass 16.1 GiB. The image is sparse.
    small_files = ("-b", "1024", "-N", "100", "-m", "0", "-O", "^extent,^64bit,^has_journal")
    copy = mount(tmp_path / "out", loop_device(18 * 2**30, *EXT4, *small_files))
    refused_at_the_start(OneFile(17 * 2**30), copy, "too large for this file system")


def test_a_file_too_large_for_the_process_is_refused_first(unprivileged):
    def check(home):
        resource.setrlimit(resource.RLIMIT_FSIZE, (MIB, MIB))
        refused_at_the_start(OneFile(MIB + 1), home, "ulimit")
        with open(home / "out", "wb") as out, pytest.raises(TransferError, match="ulimit"):
            PipeSink(out).begin(OneFile(MIB + 1).manifest, MIB + 1)

    unprivileged(check)


def test_a_mount_inside_must_have_room_and_be_writable(tmp_path, mount):
    inner = mount(tmp_path / "out/m", *TMPFS, "size=1m")
    origin = build(tmp_path / "in", {"m": {name: noise(400_000) for name in "abc"}})
    refused_at_the_start(source_of(origin), inner.parent, "not enough disk space in .*out/m")

    build(inner, {name: bytes(290_000) for name in "ab"})  # Each makes way for the next.
    build(origin / "m", {name: noise(300_000) for name in "ab"})
    (origin / "m/c").unlink()
    mirror(origin, inner.parent, window=MIB)
    assert snapshot(inner) == snapshot(origin / "m")

    subprocess.run(["mount", "-o", "remount,ro", inner], check=True)
    refused_at_the_start(source_of(build(origin, {"m": {"c": b""}})), inner.parent, "read-only")


def test_small_files_are_counted_in_whole_blocks(tmp_path, mount):
    origin = build(tmp_path / "in", {str(n): b"x" for n in range(300)})
    copy = mount(tmp_path / "out", *TMPFS, "size=1m")
    refused_at_the_start(source_of(origin), copy, "not enough disk space")


def test_a_file_system_that_gives_no_figures_is_not_called_full(tmp_path, mount, source):
    copy = mount(tmp_path / "out", "-t", "ramfs", "ramfs")
    deliver(source, Destination(copy).sink())
    with open(copy / "b", "wb") as out:
        deliver(source, PipeSink(out))
    assert content(copy) == {"a": noise(2000), "b": noise(2000)}


# Durability


@pytest.fixture
def synced(monkeypatch):
    """The paths that fsync is called on, as they are named at that time."""
    paths, real = [], os.fsync

    def fsync(descriptor):
        paths.append(Path(os.readlink(f"/proc/self/fd/{descriptor}")))
        real(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    return paths


@pytest.mark.parametrize("weakness", ["FUSE", "Linux 5.7"])
def test_each_file_is_synced_where_syncfs_is_not_enough(
    tmp_path, request, monkeypatch, synced, weakness
):
    copy = tmp_path / "out"
    if weakness == "FUSE":
        request.getfixturevalue("exfat")(copy)
    else:
        old = os.uname_result(("Linux", "host", "5.7.19-generic", "", ""))
        monkeypatch.setattr(os, "uname", lambda: old)
    mirror(build(tmp_path / "in", {"d": {f"f{n}": b"x" for n in range(40)}}), copy)
    assert len({path for path in synced if path.name.isdigit()}) == 40
    assert synced[-2:] == [copy / "d", copy]


def test_complete_covers_what_a_killed_run_left_unsynced(tmp_path, synced):
    origin = build(tmp_path / "in", {"d": {"f": b"x"}})
    copy = shutil.copytree(origin, tmp_path / "out")
    assert mirror(origin, copy) == 0
    assert synced == [copy / "d/f", copy / "d", copy]


def test_a_new_destination_is_synced_into_its_parent(tmp_path, synced):
    Destination(tmp_path / "a/b")
    assert set(synced) == {tmp_path, tmp_path / "a"}


def test_an_output_file_is_synced_where_there_is_no_poll(tmp_path, monkeypatch, synced, source):
    monkeypatch.delattr(select, "poll")
    with open(tmp_path / "out", "wb") as out:
        deliver(source, PipeSink(out))
    assert synced == [tmp_path / "out"]


# Files that are taken as up to date


@pytest.mark.parametrize("seed", range(4))
def test_a_file_that_the_windows_show_to_differ_is_replaced(tmp_path, seed):
    origin, copy = build(tmp_path / "in", {"b": noise(1000)}), tmp_path / "out"
    mirror(origin, copy)
    (copy / "b").write_bytes(noise(1000)[:-1] + b"!")
    shutil.copystat(origin / "b", copy / "b")
    build(origin, {"a": noise(500), "c": noise(500)})
    deliver(source_of(origin), sink := Destination(copy).sink(), seed=seed)
    assert snapshot(copy) == snapshot(origin)
    assert sink.changed_paths == ("a", "b", "c")


def test_a_file_that_differs_beyond_the_windows_fails_and_is_fetched_next(tmp_path):
    origin, copy = build(tmp_path / "in", {"b": noise(5000)}), tmp_path / "out"
    shutil.copystat(origin / "b", build(copy, {"b": bytes(5000)}) / "b")
    build(origin, {"a": noise(500)})
    with pytest.raises(TransferError, match="'b' has the sender's size and time but other content"):
        mirror(origin, copy)
    mirror(origin, copy)
    assert snapshot(copy) == snapshot(origin)


@pytest.mark.parametrize(("checksum", "assumed"), [(False, 3000), (True, 0)])
def test_files_that_were_not_compared_are_counted(tmp_path, checksum, assumed):
    origin = build(tmp_path / "in", {"beside new": noise(100), "far": noise(3000)})
    mirror(origin, tmp_path / "out")
    source = source_of(build(origin, {"a new one": b"x"}), checksum=checksum)
    deliver(source, sink := Destination(tmp_path / "out").sink())
    assert sink.assumed_bytes == assumed


# A disk or a file as the output stream


@pytest.mark.parametrize(("size", "start"), [(MIB + 1, 0), (MIB, 512)])
def test_a_device_that_is_too_small_is_not_written_to(tmp_path, loop_device, size, start):
    device, source = loop_device(MIB), source_of(build(tmp_path / "in", {"image": noise(size)}))
    with device.open("wb", buffering=0) as out:
        out.seek(start)
        with pytest.raises(TransferError, match=r"too small.*nothing was written"):
            deliver(source, PipeSink(out), window=2**16)
    assert device.read_bytes() == bytes(MIB)


def test_a_device_is_filled_from_its_position_to_its_last_byte(tmp_path, loop_device):
    device, image = loop_device(MIB), noise(MIB - 512)
    with open(os.open(device, os.O_WRONLY | os.O_EXCL), "wb") as out:
        out.write(b"x" * 512)
        deliver(source_of(build(tmp_path / "in", {"image": image})), PipeSink(out), window=2**16)
    assert device.read_bytes() == b"x" * 512 + image


def test_a_pipe_that_outgrows_the_device_says_what_was_overwritten(loop_device):
    with loop_device(MIB).open("wb") as out, closing(PipeSink(out)) as sink:
        sink.begin(PIPE, None)
        sink.write(0, memoryview(bytes(MIB // 2)))
        with pytest.raises(TransferError, match=r"too small.* was overwritten"):
            sink.write(MIB // 2, memoryview(bytes(MIB)))


@pytest.mark.parametrize("inherited", [False, True])
def test_a_mounted_or_read_only_device_is_refused(tmp_path, loop_device, mount, inherited):
    mount(tmp_path / "disk", mounted := loop_device(8 * MIB, *EXT4))
    for device, why in ((mounted, "mounted"), (loop_device(MIB, read_only=True), "read-only")):
        with device.open("wb") as out, pytest.raises(TransferError, match=why):
            os.set_inheritable(out.fileno(), inherited)
            PipeSink(out).begin(PIPE, None)


def test_an_output_file_needs_room_only_for_what_it_adds(tmp_path, mount):
    path = mount(tmp_path / "disk", *TMPFS, "size=1m") / "out"
    source = source_of(build(tmp_path / "in", {"a": noise(800_000)}))
    for mode in ("wb", "r+b"):
        with path.open(mode) as out:
            deliver(source, PipeSink(out), window=MIB)
    with path.open("ab") as out, pytest.raises(TransferError, match="not enough disk space"):
        deliver(source, PipeSink(out), window=MIB)
    assert content(path) == noise(800_000)


# Other platforms and builds


def test_the_size_of_a_disk_is_never_a_false_zero(loop_device, monkeypatch):
    with loop_device(MIB).open("rb", buffering=0) as disk:
        disk.seek(512)
        assert (platform_calls.device_size(disk.fileno()), disk.tell()) == (MIB, 512)
    with open(os.devnull, "rb") as empty:
        with pytest.raises(OSError, match="size"):
            platform_calls.device_size(empty.fileno())
        answers = {0x40046418: struct.pack("I", 4096), 0x40086419: struct.pack("Q", 2**33)}
        monkeypatch.setattr(platform_calls, "sys", SimpleNamespace(platform="darwin"))
        monkeypatch.setattr(fcntl, "ioctl", lambda _, request, __: answers[request])
        assert platform_calls.device_size(empty.fileno()) == 2**45


def test_a_python_that_lacks_constants_and_ctypes_still_receives(tmp_path, monkeypatch):
    for name in ("F_GETPIPE_SZ", "F_SETPIPE_SZ"):
        monkeypatch.delattr(fcntl, name, raising=False)
    reading, writing = os.pipe()
    with open(reading, "rb") as reader, open(writing, "wb"):
        PipeSource(reader, "stdin")
        assert fcntl.fcntl(reading, 1032) == MIB

    for name in ("posix_fadvise", "POSIX_FADV_DONTNEED"):
        monkeypatch.delattr(os, name)
    monkeypatch.setitem(sys.modules, "ctypes", None)
    tree = {str(n): b"" for n in range(40)} | {"large": noise(MIB)}
    mirror(build(tmp_path / "in", tree), tmp_path / "out", window=2 * MIB)
    assert content(tmp_path / "out") == tree


def test_a_read_only_file_is_replaced_where_the_system_refuses_to(tmp_path, monkeypatch):
    origin, copy = build(tmp_path / "in", {"a": b"newer"}), build(tmp_path / "out", {"a": b"old"})
    for root in (origin, copy):
        (root / "a").chmod(0o444)
    replace = os.replace

    def as_on_windows(old, new, **places):
        if new == b"a" and not (copy / "a").stat().st_mode & 0o200:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(old, new, **places)

    monkeypatch.setattr(os, "replace", as_on_windows)
    mirror(origin, copy)
    assert snapshot(copy) == snapshot(origin)
