"""Reliable multicast, repaired with instantly decodable network coding.

The names in `__all__` are the public API, with those of `idnc_net.coding`, `idnc_net.study` and
`idnc_net.testing`. Each is imported on first use, so that a command loads only what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from idnc_net.api.diagnosis.doctor import Diagnosis, doctor
    from idnc_net.api.diagnosis.findings import Finding, PeerPath
    from idnc_net.api.diagnosis.status import (
        GroupStatus,
        MismatchedPeer,
        ReceiverStatus,
        SenderStatus,
        status,
    )
    from idnc_net.api.keys import generate_key, read_key
    from idnc_net.api.publisher import Publisher
    from idnc_net.api.receiving import Receiver, receive
    from idnc_net.api.sending import send
    from idnc_net.api.serving import serve
    from idnc_net.api.subscriber import Subscriber
    from idnc_net.channel.link import Link
    from idnc_net.content.messages.items import Gap, Message
    from idnc_net.errors import IdncError, InputError, NetworkError, TransferError
    from idnc_net.net.settings import Network
    from idnc_net.protocol.events import (
        Event,
        Notice,
        PacketCounts,
        Ready,
        ReceiveProgress,
        ReceiverChanged,
        ReceiveResult,
        ReceiverState,
        ReceiverStatistics,
        ReceiveStarted,
        SendProgress,
        SendResult,
        SendStarted,
    )

__all__ = [
    "Diagnosis",
    "Event",
    "Finding",
    "Gap",
    "GroupStatus",
    "IdncError",
    "InputError",
    "Link",
    "Message",
    "MismatchedPeer",
    "Network",
    "NetworkError",
    "Notice",
    "PacketCounts",
    "PeerPath",
    "Publisher",
    "Ready",
    "ReceiveProgress",
    "ReceiveResult",
    "ReceiveStarted",
    "Receiver",
    "ReceiverChanged",
    "ReceiverState",
    "ReceiverStatistics",
    "ReceiverStatus",
    "SendProgress",
    "SendResult",
    "SendStarted",
    "SenderStatus",
    "Subscriber",
    "TransferError",
    "doctor",
    "generate_key",
    "read_key",
    "receive",
    "send",
    "serve",
    "status",
]

_HOMES = {
    "api.diagnosis.doctor": ("Diagnosis", "doctor"),
    "api.diagnosis.findings": ("Finding", "PeerPath"),
    "api.keys": ("generate_key", "read_key"),
    "api.publisher": ("Publisher",),
    "api.receiving": ("Receiver", "receive"),
    "api.sending": ("send",),
    "api.serving": ("serve",),
    "api.diagnosis.status": (
        "GroupStatus",
        "MismatchedPeer",
        "ReceiverStatus",
        "SenderStatus",
        "status",
    ),
    "api.subscriber": ("Subscriber",),
    "channel.link": ("Link",),
    "content.messages.items": ("Gap", "Message"),
    "errors": ("IdncError", "InputError", "NetworkError", "TransferError"),
    "net.settings": ("Network",),
}


def _load(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = next((home for home, names in _HOMES.items() if name in names), "protocol.events")
    globals()[name] = value = getattr(import_module(f"{__name__}.{home}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)


if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.
    __getattr__ = _load
