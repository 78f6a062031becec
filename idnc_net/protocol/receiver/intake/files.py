"""A station's way to take files and pipes."""

import math
from collections.abc import Callable
from dataclasses import replace

from idnc_net.errors import PeerError
from idnc_net.protocol import limits
from idnc_net.protocol.discovery.presence import RECEIVER
from idnc_net.protocol.events import ReceiveStarted
from idnc_net.protocol.layout import Layout
from idnc_net.protocol.payload import Sink
from idnc_net.protocol.receiver.intake.base import Counters, Intake, Takes
from idnc_net.protocol.receiver.intake.stored import StoredIntake
from idnc_net.protocol.wire.control import FILES, PIPE, Announce, Feature, Join, Step, Welcome
from idnc_net.protocol.wire.outbox import Outbox
from idnc_net.records import dataclass, field

_RETRY_STANDING = 60.0
"""After a failure, how long until a sender that never ends is asked again."""


@dataclass(frozen=True)
class Files(Takes):
    """Each transfer goes to a new sink from `open_sink`."""

    open_sink: Callable[[], Sink]
    is_empty: Callable[[], bool] = field(default=lambda: False)
    """Whether the next sink probably holds nothing. It must not block."""
    role, contents, cancelled = RECEIVER, (FILES, PIPE), Step.FAILED
    features = Feature.ASSUMED | Feature.BUNDLES | Feature.GAPS | Feature.INDEX | Feature.DRY_RUN
    features |= Feature.SKIP | Feature.PARITY | Feature.CROWD

    def extend(self, join: Join) -> Join:
        return replace(join, empty=self.is_empty())

    def capacity(self, *, once: bool) -> int:
        return 1 if once else limits.MAX_TRANSFERS

    def retry_after(self, announce: Announce, *, started: bool, timed_out: bool) -> float:
        if timed_out:
            return math.inf if announce.content == PIPE else 0.0
        return _RETRY_STANDING if announce.standing else math.inf

    def open(
        self, started: ReceiveStarted, welcome: Welcome, outbox: Outbox, counters: Counters
    ) -> Intake:
        layout = Layout.from_welcome(welcome)
        if not layout.manifest:
            raise PeerError("the sender has no manifest")
        early = self.is_empty() and layout.starts_early
        parts = self.open_sink(), outbox, counters
        return StoredIntake(started.transfer, layout, welcome, *parts, early=early)
