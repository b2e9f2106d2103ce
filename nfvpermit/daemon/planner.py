"""Runs the policy in each L3 domain that holds a VNF, within the host's one limit on groups."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import msgspec

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit.allocation import Allocator, Category, Decision, Demand, Grant, Pool, Profile, admit
from nfvpermit.allocation._layout import Geometry
from nfvpermit.allocation._profiles import GBPS_PER_MPPS
from nfvpermit.daemon.capacity import Capacity
from nfvpermit.daemon.config import Config
from nfvpermit.daemon.ingress import Rate
from nfvpermit.daemon.members import Members
from nfvpermit.daemon.settings import Settings, VnfSettings

Decisions = dict[int, dict[str, Decision]]  # by domain, then VNF


class HostView(Protocol):
    """What planning needs to know of the host."""

    capacity: Capacity

    @property
    def group_limit(self) -> int: ...

    def geometry(self, domain: int) -> Geometry: ...

    def holdings(self, domain: int) -> dict[str, Grant]: ...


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
    vnf: VnfSettings, profile: Profile, rate_gbps: float | None, held: Grant | None = None
) -> Demand:
    """What one VNF asks of a domain."""
    return Demand(
        name=vnf.name,
        profile=profile,
        rate_gbps=rate_gbps,
        held=held,
        priority=vnf.priority,
        min_gbps=vnf.min_gbps,
        sla_gbps=vnf.sla_gbps,
    )


class Planner:
    """Decides; it reads no clock and writes nothing."""

    def __init__(self, config: Config, host: HostView) -> None:
        self._config = config
        self._host = host
        self._capacity = host.capacity
        self._fitted: dict[str, Profile] = {}
        self._allocators: dict[int, Allocator] = {}
        self._held: dict[int, dict[str, Grant | None]] = {}
        self._demands: dict[int, list[Demand]] = {}

    def configure(self, config: Config) -> None:
        """Go on with a new config. VNFs keep what they hold, and a policy what it has learnt."""
        old, new = self._config.settings, config.settings
        if (old.policy, old.policy_options) != (new.policy, new.policy_options):
            self._allocators.clear()
        self._config = config
        self._fitted.clear()

    def plan(self, rates: Mapping[str, Rate], members: Mapping[str, Members]) -> Decisions:
        """Classify each VNF, and allocate each domain."""
        if self._host.capacity != self._capacity:
            self._capacity = self._host.capacity
            self._fitted.clear()
            self._held.clear()
        self._demands = self._gather_demands(rates, members)
        decisions: Decisions = {}
        for domain, demands in self._demands.items():
            if domain not in self._allocators:
                self._allocators[domain] = new_allocator(self._config.settings)
            plan = self._allocators[domain].allocate(demands, self._pool(domain))
            decisions[domain] = {decision.name: decision for decision in plan.decisions}
        self._keep_to_group_limit(decisions)
        self._held = grants_of(decisions)
        return decisions

    def admit(self, profile_name: str, rate_gbps: float) -> Admission:
        """Whether one more VNF would fit without costing another its guarantee."""
        if profile_name not in self._config.profiles:
            remedy = suggestion(profile_name, self._config.profiles)
            raise InputError(f"profile: {quoted(profile_name)} is not known; {remedy}")
        profile = self._profile(profile_name)
        if rate_gbps > profile.top_gbps:
            return _refusal(f"its profile ends at {profile.top_gbps:g} Gbps")
        holders = {name for held in self._held.values() for name in held if held[name]}
        for domain in self._capacity.host.domains:
            held = self._held.get(domain, {})
            demands = [replace(d, held=held.get(d.name)) for d in self._demands.get(domain, [])]
            # A group that another domain uses cannot be had by rearranging this one.
            elsewhere = {n for d, h in self._held.items() if d != domain for n in h if h[n]}
            pool = self._pool(domain, taken=len(elsewhere - held.keys()))
            if grant := admit(demands, pool, profile, rate_gbps):
                reason = f"{grant.ways} ways and {grant.percent}% fit in L3 domain {domain}"
                return Admission(True, domain, grant.ways, grant.percent, reason)
        if len(holders) >= self._host.group_limit:
            return _refusal(f"all {self._host.group_limit} of the host's groups are in use")
        return _refusal("no L3 domain has room for it beside the VNFs that are guaranteed there")

    def _gather_demands(
        self, rates: Mapping[str, Rate], members: Mapping[str, Members]
    ) -> dict[int, list[Demand]]:
        demands: dict[int, list[Demand]] = {}
        for vnf in self._config.vnfs:
            profile = self._profile(vnf.profile or "")
            rate_gbps = _table_rate(rates[vnf.name], profile)
            for domain in members[vnf.name].domains:
                if domain not in self._held:  # adopt what an earlier run left
                    self._held[domain] = dict(self._host.holdings(domain))
                held = self._held[domain].get(vnf.name)
                demands.setdefault(domain, []).append(demand_of(vnf, profile, rate_gbps, held))
        return dict(sorted(demands.items()))

    def _profile(self, name: str) -> Profile:
        if name not in self._fitted:
            self._fitted[name] = self._capacity.fit(self._config.profiles[name])
        return self._fitted[name]

    def _pool(self, domain: int, taken: int = 0) -> Pool:
        groups = max(self._host.group_limit - taken, 0)
        return self._capacity.pool(self._host.geometry(domain), groups)

    def _keep_to_group_limit(self, decisions: Decisions) -> None:
        """Each domain kept to the limit, but a group counts against the whole host."""
        limit = self._host.group_limit
        holders = {name for here in decisions.values() for name in here if here[name].grant}
        if len(holders) <= limit:
            return

        def claim(vnf: VnfSettings) -> tuple[bool, bool, int, bool]:
            mine = [here[vnf.name] for here in decisions.values() if vnf.name in here]
            has_group = any(held.get(vnf.name) for held in self._held.values())
            return vnf.min_gbps > 0, all(d.guaranteed for d in mine), vnf.priority, has_group

        ranked = sorted(
            (v for v in self._config.vnfs if v.name in holders), key=claim, reverse=True
        )
        reason = f"left out: all {limit} of the host's groups are in use, so it shares best effort"
        for vnf in ranked[limit:]:
            for here in decisions.values():
                if vnf.name in here:
                    here[vnf.name] = replace(
                        here[vnf.name],
                        grant=None,
                        category=Category.ACQUIRE,
                        guaranteed=False,
                        reason=reason,
                    )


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
