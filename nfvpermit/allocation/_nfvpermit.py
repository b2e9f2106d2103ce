"""The NFVPermit paper's heuristic, Algorithms 2 to 5: adjust what each VNF already holds."""

from collections.abc import Iterable, Sequence

from nfvpermit.allocation._claims import Claim, classify
from nfvpermit.allocation._draft import Draft, share_leftovers
from nfvpermit.allocation._grant import NOTHING, Grant, Pool, shares
from nfvpermit.allocation._plan import Category
from nfvpermit.allocation._policy import Policy
from nfvpermit.allocation._priority import rearrange_reserves

_WAYS, _PERCENT = 0, 1
_LEAST_SAVING = 1e-12


class NfvPermit(Policy):
    """Algorithm 2: release, then acquire, then mixed, for each priority in turn."""

    def choose(self, claims: Sequence[Claim], pool: Pool) -> list[Grant | None]:
        draft = Draft(claims, pool, list(map(_starting_grant, claims)))
        _release(draft)
        _shed(draft)
        for tier in draft.tiers():
            waiting = [index for index in tier if not draft.is_met(index)]
            _acquire(draft, _in_category(draft, waiting, Category.ACQUIRE))
            for index in _in_category(draft, waiting, Category.MIXED):
                # Algorithm 5's score is highest for the choice that takes least of the pool.
                draft.give_smallest(index, claims[index].choices)
            while sum(_reclaim(draft, index) for index in waiting if not draft.is_met(index)):
                pass
        _trim(draft)
        return share_leftovers(draft)


def _starting_grant(claim: Claim) -> Grant | None:
    """What a VNF holds, unless that serves no rate or is below its floor."""
    return claim.held if claim.ladder.level_of(claim.held) >= max(claim.floor, 0) else claim.reserve


def _in_category(draft: Draft, indexes: Sequence[int], category: Category) -> list[int]:
    return [i for i in indexes if classify(draft.grants[i], draft.claims[i].choices) is category]


def _extra(draft: Draft, old: Grant | None, new: Grant) -> tuple[float, float]:
    """The NFVPermit paper's v: what a change asks for, in fractions of the pool."""
    old = old or NOTHING
    return shares((new.ways - old.ways, new.percent - old.percent), draft.pool)


def _release(draft: Draft) -> None:
    """Algorithm 3, as its prose has it: give back the most of the resource in highest demand."""
    everyone = range(len(draft.claims))
    releasing = _in_category(draft, everyone, Category.RELEASE)
    if not releasing:
        return
    asked = [
        _extra(draft, draft.grants[index], choice)
        for index in _in_category(draft, everyone, Category.ACQUIRE)
        for choice in draft.claims[index].choices
    ]
    wanted = max((_WAYS, _PERCENT), key=lambda resource: sum(extra[resource] for extra in asked))
    for index in releasing:
        inside = filter((draft.grants[index] or NOTHING).covers, draft.claims[index].choices)
        draft.give(index, min(inside, key=lambda choice: choice[wanted]))


def _acquire(draft: Draft, indexes: list[int]) -> None:
    """Algorithm 4: take the first choice that fits, then swap choices to make room for more."""
    scarce = _WAYS if draft.ways_are_scarcer else _PERCENT
    before = {index: draft.grants[index] for index in indexes}

    def least_asked(index: int) -> float:
        return min(_extra(draft, before[index], c)[scarce] for c in draft.claims[index].choices)

    waiting = sorted(indexes, key=least_asked)
    picks: dict[int, Grant] = {}
    tried: set[tuple[int, Grant]] = set()  # or the loop could swap back and forth for ever
    while True:
        for index in waiting:
            fitting = (c for c in draft.claims[index].choices if draft.fits(index, c))
            if choice := next(fitting, None):
                draft.give(index, choice)
                picks[index] = choice
        waiting = [index for index in waiting if index not in picks]
        tried.update(picks.items())
        swap = _best_swap(draft, before, picks, tried) if waiting else None
        if swap is None:
            return
        draft.give(*swap)
        picks[swap[0]] = swap[1]


def _best_swap(
    draft: Draft,
    before: dict[int, Grant | None],
    picks: dict[int, Grant],
    tried: set[tuple[int, Grant]],
) -> tuple[int, Grant] | None:
    """The change of choice that saves the most, each resource weighed by how much is taken."""
    taken = [_extra(draft, before[index], pick) for index, pick in picks.items()]
    ways_taken, percent_taken = sum(t[_WAYS] for t in taken), sum(t[_PERCENT] for t in taken)
    best, best_saving = None, _LEAST_SAVING
    for index, pick in picks.items():
        for choice in draft.claims[index].choices:
            if (index, choice) not in tried and draft.fits(index, choice):
                ways, percent = _extra(draft, choice, pick)
                if (saving := ways * ways_taken + percent * percent_taken) > best_saving:
                    best, best_saving = (index, choice), saving
    return best


def _weakest_first(draft: Draft, holders: Iterable[int]) -> list[int]:
    """Who gives way first: the lowest priority, and in it those whom a grant does not guarantee."""

    def strength(index: int) -> tuple[int, bool, int]:
        claim = draft.claims[index]
        return claim.priority, claim.attainable and draft.is_met(index), -index

    return sorted(holders, key=strength)


def _shed(draft: Draft) -> None:
    """Come back within a pool that has shrunk, or that must now hold a new reserve."""
    if draft.overdrawn:
        _make_room(draft, _weakest_first(draft, draft.holders()))


def _reclaim(draft: Draft, index: int) -> bool:
    """Meet a claim from lower priorities, and from equals whose grants guarantee nothing."""
    claim, old = draft.claims[index], draft.grants[index]
    if draft.give_smallest(index, claim.choices):
        return True

    def yields(other: int) -> bool:
        rival = draft.claims[other]
        return rival.rank < claim.rank or (rival.rank == claim.rank and not draft.is_met(other))

    donors = _weakest_first(draft, (i for i in draft.holders() if i != index and yields(i)))
    for choice in claim.choices if donors else ():
        draft.give(index, choice)
        if _make_room(draft, donors):
            return True
    draft.give(index, old)
    return rearrange_reserves(draft, index)


def _make_room(draft: Draft, donors: list[int]) -> bool:
    """Cut donors to their reserves until the pool holds; if it never does, change nothing."""
    cut = []
    for donor in donors:
        if not draft.overdrawn:
            break
        cut.append((donor, draft.grants[donor]))
        draft.give(donor, draft.claims[donor].reserve)
    failed = draft.overdrawn
    for donor, grant in reversed(cut):
        if failed or (grant is not None and draft.fits(donor, grant)):
            draft.give(donor, grant)
    return not failed


def _trim(draft: Draft) -> None:
    """A grant that is no row of the table, as one adopted at start-up, shrinks to its best row."""
    for index, (claim, grant) in enumerate(zip(draft.claims, draft.grants, strict=True)):
        if grant is not None and grant not in claim.ladder.rungs:
            choices = claim.ladder.choices[claim.ladder.level_of(grant)]
            draft.give_smallest(index, filter(grant.covers, choices))
