"""Makes room for a VNF by moving other VNFs' reserves to another of their choices."""

from nfvpermit.allocation._draft import Draft
from nfvpermit.allocation._grant import Grant, Pool, left_of
from nfvpermit.allocation._knapsack import Menu, solve, strict_weights


def rearrange_reserves(draft: Draft, index: int) -> bool:
    """Meet a claim from lower ranks and by reshaping reserves; if that fails, change nothing.

    A policy that adjusts grants one at a time sees each reserve as one fixed grant. This looks
    at all the choices of all reserves together.
    """
    claims, grants, claim = draft.claims, draft.grants, draft.claims[index]

    def has_other_shapes(other: int) -> bool:
        rival = claims[other]
        at_floor = rival.rank < claim.rank or rival.ladder.level_of(grants[other]) == rival.floor
        return bool(rival.reserve) and at_floor and len(rival.ladder.choices[rival.floor]) > 1

    holders = [other for other, grant in enumerate(grants) if grant and other != index]
    if not any(map(has_other_shapes, holders)):
        return False
    movable = [o for o in holders if claims[o].rank < claim.rank or has_other_shapes(o)]
    for_keeping, for_claim = strict_weights((claims[other].rank for other in movable), 1)
    for_reserve = 2 * for_claim

    def menu(other: int) -> Menu:
        rival, grant = claims[other], grants[other]
        assert grant is not None
        if rival.reserve is None:
            return [(for_keeping[rival.rank], grant)]
        shapes = [(for_reserve, choice) for choice in rival.ladder.choices[rival.floor]]
        return [(for_reserve + for_keeping[rival.rank], grant), *shapes]

    fixed: list[Grant | None] = [grants[other] for other in holders if other not in movable]
    groups = None if draft.pool.groups is None else max(draft.pool.groups - len(fixed), 0)
    menus = [*map(menu, movable), [(for_claim, choice) for choice in claim.choices]]
    picks = solve(menus, Pool(*left_of(draft.pool, fixed), groups))
    if picks[-1] is None:
        return False
    for other, pick in zip([*movable, index], picks, strict=True):
        draft.give(other, pick)
    return True
