"""The optimum of the NFVPermit paper's ILP, and whether one more VNF would fit."""

from collections.abc import Sequence

from nfvpermit.allocation._claims import Claim, claim_of, frozen_grant, secure_floors
from nfvpermit.allocation._draft import Draft, share_leftovers
from nfvpermit.allocation._grant import Grant, Pool
from nfvpermit.allocation._knapsack import Menu, solve, strict_weights
from nfvpermit.allocation._plan import Demand
from nfvpermit.allocation._policy import Policy
from nfvpermit.allocation._profiles import Profile


class Exact(Policy):
    """Guarantees the most VNFs, by priority. Ties keep present guarantees, then present ways."""

    def choose(self, claims: Sequence[Claim], pool: Pool) -> list[Grant | None]:
        return share_leftovers(Draft(claims, pool, optimum(claims, pool)))


def optimum(claims: Sequence[Claim], pool: Pool) -> list[Grant | None]:
    """The best plan before leftovers are shared. Each aim outweighs all later ones together."""
    for_staying = 2 * pool.ways + 1
    ranks = [(claim.priority, claim.attainable) for claim in claims]
    for_rank, for_floor = strict_weights(ranks, for_staying * (len(claims) + 1))
    # A VNF that no row can guarantee outranks lower priorities. With none, it takes leftovers.
    for_rank[min(ranks, default=(0, False))[0], False] = 0
    menus = []
    for _, ladder, priority, level, attainable, _, floor, reserve, held in claims:
        base = 0 if reserve is None else for_floor
        met = base + for_rank[priority, attainable]
        held_ways, held_level = (0, -1) if held is None else (held.ways, ladder.level_of(held))
        if held_level >= level and attainable:
            met += for_staying
        menu = _offers(ladder.choices[level], met, held_ways)
        if held and floor <= held_level < level and held in ladder.rungs:
            menu.append((base + held_ways, held))
        if reserve is not None and floor < level:
            menu += _offers(ladder.choices[floor], base, held_ways)
        menus.append(menu)
    return solve(menus, pool)


def _offers(choices: Sequence[Grant], value: int, held_ways: int) -> list[tuple[int, Grant]]:
    """The choices at `value`, plus the changes of way that each saves over having no grant."""
    return [(value + held_ways - abs(choice.ways - held_ways), choice) for choice in choices]


def admit(
    demands: Sequence[Demand], pool: Pool, profile: Profile, rate_gbps: float
) -> Grant | None:
    """The grant that one more VNF could have at this rate, or None if it does not fit.

    Every VNF whose `held` guarantees it stays guaranteed, though perhaps by another of its
    choices. Reserves stay, and so do the grants of VNFs whose rate is not known.
    """
    newcomer = Demand(name="", profile=profile, rate_gbps=rate_gbps)
    must_stay = [
        (choices, demand.held)
        for demand, reserve in zip(demands, secure_floors(demands, pool), strict=True)
        if (choices := _protected(demand, reserve, pool))
    ]
    must_stay.append((newcomer.profile.choices(rate_gbps), None))
    value = 2 * pool.ways + 1
    menus: list[Menu] = [_offers(c, value, held.ways if held else 0) for c, held in must_stay]
    picks = solve(menus, pool)
    return None if None in picks else picks[-1]


def _protected(demand: Demand, reserve: Grant | None, pool: Pool) -> tuple[Grant, ...]:
    """The choices of which a VNF must keep one when another is admitted."""
    if reserve is not None and reserve == frozen_grant(demand):
        return (reserve,)
    claim = claim_of(demand, reserve, pool)
    if claim.attainable and claim.ladder.level_of(demand.held) >= claim.level:
        return claim.choices
    return () if reserve is None else claim.ladder.choices[claim.floor]
