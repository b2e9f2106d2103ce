"""Which CPUs and threads each VNF has now, and so which L3 domains it runs in."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from nfvpermit_drivers.processes.births import Births
from nfvpermit_drivers.processes.threads import Found, Selector, ThreadFinder, allowed_cpus
from nfvpermit_drivers.processes.tree import ProcessTable

NOT_RUNNING = "it is not running"
# Every so many looks, all is read in full, in case a sign of change was missed.
LOOKS_BETWEEN_FULL_READS = 60
_NOTHING: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Members:
    """What belongs in one VNF's group."""

    selector: Selector
    processes: frozenset[int]
    threads: frozenset[int]
    domains: tuple[int, ...]
    problem: str | None = None  # why isolation cannot cover the whole VNF
    runs_on: frozenset[int] = _NOTHING  # its own CPUs, or those that its threads may use

    @property
    def is_running(self) -> bool:
        """False for a VNF that is chosen by its processes, and has none."""
        return self.selector.cpus is not None or bool(self.processes or self.threads)

    @property
    def cpus(self) -> frozenset[int]:
        """The CPUs of a VNF that is chosen by them."""
        return _NOTHING if self.selector.cpus is None else self.runs_on


class MemberFinder:
    """Follows the VNFs' threads from one look to the next."""

    def __init__(self, root: Path, *, only_watches: bool = False) -> None:
        self._only_watches = only_watches
        self._root = root
        self._table = ProcessTable()
        self._births = Births()
        self._selectors: dict[str, Selector] = {}
        self._finders: dict[str, ThreadFinder] = {}  # for the VNFs that are not chosen by CPUs
        self._members: dict[str, Members] = {}
        self._sources: object = None  # what `_members` was made from
        self._every_cpu = _NOTHING
        self._looks = 0

    def configure(self, selectors: Mapping[str, Selector]) -> None:
        """Follow these VNFs from now on, keeping what is known of unchanged ones."""
        unchanged = {name for name, old in self._selectors.items() if selectors.get(name) == old}
        kept = {n: f for n, f in self._finders.items() if n in unchanged and not f.is_pid_reused}
        self._finders = {
            name: kept.get(name)
            or ThreadFinder(selector, self._root, self._table, only_watches=self._only_watches)
            for name, selector in selectors.items()
            if selector.cpus is None
        }
        self._members = {name: old for name, old in self._members.items() if name in unchanged}
        self._selectors, self._sources = dict(selectors), None

    def find(self, domains: Mapping[int, frozenset[int]]) -> dict[str, Members]:
        """Each VNF's members on a host whose L3 domains hold these CPUs.

        It gives the same objects while nothing changes; they must not be modified.
        """
        self._looks += 1
        new_parents = self._births.parents() if self._finders else None
        if self._looks % LOOKS_BETWEEN_FULL_READS == 0:
            new_parents = None
        found = {name: finder.find(new_parents) for name, finder in self._finders.items()}
        allowed = {
            name: allowed_cpus(mine.threads, self._every_cpu) if domains else _NOTHING
            for name, mine in found.items()
        }
        if (sources := (domains, found, allowed)) != self._sources:
            self._every_cpu = _NOTHING.union(*domains.values())
            self._sources, self._members = sources, self._resolve(domains, found, allowed)
        return self._members

    def _resolve(
        self,
        domains: Mapping[int, frozenset[int]],
        found: Mapping[str, Found],
        allowed: Mapping[str, frozenset[int]],
    ) -> dict[str, Members]:
        """A CPU or thread that several VNFs choose belongs to the first."""
        resolved: dict[str, Members] = {}
        taken_cpus: set[int] = set()
        taken_threads: set[int] = set()
        for name, selector in self._selectors.items():
            processes, threads, problem = found.get(name, Found())
            own_cpus = selector.cpus or _NOTHING
            cpus = own_cpus - taken_cpus or allowed.get(name, _NOTHING)
            running_in = tuple(d for d, held in domains.items() if not cpus.isdisjoint(held))
            if selector.cpus is None and not threads:
                problem = problem or NOT_RUNNING
            elif not taken_threads.isdisjoint(threads):
                problem = "some of its threads belong to an earlier VNF in the config"
            elif not taken_cpus.isdisjoint(own_cpus):
                problem = "some of its CPUs belong to an earlier VNF in the config"
            elif domains and not running_in:
                problem = "none of its CPUs is online"
            before = self._members.get(name)
            if before and not running_in:  # a VNF that is restarting keeps its place
                running_in = tuple(domain for domain in before.domains if domain in domains)
            now = Members(selector, processes, threads - taken_threads, running_in, problem, cpus)
            resolved[name] = before if before and before == now else now
            taken_cpus |= own_cpus
            taken_threads |= threads
        return resolved
