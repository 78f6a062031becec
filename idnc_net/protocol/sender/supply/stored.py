"""What files and pipes share: a manifest, and windows that are read from a `Source` and packed."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from blake3 import blake3

from idnc_net.protocol import limits
from idnc_net.protocol.bundle import cut_into_parts
from idnc_net.protocol.layout import WindowKind
from idnc_net.protocol.payload import Source
from idnc_net.protocol.sender.members import Member, State
from idnc_net.protocol.sender.polling import CROWD_FROM, spread_for
from idnc_net.protocol.sender.supply.base import Supply
from idnc_net.protocol.sender.supply.carousel import Carousel, Gate
from idnc_net.protocol.sender.supply.compression import Compression
from idnc_net.protocol.sender.window import SentWindow
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire.control import Feature, Report, Step

_PACKETS_IN_FLIGHT = 1024
"""Small windows are given more room in flight, to fill a round trip."""
MOST_IN_FLIGHT = 12
_MANIFEST_IN_FLIGHT = 2
PREPARING_GRACE = 2.0
"""How long the first receiver that is ready for data waits for those who started with it."""


class Loaded(NamedTuple):
    """Stream bytes that have been read into a window, and their bundle if that is shorter."""

    size: int
    digest: bytes
    bundle: bytes = b""
    bundle_digest: bytes = b""
    table: int = 0


class StoredSupply(Supply):
    """Sends the manifest first, and again to everyone who joins later."""

    offered = Feature.BUNDLES
    _needed_whole = True

    def __init__(self, source: Source) -> None:
        super().__init__(source.size)
        self._source, self.manifest_size = source, len(source.manifest)
        self._lane = object()

    def shape(self, settings: SenderSettings, packet_size: int, audience: int) -> tuple[int, int]:
        window = settings.window_within(limits.MAX_WINDOW)
        in_flight = min(MOST_IN_FLIGHT, max(5, _PACKETS_IN_FLIGHT // window))
        return window, min(in_flight, limits.MAX_PACKETS_IN_FLIGHT // window)

    def _begin(self, settings: SenderSettings) -> None:
        if settings.may_use_parity:
            self.offered |= Feature.PARITY | Feature.CROWD
        self._compression = Compression(settings.compress)
        self._manifest = self._carousel(WindowKind.MANIFEST, self._needs)
        self._ready = Gate(self._active)

    def include(self, member: Member) -> None:
        if self._is_early(member):
            self._ready.arrive(member.number)
        for window in self._windows.by_index.values():
            if member.number not in window.pending and self._stays_open_for(member, window):
                window.pending.add(member.number)
        if member.need.overlaps(0, self._layout.manifest_windows):
            self._manifest.unserved.add(member.number)

    def heard_from(self, member: Member, report: Report, now: float) -> None:
        if member.state is State.SERVED:
            self.include(member)
        if member.compared:
            grace = PREPARING_GRACE + 3 * spread_for(len(self._active))
            self._ready.arrive(member.number, now + grace)

    @property
    def next_deadline(self) -> float:
        return self._ready.next_deadline

    def advance(self, now: float) -> None:
        windows, manifest = self._windows, self._source.manifest
        while self._manifest.unserved and windows.count(WindowKind.MANIFEST) < _MANIFEST_IN_FLIGHT:
            if turn := self._manifest.turn():
                window = windows.open(*turn)
                part = manifest[slice(*self._layout.span(window.index) or (0, 0))]
                window.fill(part, blake3(part).digest())
                windows.send(window)
        self._open_data(now)

    def stop(self) -> None:
        self._source.interrupt()

    @abstractmethod
    def _open_data(self, now: float) -> None: ...

    def _carousel(self, kind: WindowKind, can_take: Callable[[Member, int], bool]) -> Carousel:
        return Carousel(self._layout.numbers(kind), self._active, self._windows.by_index, can_take)

    def _is_open(self, gate: Gate, now: float) -> bool:
        return gate.is_open(lambda n: n in self._active and n not in self._poller.quiet, now)

    @staticmethod
    def _needs(member: Member, index: int) -> bool:
        return member.state is State.SERVED and index in member.need

    def _is_early(self, member: Member) -> bool:
        """Whether it is sent the stream while it prepares, since it has nothing to compare."""
        if member.step >= Step.DATA or not member.join.empty or member.unicast:
            return False
        return self._needed_whole and self._layout.starts_early and len(self._active) <= CROWD_FROM

    def _stays_open_for(self, member: Member, window: SentWindow) -> bool:
        """Whether a window that is already open should stay so for this member."""
        return window.index in member.need

    def _all_take_bundles(self, window: SentWindow) -> bool:
        return all(self._active[n].uses & Feature.BUNDLES for n in window.pending)

    def _load(
        self, window: SentWindow, offset: int, read: Callable[[], tuple[int, bytes]], level: int
    ) -> None:
        """Have `read` fill the window with the stream at `offset`, and then send it."""
        packing = self._all_take_bundles(window)

        def load() -> Loaded:
            size, digest = read()
            if packing and size:
                parts = list(cut_into_parts(offset, window.buffer[:size]))
                bundle = self._compression.bundle(parts, level)
                if bundle.pays(size):
                    content = bundle.encode()
                    return Loaded(size, digest, content, blake3(content).digest(), bundle.table)
            return Loaded(size, digest)

        self._outbox.submit(self._lane, load, partial(self._loaded, window), self._fail)

    def _loaded(self, window: SentWindow, loaded: Loaded) -> None:
        if loaded.table and self._all_take_bundles(window):  # Someone may have joined meanwhile.
            window.fill(loaded.bundle, loaded.bundle_digest, loaded.table)
            window.number = self._layout.packed(window.index)
        else:
            window.filled(loaded.size, loaded.digest)
        window.payload = loaded.size
        self.supplied += loaded.size * window.fresh
        self._windows.send(window)

    def _fail(self, reason: str) -> None:
        self.failure = self.failure or reason
