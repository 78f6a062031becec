"""How closely a receiver's directory follows the sender's."""

from idnc_net.records import dataclass


@dataclass(frozen=True)
class Mirroring:
    """The receiver's own choices. No sender can turn one on."""

    delete: bool = False
    hard_links: bool = False
    owners: bool = False
    xattrs: bool = False
    recheck: bool = False

    @property
    def preserves(self) -> bool:
        return self.hard_links or self.owners or self.xattrs

    def __bool__(self) -> bool:
        return self.delete or self.preserves or self.recheck


MERGING = Mirroring()
