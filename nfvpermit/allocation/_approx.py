"""The NFVPermit paper's Algorithm 1: guess a few VNFs' choices, and round an LP for the rest."""

import math
from collections.abc import Sequence

from nfvpermit._common.errors import InputError
from nfvpermit.allocation._claims import Claim
from nfvpermit.allocation._draft import Draft, share_leftovers
from nfvpermit.allocation._grant import Grant, Pool, beyond
from nfvpermit.allocation._policy import Policy
from nfvpermit.allocation._relaxation import TOLERANCE, relax

# The linear programs that one tick might need, times the cells of one program's tableau.
MAX_APPROX_WORK = 20_000_000
_RESOURCES = 2

Picks = dict[int, int]  # the index of a choice, by the index of its VNF


class Approx(Policy):
    """Guarantees at least 1 - epsilon of the most VNFs possible, for each priority in turn."""

    def __init__(self, epsilon: float) -> None:
        self._epsilon = epsilon

    def check_size(self, claims: Sequence[Claim], pool: Pool) -> None:
        widths = [max(map(len, claim.ladder.choices)) for claim in claims]
        guesses = [1] + [0] * min(self._depth(len(claims)), _most_served(claims, pool))
        for width in widths:  # guesses[k] counts the ways to fix the choices of k VNFs.
            for fixed in range(len(guesses) - 1, 0, -1):
                guesses[fixed] += guesses[fixed - 1] * width
        programs = sum(guesses)
        most = MAX_APPROX_WORK // ((sum(widths) + 1) * (len(claims) + _RESOURCES))
        if programs > most:
            count = f"{programs:,}" if programs < 10**9 else "over a billion"
            remedy = "raise epsilon, or use" if self._epsilon < 1 else "use"
            raise InputError(
                f"policy 'approx' cannot finish with {len(claims)} VNFs and epsilon "
                f"{self._epsilon:g}: a tick could take {count} linear programs, and the limit "
                f"at this size is {most:,}; {remedy} 'exact', which is optimal and faster"
            )

    def choose(self, claims: Sequence[Claim], pool: Pool) -> list[Grant | None]:
        self.check_size(claims, pool)
        draft = Draft(claims, pool)
        for tier in draft.tiers():
            waiting = [index for index in tier if not draft.is_met(index)]
            costs = [[beyond(c, draft.grants[i]) for c in claims[i].choices] for i in waiting]
            picks = approximate(costs, draft.free, self._depth(len(waiting)))
            for vnf, choice in sorted(picks.items()):
                # Only the group limit can refuse one, and a full count of groups is optimal.
                draft.give_smallest(waiting[vnf], [claims[waiting[vnf]].choices[choice]])
        return share_leftovers(draft)

    def _depth(self, vnfs: int) -> int:
        """Algorithm 1's q: how many VNFs' choices are guessed."""
        return math.ceil(min(vnfs, _RESOURCES / self._epsilon))


def approximate(costs: Sequence[Sequence[Grant]], budget: Grant, depth: int) -> Picks:
    """The best rounded relaxation over every guess of the choices of up to `depth` VNFs.

    A guess is not extended once its relaxation shows that nothing better lies that way.
    """
    best: Picks = {}

    def extend(guess: Picks, left: Grant) -> None:
        nonlocal best
        # Eq. 7 would fix the other VNFs at zero; they must be free for the bound to hold.
        others = [vnf for vnf in range(len(costs)) if vnf not in guess]
        fractions = relax([costs[vnf] for vnf in others], left)
        rounded = guess | {
            vnf: choice
            for vnf, parts in zip(others, fractions, strict=True)
            for choice, part in enumerate(parts)
            if part > 1 - TOLERANCE
        }
        if len(rounded) > len(best):
            best = rounded
        bound = len(guess) + math.floor(sum(map(sum, fractions)) + TOLERANCE)
        for vnf in range(max(guess, default=-1) + 1, len(costs)) if len(guess) < depth else ():
            for choice, cost in enumerate(costs[vnf]):
                if len(best) < bound and left.covers(cost):
                    extend(guess | {vnf: choice}, beyond(left, cost))

    extend({}, budget)
    return best


def _most_served(claims: Sequence[Claim], pool: Pool) -> int:
    """How many VNFs the pool could hold at their lowest rows."""
    ways = min((claim.ladder.least.ways for claim in claims), default=0)
    percent = min((claim.ladder.least.percent for claim in claims), default=0)
    by_ways = pool.ways // ways if ways else len(claims)
    return min(by_ways, pool.percent // percent if percent else len(claims))
