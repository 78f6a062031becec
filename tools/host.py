"""One machine of a namespace LAN, and the processes that run on it."""

import contextlib
import os
import subprocess
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Word = str | int | float | os.PathLike[str]


class LanError(Exception):
    """The LAN could not be built, or something in it did not do what was waited for."""


def wait_until(condition: Callable[[], object], what: str, timeout: float = 30) -> None:
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise LanError(f"Waited {timeout:g} s for {what}.")
        time.sleep(0.01)


class Process(subprocess.Popen[bytes]):
    """A process whose output goes to files, so that it never blocks on a full pipe."""

    def __init__(self, command: list[str], logs: Path, **options: Any) -> None:
        self._out, self._err = logs.with_suffix(".out"), logs.with_suffix(".err")
        self.cpu = 0.0
        """User and system seconds, known after `finish`."""
        self.seconds = 0.0
        """From its start until `finish` saw it end."""
        with self._out.open("wb") as out, self._err.open("wb") as err:
            streams = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err}
            self._started = time.monotonic()
            super().__init__(command, **streams | options)

    @property
    def out(self) -> str:
        return self._out.read_text(errors="replace")

    @property
    def err(self) -> str:
        return self._err.read_text(errors="replace")

    def expect(self, text: str, timeout: float = 30, *, count: int = 1) -> None:
        """Wait until it has printed `text`, in any case, `count` times."""

        def printed() -> bool:
            return (self.out + self.err).lower().count(text.lower()) >= count

        try:
            wait_until(lambda: printed() or not self.running, repr(text), timeout)
        except LanError as error:
            raise LanError(f"{error} It printed:\n{self.out}{self.err}") from None
        if not printed():
            raise LanError(f"It ended without printing {text!r}:\n{self.out}{self.err}")

    @property
    def running(self) -> bool:
        """Unlike `poll`, this leaves the process for `finish` to account."""
        flags = os.WEXITED | os.WNOHANG | os.WNOWAIT
        return self.returncode is None and os.waitid(os.P_PID, self.pid, flags) is None

    def finish(self, timeout: float = 60, *, watch: Callable[[], object] = lambda: None) -> int:
        """Wait for its exit status, calling `watch` meanwhile. Past the timeout, kill it."""
        if self.returncode is not None:
            return self.returncode
        deadline = time.monotonic() + timeout
        ended = threading.Event()
        threading.Thread(target=self._signal_end, args=(ended,), daemon=True).start()
        while not ended.wait(0.02):
            watch()
            if time.monotonic() > deadline:
                self.kill()
                self.wait()
                raise LanError(f"Still running after {timeout:g} s: {self.args}\n{self.err}")
        self.seconds = time.monotonic() - self._started
        _, status, usage = os.wait4(self.pid, 0)
        self.cpu = usage.ru_utime + usage.ru_stime
        self.returncode = os.waitstatus_to_exitcode(status)
        return self.returncode

    def _signal_end(self, ended: threading.Event) -> None:
        """This takes a thread because some builds of Python lack `os.pidfd_open`."""
        with contextlib.suppress(ChildProcessError):  # It was killed and collected meanwhile.
            os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOWAIT)
        ended.set()

    def memory(self, field: str = "VmRSS") -> int:
        """Bytes resident now, or with `VmHWM` at the peak; 0 once it has ended."""
        for line in Path(f"/proc/{self.pid}/status").read_text().splitlines():
            if line.startswith(f"{field}:"):
                return int(line.split()[1]) * 1024
        return 0

    def cpu_so_far(self) -> float:
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def descriptors(self) -> int:
        return len(os.listdir(f"/proc/{self.pid}/fd"))


@dataclass(frozen=True)
class Counters:
    """An interface's counters, Ethernet headers included. Subtract two to cover a span."""

    rx_bytes: int
    rx_packets: int
    tx_bytes: int
    tx_packets: int

    def __sub__(self, earlier: "Counters") -> "Counters":
        pairs = zip(vars(self).values(), vars(earlier).values(), strict=True)
        return Counters(*(now - then for now, then in pairs))


class Host:
    """Network, mount and host-name namespaces that last as long as one holder process."""

    def __init__(self, name: str, number: int, scratch: Path, process_group: int) -> None:
        self.name = name
        self.address = f"10.77.{number // 250}.{number % 250 + 1}"
        self.address6 = f"fd77::{number + 1:x}"
        self.directory = scratch / name
        """Empty at first, for this host's files."""
        self.directory.mkdir()
        self._logs = scratch / "logs"
        self._process_group = process_group
        self._processes: list[Process] = []
        # Without its own sysfs, /sys/class/net would show the real machine's interfaces.
        script = (
            f"mount -t sysfs sysfs /sys && echo {name} >/proc/sys/kernel/hostname"
            " && echo ready && exec sleep infinity"
        )
        self._holder = subprocess.Popen(
            ["unshare", "--net", "--mount", "--uts", "sh", "-c", script],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            process_group=process_group,
        )
        self.pid = self._holder.pid

    def await_namespaces(self) -> None:
        """Until this returns, entering the holder could mean entering the real network."""
        with self._holder.stdout as ready:
            if ready.readline() != b"ready\n":
                raise LanError(f"Could not make the namespaces of {self.name}.")

    def spawn(self, *command: Word, env: Mapping[str, str] | None = None, **options) -> Process:
        """Start a command here. `env` adds to ours; other options are those of `Popen`."""
        enter = ["nsenter", "-t", self.pid, "-n", "-m", "-u", "env", "-C", Path.cwd()]
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("IDNC_")}
        process = Process(
            [str(word) for word in (*enter, *command)],
            self._logs / f"{self.name}-{len(self._processes)}",
            env=inherited | dict(env or {}),
            process_group=self._process_group,
            **options,
        )
        self._processes.append(process)
        return process

    def run(self, *command: Word, timeout: float = 60, check: bool = True, **options) -> Process:
        process = self.spawn(*command, **options)
        if process.finish(timeout) and check:
            raise LanError(f"{command} exited {process.returncode} on {self.name}:\n{process.err}")
        return process

    def shell(self, script: str) -> str:
        return self.run("sh", "-ec", script).out

    def drop(self, match: str) -> None:
        """Drop arriving packets that an nftables expression matches."""
        self.run("nft", drop_rules("firewall", [match]))

    def mount_disk(self, directory: Path, size: int) -> Path:
        """Give a directory a small file system. Returns the path to it from outside this host."""
        directory.mkdir(exist_ok=True)
        self.run("mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", directory)
        return Path(f"/proc/{self.pid}/root{directory}")

    def counters(self, interface: str = "eth0") -> Counters:
        for line in Path(f"/proc/{self.pid}/net/dev").read_text().splitlines():
            name, _, numbers = line.partition(":")
            if name.strip() == interface:
                return Counters(*(int(numbers.split()[column]) for column in (0, 1, 8, 9)))
        raise LanError(f"{self.name} has no {interface}.")

    def await_sent(self, size: float, timeout: float = 60) -> None:
        """Wait until `size` more bytes have left `eth0`."""
        goal = self.counters().tx_bytes + size
        wait_until(lambda: self.counters().tx_bytes >= goal, f"{size:,.0f} bytes to go", timeout)

    def snmp(self, protocol: str, counter: str) -> int:
        """A counter of /proc/net/snmp, such as ("Udp", "RcvbufErrors")."""
        lines = Path(f"/proc/{self.pid}/net/snmp").read_text().splitlines()
        names, values = (line.split() for line in lines if line.startswith(f"{protocol}:"))
        return int(values[names.index(counter)])

    def reap(self) -> None:
        """Collect this host's processes, once their process group has been killed."""
        for process in (*self._processes, self._holder):
            process.kill()  # One may have left the group.
            process.wait()
            for stream in (process.stdin, process.stdout, process.stderr):
                if stream is not None:
                    with contextlib.suppress(BrokenPipeError):
                        stream.close()


def drop_rules(table: str, matches: list[str]) -> str:
    """Drop on arrival: a drop on the way out would show as an error in the sending process."""
    rules = "".join(f"add rule inet {table} arriving {match} drop; " for match in matches)
    return (
        f"add table inet {table}; "
        f"add chain inet {table} arriving {{ type filter hook prerouting priority 0; }}; {rules}"
    )
