"""Sources that misbehave, odd trees and full disks."""

import os
import subprocess

from tools.lan import Lan
from tools.product import MB, exact_copies, exact_trees, listen, outcome, random_file, send

AS_ANYONE = ["setpriv", "--bounding-set", "-dac_override,-dac_read_search"]


def test_a_bad_source_is_named_and_the_daemon_goes_on():
    with Lan() as lan:
        (host,) = lan.receivers
        (daemon,) = listen([host], "--no-key")
        payload = lan.sender.directory / "payload"

        missing = send(lan, payload)
        assert missing.finish() == 2
        assert str(payload) in missing.err

        random_file(payload, 40 * MB).chmod(0)
        unreadable = send(lan, payload, under=AS_ANYONE)
        assert unreadable.finish() == 2
        assert str(payload) in unreadable.err

        changing = send(lan, payload, "--rate", "200M")
        lan.sender.await_sent(MB)
        with payload.open("r+b") as file:
            for offset in (0, 39 * MB):
                file.seek(offset)
                file.write(b"changed")
        assert changing.finish() == 1
        assert str(payload) in changing.err
        assert not (host.directory / "payload").exists()

        outcome(send(lan, payload))
        assert exact_copies(payload, [host]) == 1
        assert daemon.running


def test_empty_things_arrive():
    with Lan(loss=0.1, lose="all") as lan:
        (host,) = lan.receivers
        listen([host], "--no-key")
        file, directory = lan.sender.directory / "file", lan.sender.directory / "directory"
        file.touch()
        directory.mkdir()
        for source in (file, directory, "-"):
            outcome(send(lan, source, stdin=subprocess.DEVNULL))
        assert (host.directory / "file").read_bytes() == b""
        assert (host.directory / "stdin").read_bytes() == b""
        assert list((host.directory / "directory").iterdir()) == []


def test_odd_names_arrive_as_they_were_and_print_harmlessly():
    names = [b"two words", b"100%s%n", b"line\nbreak", b"\x1b[31mred", b"\xff\xfe", b"n" * 255]
    with Lan() as lan:
        (host,) = lan.receivers
        tree = lan.sender.directory / os.fsdecode(b"\x1b]0;title\x07\ntree\xff")
        tree.mkdir()
        for name in (*names, b"was-a-directory"):
            (tree / os.fsdecode(name)).write_bytes(name)
        (tree / "was-a-file").mkdir()
        (host.directory / tree.name / "was-a-directory").mkdir(parents=True)
        (host.directory / tree.name / "was-a-file").touch()
        (receiver,) = listen([host], "--once")
        sender = send(lan, tree)
        outcome(sender)
        assert receiver.finish() == 0
        assert exact_trees(tree, [host]) == 1
        printed = sender.out + sender.err + receiver.out + receiver.err
        assert not any(code in printed for code in ("\x1b", "\x07", "\ntree"))


def test_a_full_disk_fails_that_receiver_alone():
    with Lan(receivers=3) as lan:
        full, filling, roomy = lan.receivers
        full_disk = full.mount_disk(full.directory, MB)
        filling_disk = filling.mount_disk(filling.directory, 40 * MB)
        payload = random_file(lan.sender.directory / "payload", 20 * MB)
        receivers = listen(lan.receivers, "--once")
        sender = send(lan, payload, "--rate", "100M")
        lan.sender.await_sent(MB)
        filling.shell(f"mount -o remount,size=8m {filling.directory}")
        states = outcome(sender, status=1)["receivers"]
        assert [receiver.finish() for receiver in receivers] == [1, 1, 0]
        for name, disk in (("r1", full_disk), ("r2", filling_disk)):
            assert states[name]["status"] == "failed"
            assert "space" in states[name]["reason"]
            assert not (disk / "payload").exists()
        assert exact_copies(payload, [roomy]) == 1


def test_a_daemon_displaces_in_the_open_and_waits_for_its_disk():
    with Lan() as lan:
        (host,) = lan.receivers
        aside = lan.sender.directory / "aside"
        disk = host.mount_disk(host.directory, MB)
        host.shell(f"mkdir {aside}; mount --bind {host.directory} {aside}")
        (disk / "photos").mkdir()
        (disk / "photos" / "precious").write_bytes(b"precious")
        (daemon,) = listen([host], "--no-key")
        photos = random_file(lan.sender.directory / "photos", 3)

        host.run("umount", host.directory)
        reason = outcome(send(lan, photos), status=1)["receivers"]["r1"]["reason"]
        assert "is not what it was" in reason
        assert list(host.directory.iterdir()) == []

        host.run("mount", "--bind", aside, host.directory)
        assert "displaced" in outcome(send(lan, photos))["receivers"]["r1"]["note"]
        daemon.expect("displaced", 10)
        assert (disk / "photos").read_bytes() == photos.read_bytes()
        (kept,) = disk.glob(".idnc/displaced/*/photos/precious")
        assert kept.read_bytes() == b"precious"
