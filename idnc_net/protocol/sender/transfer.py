"""A transfer that has started: it takes the members' reports and keeps them served."""

import logging
from collections.abc import Iterator
from functools import partial

from idnc_net.protocol.layout import Layout, list_length_for, packet_size_for
from idnc_net.protocol.sender.cohort import Cohort
from idnc_net.protocol.sender.members import Change, Member, Roster
from idnc_net.protocol.sender.pacing import Transmitter
from idnc_net.protocol.sender.supply.base import Supply
from idnc_net.protocol.sender.unicast.uplink import Uplink
from idnc_net.protocol.settings import Endpoint, SenderSettings
from idnc_net.protocol.wire.codec import MAX_LISTED
from idnc_net.protocol.wire.control import Report, Welcome
from idnc_net.protocol.wire.relaying import Seen

log = logging.getLogger(__name__)
_WINDOWS_HELD_BACK = 2
"""Reading more for lines that have only their share would delay the group's reading."""


class OutgoingTransfer:
    """Joins the parts that move the data: the cohorts of members, and the link that they share.

    All members are in one `Cohort`, unless unicast members may catch up later. Those then have a
    second one, on a branch of the supply, so that the group never waits for them.

    The `Sender` makes it at the start, hands it each report and calls `review` once a tick. It
    changes no member's state itself: it returns a `Change`, and hears of it in `follow_state`.
    """

    def __init__(
        self,
        supply: Supply,
        settings: SenderSettings,
        endpoint: Endpoint,
        roster: Roster,
        transmitter: Transmitter,
        now: float,
    ) -> None:
        active, storing, sealed = roster.active, settings.encoder.storing, endpoint.key is not None
        self.datagram = min([endpoint.datagram, *(m.join.datagram for m in active.values())])
        """The largest datagram that every member must be able to take."""
        is_known = settings.may_use_parity and not (settings.standing or supply.open_ended)
        listed = list_length_for(len(active)) if is_known else MAX_LISTED
        size_for = partial(packet_size_for, self.datagram, sealed=sealed, listed=listed)
        window, in_flight = supply.shape(settings, size_for(0, storing=False), len(active))
        packet = size_for(window, storing=storing)
        content = supply.manifest_size, supply.size
        chosen = Layout(packet, window, in_flight, storing, *content, listed)
        self.layout = supply.given_layout or chosen
        log.debug("starting with %d receivers: %s", len(active), self.layout)
        self._unicast_follows = settings.unicast_follows(branches=supply.branches)
        self._settings, self._roster = settings, roster
        members = {n: m for n, m in active.items() if not (self._is_apart(m) or m.is_relay)}
        self._main = Cohort(supply, self.layout, settings, members, roster, transmitter, now)
        self._cohorts = [self._main]
        self.crowd = self._main.group.crowd
        self._uplink = Uplink(self._main.group, self._main.lines, settings.rate, now)

    @property
    def failure(self) -> str | None:
        """Why the source or the encoder cannot go on."""
        return self._main.failure or self._cohorts[-1].failure

    @property
    def next_deadline(self) -> float:
        return min(cohort.next_deadline for cohort in self._cohorts)

    @property
    def next_send(self) -> float:
        """When `step` has something to send."""
        return self._uplink.next_send

    def advance(self, now: float) -> None:
        if len(self._cohorts) > 1:
            held_back = self._uplink.holds_back(now)
            self._cohorts[-1].windows.limit = _WINDOWS_HELD_BACK if held_back else None
        for cohort in self._cohorts:
            cohort.advance(now)

    def step(self, now: float) -> None:
        """Queue one poll or one burst of packets, if it is time."""
        self._uplink.step(now)
        self._main.advance_lines(now)  # The step may have topped up a window.

    def follow_state(self, member: Member, now: float) -> None:
        """Begin or cease to work for a member whose state has changed."""
        self._cohort_of(member, now).follow_state(member, now)

    def follow_route(self, member: Member, now: float) -> None:
        """Serve a member by the route to which it has changed over."""
        cohort = self._cohort_of(member, now)
        if member.number in cohort.members:
            cohort.connect(member, now)
        else:
            for other in self._cohorts:
                if other is not cohort:
                    other.remove(member)
            cohort.follow_state(member, now)

    def follow_address(self, member: Member, now: float) -> None:
        """Measure anew the path to a member that has moved."""
        self._cohort_of(member, now).forget_path(member)

    def number_polls_after(self, last: int) -> None:
        """Call this before the first poll, if receivers may have had polls up to this number."""
        self._main.group.poller.number = last

    def seen_of(self, member: Member) -> Seen:
        return self._main.seen_of(member)

    def welcome(self, member: Member, now: float) -> None:
        self._cohort_of(member, now).welcome(member, now)

    def prove(self, challenge: bytes, welcome: Welcome | None, now: float) -> bytes | None:
        """Sign a challenge and what a welcome says. None if that cannot be done at present."""
        return self._main.prove(challenge, welcome, now)

    def handle_report(
        self, member: Member, report: Report, arrived: float, now: float
    ) -> Change | None:
        """Take a report's ACKs, NACKs and measurements. Returns a verdict if one follows."""
        return self._cohort_of(member, now).handle_report(member, report, arrived, now)

    def review(self, elapsed: float, now: float) -> Iterator[Change]:
        """Set the rates, and yield who is stuck or slow. Apply each change before the next."""
        self._uplink.group_first = len(self._cohorts) > 1 and self._main.keeps_pace
        self._uplink.review(now)
        held_back = self._uplink.holds_back(now)
        for cohort in self._cohorts:
            yield from cohort.review(elapsed, now, held_back=held_back and cohort is not self._main)

    def _is_apart(self, member: Member) -> bool:
        return member.unicast and self._unicast_follows

    def _cohort_of(self, member: Member, now: float) -> Cohort:
        if not self._is_apart(member):
            return self._main
        if len(self._cohorts) == 1:
            settings, roster, supply = self._settings, self._roster, self._main.supply.branch()
            members = {n: each for n, each in roster.active.items() if self._is_apart(each)}
            for number in (*self._main.members, *roster.relays):
                members.pop(number, None)
            transmitter = self._main.group.transmitter.beside(None, settings.rate, now)
            self._cohorts.append(
                Cohort(supply, self.layout, settings, members, roster, transmitter, now)
            )
            self._uplink.lines, self._uplink.group_first = self._cohorts[-1].lines, True
        return self._cohorts[-1]
