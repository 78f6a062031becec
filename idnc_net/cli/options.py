"""Options that several commands share. A parameter typed as a dataclass here becomes its fields."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, cast

import typer

from idnc_net.cli.output import log
from idnc_net.cli.values import choice_option, rate_option, time_option
from idnc_net.net.settings import Network
from idnc_net.protocol.events import Ready

if TYPE_CHECKING:
    from idnc_net.channel.link import Link

DEFAULT_NETWORK = Network()

Json = Annotated[bool, typer.Option("--json", help="Print JSON alone on stdout.")]
JsonEvents = Annotated[
    bool, typer.Option("--json", help="Print each event as a line of JSON on stdout.")
]
Name = Annotated[
    str | None,
    typer.Option("--name", metavar="<name>", help="The name that peers see. [default: host name]"),
]
Timeout = Annotated[float, time_option("The silence after which a peer is given up.")]
Receivers = Annotated[
    int | None,
    typer.Option(
        min=1,
        metavar="<n>",
        help="Start once N have joined; fewer is a failure. Without it, start when joining has "
        "gone quiet. Enter starts at once.",
    ),
]
Wait = Annotated[float, time_option("The longest wait for receivers, such as 30s or 500ms.")]
Rate = Annotated[
    float | None,
    rate_option("A cap in bits a second on the wire, such as 100M. Without it the rate is found."),
]
Slow = Annotated[
    str,
    choice_option(
        ("catch-up", "wait", "drop"),
        "A receiver that cannot keep up is served behind the others, sets the pace, or is dropped.",
    ),
]
Exclude = Annotated[
    list[str] | None,
    typer.Option(metavar="<pattern>", help="Leave out what matches, such as '*.tmp'. Repeatable."),
]
Checksum = Annotated[
    bool,
    typer.Option("--checksum", help="Compare existing files by content, not by size and time."),
]
MetricsPort = Annotated[
    int | None,
    typer.Option(min=1, max=65535, metavar="<port>", help="Serve Prometheus metrics on this port."),
]
MetricsAddress = Annotated[
    str, typer.Option(metavar="<address>", help="The address that the metrics are served on.")
]


def _in(section: str, metavar: str, help: str, **more: Any) -> Any:
    # Typer would take a metavar that matches the parameter's name for the flag's spelling.
    return typer.Option(metavar=f"<{metavar}>", help=help, rich_help_panel=section, **more)


Seed = Annotated[int | None, _in("Emulated link", "n", "Makes the faults repeatable.", min=0)]
Faults = Annotated[
    str | None,
    _in(
        "Emulated link",
        "faults",
        "Any of delay=20ms, jitter=5ms, duplicate=1%, corrupt=0.1%, rate=10M and "
        "feedback-loss=5%, joined by commas.",
    ),
]


def _apply_config(context: typer.Context, path: Path | None) -> Path | None:
    if path is not None:
        from idnc_net.cli.config import read_defaults

        context.default_map = read_defaults(path, str(context.command.name), context.command)
    return path


@dataclass(frozen=True)
class NetworkOptions:
    """Where the group is, and its key."""

    interface: Annotated[
        str | None, _in("Network", "name", "The interface, by name or address.")
    ] = None
    group: Annotated[str, _in("Network", "address", "The multicast group, IPv4 or IPv6.")] = (
        DEFAULT_NETWORK.group
    )
    port: Annotated[int, _in("Network", "port", "The group's UDP port. Reports use the next.")] = (
        DEFAULT_NETWORK.port
    )
    ttl: Annotated[int, _in("Network", "hops", "1 stays on the local network.")] = (
        DEFAULT_NETWORK.ttl
    )
    key_file: Annotated[
        Path | None, _in("Network", "file", "The group key from `idnc keygen`.")
    ] = None
    config: Annotated[
        Path | None,
        _in(
            "Network",
            "file",
            "A TOML file whose keys are these flags.",
            is_eager=True,
            callback=_apply_config,
        ),
    ] = None
    dscp: Annotated[int, _in("Network", "0-63", "The class to mark datagrams with.")] = 0
    source: Annotated[
        str | None, _in("Network", "address", "Join the group for this source alone.")
    ] = None
    mtu: Annotated[
        int | None, _in("Network", "bytes", "The path's MTU, if below the interface's.")
    ] = None
    data_path: Annotated[
        str,
        choice_option(
            ("auto", "batched", "portable"), "Force a socket layer.", rich_help_panel="Network"
        ),
    ] = "auto"

    def build(self) -> Network:
        """The checked settings, with the key read."""
        key = None
        if self.key_file is not None:
            from idnc_net.api.keys import read_key

            key = read_key(self.key_file)
        return Network(
            interface=self.interface,
            group=self.group,
            port=self.port,
            ttl=self.ttl,
            key=key,
            dscp=self.dscp,
            source=self.source,
            mtu=self.mtu,
            data_path=cast(Literal["auto", "batched", "portable"], self.data_path),
        )

    def peer_flags(self, ready: Ready | None = None) -> str:
        """The flags that another machine must repeat, each after a space, quoted for a shell."""
        import shlex

        local = ready is not None and (ready.address.startswith("127.") or ready.address == "::1")
        shared = {
            "--interface": ready and local and ready.interface,
            "--group": self.group != DEFAULT_NETWORK.group and self.group,
            "--port": self.port != DEFAULT_NETWORK.port and self.port,
            "--key-file": self.key_file and self.key_file.name,
        }
        return "".join(f" {flag} {shlex.quote(str(v))}" for flag, v in shared.items() if v)


@dataclass(frozen=True)
class LinkOptions:
    """A bad link, emulated inside a receiver."""

    loss: Annotated[
        str, _in("Emulated link", "spec", "10%, burst:LOSS:MEAN_LENGTH or trace:FILE[:LINE].")
    ] = "0"
    seed: Seed = None
    link: Faults = None

    def build(self) -> "Link | None":
        """The checked link, or None if it is perfect."""
        if self.loss == "0" and not self.link:
            return None
        from idnc_net.channel.link import Link
        from idnc_net.channel.loss import notes_of

        link = Link.parse(self.link or "", loss=self.loss, seed=self.seed)
        for note in notes_of([link.loss_model]):
            log.warning(note)
        return link


@dataclass(frozen=True)
class CodingOptions:
    """How a sender chooses its repairs."""

    encoder: Annotated[
        str, _in("Coding", "name", "Such as packing, adaptive, optimal, or arq for resending.")
    ] = "packing"
    feedback: Annotated[
        str,
        choice_option(
            ("round", "slot"),
            "Ask for reports after each round of repairs, or after each repair.",
            rich_help_panel="Coding",
        ),
    ] = "round"
    window: Annotated[
        int | None, _in("Coding", "packets", "How many are coded together. [default: by encoder]")
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The same as keyword arguments of the API."""
        return {"encoder": self.encoder, "feedback": self.feedback, "window": self.window}
