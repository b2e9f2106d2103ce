"""Tests whether a host can run a config."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain

from nfvpermit._common.errors import HostError, InputError
from nfvpermit._common.schema import Problem
from nfvpermit.allocation import Allocator, Demand, Pool
from nfvpermit.allocation.internal import without_group
from nfvpermit.daemon.config.loading import Config
from nfvpermit.daemon.planner import demand_of, new_allocator
from nfvpermit.host.capacity import WHOLE_PERCENT, Capacity
from nfvpermit_drivers.cpu_lists import format_cpu_list


def require_fit(config: Config, capacity: Capacity) -> None:
    """Raise InputError for what the config asks that this host can never give."""
    if capacity.host.cache is None and capacity.bandwidth is None:
        raise HostError("\n".join(("this host leaves nothing to manage", *capacity.notes)))
    problems = [*_unknown_cpus(config, capacity), *_empty_pool(config, capacity)]
    if not problems:
        pool = capacity.pool(capacity.geometry(), capacity.host.group_limit)
        for domain, demands in _pinned_demands(config, capacity).items():
            problems.extend(_overbooking(domain, demands, pool))
            try:
                new_allocator(config.settings).check_size(demands, pool)
            except InputError as error:
                problems.append(Problem(("policy",), str(error)))
    if problems:
        raise InputError(*dict.fromkeys(problem.describe(config.path) for problem in problems))


def too_few_groups(vnfs: Sequence[Collection[int]], limit: int, foreign: int) -> str | None:
    """Say so if some of the VNFs that run in these L3 domains must go without a group."""
    if len(vnfs) <= limit:
        return None
    if max(Counter(chain(*vnfs)).values(), default=0) <= limit and max(map(len, vnfs)) <= 1:
        return None
    # Those in the fewest domains first, so that as many as possible get a group.
    runs_in = sorted(map(frozenset, vnfs), key=len)
    if not (left_out := without_group({str(n): d for n, d in enumerate(runs_in)}, limit)):
        return None
    others = (
        f", as other tools hold {foreign}" if foreign else " (its smallest num_closids, less 1)"
    )
    return (
        f"{len(vnfs)} VNFs are configured but the host has groups for {limit}{others}, and only "
        f"VNFs of different L3 domains can share one; at least {len(left_out)} will be left out "
        "and share best effort: set priority to choose, or move some to another domain or host"
    )


def _unknown_cpus(config: Config, capacity: Capacity) -> Iterator[Problem]:
    online = capacity.online
    for index, vnf in enumerate(config.vnfs):
        if absent := (vnf.selector.cpus or online) - online:
            yield Problem(
                ("vnf", index, "cpus"),
                f"CPU {format_cpu_list(absent)} is not online on this host; "
                f"choose from {format_cpu_list(online)}",
            )


def _empty_pool(config: Config, capacity: Capacity) -> Iterator[Problem]:
    smallest = [
        choice
        for vnf in config.vnfs
        if vnf.profile
        for choice in capacity.fit(vnf.profile).choices(0.0)
    ]
    geometry = capacity.geometry()
    if geometry.pool_ways < (ways := min((choice.ways for choice in smallest), default=0)):
        total = geometry.span.bit_count()
        kept = max(geometry.floor.bit_count(), capacity.reserved.best_effort_ways or 0)
        yield Problem(
            ("pool", "best_effort_ways"),
            f"{total} ways - {kept} for best effort = {total - kept} for VNFs, and the smallest "
            f"row of their profiles needs {ways}; keep fewer for best effort",
        )
    if capacity.pool_percent < (percent := min((c.percent for c in smallest), default=0)):
        yield Problem(
            ("pool", "best_effort_percent"),
            f"{WHOLE_PERCENT}% - {capacity.floor_percent}% for best effort = "
            f"{capacity.pool_percent}% for VNFs, and the smallest row of their profiles needs "
            f"{percent}%; keep less for best effort",
        )


def _pinned_demands(config: Config, capacity: Capacity) -> Mapping[int | None, list[Demand]]:
    """The VNFs of each domain, at their reserved rates. Those chosen by process come under None."""
    demands: dict[int | None, list[Demand]] = {}
    domains = capacity.host.domains
    for vnf in config.vnfs:
        cpus = vnf.selector.cpus
        if vnf.profile is None:  # what it needs is yet to be learnt
            continue
        demand = demand_of(vnf, capacity.fit(vnf.profile), vnf.terms.min_gbps)
        homes = [d for d, held in domains.items() if len(domains) == 1 or held & (cpus or set())]
        for domain in homes or (None,):
            demands.setdefault(domain, []).append(demand)
    return demands


def _overbooking(domain: int | None, demands: list[Demand], pool: Pool) -> Iterator[Problem]:
    reserving = [demand for demand in demands if demand.min_gbps > 0]
    if domain is None or not reserving:
        return
    if all(d.guaranteed for d in Allocator("exact").allocate(reserving, pool).decisions):
        return
    needs = {demand.name: min(demand.profile.choices(demand.min_gbps)) for demand in reserving}
    terms = " + ".join(f"{name} ({need.ways}, {need.percent}%)" for name, need in needs.items())
    ways, percent = map(sum, zip(*needs.values(), strict=True))
    yield Problem(
        ("vnf",),
        f"min_gbps reserves {terms} = {ways} ways and {percent}% in {len(needs)} groups, but L3 "
        f"domain {domain} has {pool.ways} ways and {pool.percent}% in {pool.groups} groups for "
        "VNFs; lower a min_gbps, or keep less for best effort",
    )
