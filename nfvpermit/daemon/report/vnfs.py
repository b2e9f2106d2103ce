"""The status of each VNF: what the host really holds, joined to the reasons for it."""

from collections.abc import Sequence

from nfvpermit.allocation import Category, Decision, Grant
from nfvpermit.allocation.internal import NOTHING, Decisions
from nfvpermit.daemon.ingress import Rate
from nfvpermit.daemon.roster import Vnf
from nfvpermit.daemon.status import DomainStatus, VnfStatus
from nfvpermit.host.cache.enforcer import Outcome
from nfvpermit.host.members import Members


def unplanned_vnf(vnf: Vnf, rate: Rate, reason: str, domains: Sequence[DomainStatus]) -> VnfStatus:
    """A VNF for which nothing was decided. It holds what `domains` show."""
    held = {d.id: grant for d in domains if (grant := _held_in(d, vnf.name))}
    status = _status(vnf, rate, min(held.values(), default=NOTHING), reason, rate.problem)
    status.domains = list(held)
    return status


def planned_vnf(
    vnf: Vnf,
    rate: Rate,
    members: Members,
    decisions: Decisions,
    outcome: Outcome,
    domains: Sequence[DomainStatus],
) -> VnfStatus:
    """A VNF as the domain where it fares worst has it."""
    if not members.domains:
        return unplanned_vnf(vnf, rate, members.problem or "it runs in no L3 domain", ())
    domain = min(members.domains, key=lambda d: _standing(decisions[d][vnf.name]))
    decision = decisions[domain][vnf.name]
    grant = decision.grant or NOTHING
    unmet = outcome.unmet.get(vnf.name)
    if unmet or outcome.errors:  # the host may lag the plan, also with a release
        grant = min(_held_in(d, vnf.name) or NOTHING for d in domains if d.id in members.domains)
    obstacle = unmet or members.problem
    spans = len(members.domains) > 1
    status = _status(
        vnf,
        rate,
        grant,
        obstacle and f"not guaranteed: {obstacle}",
        None if unmet else decision.reason,
        f"it runs in {len(members.domains)} L3 domains; this is domain {domain}" if spans else None,
        rate.problem,
    )
    for held in (h for d in domains if d.id == domain for h in d.vnfs if h.name == vnf.name):
        status.group, status.mba_applied_percent = held.group, held.mba_applied_percent
    status.category = decision.category.value
    status.guaranteed = decision.guaranteed and not obstacle
    status.domains = list(members.domains)
    status.needs_migration = not (decision.guaranteed or rate.gbps is None or members.problem)
    return status


def _status(vnf: Vnf, rate: Rate, grant: Grant, *reasons: str | None) -> VnfStatus:
    return VnfStatus(
        name=vnf.name,
        profile=vnf.profile.name if vnf.profile else None,
        rate_gbps=rate.gbps,
        rate_mpps=rate.mpps,
        loss_ratio=rate.loss_ratio,
        lost_packets=rate.lost_packets,
        origin=vnf.origin,
        category=Category.NONE.value,
        guaranteed=False,
        llc_ways=grant.ways,
        mba_percent=grant.percent,
        reason=" ".join(f"{r[0].upper()}{r[1:].removesuffix('.')}." for r in reasons if r),
    )


def _standing(decision: Decision) -> tuple[bool, Grant]:
    return decision.guaranteed, decision.grant or NOTHING


def _held_in(domain: DomainStatus, name: str) -> Grant | None:
    return next((Grant(h.llc_ways, h.mba_percent) for h in domain.vnfs if h.name == name), None)
