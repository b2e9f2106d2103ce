"""Simulated VNFs for rehearsals: they lose packets by what the mock host holds for them.

A trace says what is offered, and `simulate` names what the VNF can deliver with each grant: a
shape, or a profile that is taken to be true. The rest of the daemon sees only the rate and the
loss, as it would of a real VNF.
"""

from collections import Counter
from collections.abc import Callable, Mapping

import psutil

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.schema import Problem
from nfvpermit.allocation import Grant
from nfvpermit.allocation.internal import GBPS_PER_MPPS, MAX_POOL_WAYS, capacity_in
from nfvpermit.daemon.config.loading import Config
from nfvpermit.daemon.ingress import Rate
from nfvpermit.host.cache.snapshot import Snapshot
from nfvpermit.host.members import Members
from nfvpermit.host.site import Site
from nfvpermit_drivers.resctrl.mount import USUAL_PLACE

Throughput = Callable[[Grant], float]  # the most Gbps that a grant delivers

_AMONG_NEIGHBOURS = Grant(1, 10)  # what a VNF gets of the best-effort resources
_COLD_MISSES = 0.05


def _shape(*, base: float, stall: float, ways_needed: float, throttle: float) -> Throughput:
    """Each gigabit takes `base` seconds, plus cache misses that a throttle makes slower."""

    def gbps(grant: Grant) -> float:
        misses = max(0.0, 1 - grant.ways / ways_needed) + _COLD_MISSES
        return 1 / (base + stall * misses * (1 + throttle * (100 / grant.percent - 1)))

    return gbps


SHAPES = {
    "light": _shape(base=0.08, stall=0.10, ways_needed=2.5, throttle=0.25),
    "cache-bound": _shape(base=0.085, stall=0.30, ways_needed=5, throttle=0.02),
    "bandwidth-bound": _shape(base=0.05, stall=0.80, ways_needed=1, throttle=1.0),
    "cpu-bound": _shape(base=0.25, stall=0.0, ways_needed=1, throttle=0.0),
}


def simulations_in(config: Config, site: Site) -> dict[str, Throughput]:
    """The simulated VNFs by name. Raises InputError unless the site is a mock."""
    found, problems = {}, []
    for index, vnf in enumerate(config.vnfs):
        if not (vnf.ingress and (name := vnf.ingress.simulate)):
            continue
        if name not in SHAPES and name not in config.profiles:
            advice = suggestion(name, [*SHAPES, *config.profiles])
            mistake = f"{quoted(name)} is neither a shape nor a profile; {advice}"
        elif config.settings.backend == "none":
            mistake = 'backend = "none" grants nothing that the loss could follow; remove one'
        elif not _is_mock(site):
            mistake = (
                "simulated loss is only for a mock host; add --dry-run (for check, --host "
                "xeon-11way), give the --root that `nfvpermit mock` serves, or remove this key"
            )
        else:
            profile = config.profiles.get(name)
            found[vnf.name] = capacity_in(profile) if profile else SHAPES[name]
            continue
        problems.append(Problem(("vnf", index, "ingress", "simulate"), mistake))
    if problems:
        raise InputError(*(problem.describe(config.path) for problem in problems))
    return found


class SimulatedVnfs:
    """Adds loss to the rates of the VNFs in `throughputs`. Their packets have 64 bytes."""

    def __init__(self) -> None:
        self.throughputs: Mapping[str, Throughput] = {}
        self._lost_packets: Counter[str] = Counter()

    def with_loss(
        self,
        rates: Mapping[str, Rate],
        host: Snapshot,
        members: Mapping[str, Members],
        interval_s: float,
    ) -> dict[str, Rate]:
        """Their rates, after an interval in which the host held this."""
        lossy = {}
        for name, throughput in self.throughputs.items():
            if (gbps := rates[name].gbps) is None:
                continue
            domains = members[name].domains if name in members else ()
            grants = [_held(host, domain, name) for domain in domains] or [_AMONG_NEIGHBOURS]
            lost_gbps = max(gbps - min(map(throughput, grants)), 0.0)
            self._lost_packets[name] += round(lost_gbps / GBPS_PER_MPPS * 1e6 * interval_s)
            lossy[name] = rates[name]._replace(
                loss_ratio=lost_gbps / gbps if gbps else 0.0, lost_packets=self._lost_packets[name]
            )
        return lossy


def _held(host: Snapshot, domain: int, name: str) -> Grant:
    """A resource that the host does not partition is no limit."""
    grant = host.holdings(domain).get(name)
    if grant is None:
        return _AMONG_NEIGHBOURS
    return Grant(grant.ways or MAX_POOL_WAYS, grant.percent or 100)


def _is_mock(site: Site) -> bool:
    """`--root` alone does not say so: in a container it leads to the real host."""
    place = str(site.root / USUAL_PLACE.lstrip("/"))
    return site.dry_run or any(
        mount.mountpoint == place and mount.device == "resctrl" and mount.fstype.startswith("fuse")
        for mount in psutil.disk_partitions(all=True)
    )
