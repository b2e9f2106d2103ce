"""Each grant as a decision: whether it guarantees its VNF, and one sentence that says why."""

from functools import lru_cache

from nfvpermit.allocation._claims import Claim, classify, floor_of
from nfvpermit.allocation._evidence import Evidence, Finding
from nfvpermit.allocation._grant import Grant, Pool, beyond, size
from nfvpermit.allocation._ladder import NO_LEVEL
from nfvpermit.allocation._plan import Category, Decision, Demand, guaranteed_gbps, owed_gbps
from nfvpermit.allocation._profiles import GBPS_PER_MPPS
from nfvpermit.allocation._surface import SLACK, Plateau

_IDLE_GBPS = 1e-6
_SMALLER_UNIT = {"Gbps": "Mbps", "Mpps": "kpps"}


def explain(
    demand: Demand,
    claim: Claim | None,
    grant: Grant | None,
    pool: Pool,
    *,
    tolerance: float,
    groups_left: bool,
) -> Decision:
    """The decision for a VNF that was given `grant`. It has no claim if no policy decided."""
    owed = owed_gbps(demand)
    if claim is None or owed is None:
        category = Category.NONE if claim is None else classify(demand.held, claim.choices)
        return Decision(demand.name, grant, category, False, _without_rate(demand, grant))
    guaranteed = owed <= guaranteed_gbps(demand, grant, tolerance)
    if demand.advice:
        reason = _while_learning(demand, demand.advice.evidence, grant)
        hoped = demand.profile.choices(owed)
        if grant and hoped and demand.advice.safe and not any(map(grant.covers, hoped)):
            reason = (
                f"Lacks at least {_lacking(hoped, grant, pool)} for {_owed(demand, owed)}. {reason}"
            )
    elif grant is not None and guaranteed:
        reason = _enough(demand, claim, owed, grant)
    else:
        reason = f"{_shortfall(demand, owed, grant, pool, groups_left)}; {_holding(demand, grant)}"
    reason += _missing_reserve(demand, grant)
    return Decision(demand.name, grant, classify(demand.held, claim.choices), guaranteed, reason)


def evidence_in_words(
    evidence: Evidence, gbps: float, frame_bytes: float, plateau: Plateau | None, background: float
) -> str:
    """What a learner has seen that bears on this rate."""

    def lost(finding: Finding) -> str:
        return f"{_percent(finding.loss_ratio)} at {_short(finding.grant)}"

    if plateau:
        both = f"lost {lost(plateau.small)}, {lost(plateau.large)}"
        resource = "cache" if plateau.large.ways else "bandwidth"
        return f"more {resource} did not help: look at its CPU ({both})"
    if background:
        return (
            f"more cache did not help: it loses {_percent(background)} at any rate, so look at "
            "its CPU, queues and policers"
        )
    failed = [f for f in evidence.findings if f.loss_ratio and f.served_at(frame_bytes) < gbps]
    enough = [
        f
        for f in evidence.findings
        if gbps <= min(f.served_at(frame_bytes) * SLACK, f.limit_at(frame_bytes))
    ]
    nearest = max(failed, key=lambda f: f.served_at(frame_bytes), default=None)
    least = min((f for f in enough if f not in failed), key=lambda f: f.grant, default=None)
    if nearest and least:
        return f"lost {lost(nearest)}, none at {_short(least.grant)}"
    if nearest:
        return f"lost {lost(nearest)}"
    if least:
        return f"lost none at {_short(least.grant)}, up to {least.served_at(frame_bytes):.3g} Gbps"
    return "no evidence at this rate yet"


def _percent(ratio: float) -> str:
    return f"{ratio:.0%}" if ratio >= 0.01 else f"{ratio * 100:.1g}%"


def _short(grant: Grant) -> str:
    return amount(grant).removesuffix(" bandwidth") if grant.ways else amount(grant)


def _without_rate(demand: Demand, grant: Grant | None) -> str:
    if not demand.running:
        if grant is None:
            return "It holds nothing until it runs again."
        return f"Keeps {amount(grant)} for its restart, unless another VNF needs them."
    if grant is not None and grant == demand.held:
        return f"Keeps {amount(grant)}, because its rate is not known."
    return f"Its rate is not known; {_holding(demand, grant)}{_missing_reserve(demand, grant)}"


def _missing_reserve(demand: Demand, grant: Grant | None) -> str:
    """The end of a reason."""
    if demand.min_gbps and demand.profile.ladder.level_of(grant) < floor_of(demand):
        size_of = "" if demand.advice else f" of {_rate(demand, demand.min_gbps)}"
        return f"; its reserve{size_of} does not fit the pool."
    return "."


def _while_learning(demand: Demand, evidence: str, grant: Grant | None) -> str:
    if grant is None:
        return f"No room for it, so it shares the best-effort ways: {evidence}"
    return f"{_verb(demand.held, grant)} {amount(grant)}: {evidence}"


def _enough(demand: Demand, claim: Claim, owed: float, grant: Grant) -> str:
    ladder = claim.ladder
    served = ladder.level_of(grant)
    limit, holds = (
        _rate(demand, ladder.rates[served]),
        f"{_verb(demand.held, grant)} {amount(grant)}",
    )
    if demand.losing and ladder.level_of(demand.held) >= claim.level:
        return f"It loses packets, although its profile says that it has enough. {holds}"
    if owed < _IDLE_GBPS:
        return f"Idle. {holds}, enough for up to {limit}"
    reason = f"{holds}, enough for {_owed(demand, owed)}"
    if served > claim.level:
        return f"{reason}, with headroom up to {limit}"
    if claim.floor > ladder.level_for(owed):
        return f"{reason} and its reserve of {_rate(demand, demand.min_gbps)}"
    return reason


def _shortfall(
    demand: Demand, owed: float, grant: Grant | None, pool: Pool, groups_left: bool
) -> str:
    choices = demand.profile.choices(owed)
    if not choices:
        rate, top = _owed(demand, owed), _rate(demand, demand.profile.top_gbps)
        return f"{rate[0].upper()}{rate[1:]} is above the profile's maximum of {top}"
    lacking = _lacking(choices, grant, pool)
    if grant is None and not groups_left:
        return f"Lacks {lacking} for {_owed(demand, owed)}, and the host has no group left"
    return f"Lacks {lacking} for {_owed(demand, owed)}"


def _lacking(choices: tuple[Grant, ...], grant: Grant | None, pool: Pool) -> str:
    return amount(min((beyond(c, grant) for c in choices), key=lambda gap: size(gap, pool)))


def _holding(demand: Demand, grant: Grant | None) -> str:
    if grant is None:
        return "it shares the best-effort ways"
    ladder = demand.profile.ladder
    if demand.advice or (level := ladder.level_of(grant)) == NO_LEVEL:
        return f"it holds {amount(grant)}"
    return f"it holds {amount(grant)}, enough for {_rate(demand, ladder.rates[level])}"


def _verb(held: Grant | None, grant: Grant) -> str:
    if held is None:
        return "Gets"
    if held == grant:
        return "Keeps"
    if grant.covers(held):
        return "Grows to"
    return "Shrinks to" if held.covers(grant) else "Changes to"


@lru_cache(maxsize=1024)
def amount(grant: Grant) -> str:
    """A grant in words."""
    ways = "1 way" if grant.ways == 1 else f"{grant.ways} ways"
    if not grant.percent:
        return ways if grant.ways else "a group of its own"
    return f"{ways} and {grant.percent}% bandwidth" if grant.ways else f"{grant.percent}% bandwidth"


def _owed(demand: Demand, owed: float) -> str:
    return _rate(demand, owed) if owed == demand.rate_gbps else f"its SLA of {_rate(demand, owed)}"


def _rate(demand: Demand, gbps: float) -> str:
    rate, unit = (gbps / GBPS_PER_MPPS, "Mpps") if demand.profile.by_packets else (gbps, "Gbps")
    return f"{rate:.4g} {unit}" if rate >= 0.001 else f"{rate * 1000:.2g} {_SMALLER_UNIT[unit]}"
