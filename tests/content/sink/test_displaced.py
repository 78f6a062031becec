"""What is in a transfer's way is moved aside whole, or else nothing is touched."""

import ntpath
import os
import stat
import subprocess
import time
from contextlib import closing

import pytest

from idnc_net.content.fs import mounts
from idnc_net.content.sink import displaced
from idnc_net.content.sink.destination import Destination
from idnc_net.errors import TransferError
from tests.content.disks import TMPFS, refused_at_the_start, take_displaced
from tests.content.trees import build, content, deliver, mirror, noise, snapshot, source_of

DAY = 24 * 3600
PHOTOS = {f"{n}.jpg": noise(10, n) for n in range(50)}


def test_a_directory_that_a_file_displaces_is_kept_whole_and_told_of(tmp_path, both_walks):
    copy = build(tmp_path / "out", {"photos": PHOTOS})
    before = snapshot(copy / "photos")

    deliver(source_of(build(tmp_path / "in", {"photos": b"abc"})), sink := Destination(copy).sink())

    assert content(copy / "photos") == b"abc"
    (kept,) = copy.glob(".idnc/displaced/*/photos")
    assert snapshot(kept) == before
    assert stat.S_IMODE(kept.parent.stat().st_mode) == 0o700
    (notice,) = sink.notices
    assert notice.code == "displaced"
    assert f"displaced 1 entry ('photos') to {kept.parent.relative_to(copy)}" in notice.message


def test_things_are_displaced_where_two_names_cannot_be_swapped(tmp_path, exfat):
    old, new = {"d": {"a": PHOTOS, "b": b"file"}}, {"d": {"a": b"file", "b": {"c": b"c"}}}
    mirror(build(tmp_path / "in", new), copy := build(exfat(tmp_path / "out"), old))
    assert (take_displaced(copy), content(copy)) == ([old], new)


def test_the_notice_stays_short_and_older_versions_get_none(tmp_path):
    names = ["\N{SNOWMAN}\x1b" * 60 + str(n) for n in range(5)]
    copy = build(tmp_path / "out", dict.fromkeys(names, "link") | {"file": b"old", "link": "old"})
    origin = build(tmp_path / "in", {"file": b"newer", "link": "new"})
    deliver(source_of(origin), sink := Destination(copy).sink())
    assert (sink.notices, take_displaced(copy)) == ((), [])

    deliver(source_of(build(origin, dict.fromkeys(names, b""))), sink := Destination(copy).sink())
    (notice,) = sink.notices
    assert "5 entries" in notice.message
    assert notice.message.isprintable()
    assert len(notice.message.encode()) < 300


def test_nothing_displaced_is_overwritten_by_the_next(tmp_path, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 1e9)
    versions = [{"a": b"first"}, {"a": {"x": b"second"}}, {"a": "third"}, {"a": b"last"}]
    for number, version in enumerate(versions):
        mirror(build(tmp_path / str(number), version), tmp_path / "out")
    assert take_displaced(tmp_path / "out") == versions[:-1]


def test_a_failure_after_displacing_still_tells_of_it(tmp_path):
    origin = build(tmp_path / "in", {"z": b"same"})
    mirror(origin, copy := build(tmp_path / "out", {"a": {}}))
    source, sink = source_of(build(origin, {"a": b"file"})), Destination(copy).sink()
    with pytest.raises(TransferError, match="changed on the receiver"):
        deliver(source, sink, written=(copy / "z").unlink)
    assert [notice.code for notice in sink.notices] == ["displaced"]


@pytest.fixture
def clocks(monkeypatch):
    """Sets the date and the time since boot, both in days, and which boot it is."""

    def set_to(date, uptime, boot="first"):
        monkeypatch.setattr(time, "time", lambda: 1e9 + date * DAY)
        monkeypatch.setattr(displaced, "_steady_clock", lambda: (boot, uptime * DAY))

    return set_to


@pytest.mark.parametrize(
    "moments",
    [
        [(6.9, 6.9), (7.1, 7.1)],
        [(30, 0.1), (36, 1, "second"), (37.1, 2.1, "second")],  # The date jumps ahead.
        [(-30, 6.9), (-29.8, 7.1)],  # The date jumps back.
        [(6.9, 0, "second"), (7.1, 0, "third")],  # The machine is mostly off.
        [(9000, 0, "second"), (9007.1, 7.1, "second")],  # The clock had not been set.
    ],
)
def test_displaced_things_go_after_seven_days_and_no_sooner(tmp_path, clocks, moments):
    copy = build(tmp_path / "out", {"photos": PHOTOS})
    os.utime(copy / "photos", (0, 0))
    clocks(0, 0)
    mirror(build(tmp_path / "in", {"photos": b"abc"}), copy)
    for moment in moments:
        assert [content(kept) for kept in copy.glob(".idnc/displaced/*/photos")] == [PHOTOS]
        clocks(*moment)
        Destination(copy).clean()
    assert content(copy) == {"photos": b"abc"}


def test_a_damaged_record_of_age_starts_the_count_again(tmp_path, clocks):
    clocks(0, 0)
    mirror(build(tmp_path / "in", {"a": b""}), copy := build(tmp_path / "out", {"a": {}}))
    next(copy.glob(".idnc/displaced/lock/*")).write_bytes(b"[")
    for day, kept in ((8, True), (14, True), (15.1, False)):
        clocks(day, day)
        Destination(copy).clean()
        assert (copy / ".idnc").exists() == kept


def test_only_stages_are_cleaned_away_as_stages(tmp_path):
    copy = build(tmp_path / "out", {"photos": PHOTOS, ".idnc": {"notes": {"mine": b"x"}}})
    mirror(build(tmp_path / "in", {"photos": b"abc"}), copy)
    before = content(copy)
    assert (Destination(copy).clean(0), content(copy)) == (0, before)
    with pytest.raises(IsADirectoryError):  # The first release must open this to remove the area.
        os.open(copy / ".idnc/displaced/lock", os.O_RDWR | os.O_CREAT)


@pytest.mark.parametrize("table", ["/proc/self/mountinfo", "/no/such/table"])
@pytest.mark.parametrize(
    ("point", "why"),
    [
        ("m n/d/e", "d/e is a mount point"),
        ("m n/d", "it is a mount point"),
        ("m n", "another file"),
    ],
)
def test_what_cannot_move_whole_is_not_touched(tmp_path, mount, monkeypatch, table, point, why):
    monkeypatch.setattr(mounts, "_TABLE", table)
    mount(tmp_path / "out" / point, *TMPFS, "size=1m")
    copy = build(tmp_path / "out", {"m n": {"d": {"a": b"a", "e": {"b": b"b"}, "z": b"z"}}})
    before = snapshot(copy)
    refused_at_the_start(source_of(build(tmp_path / "in", {"m n": {"d": b"file"}})), copy, why)
    assert snapshot(copy) == before


def test_windows_ignores_a_linux_mount_table_that_it_can_open(tmp_path, monkeypatch):
    (table := tmp_path / "mountinfo").write_text("22 1 254:0 / / rw - ext4 /dev/vda rw\n")
    with monkeypatch.context() as windows:
        windows.setattr(mounts, "_TABLE", table)
        windows.setattr("sys.platform", "win32")
        windows.delattr(os, "makedev")
        found = mounts.MountTable()
    assert not found.points and not found.devices


def test_mount_points_are_found_with_the_ismount_of_windows(tmp_path, monkeypatch):
    monkeypatch.setattr(mounts, "_TABLE", "/no/such/table")
    monkeypatch.setattr(ntpath, "_getvolumepathname", lambda path: path[:1])
    monkeypatch.setattr(os.path, "ismount", ntpath.ismount)
    assert mounts.MountTable().point_of(bytes(tmp_path)) == b"/"
    assert mounts.MountTable().first_within(bytes(tmp_path)) is None


def test_a_mount_that_appears_midway_stops_the_first_rename(tmp_path, mount):
    home = build(tmp_path, {"in": {"a": b"new", "d": b"file"}, "out": {"a": b"", "d": {"m": {}}}})
    other = build(tmp_path / "other", {"precious": b"x"})
    with pytest.raises(TransferError, match="mount point"):
        mirror(home / "in", home / "out", written=lambda: mount(home / "out/d/m", "--bind", other))
    assert [content(home / "out" / name) for name in "ad"] == [b"", {"m": {"precious": b"x"}}]


@pytest.mark.parametrize("kind", [stat.S_IFBLK, stat.S_IFCHR, stat.S_IFIFO, stat.S_IFSOCK])
@pytest.mark.parametrize("new", [b"image", {}, "link"])
def test_a_device_node_is_never_replaced(tmp_path, kind, new):
    copy = build(tmp_path / "out", {})
    try:
        os.mknod(copy / "sdb", kind | 0o600, 0)
    except PermissionError:
        pytest.skip("needs the right to make a device node")
    refused_at_the_start(source_of(build(tmp_path / "in", {"sdb": new})), copy, "never replaced")
    assert stat.S_IFMT((copy / "sdb").lstat().st_mode) == kind


@pytest.mark.parametrize(
    ("new", "why"),
    [
        ({"theirs": {"new": b""}}, "may not write to its directory"),
        ({"theirs": b"file"}, "may not change it"),
        ({"closed": {"new": b""}}, "closed"),
        ({"sticky": {"file": b"newer"}}, "sticky"),
    ],
)
def test_what_another_user_owns_is_found_at_the_start(tmp_path_factory, unprivileged, new, why):
    if os.geteuid():
        pytest.skip("needs root, to own things as another user")
    copy = build(
        tmp_path_factory.mktemp("x"), {"theirs": {}, "closed": {}, "sticky": {"file": b""}}
    )
    for path, mode in ((".", 0o777), ("theirs", 0o755), ("closed", 0o700), ("sticky", 0o1777)):
        (copy / path).chmod(mode)

    def check(home):
        refused_at_the_start(source_of(build(home / "in", new)), home / "out", why)

    unprivileged(check, prepare=lambda home: subprocess.run(["cp", "-a", copy, home / "out"]))


def test_a_file_that_cannot_be_replaced_is_found_at_the_start(tmp_path, loop_device, mount):
    copy = mount(tmp_path / "out", loop_device(8 * 2**20, "mkfs.ext4", "-q"))
    build(copy, {"fixed": b"", "bound": b"", "other": b""})
    subprocess.run(["chattr", "+i", copy / "fixed"], check=True)
    refused_at_the_start(source_of(build(tmp_path / "1", {"fixed": b"new"})), copy, "immutable")

    source = source_of(build(tmp_path / "2", {"bound": b"new"}))
    with closing(Destination(copy).sink()) as sink:
        subprocess.run(["mount", "--bind", copy / "other", copy / "bound"], check=True)
        try:
            with pytest.raises(TransferError, match="mount point"):
                sink.begin(source.manifest, source.size)
        finally:
            subprocess.run(["umount", copy / "bound"], check=True)
