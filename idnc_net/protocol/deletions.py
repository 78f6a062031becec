"""What a sink has deleted."""

from idnc_net.protocol.limits import fit_name
from idnc_net.records import dataclass, field
from idnc_net.text import printable

DELETED = "deleted"
"""The code of the notice that tells the receiver's own operator. A report has fields for it."""
MORE = "..."
MAX_PATHS_LISTED = 1000
"""In a result. Past that, the one path "." stands for them all."""
_REPORTED_BYTES, _LONGEST_REPORTED, _PER_PATH = 560, 150, 2


@dataclass
class Deletions:
    """The sink counts, and the protocol reads this once it has ended. In a dry run, a forecast."""

    count: int = 0
    """Entries, with all that a deleted directory held."""
    paths: list[str] = field(default_factory=list)
    """The first of the topmost ones, as on disk."""
    is_cut: bool = False
    """There are more than `paths` lists."""

    def add(self, path: str, entries: int) -> None:
        self.count += entries
        self.is_cut = len(self.paths) == MAX_PATHS_LISTED
        if not self.is_cut:
            self.paths.append(path)

    def for_result(self) -> tuple[str, ...]:
        return (".",) if self.is_cut else tuple(self.paths)

    def for_report(self) -> tuple[str, ...]:
        """As many paths as fit beside a notice, and then `MORE` if those are not all."""
        told, room = list[str](), _REPORTED_BYTES
        for path in self.paths:
            text = fit_name(printable(path, _LONGEST_REPORTED), _LONGEST_REPORTED)
            if (room := room - len(text.encode()) - _PER_PATH) < 0:
                return (*told, MORE)
            told.append(text)
        return tuple(told)
