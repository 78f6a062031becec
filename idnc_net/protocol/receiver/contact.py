"""A receiver's contact with one sender: where it is, and whether it still hears us."""

from idnc_net.datagrams import Address

_PROBES = 32
"""This many probes are spread over one timeout. If none is answered, the sender is given up."""
_IDLE_SHARE = 0.25
"""Probing begins after this share of the timeout has passed without progress."""


class Contact:
    """Tells a sender that has nothing for us from one that no longer hears us.

    Announcements and polls go to everyone, so they show only that the sender is running. When a
    transfer makes no progress, the receiver repeats its `join` as a probe, which every sender
    answers with an `admit`. The same exchange confirms a new address of the sender.
    """

    def __init__(self, address: Address, timeout: float, now: float) -> None:
        self.address = address
        """Where reports go."""
        self.heard_at = now
        """When anything that the sender sends to the whole group last arrived."""
        self.probe_at = now + _IDLE_SHARE * timeout
        self._timeout = timeout
        self._claimed: Address | None = None
        self._unanswered = 0

    @property
    def silent_at(self) -> float:
        """When the sender counts as gone, unless something is heard from it before."""
        return self.heard_at + self._timeout

    @property
    def deaf(self) -> bool:
        """Whether the sender has answered no probe for a whole timeout."""
        return self._unanswered > _PROBES

    def progressed(self, now: float) -> None:
        """Note that the transfer has advanced, so there is no need to probe for a while."""
        self.probe_at, self._unanswered = now + _IDLE_SHARE * self._timeout, 0

    def probed(self, now: float) -> None:
        """Note that a probe has been sent."""
        self.probe_at = now + self._timeout / _PROBES
        self._unanswered += 1

    def claim(self, address: Address) -> None:
        """Note that the sender announces itself from another address, which is yet to answer."""
        self._claimed = address

    def answered(self, source: Address, now: float) -> bool:
        """Take the answer to a probe. Returns whether the sender has moved to `source`."""
        self.progressed(now)
        if source != self._claimed:
            return False
        self.address, self._claimed = source, None
        return True
