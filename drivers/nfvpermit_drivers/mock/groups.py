"""The state of one group on a mock host."""

from dataclasses import dataclass, field
from enum import Enum

from nfvpermit_drivers.resctrl.schemata import Values


class Mode(Enum):
    """How a control group shares its ways."""

    SHAREABLE = "shareable"
    EXCLUSIVE = "exclusive"
    LOCK_SETUP = "pseudo-locksetup"
    LOCKED = "pseudo-locked"


@dataclass(eq=False)
class Group:
    """A control group, or a monitoring group if it has a parent."""

    parent: "Group | None" = None
    mode: Mode = Mode.SHAREABLE
    values: Values = field(default_factory=dict)
    cpus: set[int] = field(default_factory=set)
    counters: dict[str, str] = field(default_factory=dict)
    mon_groups: dict[str, "Group"] = field(default_factory=dict)

    @property
    def control(self) -> "Group":
        """The group whose schemata apply to this one."""
        return self.parent or self

    @property
    def pseudo_locking(self) -> bool:
        """Whether it is, or is about to be, a locked region, which has no threads or CPUs."""
        return self.mode in (Mode.LOCK_SETUP, Mode.LOCKED)

    def family(self) -> list["Group"]:
        """This group and its monitoring groups."""
        return [self, *self.mon_groups.values()]
