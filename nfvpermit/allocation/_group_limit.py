"""Keeps the plans of all L3 domains within the host's one limit on groups."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from nfvpermit.allocation._plan import Category, Decision, Demand

Decisions = dict[int, dict[str, Decision]]  # by L3 domain, then VNF


def keep_to_group_limit(
    demands: Mapping[int, Sequence[Demand]], decisions: Decisions, limit: int
) -> Decisions:
    """Each domain kept to the limit, but a group counts against the whole host."""
    holders = {
        demand.name: demand
        for domain, here in demands.items()
        for demand in here
        if decisions[domain][demand.name].grant
    }
    if len(holders) <= limit:
        return decisions
    with_group = {demand.name for here in demands.values() for demand in here if demand.held}

    def rank(name: str) -> tuple[bool, bool, int, bool]:
        guaranteed = all(here[name].guaranteed for here in decisions.values() if name in here)
        return holders[name].min_gbps > 0, guaranteed, holders[name].priority, name in with_group

    left_out = set(sorted(holders, key=rank, reverse=True)[limit:])
    reason = f"left out: all {limit} of the host's groups are in use, so it shares best effort"
    return {
        domain: {
            name: replace(
                decision, grant=None, category=Category.ACQUIRE, guaranteed=False, reason=reason
            )
            if name in left_out
            else decision
            for name, decision in here.items()
        }
        for domain, here in decisions.items()
    }
