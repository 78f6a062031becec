"""One way by which windows reach members: the multicast group, or one member's unicast line."""

import logging
import math
from collections.abc import Collection

from idnc_net.protocol.layout import Layout
from idnc_net.protocol.sender.crowd import Crowd
from idnc_net.protocol.sender.jumbo import Jumbo
from idnc_net.protocol.sender.members import Member
from idnc_net.protocol.sender.open_windows import OpenWindows
from idnc_net.protocol.sender.pacing import Transmitter
from idnc_net.protocol.sender.polling import Poller
from idnc_net.protocol.sender.scheduler import Scheduler
from idnc_net.protocol.sender.supply.base import Supply
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire.control import Report

log = logging.getLogger(__name__)
_SPEED_SECONDS = 1.0


class Route:
    """Has the polls, the repairs and the rate that its members share.

    `everyone` are all the members that its windows may be open for, by whichever route.
    """

    def __init__(
        self,
        supply: Supply,
        layout: Layout,
        settings: SenderSettings,
        everyone: dict[int, Member],
        transmitter: Transmitter,
        now: float,
    ) -> None:
        self.members: dict[int, Member] = {}
        self.transmitter, self.controller = transmitter, transmitter.controller
        self.poller = poller = self._make_poller()
        self.crowd = crowd = Crowd(self.members, poller, self.controller, settings.timeout)
        self.windows = windows = self._make_windows(supply, layout, everyone, settings)
        self.jumbo = jumbo = Jumbo(self.members, layout, transmitter.endpoint)
        self.scheduler = Scheduler(supply, windows, poller, crowd, jumbo, transmitter, self.members)
        self.idle = 0.0
        """The seconds of the last tick in which it had nothing to send."""
        self._idle_seconds, self._bits = transmitter.idle_seconds(now), transmitter.mark(now).bits
        self._recent_bits = self._recent_seconds = 0.0

    @property
    def speed(self) -> float:
        """The bits a second that it has lately sent while it had something to send."""
        rate, seconds = self.controller.rate, self._recent_seconds
        return min(rate, self._recent_bits / seconds) if seconds > 0 else rate

    def add(self, member: Member) -> None:
        self.members[member.number] = member
        self.poller.add(member.number, round_trip=member.round_trip)
        self.crowd.follow_state(member)
        self.jumbo.add(member)

    def remove(self, member: Member) -> None:
        del self.members[member.number]
        self.crowd.follow_state(member)
        self.jumbo.remove(member)
        self.controller.forget(member.number)
        self.windows.leave_rounds(member.number)

    def handle_report(self, member: Member, report: Report, arrived: float, now: float) -> None:
        """Take its measurements, ACKs and NACKs. The member has taken note of it already."""
        sample = self.poller.handle_report(member.number, report, arrived)
        if sample and self.crowd.measures(member):
            self.controller.handle_sample(member.number, sample, now)
        if report.jumbo:
            self.jumbo.handle_count(member, report.jumbo)
        self.windows.handle_acks(member)
        self.windows.handle_nacks(member, report, now)

    def review(self, served: Collection[int], elapsed: float, now: float) -> None:
        """Once a tick: stop waiting for the quiet, and set the rate."""
        controller, windows = self.controller, self.windows
        for number in self.poller.review(self.members, now):
            windows.stop_waiting_for(number)
        self.crowd.review(list(windows.by_index.values()), windows.layout.in_flight, now)
        self.jumbo.review()
        rate = controller.rate
        controller.update(served, now)
        if not 0.9 < controller.rate / rate < 1.1:
            where = self.transmitter.destination
            log.debug("the rate to %s goes from %.0f to %.0f bit/s", where, rate, controller.rate)
        windows.put_last(controller.outrun)
        before, self._idle_seconds = self._idle_seconds, self.transmitter.idle_seconds(now)
        self.idle = min(elapsed, self._idle_seconds - before)
        sent, self._bits = self._bits, self.transmitter.mark(now).bits
        kept = math.exp(-elapsed / _SPEED_SECONDS)
        self._recent_bits = kept * self._recent_bits + self._bits - sent
        self._recent_seconds = kept * self._recent_seconds + elapsed - self.idle

    def _make_poller(self) -> Poller:
        return Poller()

    def _make_windows(
        self, supply: Supply, layout: Layout, everyone: dict[int, Member], settings: SenderSettings
    ) -> OpenWindows:
        parts = self.poller, self.crowd, self.transmitter
        return supply.windows_type(layout, everyone, settings, *parts)
