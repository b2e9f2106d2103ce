"""Tells of a tick: what the host really holds, joined to the reasons for it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from nfvpermit._common.errors import HostError
from nfvpermit.allocation import Category, Decision, Grant
from nfvpermit.allocation._grant import NOTHING
from nfvpermit.daemon.checks import group_shortage
from nfvpermit.daemon.config import Config
from nfvpermit.daemon.enforcer import Enforcer, Outcome
from nfvpermit.daemon.ingress import Rate
from nfvpermit.daemon.members import Members
from nfvpermit.daemon.planner import Decisions
from nfvpermit.daemon.settings import VnfSettings
from nfvpermit.daemon.status import DomainStatus, ForeignGroupStatus, Holding, VnfStatus
from nfvpermit_drivers.cpu_lists import format_cpu_list
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.rdt import DEFAULT_GROUP

BEST_EFFORT = "best effort"
_cpu_list = lru_cache(maxsize=256)(format_cpu_list)


@dataclass(frozen=True)
class Report:
    """One tick's part of the status."""

    members: Mapping[str, Members]
    outcome: Outcome
    vnfs: list[VnfStatus]
    warnings: list[str]
    domains: list[DomainStatus] = field(default_factory=list)
    foreign_groups: list[ForeignGroupStatus] = field(default_factory=list)


def unplanned_report(
    config: Config,
    rates: Mapping[str, Rate],
    members: Mapping[str, Members],
    reason: str,
    error: DriverError | HostError | None = None,
) -> Report:
    """A tick in which nothing was allocated."""
    vnfs = [_unplanned_vnf(vnf, rates[vnf.name], reason) for vnf in config.vnfs]
    if error is None:
        return Report(members, Outcome(), vnfs, [])
    return Report(members, Outcome(errors=[error]), vnfs, [str(error)])


def planned_report(
    config: Config,
    rates: Mapping[str, Rate],
    members: Mapping[str, Members],
    decisions: Decisions,
    outcome: Outcome,
    host: Enforcer,
) -> Report:
    """A tick that was planned and applied."""
    domains = [_domain_status(host, domain, here) for domain, here in decisions.items()]
    vnfs = []
    for vnf in config.vnfs:
        unmet = outcome.unmet.get(vnf.name)
        status = _planned_vnf(vnf, rates[vnf.name], members[vnf.name], decisions, unmet)
        if unmet:
            status.llc_ways, status.mba_percent = _really_held(status, domains)
        vnfs.append(status)
    foreign = _foreign_status(host, domains)
    warnings = [*host.capacity.notes, *dict.fromkeys(map(str, outcome.errors))]
    limit = host.group_limit
    if shortage := group_shortage(config, limit, host.capacity.host.group_limit - limit):
        warnings.append(shortage)
    warnings.extend(
        f"another tool's group, {group.name}, shares ways with our VNFs; narrow its mask to the "
        "best-effort ways"
        for group in foreign
        if group.shared
    )
    return Report(members, outcome, vnfs, warnings, domains, foreign)


def _unplanned_vnf(vnf: VnfSettings, rate: Rate, reason: str) -> VnfStatus:
    """A VNF for which nothing was decided."""
    return VnfStatus(
        name=vnf.name,
        profile=vnf.profile,
        rate_gbps=rate.gbps,
        rate_mpps=rate.mpps,
        category=Category.NONE.value,
        guaranteed=False,
        llc_ways=0,
        mba_percent=0,
        reason=_sentences(reason, rate.problem),
    )


def _planned_vnf(
    vnf: VnfSettings, rate: Rate, members: Members, decisions: Decisions, unmet: str | None
) -> VnfStatus:
    """A VNF as the domain where it fares worst has it. `unmet` says why the host lags the plan."""
    if not members.domains:
        return _unplanned_vnf(vnf, rate, members.problem or "it runs in no L3 domain")
    domain = min(
        members.domains,
        key=lambda d: (decisions[d][vnf.name].guaranteed, decisions[d][vnf.name].grant or NOTHING),
    )
    decision = decisions[domain][vnf.name]
    grant = decision.grant or NOTHING
    obstacle = unmet or members.problem
    spans = len(members.domains) > 1
    reason = _sentences(
        obstacle and f"not guaranteed: {obstacle}",
        None if unmet else decision.reason,
        f"it runs in {len(members.domains)} L3 domains; this is domain {domain}" if spans else None,
        rate.problem,
    )
    return VnfStatus(
        name=vnf.name,
        profile=vnf.profile,
        rate_gbps=rate.gbps,
        rate_mpps=rate.mpps,
        category=decision.category.value,
        guaranteed=decision.guaranteed and not obstacle,
        llc_ways=grant.ways,
        mba_percent=grant.percent,
        reason=reason,
        domains=list(members.domains),
        needs_migration=not decision.guaranteed and rate.gbps is not None and not members.problem,
    )


def _really_held(vnf: VnfStatus, domains: list[DomainStatus]) -> Grant:
    """What a VNF holds in place of a grant that the host refused."""
    held = [
        next((Grant(h.llc_ways, h.mba_percent) for h in d.vnfs if h.name == vnf.name), NOTHING)
        for d in domains
        if d.id in vnf.domains
    ]
    return min(held, default=NOTHING)


def _domain_status(host: Enforcer, domain: int, here: Mapping[str, Decision]) -> DomainStatus:
    """One domain's ways and bandwidth, as last read or written."""
    capacity, settings = host.capacity, host.settings(domain)
    cache = capacity.host.cache
    pool = capacity.pool(host.geometry(domain))

    def holding(name: str, group: str) -> Holding:
        mask, bandwidth, _ = settings[group]
        return Holding(
            name=name,
            mask=mask,
            llc_ways=(mask or 0).bit_count(),
            mba_percent=capacity.to_percent(bandwidth),
        )

    owners = host.holdings(domain)
    vnfs = [holding(name, name) for name in owners if name in here and here[name].grant]
    return DomainStatus(
        id=domain,
        cpus=_cpu_list(capacity.host.domains[domain]),
        ways=cache.ways if cache else 0,
        io_mask=cache.io_mask if cache else 0,
        pool_ways=pool.ways,
        pool_percent=pool.percent,
        free_ways=max(pool.ways - sum(vnf.llc_ways for vnf in vnfs), 0),
        free_percent=max(pool.percent - sum(vnf.mba_percent for vnf in vnfs), 0),
        best_effort=holding(BEST_EFFORT, DEFAULT_GROUP),
        vnfs=vnfs,
    )


def _foreign_status(host: Enforcer, domains: list[DomainStatus]) -> list[ForeignGroupStatus]:
    """Other tools' groups, and the ways of our VNFs that they can also fill."""
    return [
        ForeignGroupStatus(
            name=group.name,
            shared=[
                ForeignGroupStatus.Overlap(vnf=vnf.name, domain=domain.id, mask=shared)
                for domain in domains
                if domain.id in group.settings
                for vnf in domain.vnfs
                if (shared := (vnf.mask or 0) & (group.settings[domain.id].mask or 0))
            ],
        )
        for group in host.foreign
    ]


def _sentences(*parts: str | None) -> str:
    return " ".join(f"{part[0].upper()}{part[1:].removesuffix('.')}." for part in parts if part)
