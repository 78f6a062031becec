"""How much a receiver may leave unread without keeping its senders waiting."""

import math

from idnc_net.protocol.receiver.intake.base import Intake
from idnc_net.protocol.receiver.machine import Station
from idnc_net.protocol.wire.control import Step

_SHARE_IN_FLIGHT = 1 / 4
"""A window stays open for a few rounds, each of which waits for the receiver to read."""
_SHARE_OF_THE_REST = 1 / 4
"""Rounds and writing that are put off until the last packet would all delay the end."""


def expected_datagrams(station: Station) -> float:
    """About how many more will come before a sender can go no further without a report."""
    intakes = (each.intake for each in station.transfers.values() if each.intake is not None)
    return min(map(_expected, intakes), default=math.inf)


def _expected(intake: Intake) -> float:
    layout = intake.layout
    most = _SHARE_IN_FLIGHT * layout.window * layout.in_flight
    if intake.step == Step.MANIFEST:
        return min(most, layout.packets_in(layout.manifest) - intake.gained)
    if layout.size is None:
        return most
    lacking = layout.packets_in(layout.size - intake.size)
    to_come = layout.packets_in(layout.manifest + layout.size) - intake.gained
    return min(most, _SHARE_OF_THE_REST * min(lacking, to_come))
