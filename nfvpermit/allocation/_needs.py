"""The first half of a plan: what each VNF needs now, as the policy shares it out."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import compress, count
from typing import NamedTuple

from nfvpermit.allocation._claims import Claim, claim_of, frozen_grant, secure_floors
from nfvpermit.allocation._grant import Grant, Pool, left_of
from nfvpermit.allocation._plan import Demand, owed_gbps
from nfvpermit.allocation._policy import Policy

Grants = tuple[Grant | None, ...]


class Needs(NamedTuple):
    """A grant for each demand. It has no claim if the policy did not decide for it."""

    grants: Grants
    claims: tuple[Claim | None, ...]
    short: tuple[bool, ...]  # whether a larger row of its profile would have served it better


def meet_needs(
    policy: Policy, demands: Sequence[Demand | None], pool: Pool, *, live: bool
) -> Needs:
    """Set the reserves aside, and let the policy choose. None stands for a VNF that needs nothing.

    A VNF whose rate is unknown keeps its grant. If `live`, it gives way to a higher priority:
    the daemon cannot tell it from one that has died on its CPUs.
    """
    present = [demand for demand in demands if demand]
    needs = _choose(policy, present, pool, ())
    in_need = max((d.priority for d in compress(present, needs.short)), default=0)
    if live and (yielding := [d.name for d in present if frozen_grant(d) and d.priority < in_need]):
        other = _choose(policy, present, pool, yielding)
        if _merit(other, needs) > _merit(needs, needs):
            needs = other
    places = count()
    indexes = [next(places) if demand else None for demand in demands]
    return Needs(
        tuple(None if index is None else needs.grants[index] for index in indexes),
        tuple(None if index is None else needs.claims[index] for index in indexes),
        tuple(index is not None and needs.short[index] for index in indexes),
    )


def _choose(policy: Policy, demands: list[Demand], pool: Pool, yielding: Collection[str]) -> Needs:
    demands = [_asking_for_held(d) if d.name in yielding else d for d in demands]
    reserves = secure_floors(demands, pool)
    frozen = [
        r if r and r == frozen_grant(d) else None for d, r in zip(demands, reserves, strict=True)
    ]
    groups = None if pool.groups is None else pool.groups - sum(map(bool, frozen))
    rest = Pool(*left_of(pool, frozen), groups) if any(frozen) else pool
    claims = [
        None if kept else claim_of(demand, reserve, rest)
        for demand, reserve, kept in zip(demands, reserves, frozen, strict=True)
    ]
    chosen = iter(policy.choose([claim for claim in claims if claim], rest))
    grants = tuple(kept or next(chosen) for kept in frozen)
    return Needs(grants, tuple(claims), tuple(map(_is_short, demands, claims, grants)))


def _asking_for_held(demand: Demand) -> Demand:
    ladder = demand.profile.ladder
    return replace(demand, rate_gbps=ladder.rates[max(ladder.level_of(demand.held), 0)])


def _is_short(demand: Demand, claim: Claim | None, grant: Grant | None) -> bool:
    ladder, owed = demand.profile.ladder, owed_gbps(demand)
    if claim is None or owed is None:
        return False
    return ladder.level_of(grant) < min(ladder.level_for(owed), ladder.top)


def _merit(needs: Needs, first: Needs) -> list[tuple[int, int, int]]:
    """How well the VNFs that had a claim in the `first` plan fare, by priority from the top."""
    by_priority: dict[int, tuple[int, int]] = {}
    for claim, known, grant in zip(needs.claims, first.claims, needs.grants, strict=True):
        if claim and known:
            level = min(claim.ladder.level_of(grant), claim.level)
            met, levels = by_priority.get(claim.priority, (0, 0))
            is_guaranteed = claim.attainable and level == claim.level
            by_priority[claim.priority] = met + is_guaranteed, levels + level
    return sorted(((priority, *merit) for priority, merit in by_priority.items()), reverse=True)
