"""How a config names the work that belongs to a VNF or a chain element."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from nfvpermit._common.schema import Text
from nfvpermit_drivers.cpu_lists import parse_cpu_list
from nfvpermit_drivers.processes.threads import Selector


class Selection(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The keys that choose CPUs or processes; a base for config sections."""

    cpus: Text | Annotated[int, Meta(ge=0)] | None = None
    pid: Annotated[int, Meta(ge=1, le=2**22)] | None = None
    pidfile: Text | None = None
    cgroup: Text | None = None
    unit: Text | None = None

    def chosen_keys(self) -> list[str]:
        """Which of the five keys are given; exactly one should be."""
        return [key for key in Selection.__struct_fields__ if getattr(self, key) is not None]

    def selector(self, folder: Path, written_at: float | None = None) -> Selector:
        """The choice in the drivers' terms. Raises ValueError for a bad CPU list.

        `written_at` is the time of the file that holds these keys.
        """
        return Selector(
            cpus=None if self.cpus is None else parse_cpu_list(str(self.cpus)),
            pid=self.pid,
            pidfile=None if self.pidfile is None else folder / self.pidfile,
            cgroup=self.cgroup,
            unit=self.unit,
            written_at=written_at,
        )
