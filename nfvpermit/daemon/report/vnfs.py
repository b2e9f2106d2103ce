"""The status of each VNF: what the host really holds, joined to the reasons for it."""

from collections.abc import Mapping

from nfvpermit.allocation import Category, Decision, Grant
from nfvpermit.allocation.internal import NOTHING, Decisions
from nfvpermit.daemon.ingress import Rate
from nfvpermit.daemon.roster import Vnf
from nfvpermit.daemon.status import Holding, VnfStatus
from nfvpermit.host.cache.enforcer import Outcome
from nfvpermit.host.members import Members

Holdings = Mapping[tuple[int, str], Holding]  # by L3 domain and VNF


def unplanned_vnf(vnf: Vnf, rate: Rate, reason: str, holdings: Holdings) -> VnfStatus:
    """A VNF for which nothing was decided. It has what the host holds for it."""
    held = {domain: _grant(mine) for (domain, name), mine in holdings.items() if name == vnf.name}
    status = _status(vnf, rate, min(held.values(), default=NOTHING), reason, rate.problem)
    status.domains = list(held)
    return status


def planned_vnf(
    vnf: Vnf,
    rate: Rate,
    members: Members,
    decisions: Decisions,
    outcome: Outcome,
    holdings: Holdings,
) -> VnfStatus:
    """A VNF's status, from the L3 domain in which it is served worst."""
    if not members.domains:
        return unplanned_vnf(vnf, rate, members.problem or "it runs in no L3 domain", {})
    domain, spans = members.domains[0], len(members.domains) > 1
    if spans:
        domain = min(members.domains, key=lambda d: _standing(decisions[d][vnf.name]))
    decision = decisions[domain][vnf.name]
    grant = decision.grant or NOTHING
    unmet = outcome.unmet.get(vnf.name)
    if unmet or outcome.errors:  # the host may lag the plan, also with a release
        grant = min(_grant(holdings.get((d, vnf.name))) for d in members.domains)
    obstacle = unmet or members.problem
    status = _status(
        vnf,
        rate,
        grant,
        obstacle and f"not guaranteed: {obstacle}",
        None if unmet else decision.reason,
        f"it runs in {len(members.domains)} L3 domains; this is domain {domain}" if spans else None,
        rate.problem,
    )
    if held := holdings.get((domain, vnf.name)):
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
        reason=" ".join(map(_sentence, filter(None, reasons))),
    )


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}{'' if text[-1] in '.?' else '.'}"


def _standing(decision: Decision) -> tuple[bool, Grant]:
    return decision.guaranteed, decision.grant or NOTHING


def _grant(held: Holding | None) -> Grant:
    return Grant(held.llc_ways, held.mba_percent) if held else NOTHING
