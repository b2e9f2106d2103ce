"""A plan that a policy is building, and how every policy shares out what is left."""

from collections.abc import Callable, Iterable, Sequence
from itertools import groupby

from nfvpermit.allocation._claims import Claim
from nfvpermit.allocation._grant import NOTHING, Grant, Pool, left_of, shares, size

# Which of one level's choices a policy is willing to take.
ChoiceFilter = Callable[[tuple[Grant, ...]], Sequence[Grant]]


class Draft:
    """The grant of each claim so far, by its index, and what that leaves of the pool."""

    def __init__(
        self, claims: Sequence[Claim], pool: Pool, grants: list[Grant | None] | None = None
    ) -> None:
        """Without `grants`, each claim starts with its reserve."""
        self.claims = claims
        self.pool = pool
        self.grants = grants or [claim.reserve for claim in claims]
        self.free_ways, self.free_percent = left_of(pool, self.grants)
        self.free_groups = len(claims) if pool.groups is None else pool.groups
        self.free_groups -= len(claims) - self.grants.count(None)

    @property
    def free(self) -> Grant:
        return Grant(self.free_ways, self.free_percent)

    @property
    def ways_are_scarcer(self) -> bool:
        """Whether less is free of the ways than of the bandwidth, of those that are managed."""
        ways, percent = shares((self.free_ways, self.free_percent), self.pool)
        return not self.pool.percent or (self.pool.ways > 0 and ways <= percent)

    @property
    def overdrawn(self) -> bool:
        return min(self.free_ways, self.free_percent, self.free_groups) < 0

    def fits(self, index: int, grant: Grant) -> bool:
        """Whether a claim could have `grant` in place of what it has."""
        old = self.grants[index]
        if old is None and self.free_groups <= 0:
            return False
        ways, percent = old or NOTHING
        return grant.ways - ways <= self.free_ways and grant.percent - percent <= self.free_percent

    def give(self, index: int, grant: Grant | None) -> None:
        """Replace a claim's grant, whether or not the new one fits."""
        old, self.grants[index] = self.grants[index], grant
        self.free_groups += (old is not None) - (grant is not None)
        old, grant = old or NOTHING, grant or NOTHING
        self.free_ways += old.ways - grant.ways
        self.free_percent += old.percent - grant.percent

    def give_smallest(self, index: int, choices: Iterable[Grant]) -> bool:
        """Give a claim the choice that takes least of the pool, if any fits."""
        fitting = [choice for choice in choices if self.fits(index, choice)]
        if len(fitting) > 1:
            fitting.sort(key=lambda choice: size(choice, self.pool))
        if fitting:
            self.give(index, fitting[0])
        return bool(fitting)

    def is_met(self, index: int) -> bool:
        claim = self.claims[index]
        return claim.ladder.level_of(self.grants[index]) >= claim.level

    def holders(self) -> list[int]:
        """The claims that have something to give up."""
        return [i for i, claim in enumerate(self.claims) if self.grants[i] != claim.reserve]

    def by_rank(self) -> list[int]:
        """The claims' indexes, first served first; equals stay in their order."""
        return sorted(range(len(self.claims)), key=lambda i: self.claims[i].rank, reverse=True)

    def tiers(self) -> list[list[int]]:
        """The indexes of each rank, from the highest down."""
        return [list(tier) for _, tier in groupby(self.by_rank(), lambda i: self.claims[i].rank)]


def share_leftovers(draft: Draft, acceptable: ChoiceFilter = tuple) -> list[Grant | None]:
    """Give each claim that was not met the best row that still fits, and return the grants."""
    waiting = [index for index in draft.by_rank() if not draft.is_met(index)]
    so_far = []
    for _, equals in groupby(waiting, lambda index: draft.claims[index].priority):
        for index in equals:
            _keep_held_row(draft, index)
            so_far.append(index)
        # A step up can trade one resource for the other, and so make room for an earlier claim.
        while sum(_step_up(draft, index, acceptable) for index in so_far):
            pass
    return draft.grants


def _keep_held_row(draft: Draft, index: int) -> None:
    """Ways that stay with their owner stay warm, so a row that is held has the first call."""
    claim, grant = draft.claims[index], draft.grants[index]
    if claim.held is not None and claim.held in claim.ladder.rungs:
        is_useful = claim.ladder.level_of(grant) <= claim.ladder.rungs[claim.held] < claim.level
        if is_useful and draft.fits(index, claim.held):
            draft.give(index, claim.held)


def _step_up(draft: Draft, index: int, acceptable: ChoiceFilter) -> bool:
    claim = draft.claims[index]
    reached = claim.ladder.level_of(draft.grants[index])
    if not draft.fits(index, claim.ladder.least):
        return False
    return any(
        draft.give_smallest(index, acceptable(claim.ladder.choices[level]))
        for level in range(claim.level, reached, -1)
    )
