"""Runs the policy in each L3 domain that holds a VNF, within the host's one limit on groups."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf
from operator import is_not
from typing import Any, NamedTuple

import msgspec

from nfvpermit.allocation import Allocator, Demand, Grant, Pool, Profile, admit
from nfvpermit.allocation.internal import (
    DEFAULT_HEADROOM,
    DEFAULT_RELEASE_AFTER,
    GBPS_PER_MPPS,
    Decisions,
    Learner,
    amount,
    guaranteed_gbps,
    keep_to_group_limit,
    owed_loss,
    starting_share,
)
from nfvpermit.daemon.config.settings import Settings
from nfvpermit.daemon.ingress import Rate
from nfvpermit.daemon.roster import Vnf
from nfvpermit.host.cache.snapshot import Snapshot
from nfvpermit.host.members import Members

_UNTIL_LEARNT = Profile.from_rows("learn", [(1, (1, 1))])  # a learner replaces it


@dataclass(frozen=True)
class Admission:
    """Whether one more VNF would fit: the result of `admit`."""

    fits: bool
    domain: int | None
    llc_ways: int | None
    mba_percent: int | None
    reason: str


class Allocation(NamedTuple):
    """One tick's plan by domain. `grants` stays the same object until a grant changes."""

    decisions: Decisions
    grants: Mapping[int, Mapping[str, Grant | None]]
    demands: Mapping[int, Sequence[Demand]]


def new_allocator(settings: Settings) -> Allocator:
    """The configured policy, for one domain."""
    given = msgspec.structs.asdict(settings.policy_options)
    options: dict[str, Any] = {"release_after": DEFAULT_RELEASE_AFTER, "headroom": DEFAULT_HEADROOM}
    options |= {key: value for key, value in given.items() if value is not None}
    return Allocator(settings.policy, live=True, **options)


def demand_of(
    vnf: Vnf, profile: Profile, rate_gbps: float | None, held: Grant | None = None
) -> Demand:
    """What one VNF asks of a domain."""
    return Demand(
        name=vnf.name,
        profile=profile,
        rate_gbps=rate_gbps,
        held=held,
        priority=vnf.terms.priority,
        min_gbps=vnf.terms.min_gbps,
        sla_gbps=vnf.terms.sla_gbps,
    )


class Planner:
    """Decides; it reads no clock and writes nothing."""

    def __init__(self, settings: Settings, snapshot: Snapshot) -> None:
        self._settings = settings
        self._snapshot = snapshot
        self._fitted: dict[str, tuple[Profile | None, Profile]] = {}  # as given, and as fitted
        self._seen: tuple[object, ...] | None = None
        self._domains: dict[int, tuple[Pool, list[Vnf]]] = {}
        self._stopped_at: dict[str, float] = {}
        self._short_at: dict[str, float] = {}  # when each last lost packets on too small a grant
        self._rival_priority: dict[str, int] = {}  # for each learner that spans domains
        self._allocators: dict[int, Allocator] = {}
        self._held: dict[int, dict[str, Grant | None]] = {}
        self._demands: dict[int, list[Demand]] = {}

    @property
    def stopped(self) -> Collection[str]:
        """The VNFs that were not running at the last plan."""
        return self._stopped_at

    def configure(self, new: Settings) -> None:
        """Go on with a new config. VNFs keep what they hold, and a policy what it has learnt."""
        old, self._settings = self._settings, new
        if (old.policy, old.policy_options) != (new.policy, new.policy_options):
            self._allocators.clear()
            self._seen = None

    def plan(
        self,
        now: float,
        vnfs: Sequence[Vnf],
        rates: Mapping[str, Rate],
        members: Mapping[str, Members],
        learners: Mapping[str, Learner],
        snapshot: Snapshot,
    ) -> Allocation:
        """Allocate each domain that holds a VNF."""
        seen = vnfs, members, snapshot
        if self._seen is None or any(map(is_not, seen, self._seen)):
            self._resolve(now, vnfs, members, snapshot)
            self._seen = seen
        self._demands, decisions = {}, {}
        for domain, (pool, residents) in self._domains.items():
            allocator, held = self._allocators[domain], self._held[domain]
            demands = self._demands[domain] = []
            for vnf in residents:
                demand = self._demand(now, vnf, rates[vnf.name], held.get(vnf.name))
                if learner := learners.get(vnf.name):
                    share = starting_share(pool, len(residents))
                    rival = self._rival_priority.get(vnf.name, 0)
                    demand = allocator.decider.advised(demand, learner, share, pool, rival)
                demands.append(demand)
            decisions[domain] = {d.name: d for d in allocator.allocate(demands, pool).decisions}
        decisions = keep_to_group_limit(self._demands, decisions, snapshot.group_limit)
        if (grants := _grants_of(decisions)) != self._held:
            self._held = grants
        return Allocation(decisions, self._held, self._demands)

    def admit(self, profile: Profile, rate_gbps: float) -> Admission:
        """Whether one more VNF would fit without costing another its guarantee."""
        capacity, limit = self._snapshot.capacity, self._snapshot.group_limit
        profile = capacity.fit(profile)
        if rate_gbps > profile.top_gbps:
            return _refusal(f"its profile ends at {profile.top_gbps:g} Gbps")
        holders = {name for held in self._held.values() for name in held if held[name]}
        full_domains = 0
        for domain in capacity.host.domains:
            held = self._held.get(domain, {})
            demands = [replace(d, held=held.get(d.name)) for d in self._demands.get(domain, [])]
            # A VNF that runs here with a grant elsewhere uses up a group here too.
            groups = max(limit - sum(name in holders and not held[name] for name in held), 0)
            full_domains += len(holders & held.keys()) >= limit
            pool = replace(self._snapshot.pool(domain), groups=groups)
            if grant := admit(demands, pool, profile, rate_gbps):
                reason = f"L3 domain {domain} has room for {amount(grant)}"
                return Admission(True, domain, grant.ways, grant.percent, reason)
        if full_domains == len(capacity.host.domains):
            return _refusal(f"all {limit} of the host's groups are in use")
        return _refusal("no L3 domain has room for it beside the VNFs that are guaranteed there")

    def _resolve(
        self, now: float, vnfs: Sequence[Vnf], members: Mapping[str, Members], snapshot: Snapshot
    ) -> None:
        """Work out what stays the same until the VNFs, their members or the host change."""
        if snapshot.capacity != self._snapshot.capacity:
            self._fitted, self._held = {}, {}
        self._snapshot = snapshot
        self._fitted = {vnf.name: self._fit(vnf) for vnf in vnfs}
        stopped = (name for name, mine in members.items() if not mine.is_running)
        self._stopped_at = {name: self._stopped_at.get(name, now) for name in stopped}
        residents: dict[int, list[Vnf]] = {}
        for vnf in vnfs:
            for domain in members[vnf.name].domains:
                residents.setdefault(domain, []).append(vnf)
        self._domains = {d: (snapshot.pool(d), residents[d]) for d in sorted(residents)}
        self._short_at = {name: at for name, at in self._short_at.items() if name in members}
        self._rival_priority = {
            vnf.name: max(
                (o.terms.priority for d in domains for o in residents[d] if o is not vnf), default=0
            )
            for vnf in vnfs
            if vnf.terms.learn and len(domains := members[vnf.name].domains) > 1
        }
        for domain in residents:
            if domain not in self._allocators:
                self._allocators[domain] = new_allocator(self._settings)
            if domain not in self._held:  # adopt what an earlier run left
                self._held = {**self._held, domain: dict(snapshot.holdings(domain))}

    def _demand(self, now: float, vnf: Vnf, rate: Rate, held: Grant | None) -> Demand:
        _, profile = self._fitted[vnf.name]
        if (stopped_at := self._stopped_at.get(vnf.name)) is not None:
            is_gone = now - stopped_at >= self._settings.gone_after
            return replace(demand_of(vnf, profile, None, None if is_gone else held), running=False)
        if vnf.terms.learn:  # its profiles are in Gbps, at the present packet size
            return demand_of(vnf, profile, rate.gbps, held)
        demand = demand_of(vnf, profile, _table_rate(rate, profile), held)
        loss = owed_loss(rate.gbps or 0.0, rate.loss_ratio or 0.0, vnf.terms.sla_gbps)
        if rate.latency_missed or loss > vnf.terms.max_loss:
            return replace(demand, losing=self._is_still_losing(now, demand, rate))
        return demand

    def _is_still_losing(self, now: float, demand: Demand, rate: Rate) -> bool:
        """False if a slow source still shows the loss of a grant that has since grown enough."""
        if (demand.rate_gbps or 0.0) > guaranteed_gbps(demand, demand.held):
            self._short_at[demand.name] = now
            return True
        return rate.began_s is None or rate.began_s >= self._short_at.get(demand.name, -inf)

    def _fit(self, vnf: Vnf) -> tuple[Profile | None, Profile]:
        known = self._fitted.get(vnf.name)
        if known and known[0] is vnf.profile:
            return known
        return vnf.profile, self._snapshot.capacity.fit(vnf.profile or _UNTIL_LEARNT)


def _grants_of(decisions: Decisions) -> dict[int, dict[str, Grant | None]]:
    """Decisions without their reasons."""
    return {
        domain: {name: decision.grant for name, decision in here.items()}
        for domain, here in decisions.items()
    }


def in_force(allocation: Allocation, unmet: Collection[str]) -> dict[str, Grant | None]:
    """Each VNF's grant in the domain where it serves least; none, if the host lags the plan."""
    least: dict[str, Grant | None] = {}
    for domain, demands in allocation.demands.items():
        grants = allocation.grants[domain]
        for demand in demands:
            name = demand.name
            grant = None if name in unmet else grants[name]
            if (other := least.get(name, grant)) != grant:
                grant = grant and other and _weaker(demand, grant, other)
            least[name] = grant
    return least


def _weaker(demand: Demand, *grants: Grant) -> Grant:
    return min(grants, key=lambda grant: (guaranteed_gbps(demand, grant), grant))


def _table_rate(rate: Rate, profile: Profile) -> float | None:
    """The rate to look up: by packets where the table is, and the source counts them."""
    if profile.by_packets and rate.mpps is not None:
        return rate.mpps * GBPS_PER_MPPS
    return rate.gbps


def _refusal(reason: str) -> Admission:
    return Admission(False, None, None, None, reason)
