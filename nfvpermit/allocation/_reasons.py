"""Each grant as a decision: whether it guarantees its VNF, and one sentence that says why."""

from functools import lru_cache

from nfvpermit.allocation._claims import Claim, classify, floor_of
from nfvpermit.allocation._grant import Grant, Pool, beyond, size
from nfvpermit.allocation._ladder import NO_LEVEL
from nfvpermit.allocation._plan import Category, Decision, Demand, owed_gbps
from nfvpermit.allocation._profiles import GBPS_PER_MPPS


def explain_frozen(demand: Demand, grant: Grant) -> Decision:
    """The decision for a VNF that keeps its grant because its rate is not known."""
    reason = f"Keeps {_amount(grant)}, because its rate is not known."
    return Decision(demand.name, grant, Category.NONE, False, reason)


def explain(
    demand: Demand, claim: Claim, grant: Grant | None, pool: Pool, *, groups_left: bool
) -> Decision:
    """The decision for a VNF that a policy gave `grant`."""
    ladder = claim.ladder
    owed = owed_gbps(demand)
    served = ladder.level_of(grant)
    guaranteed = owed is not None and served >= ladder.level_for(owed)
    if owed is None:
        reason = f"Its rate is not known; {_holding(demand, grant)}"
    elif grant is not None and guaranteed:
        reason = f"{_verb(demand.held, grant)} {_amount(grant)}, enough for {_owed(demand, owed)}"
        if served > claim.level:
            reason += f", with headroom up to {_rate(demand, ladder.rates[served])}"
        elif claim.floor > ladder.level_for(owed):
            reason += f" and its reserve of {_rate(demand, demand.min_gbps)}"
    else:
        reason = f"{_shortfall(demand, owed, grant, pool, groups_left)}; {_holding(demand, grant)}"
    if demand.min_gbps and served < floor_of(demand):
        reason += f"; its reserve of {_rate(demand, demand.min_gbps)} does not fit the pool"
    category = classify(demand.held, claim.choices)
    return Decision(demand.name, grant, category, guaranteed, reason + ".")


def _shortfall(
    demand: Demand, owed: float, grant: Grant | None, pool: Pool, groups_left: bool
) -> str:
    choices = demand.profile.choices(owed)
    if not choices:
        top = _rate(demand, demand.profile.top_gbps)
        return f"Lacks a row for {_owed(demand, owed)}, which is past its table's top rate of {top}"
    gaps = (beyond(choice, grant) for choice in choices)
    lacking = _amount(min(gaps, key=lambda gap: size(gap, pool)))
    if grant is None and not groups_left:
        return f"Lacks {lacking} for {_owed(demand, owed)}, and the host has no group left"
    return f"Lacks {lacking} for {_owed(demand, owed)}"


def _holding(demand: Demand, grant: Grant | None) -> str:
    if grant is None:
        return "it shares the best-effort ways"
    ladder = demand.profile.ladder
    if (level := ladder.level_of(grant)) == NO_LEVEL:
        return f"it holds {_amount(grant)}"
    return f"it holds {_amount(grant)}, enough for {_rate(demand, ladder.rates[level])}"


def _verb(held: Grant | None, grant: Grant) -> str:
    if held is None:
        return "Gets"
    if held == grant:
        return "Keeps"
    if grant.covers(held):
        return "Grows to"
    return "Shrinks to" if held.covers(grant) else "Changes to"


@lru_cache(maxsize=1024)
def _amount(grant: Grant) -> str:
    ways = "1 way" if grant.ways == 1 else f"{grant.ways} ways"
    if not grant.percent:
        return ways if grant.ways else "a group of its own"
    return f"{ways} and {grant.percent}% bandwidth" if grant.ways else f"{grant.percent}% bandwidth"


def _owed(demand: Demand, owed: float) -> str:
    return _rate(demand, owed) if owed == demand.rate_gbps else f"its SLA of {_rate(demand, owed)}"


def _rate(demand: Demand, gbps: float) -> str:
    rate, unit = (gbps / GBPS_PER_MPPS, "Mpps") if demand.profile.by_packets else (gbps, "Gbps")
    return f"{rate if rate >= 0.001 else 0:.4g} {unit}"
