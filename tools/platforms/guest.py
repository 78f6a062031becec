"""A Debian virtual machine under qemu, whose only network is a tap device in a LAN's switch."""

import json
import socket
import time
from collections.abc import Callable
from pathlib import Path

from tools.host import LanError, Word
from tools.lan import Lan
from tools.platforms.debian_image import OFFLINE

PATIENCE = 300
"""Seconds that any one step may take. Emulation on a busy machine is very slow."""

# These save much time under emulation. With fixed addresses, qemu translates a library only once.
_FASTER = ["quiet", "mitigations=off", "cryptomgr.notests", "norandmaps"]
_TIMEOUTS = f"[Manager]\nDefaultTimeoutStartSec={PATIENCE}\nDefaultDeviceTimeoutSec={PATIENCE}\n"
_AGENT_UNIT = """\
[Service]
ExecStart=/usr/bin/python3 -IS /usr/local/lib/guest_agent.py /dev/ttyS1
[Install]
WantedBy=multi-user.target
"""


class Guest:
    """Prepare its files with `write` and `chroot`, then `boot` it and drive it with `shell`.

    The cached image is never changed. The mount, the disks and qemu all end with the LAN.
    """

    def __init__(self, lan: Lan, image: Path) -> None:
        self._host = lan.switch
        self._image = image
        self._disks: list[Path] = []
        self.root, upper, work = (self._host.directory / x for x in ("root", "upper", "work"))
        for directory in (self.root, upper, work):
            directory.mkdir()
        layers = f"lowerdir={image},upperdir={upper},workdir={work}"
        self._host.run("mount", "-t", "overlay", "-o", layers, "overlay", self.root)
        agent = Path(__file__).with_name("guest_agent.py")
        self.write("/usr/local/lib/guest_agent.py", agent.read_text())
        self.write("/etc/systemd/system/agent.service", _AGENT_UNIT)
        self.write("/etc/systemd/system.conf.d/emulation.conf", _TIMEOUTS)
        self.chroot("systemctl enable agent")

    def path(self, name: str) -> Path:
        """Where this process finds one of the guest's files before the boot."""
        return Path(f"/proc/{self._host.pid}/root{self.root}{name}")

    def write(self, name: str, text: str) -> None:
        self.path(name).parent.mkdir(parents=True, exist_ok=True)
        self.path(name).write_text(text)

    def chroot(self, script: str) -> None:
        """Run a script before the boot. Without /proc or /sys, it cannot configure our kernel."""
        inside = ["chroot", self.root, "env", "-i", *OFFLINE, "SYSTEMD_OFFLINE=1"]
        self._host.run(*inside, "sh", "-ec", script, timeout=PATIENCE)

    def add_disk(self, label: str, content: Path, size: str) -> None:
        """Attach an ext4 disk that holds a copy of a directory."""
        disk = self._host.directory / f"{label}.ext4"
        self._host.run("mkfs.ext4", "-q", "-L", label, "-d", content, disk, size, timeout=PATIENCE)
        self._disks.append(disk)

    def boot(self, *kernel_options: str) -> str:
        """Start it, wait until it takes commands, and return the accelerator that is in use."""
        self.add_disk("root", self.root, "2G")
        self._host.shell("ip tuntap add guest mode tap; ip link set guest master br0 up")
        accelerator = "kvm" if self._kvm_works() else "tcg"
        options = ["root=LABEL=root", "rw", "net.ifnames=0", *kernel_options]
        ours, theirs = socket.socketpair()
        with theirs:
            self._qemu = self._host.spawn(
                *self._machine(accelerator, options),
                *("-initrd", *self._image.glob("boot/initrd.img-*")),
                *("-chardev", f"socket,id=agent,fd={theirs.fileno()}", "-serial", "chardev:agent"),
                *("-nic", "tap,ifname=guest,script=no,downscript=no,model=virtio-net-pci"),
                *("-device", "virtio-rng-pci"),
                *(w for d in self._disks for w in ("-drive", f"file={d},format=raw,if=virtio")),
                pass_fds=[theirs.fileno()],
            )
        with ours:  # The file keeps the socket open.
            ours.settimeout(PATIENCE)
            self._agent = ours.makefile("rwb")
        self._answer("the boot")
        return accelerator

    def shell(self, script: str, *, check: bool = True) -> str:
        """Run a script as root in the running guest, and return what it printed."""
        self._agent.write(json.dumps(script).encode() + b"\n")
        self._agent.flush()
        status, output = self._answer(repr(script))
        if status and check:
            raise LanError(f"{script!r} exited {status} in the guest:\n{output}")
        return output.strip()

    def wait_for(self, what: str, condition: Callable[[], object]) -> None:
        """Ask only once a second, because each question takes time from the guest's work."""
        deadline = time.monotonic() + PATIENCE
        while not condition():
            if time.monotonic() > deadline:
                raise LanError(f"Waited {PATIENCE} s for {what}.")
            time.sleep(1)

    def _answer(self, what: str) -> tuple[int, str]:
        try:
            line = self._agent.readline()
        except OSError:
            line = b""
        if not line:
            console = self._qemu.out[-4000:] + self._qemu.err
            raise LanError(f"The guest did not finish {what}. Its console ends with:\n{console}")
        return json.loads(line)

    def _machine(self, accelerator: str, options: list[str]) -> list[Word]:
        return [
            *("qemu-system-x86_64", "-nodefaults", "-no-reboot", "-display", "none"),
            *("-accel", accelerator, "-cpu", "host" if accelerator == "kvm" else "Nehalem"),
            *("-m", 1024, "-serial", "stdio", "-kernel", *self._image.glob("boot/vmlinuz-*")),
            *("-append", " ".join(["console=ttyS0", "panic=-1", *_FASTER, *options])),
        ]

    def _kvm_works(self) -> bool:
        """Some nested machines have a /dev/kvm that opens, but cannot run an ordinary kernel.

        Where it can, a kernel without a disk soon gets as far as saying so.
        """
        probe = self._host.spawn(*self._machine("kvm", []))
        try:
            probe.finish(5)
        except LanError:
            return False
        return "Unable to mount root" in probe.out
