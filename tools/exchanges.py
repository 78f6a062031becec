"""Send trees, pipes and messages between different installs of `idnc`, and check what arrives.

The installs run on the hosts of a namespace LAN. Every receiver loses some datagrams, so that
the reports and the repairs have to be understood as well as the data.
"""

import json
import random
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from subprocess import PIPE
from threading import Thread

from tools.environments import CHECKOUT
from tools.host import Host, LanError, Process, Word
from tools.product import contents, random_file, random_tree

PATIENCE = 120
LOSS = "10%"
FIRST_PORT = 7400


class MismatchError(Exception):
    """An exchange ended, but not as it should."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise MismatchError(otherwise)


@dataclass(frozen=True)
class Peer:
    """One install of the product, on one host."""

    name: str
    host: Host
    python: Sequence[Word]
    """The command that starts its interpreter."""
    env: Mapping[str, str]
    spell: Callable[[Path], str] = str
    """How its system writes a path."""

    def interpret(self, *words: Word, **options) -> Process:
        spelled = [self.spell(word) if isinstance(word, Path) else word for word in words]
        # Without -P, the package in the working directory would hide the installed one.
        return self.host.spawn(*self.python, "-P", *spelled, env=self.env, **options)

    def idnc(self, *words: Word, **options) -> Process:
        return self.interpret("-m", "idnc_net", *words, **options)

    def require_code_in(self, directory: Path) -> None:
        """Make sure that it runs the code that we mean it to."""
        found = succeed(self.interpret("-c", "import idnc_net; print(idnc_net.__file__)")).out
        require(
            Path(found.strip().replace("\\", "/")).is_relative_to(
                self.spell(directory).replace("\\", "/")
            ),
            f"{self.name} should run the code in {directory}, but runs {found}",
        )


def checkout_peer(name: str, host: Host, python: Word) -> Peer:
    peer = Peer(name, host, [python], {"PYTHONPATH": str(CHECKOUT)})
    peer.require_code_in(CHECKOUT / "idnc_net")
    return peer


def succeed(process: Process) -> Process:
    """Wait for a process, which must exit with 0 and without a traceback."""
    status = process.finish(PATIENCE)
    require(status == 0, f"a process exited with {status}:\n{process.err[-1000:]}")
    require("Traceback" not in process.err, "a process printed a traceback")
    return process


@dataclass
class Exchange:
    """A sender, its receivers and an empty directory for their files."""

    sender: Peer
    receivers: Sequence[Peer]
    directory: Path
    port: int | None
    key: Path | None
    started: list[tuple[Peer, Process]] = field(default_factory=list)

    def start(self, peer: Peer, *words: Word, **options) -> Process:
        """Start a network command."""
        key = ["--key-file", self.key] if self.key else []
        port = ["--port", self.port] if self.port else []
        process = peer.idnc(*words, "--interface", peer.host.address, *port, *key, **options)
        self.started.append((peer, process))
        return process

    def inbox(self, peer: Peer) -> Path:
        """The directory that a receiver writes to."""
        path = self.directory / f"at-{peer.host.name}"
        path.mkdir(exist_ok=True)
        return path

    def listen(self, words: Callable[[Peer], Sequence[Word]]) -> list[Process]:
        """Start a command on each receiver, each with losses of its own, and wait for them."""
        processes = []
        for seed, peer in enumerate(self.receivers):
            with (self.directory / f"stdout-{peer.host.name}").open("wb") as output:
                lossy = ["--loss", LOSS, "--seed", seed]
                processes.append(self.start(peer, *words(peer), *lossy, stdout=output))
        for process in processes:
            process.expect("listening", PATIENCE)
        return processes

    def output(self, peer: Peer) -> bytes:
        """What the command that `listen` started has written to stdout."""
        return (self.directory / f"stdout-{peer.host.name}").read_bytes()

    def deliver(self, listeners: list[Process], *words: Word, stdin: bytes | None = None) -> dict:
        """Run the sender. All ends must succeed. Returns the sender's JSON result."""
        audience = ["--receivers", len(self.receivers), "--json"]
        streams = {} if stdin is None else {"stdin": PIPE}
        sender = self.start(self.sender, *words, *audience, **streams)
        if stdin is not None:
            Thread(target=_feed, args=(sender, stdin), daemon=True).start()
        result = json.loads(succeed(sender).out)
        for listener in listeners:
            succeed(listener)
        statuses = [state["status"] for state in result["receivers"]]
        require(statuses == ["complete"] * len(self.receivers), f"the sender reports {statuses}")
        return result

    def send(self, source: Path, *flags: Word, receiving: Sequence[Word] = ()) -> dict:
        """Send a file or a tree, of which each receiver must then hold an exact copy."""
        listeners = self.listen(lambda peer: ["receive", self.inbox(peer), "--once", *receiving])
        result = self.deliver(listeners, "send", source, *flags)
        for peer in self.receivers:
            copy = self.inbox(peer) / source.name
            require(copy.exists(), f"{source.name} did not arrive at {peer.name}")
            read = contents if source.is_dir() else Path.read_bytes
            require(read(copy) == read(source), f"the copy at {peer.name} differs")
        return result


def _feed(process: Process, data: bytes) -> None:
    try:
        with process.stdin as pipe:
            pipe.write(data)
    except BrokenPipeError:
        pass  # The process has ended early, and its exit status says why.


def sample_tree(root: Path) -> Path:
    """A small tree that every system can hold."""
    random_tree(root, files=20, size=3000)
    random_file(root / "large.bin", 1_000_000)
    (root / "empty directory").mkdir()
    (root / "empty").touch()
    (root / "größe 木.txt").write_bytes(b"one\r\ntwo\n\x1athree")
    return root


def require_repairs(result: dict) -> None:
    require(result["packets"]["repair"], "nothing was repaired, so the loss had no effect")


def pipe(exchange: Exchange) -> None:
    data = random.Random(0).randbytes(500_000).hex().encode()  # It can be compressed.
    listeners = exchange.listen(lambda _: ["receive", "-"])
    require_repairs(exchange.deliver(listeners, "send", "-", stdin=data))
    for peer in exchange.receivers:
        require(exchange.output(peer) == data, f"the output of {peer.name} differs")


def messages(exchange: Exchange) -> None:
    """Messages from a few bytes to several datagrams long must all arrive, in order."""
    lines = "".join(f"{number} {'é' * (number * 37 % 2000)}\n" for number in range(200)).encode()
    listeners = exchange.listen(lambda _: ["subscribe", "--ordered"])
    require_repairs(exchange.deliver(listeners, "publish", stdin=lines))
    for peer in exchange.receivers:
        require(exchange.output(peer) == lines, f"the messages at {peer.name} differ")


class Checklist:
    """Runs exchanges one after another, and prints a line for each. A failure stops no other."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self.count = self.failures = 0

    def run(
        self,
        check: Callable[[Exchange], None],
        sender: Peer,
        receivers: Sequence[Peer],
        key: Path | None = None,
    ) -> None:
        self.count += 1
        port = FIRST_PORT + 2 * self.count  # What a failed exchange leaves cannot join the next.
        exchange = Exchange(sender, receivers, self._scratch / f"exchange-{self.count}", port, key)
        exchange.directory.mkdir()
        audience = " and ".join(peer.name for peer in receivers)
        title = f"{check.__name__.replace('_', ' ')}: {sender.name} to {audience}"
        title += ", with a key" if key else ""
        began = time.monotonic()
        try:
            check(exchange)
        except (MismatchError, LanError, json.JSONDecodeError) as error:
            self.failures += 1
            print(f"FAILED  {title}: {error}")
            for peer, process in exchange.started:
                print(f"-- {peer.name} printed:\n{process.out}{process.err}", flush=True)
        else:
            print(f"ok      {title} ({time.monotonic() - began:.1f} s)", flush=True)
        finally:
            for _, process in exchange.started:
                process.kill()
                process.wait()

    def conclude(self) -> int:
        """Print the total, and return the exit status."""
        print(f"{self.count - self.failures} of {self.count} exchanges passed")
        return 1 if self.failures else 0
