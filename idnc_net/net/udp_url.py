"""Reads `udp://` addresses as ffmpeg, GStreamer and VLC write them."""

import re
from urllib.parse import parse_qsl, unquote

from idnc_net.errors import InputError
from idnc_net.records import dataclass
from idnc_net.text import printable

_FORM = re.compile(
    r"udp://(?:(?P<source>[^@/?]*)@)?(?P<host>\[[^\]]+\]|[^:\[\]@/?\s]*):(?P<port>[0-9]{1,9})/?"
    r"(?:\?(?P<options>.*))?",
    re.IGNORECASE,
)
_IGNORED = ("pkt_size", "buffer_size", "fifo_size", "overrun_nonfatal", "reuse", "connect")
"""ffmpeg's options that change nothing here, so that one address can serve both programs."""


@dataclass(frozen=True)
class UdpUrl:
    """Where datagrams come from or go to."""

    text: str
    """As it was given, safe to print."""
    host: str
    """A name or an address. For an input it may be empty, which means all of this host's."""
    port: int
    interface: str | None
    source: str | None
    ttl: int


def parse_udp_url(text: str, *, is_input: bool) -> UdpUrl:
    """Raises InputError, with the reason and an example."""
    shown = printable(str(text).strip())

    def refuse(reason: str) -> InputError:
        return InputError(f"the {'input' if is_input else 'output'} {shown!r} {reason}")

    match = _FORM.fullmatch(str(text).strip())
    if match is None:
        rtp = "; RTP passes unchanged, so write udp:// here" if shown.startswith("rtp:") else ""
        raise refuse(
            f"is not udp://ADDRESS:PORT, as in udp://127.0.0.1:5000 or udp://[::1]:5000{rtp}"
        )
    host, port = unquote(match["host"].strip("[]")), int(match["port"])
    if not 0 < port < 65535:
        raise refuse("needs a port from 1 to 65534")
    if not is_input and host in ("", "0.0.0.0", "::"):
        raise refuse(f"needs an address to send to, as in udp://127.0.0.1:{port}")
    options = dict(parse_qsl(match["options"] or "", keep_blank_values=True))
    known = ("localaddr", "sources" if is_input else "ttl")
    if unknown := [name for name in options if name not in (*known, "ttl", *_IGNORED)]:
        raise refuse(f"has the option {printable(unknown[0])!r}; only {' and '.join(known)} apply")
    ttl = options.get("ttl", "1")
    if not (re.fullmatch("[0-9]{1,3}", ttl) and int(ttl) <= 255):
        raise refuse("needs a ttl from 0 to 255")
    source = options.get("sources") or match["source"] or None
    if source and ("," in source or not is_input):
        raise refuse("can name only one source" if is_input else "cannot name a source")
    return UdpUrl(shown, host, port, options.get("localaddr") or None, source, int(ttl))
