"""Puts a VNF's CPUs and threads in its group, without taking any from another tool's."""

from collections.abc import Callable, Sequence

from nfvpermit.host.members import Members
from nfvpermit_drivers.cpu_lists import format_cpu_list
from nfvpermit_drivers.rdt import DEFAULT_GROUP, Backend, ForeignGroup


class Membership:
    """Keeps the membership of our groups. It calls `before_write` ahead of each change."""

    def __init__(
        self,
        backend: Backend,
        before_write: Callable[[], None],
        report_repair: Callable[[str, str], None],
    ) -> None:
        self._backend = backend
        self._before_write = before_write
        self._report_repair = report_repair
        self._bound: dict[str, Members] = {}

    def forget(self, group: str) -> None:
        """Note that a group is gone, or new."""
        self._bound.pop(group, None)

    def bind(self, group: str, members: Members, foreign: Sequence[ForeignGroup]) -> str | None:
        """Bring one group's members up to date; say why, if some had to be left out."""
        cpus, threads, problem = members.cpus, members.threads, None
        for other in foreign:
            if held := cpus & other.cpus:
                problem = f"another tool's group, {other.name}, holds CPU {format_cpu_list(held)}"
            elif held := threads & other.threads:
                problem = f"another tool's group, {other.name}, holds {len(held)} of its threads"
            cpus, threads = cpus - other.cpus, threads - other.threads
        before = self._bound.pop(group, None)
        if before is not None and before.selector != members.selector:
            before = None
        self._bind_cpus(group, cpus, before)
        if threads or before is None:
            self._bind_threads(group, threads, before)
        self._bound[group] = members
        return problem

    def _bind_cpus(self, group: str, cpus: frozenset[int], before: Members | None) -> None:
        present = self._backend.cpus(group)
        if present == cpus:
            return
        online = cpus & frozenset().union(*self._backend.capabilities.domains.values())
        if present == online:
            return
        if before is not None:
            self._report_repair(group, f"its CPUs had become {format_cpu_list(present) or 'none'}")
        self._before_write()
        self._backend.set_cpus(group, online)

    def _bind_threads(self, group: str, threads: frozenset[int], before: Members | None) -> None:
        present = self._backend.threads(group)
        # Later on, a thread that we never listed is a new one that inherited the group.
        if strays := (present if before is None else present & before.threads) - threads:
            self._before_write()
            self._backend.add_threads(DEFAULT_GROUP, strays)
        if missing := threads - present:
            if before is not None and (moved := missing & before.threads):
                self._report_repair(group, f"{len(moved)} of its threads had been moved out")
            self._before_write()
            self._backend.add_threads(group, missing)
