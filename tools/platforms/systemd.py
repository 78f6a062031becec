"""Boot a Debian virtual machine with both units enabled, and use them as an operator would.

    python -m tools.platforms.systemd

The machine's disks are mounted late, it has no interface until after the boot, and its name is
set later still. It needs root on x86-64 Debian. The first run builds an image and caches it.
"""

import argparse
import platform
import shutil
import sys
import time
from pathlib import Path

from tools.environments import CHECKOUT, SetupError
from tools.host import LanError
from tools.lan import Lan, missing_programs, unavailable
from tools.platforms.debian_image import debian_image
from tools.platforms.guest import PATIENCE, Guest
from tools.platforms.installation import commented_steps, manual_steps
from tools.product import MB, contents, idnc, outcome, random_file, random_tree, send

PROGRAMS = {
    "debootstrap": "debootstrap",
    "mkfs.ext4": "e2fsprogs",
    "qemu-system-x86_64": "qemu-system-x86",
}
UNITS = {"idnc-receive": "var-lib-idnc.mount", "idnc-serve": "srv-idnc.mount"}
"""Each unit, and the mount that holds its directory."""
NAME, ADDRESS = "lab-07", "10.77.1.7"
SITE_LIMIT = str(64 * 2**20)

# Each of these succeeds for an ordinary user, and must fail inside either unit.
FORBIDDEN = {
    "write-outside": "touch /var/open/$$",
    "read-home": "cat /home/someone/letter",
    "see-shared-tmp": "test -e /var/tmp/marker",
    "see-disks": "test -e /dev/vda",
    "see-other-processes": "test -e /proc/1",
    "make-namespaces": "unshare --user true",
    "make-setuid-files": "touch /tmp/$$ && chmod u+s /tmp/$$",
    "gain-privileges": "grep 'NoNewPrivs:.0' /proc/self/status",
    "hold-capabilities": "grep 'CapBnd:.*[1-9a-f]' /proc/self/status",
    "make-any-system-call": "grep 'Seccomp:.0' /proc/self/status",
}
PROBE = "".join(
    [
        "allowed=\n",
        *(f'({do}) >/dev/null 2>&1 && allowed="$allowed {it}"\n' for it, do in FORBIDDEN.items()),
        'echo "$1 as $(id -un) may do [$allowed ]"\n',
    ]
)
FILES = {
    "/etc/hostname": "unnamed\n",
    "/etc/fstab": "".join(
        f"LABEL={label} {directory} ext4 nofail,x-systemd.requires=slow-disks.service\n"
        for label, directory in (("received", "/var/lib/idnc"), ("served", "/srv/idnc"))
    ),
    "/etc/systemd/system/slow-disks.service": (
        "[Service]\nType=oneshot\nRemainAfterExit=yes\nExecStart=sleep 5\n"
    ),
    "/etc/sysctl.d/50-site.conf": f"net.core.wmem_max = {SITE_LIMIT}\n",
    "/home/someone/letter": "",
    "/var/tmp/marker": "",
    "/usr/local/lib/probe": PROBE,
    # The units' only changes. ExecStartPost= runs in the same sandbox as the daemon.
    "/etc/systemd/system/idnc-.service.d/probe.conf": (
        "[Service]\nExecStartPost=sh /usr/local/lib/probe service\n"
        'Environment="IDNC_EXEC=sh /usr/local/lib/probe hook"\n'
    ),
}
LISTING = "find . -type f -exec sha256sum {} + | LC_ALL=C sort"


class Trial:
    """One boot of the guest. Each check prints a line, and `failures` counts those that fail."""

    def __init__(self, lan: Lan, image: Path) -> None:
        self.failures = 0
        self._lan = lan
        self._guest = Guest(lan, image)
        self._key = lan.scratch / "group.key"
        self._served = lan.scratch / "served"
        self._started = time.monotonic()

    def run(self) -> None:
        self._install()
        accelerator = self._guest.boot("modprobe.blacklist=virtio_net")
        versions = self._guest.shell("systemctl --version | head -1; uname -sr; python3 -V")
        self._say(f"booted under qemu with {accelerator}: {', '.join(versions.splitlines())}")
        try:
            self._check_the_boot()
            self._check_the_buffer_limits()
            self._connect()
            self._check_receiving()
            self._check_serving()
            self._check_the_sandbox()
            self._check_stopping()
            self._check_coming_back()
        except LanError as error:
            self.failures += 1
            self._say(f"FAIL  {error}")
        if self.failures:
            print(self._guest.shell("journalctl -o short-monotonic -n 100 -u 'idnc-*'"))

    def _install(self) -> None:
        guest = self._guest
        clone = guest.path("/root/clone")
        for name in ("idnc_net", "deploy"):
            ignored = shutil.ignore_patterns("__pycache__")
            shutil.copytree(CHECKOUT / name, clone / name, ignore=ignored)
        for name in ("pyproject.toml", "README.md", "LICENSE"):
            shutil.copy(CHECKOUT / name, clone)
        for name, text in FILES.items():
            guest.write(name, text)
        # No kernel runs in the image yet, so sysctl has nothing to do. The boot reads its files.
        steps = manual_steps().replace(" && ", "\n")  # sh -e overlooks a failure before &&.
        guest.chroot(f"cd /root/clone; sysctl() {{ :; }}\n{steps}")
        guest.chroot(
            "/opt/idnc/bin/idnc keygen /etc/idnc/group.key; mkdir /srv/idnc; mkdir -m 777 /var/open"
            f"\nsystemctl enable {' '.join(UNITS)}"
        )
        shutil.copy(guest.path("/etc/idnc/group.key"), self._key)
        random_tree(self._served / "standing", 20, 50_000)
        guest.add_disk("served", self._served, "64M")
        (empty := self._lan.scratch / "empty").mkdir()
        guest.add_disk("received", empty, "64M")
        self._say("installed as the operator's guide says")

    def _check_the_boot(self) -> None:
        guest = self._guest

        def state() -> str:
            return guest.shell("systemctl is-system-running", check=False)

        guest.wait_for("the boot to end", lambda: state() not in ("initializing", "starting"))
        self._check("systemd is process 1", guest.shell("cat /proc/1/comm"), "systemd")
        self._check("the boot ends with no unit failed", state(), "running")
        self._check("there is no interface yet", guest.shell("ls /sys/class/net"), "lo")
        for unit, mount in UNITS.items():
            self._check_unit(f"{unit} is active", unit, ActiveState="active", NRestarts="0")
            mounted = int(self._show(mount, "ActiveEnterTimestampMonotonic"))
            started = int(self._show(unit, "ExecMainStartTimestampMonotonic"))
            self._check(f"{unit} waited for its disk", 0 < mounted <= started, True)

    def _check_the_buffer_limits(self) -> None:
        limits = "sysctl -n net.core.rmem_max net.core.wmem_max"
        found = self._guest.shell(limits).split()
        self._check("rmem_max is raised, wmem_max kept", found, [str(16 * 2**20), SITE_LIMIT])
        self._guest.shell(
            f"echo net.core.rmem_max = {SITE_LIMIT} >>/etc/sysctl.d/50-site.conf\n"
            f"rm /etc/sysctl.d/*idnc.conf; cd /root/clone\n{commented_steps('sysctl.conf')}"
        )
        found = self._guest.shell(limits).split()
        self._check("a site's higher rmem_max is kept", found, [SITE_LIMIT, SITE_LIMIT])

    def _connect(self) -> None:
        """Do what a driver and a DHCP client would. The gateway's address belongs to nobody."""
        self._guest.shell(f"cd /root/clone\n{commented_steps('firewall/idnc.ufw')}\nufw enable")
        self._guest.shell(
            f"modprobe virtio_net; ip link set eth0 up; ip address add {ADDRESS}/16 dev eth0\n"
            f"ip route add default via 10.77.255.254; hostname {NAME}"
        )
        for unit in UNITS:
            self._guest.wait_for(
                f"{unit} to move to eth0", lambda u=unit: "eth0" in self._show(u, "StatusText")
            )
        self._say("ufw is on, and both units have found eth0")

    def _check_receiving(self) -> None:
        tree = random_tree(self._lan.sender.directory / "tree", 20, 50_000)
        random_file(tree / "image", 3 * MB)
        patient = ["--wait", f"{PATIENCE // 2}s", "--key-file", self._key]
        result = outcome(send(self._lan, tree, *patient, expected=1), PATIENCE)
        self._check("the receiver joins under its new name", list(result["receivers"]), [NAME])
        theirs = self._guest.shell(f"cd /var/lib/idnc/tree; {LISTING}")
        ours = self._lan.sender.shell(f"cd {tree}; {LISTING}").strip()
        self._check("it has an exact copy of the tree", theirs, ours)

    def _check_serving(self) -> None:
        (host,) = self._lan.receivers
        found = self._guest.shell("stat -c '%U %a' /srv/idnc/lost+found")
        self._check("/srv/idnc has a lost+found that only root can read", found, "root 700")
        receiver = idnc(host, "receive", host.directory, "--key-file", self._key, "--json")
        receiver.expect('"result"', PATIENCE)
        receiver.terminate()
        receiver.finish()
        copy, source = (contents(top / "standing") for top in (host.directory, self._served))
        self._check("serve delivers an exact copy to a receiver outside", copy, source)
        self._check("it serves under its new name", f'"sender": "{NAME}"' in receiver.out, True)

    def _check_the_sandbox(self) -> None:
        def probes(unit: str) -> set[str]:
            lines = self._guest.shell(f"journalctl -o cat -t {unit}").splitlines()
            return {line for line in lines if " may do " in line}

        unconfined = "setpriv --reuid idnc --regid idnc --clear-groups sh /usr/local/lib/probe user"
        everything = f"user as idnc may do [ {' '.join(FORBIDDEN)} ]"
        self._check("outside a unit, all probes succeed", self._guest.shell(unconfined), everything)
        self._guest.wait_for("the --exec command", lambda: len(probes("idnc-receive")) > 1)
        self._check(
            "in the units and in an --exec command, none does",
            probes("idnc-receive") | probes("idnc-serve"),
            {
                f"{w} may do [ ]"
                for w in ("service as idnc", "hook as idnc", "service as idnc-serve")
            },
        )
        key = self._guest.shell("stat -c '%U %a' /etc/idnc/group.key")
        self._check("the key is root's alone", key, "root 600")

    def _check_stopping(self) -> None:
        for unit in UNITS:
            self._check_unit(f"{unit} never restarted", unit, ActiveState="active", NRestarts="0")
            self._guest.shell(f"systemctl stop {unit}")
            ended = {"ActiveState": "inactive", "Result": "success"}
            # Code 1 is an exit of its own, as opposed to death by a signal.
            self._check_unit(f"{unit} exits 0", unit, **ended, ExecMainCode="1", ExecMainStatus="0")
        log = self._guest.shell("journalctl -o cat -u 'idnc-*'")
        self._check("the journal holds no traceback", "Traceback" in log, False)

    def _check_coming_back(self) -> None:
        guest = self._guest

        def await_active(restarts: str) -> None:
            for unit in UNITS:
                guest.wait_for(
                    f"{unit} to start again",
                    lambda u=unit: (
                        self._show(u, "NRestarts") == restarts
                        and self._show(u, "ActiveState") == "active"
                    ),
                )

        guest.shell(f"systemctl stop {' '.join(UNITS.values())}")
        for unit in UNITS:
            guest.shell(commented_steps(f"systemd/{unit}.service"))
        guest.shell("mount /var/lib/idnc; mount /srv/idnc")
        await_active(restarts="0")
        self._say("ok    both units start when their disks are mounted by hand")
        guest.shell(f"systemctl kill --kill-who=main --signal=HUP {' '.join(UNITS)}")
        await_active(restarts="1")
        self._say("ok    both units start again after a SIGHUP")
        guest.shell(f"systemctl stop {' '.join(UNITS.values())}")
        for unit in UNITS:
            self._check_unit(f"{unit} stops with its disk", unit, ActiveState="inactive")

    def _show(self, unit: str, name: str) -> str:
        return self._guest.shell(f"systemctl show --value -p {name} {unit}")

    def _check_unit(self, what: str, unit: str, **expected: str) -> None:
        lines = self._guest.shell(f"systemctl show -p {','.join(expected)} {unit}").splitlines()
        self._check(what, dict(line.split("=", 1) for line in lines), expected)

    def _check(self, what: str, found: object, expected: object) -> None:
        if found == expected:
            self._say(f"ok    {what}")
        else:
            self.failures += 1
            self._say(f"FAIL  {what}: expected {expected!r}, found {found!r}")

    def _say(self, text: str) -> None:
        print(f"{time.monotonic() - self._started:4.0f} s  {text}", flush=True)


def main() -> int:
    argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    ).parse_args()
    if reason := unavailable() or missing_programs(PROGRAMS):
        sys.exit(f"Cannot run here: {reason}")
    if platform.machine() != "x86_64":
        sys.exit("Cannot run here: the image is built for x86-64 alone")
    try:
        with debian_image() as image, Lan() as lan:
            trial = Trial(lan, image)
            trial.run()
    except (SetupError, LanError) as error:
        sys.exit(str(error))
    print(f"Checks that failed: {trial.failures}" if trial.failures else "All checks passed.")
    return 1 if trial.failures else 0


if __name__ == "__main__":
    sys.exit(main())
