"""Runs the policy in each L3 domain that holds a VNF, within the host's one limit on groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import msgspec

from nfvpermit.allocation import Allocator, Demand, Grant, Profile, admit
from nfvpermit.allocation.internal import GBPS_PER_MPPS, Decisions, keep_to_group_limit
from nfvpermit.daemon.config.settings import Settings
from nfvpermit.daemon.ingress import Rate
from nfvpermit.daemon.roster import Vnf
from nfvpermit.host.cache.snapshot import Snapshot
from nfvpermit.host.members import Members


@dataclass(frozen=True)
class Admission:
    """Whether one more VNF would fit: the result of `admit`."""

    fits: bool
    domain: int | None
    llc_ways: int | None
    mba_percent: int | None
    reason: str


def new_allocator(settings: Settings) -> Allocator:
    """The configured policy, for one domain."""
    options = msgspec.structs.asdict(settings.policy_options)
    return Allocator(settings.policy, **{k: v for k, v in options.items() if v is not None})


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
        self._fitted: dict[str, tuple[Profile, Profile]] = {}  # by VNF: as given, and as fitted
        self._allocators: dict[int, Allocator] = {}
        self._held: dict[int, dict[str, Grant | None]] = {}
        self._demands: dict[int, list[Demand]] = {}

    def configure(self, new: Settings) -> None:
        """Go on with a new config. VNFs keep what they hold, and a policy what it has learnt."""
        old, self._settings = self._settings, new
        if (old.policy, old.policy_options) != (new.policy, new.policy_options):
            self._allocators.clear()

    def plan(
        self,
        vnfs: Sequence[Vnf],
        rates: Mapping[str, Rate],
        members: Mapping[str, Members],
        snapshot: Snapshot,
    ) -> Decisions:
        """Classify each VNF, and allocate each domain."""
        if snapshot.capacity != self._snapshot.capacity:
            self._fitted.clear()
            self._held.clear()
        self._snapshot = snapshot
        self._demands = self._gather_demands(vnfs, rates, members)
        decisions: Decisions = {}
        for domain, demands in self._demands.items():
            if domain not in self._allocators:
                self._allocators[domain] = new_allocator(self._settings)
            plan = self._allocators[domain].allocate(demands, snapshot.pool(domain))
            decisions[domain] = {decision.name: decision for decision in plan.decisions}
        decisions = keep_to_group_limit(self._demands, decisions, snapshot.group_limit)
        self._held = grants_of(decisions)
        return decisions

    def admit(self, profile: Profile, rate_gbps: float) -> Admission:
        """Whether one more VNF would fit without costing another its guarantee."""
        capacity, limit = self._snapshot.capacity, self._snapshot.group_limit
        profile = capacity.fit(profile)
        if rate_gbps > profile.top_gbps:
            return _refusal(f"its profile ends at {profile.top_gbps:g} Gbps")
        holders = {name for held in self._held.values() for name in held if held[name]}
        for domain in capacity.host.domains:
            held = self._held.get(domain, {})
            demands = [replace(d, held=held.get(d.name)) for d in self._demands.get(domain, [])]
            # A group that another domain uses cannot be had by rearranging this one.
            elsewhere = {n for d, h in self._held.items() if d != domain for n in h if h[n]}
            groups = max(limit - len(elsewhere - held.keys()), 0)
            pool = replace(self._snapshot.pool(domain), groups=groups)
            if grant := admit(demands, pool, profile, rate_gbps):
                reason = f"{grant.ways} ways and {grant.percent}% fit in L3 domain {domain}"
                return Admission(True, domain, grant.ways, grant.percent, reason)
        if len(holders) >= limit:
            return _refusal(f"all {limit} of the host's groups are in use")
        return _refusal("no L3 domain has room for it beside the VNFs that are guaranteed there")

    def _gather_demands(
        self, vnfs: Sequence[Vnf], rates: Mapping[str, Rate], members: Mapping[str, Members]
    ) -> dict[int, list[Demand]]:
        demands: dict[int, list[Demand]] = {}
        self._fitted = {vnf.name: self._fit(vnf) for vnf in vnfs}
        for vnf in vnfs:
            _, profile = self._fitted[vnf.name]
            rate_gbps = _table_rate(rates[vnf.name], profile)
            for domain in members[vnf.name].domains:
                if domain not in self._held:  # adopt what an earlier run left
                    self._held[domain] = dict(self._snapshot.holdings(domain))
                held = self._held[domain].get(vnf.name)
                demands.setdefault(domain, []).append(demand_of(vnf, profile, rate_gbps, held))
        return dict(sorted(demands.items()))

    def _fit(self, vnf: Vnf) -> tuple[Profile, Profile]:
        assert vnf.profile is not None
        known = self._fitted.get(vnf.name)
        if known and known[0] is vnf.profile:
            return known
        return vnf.profile, self._snapshot.capacity.fit(vnf.profile)


def grants_of(decisions: Decisions) -> dict[int, dict[str, Grant | None]]:
    """Decisions without their reasons."""
    return {
        domain: {name: decision.grant for name, decision in here.items()}
        for domain, here in decisions.items()
    }


def _table_rate(rate: Rate, profile: Profile) -> float | None:
    """The rate to look up: by packets where the table is, and the source counts them."""
    if profile.by_packets and rate.mpps is not None:
        return rate.mpps * GBPS_PER_MPPS
    return rate.gbps


def _refusal(reason: str) -> Admission:
    return Admission(False, None, None, None, reason)
