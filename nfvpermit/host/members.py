"""Which CPUs and threads each VNF has now, and so which L3 domains it runs in."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from nfvpermit_drivers.processes.threads import Selector, ThreadFinder, allowed_cpus

_NOTHING: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Members:
    """What belongs in one VNF's group."""

    selector: Selector
    processes: frozenset[int]
    threads: frozenset[int]
    domains: tuple[int, ...]
    problem: str | None = None  # why isolation cannot cover the whole VNF

    @property
    def is_running(self) -> bool:
        """False for a VNF that is chosen by its processes, and has none."""
        return self.selector.cpus is not None or bool(self.processes or self.threads)

    @property
    def cpus(self) -> frozenset[int]:
        """The CPUs of a VNF that is chosen by them."""
        return self.selector.cpus or _NOTHING


class MemberFinder:
    """Follows the VNFs' threads from tick to tick."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._finders: dict[str, tuple[Selector, ThreadFinder]] = {}
        self._last_domains: dict[str, tuple[int, ...]] = {}

    def configure(self, selectors: Mapping[str, Selector]) -> None:
        """Follow these VNFs from now on, keeping what is known of unchanged ones."""
        kept = {n: known for n, known in self._finders.items() if selectors.get(n) == known[0]}
        self._last_domains = {n: last for n, last in self._last_domains.items() if n in kept}
        self._finders = {
            name: kept.get(name) or (selector, ThreadFinder(selector, self._root))
            for name, selector in selectors.items()
        }

    def find(self, domains: Mapping[int, frozenset[int]]) -> dict[str, Members]:
        """Each VNF's members on a host whose L3 domains hold these CPUs."""
        found: dict[str, Members] = {}
        claimed: set[int] = set()
        for name, (selector, finder) in self._finders.items():
            processes, threads = finder.find()
            cpus = selector.cpus or (allowed_cpus(threads) if domains else _NOTHING)
            running_in = tuple(d for d, held in domains.items() if not cpus.isdisjoint(held))
            problem = None
            if selector.cpus is None and not threads:
                problem = "it is not running"
            elif not claimed.isdisjoint(threads):
                problem = "some of its threads belong to an earlier VNF in the config"
            elif domains and not running_in:
                problem = "none of its CPUs is online"
            # A VNF that is restarting keeps its place.
            self._last_domains[name] = running_in or tuple(
                domain for domain in self._last_domains.get(name, ()) if domain in domains
            )
            found[name] = Members(
                selector, processes, threads - claimed, self._last_domains[name], problem
            )
            claimed |= threads
        return found
