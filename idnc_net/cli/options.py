"""Options that the network commands share and that are not keywords of the API.

Those that are keywords too are in `api/options.py` and `protocol/options.py`.
"""

import shlex
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from idnc_net.api.keys.group import GroupKeyFile
from idnc_net.api.options import Listener, PathLike
from idnc_net.channel.link import Link
from idnc_net.cli.output import log
from idnc_net.cli.shared_flags import Json
from idnc_net.flags import Flag
from idnc_net.net.settings import Network
from idnc_net.protocol.events import Ready
from idnc_net.protocol.options import Options

if TYPE_CHECKING:
    from prometheus_client.registry import Collector

_network = partial(Flag, section="Network")
_link = partial(Flag, section="Emulated link")

DataPath = Annotated[
    Literal["auto", "batched", "portable"],
    _network("Use Linux's batched socket calls, or the portable ones that every system has."),
]
Loss = Annotated[
    str,
    _link("Drop arriving datagrams: 10%, burst:LOSS:MEAN_LENGTH or trace:FILE[:LINE].", "spec"),
]
Seed = Annotated[
    int | None,
    _link(
        "Repeat the same faults. Give each receiver its own seed, or all lose the same packets.",
        "n",
        min=0,
    ),
]
Faults = Annotated[
    str | None,
    _link(
        "Add any of delay=20ms, jitter=5ms, duplicate=1%, corrupt=0.1%, rate=10M and "
        "feedback-loss=5%, joined by commas.",
        "faults",
    ),
]


class NetworkOptions(Options):
    """The options of every command that uses the network. `Network` has the defaults and checks."""

    interface: Annotated[
        str | None,
        _network("Use this interface, by name or address, and not the default route's.", "name"),
    ] = None
    group: Annotated[str, _network("Use this IPv4 or IPv6 multicast group.", "address")] = (
        Network.group
    )
    port: Annotated[
        int, _network("Use this UDP port for the group. Senders hear reports on the next.", "port")
    ] = Network.port
    ttl: Annotated[
        int, _network("Limit how far multicast goes: 1 is the local network, 0 this host.", "hops")
    ] = Network.ttl
    key_file: Annotated[
        Path | None,
        _network(
            "Encrypt and authenticate with the group keys in this file, which `idnc keygen` makes.",
            "file",
        ),
    ] = None
    dscp: Annotated[int, _network("Mark datagrams with this traffic class.", "0-63")] = Network.dscp
    source: Annotated[str | None, _network("Hear multicast from this address only.", "address")] = (
        None
    )
    mtu: Annotated[
        int | None,
        _network(
            "Assume this MTU, if it is below the interface's. 1500 means no jumbo frames.", "bytes"
        ),
    ] = None
    data_path: DataPath = Network.data_path
    config: Annotated[
        Path | None, Flag("Read options from this TOML file, whose keys are the flags.", "file")
    ] = None
    verbose: Annotated[bool, Flag("Log the protocol's decisions on stderr.")] = False

    def build(self) -> Network:
        """The checked settings, with the key read."""
        shared = {name: value for name, value in vars(self).items() if hasattr(Network, name)}
        if self.key_file is not None:
            shared["key_file"] = GroupKeyFile(self.key_file)
        return Network(**shared)

    def peer_flags(self, ready: Ready, sign_key: PathLike | None = None) -> str:
        """The flags that another machine must repeat, each after a space, quoted for a shell."""
        local = ready.address.startswith("127.") or ready.address == "::1"
        shared = {
            "--interface": local and ready.interface,
            "--group": self.group != Network.group and self.group,
            "--port": self.port != Network.port and self.port,
            "--key-file": self.key_file and self.key_file.name,
            "--trust": sign_key and f"{Path(sign_key).name}.pub",
        }
        return "".join(f" {flag} {shlex.quote(str(v))}" for flag, v in shared.items() if v)


class LinkOptions(Options):
    """A bad link, emulated inside a receiver."""

    loss: Loss = "0"
    seed: Seed = None
    link: Faults = None

    def build(self) -> Link | None:
        """The checked link, or None if it is perfect."""
        if self.loss == "0" and not self.link:
            return None
        from idnc_net.channel.loss import notes_of

        link = Link.parse(self.link or "", loss=self.loss, seed=self.seed)
        for note in notes_of([link.loss_model]):
            log.warning(note)
        return link


class DaemonOptions(Options):
    """How the commands that keep running report to other programs."""

    as_json: Json = False
    metrics_port: Annotated[
        int | None, Flag("Serve Prometheus metrics on this TCP port.", "port", min=1, max=65535)
    ] = None
    metrics_address: Annotated[str, Flag("Serve the metrics on this address.", "address")] = (
        "127.0.0.1"
    )

    def observers(self) -> list[Listener]:
        """Who hears a daemon's events besides its display: systemd, and a reader of `--json`."""
        from idnc_net.cli.runtime.daemon import notify_systemd, print_event

        return [notify_systemd, *([print_event] if self.as_json else [])]

    def serve_metrics(self, collector: "Collector") -> AbstractContextManager[None]:
        """Answer scrapes for the length of a block. Call it only if there is a `metrics_port`."""
        from idnc_net.cli.runtime.metrics import metrics_server

        assert self.metrics_port is not None
        return metrics_server(collector, self.metrics_address, self.metrics_port)
