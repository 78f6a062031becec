"""Tells a recording of sealed datagrams from a peer that is still there, by their nonces.

A recording cannot start a transfer, but it could keep a dead peer from timing out, or draw replies.
"""

from bisect import insort

from idnc_net.records import dataclass, field

_CONTROLS_KEPT = 32
"""A control datagram that this many later ones have overtaken is taken for a replay."""
_LATE_SECONDS = 2.0
"""How long after a peer's newest datagram its earlier packets may still arrive."""


@dataclass
class _Peer:
    newest: int = -1
    newest_at: float = 0.0
    controls: list[int] = field(default_factory=list)


class ReplayFilter:
    """Give it only nonces that have been authenticated."""

    def __init__(self, peers: int) -> None:
        self._most = peers
        self._peers: dict[bytes, _Peer] = {}  # The one that has been silent longest comes first.

    def passes_control(self, nonce: bytes, now: float) -> bool:
        """True at most once for a datagram."""
        peer, serial = self._note(nonce, now)
        controls = peer.controls
        if serial in controls or (len(controls) == _CONTROLS_KEPT and serial < controls[0]):
            return False
        insort(controls, serial)
        del controls[:-_CONTROLS_KEPT]
        return True

    def passes_packets(self, nonce: bytes, now: float) -> bool:
        """A doubled packet does no harm, so one nonce speaks for a whole run."""
        peer, _ = self._note(nonce, now)
        return now - peer.newest_at <= _LATE_SECONDS

    def _note(self, nonce: bytes, now: float) -> tuple[_Peer, int]:
        # The counter's top bytes help to tell thousands of receivers apart. When they change,
        # the peer only looks like a new one.
        name, serial = nonce[:4] + nonce[9:], int.from_bytes(nonce[4:9], "little")
        peer = self._peers.get(name) or _Peer()
        if serial > peer.newest:
            peer.newest, peer.newest_at = serial, now
            self._peers.pop(name, None)
            if len(self._peers) >= self._most:
                del self._peers[next(iter(self._peers))]
            self._peers[name] = peer
        return peer, serial
