"""The NFVPermit paper's baselines. Each plans every tick from an empty pool."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial

from nfvpermit.allocation._claims import Claim
from nfvpermit.allocation._draft import Draft, share_leftovers
from nfvpermit.allocation._grant import Grant, Pool
from nfvpermit.allocation._policy import Policy


class _Greedy(Policy):
    """Each VNF in turn takes the one choice that it prefers, if that fits."""

    @abstractmethod
    def _preferred(self, draft: Draft, choices: tuple[Grant, ...]) -> Sequence[Grant]: ...

    def choose(self, claims: Sequence[Claim], pool: Pool) -> list[Grant | None]:
        draft = Draft(claims, pool)
        for index in draft.by_rank():
            if not draft.is_met(index):
                draft.give_smallest(index, self._preferred(draft, claims[index].choices))
        return share_leftovers(draft, partial(self._preferred, draft))


class LlcGreedy(_Greedy):
    """The choice with the fewest ways."""

    def _preferred(self, draft: Draft, choices: tuple[Grant, ...]) -> Sequence[Grant]:
        return choices[:1]


class MbGreedy(_Greedy):
    """The choice with the least bandwidth."""

    def _preferred(self, draft: Draft, choices: tuple[Grant, ...]) -> Sequence[Grant]:
        return choices[-1:]


class Restrain(_Greedy):
    """The choice with the least of whichever resource is scarcer at that moment."""

    def _preferred(self, draft: Draft, choices: tuple[Grant, ...]) -> Sequence[Grant]:
        return choices[:1] if draft.ways_are_scarcer else choices[-1:]


class Static(_Greedy):
    """Whatever the rate, enough for the peak: the VNF's SLA, or else its table's top rate."""

    needs_steadying = follows_traffic = False

    def _preferred(self, draft: Draft, choices: tuple[Grant, ...]) -> Sequence[Grant]:
        return choices

    def choose(self, claims: Sequence[Claim], pool: Pool) -> list[Grant | None]:
        at_peak = [claim._replace(level=claim.ceiling, attainable=True) for claim in claims]
        return super().choose(at_peak, pool)


class ResQ(Policy):
    """The fewest ways, handed out with no thought for bandwidth.

    The NFVPermit paper then counts as violated the fewest VNFs whose bandwidth does not fit. Here
    they keep their ways, with the bandwidth of a lower row, so that a plan stays within the pool.
    """

    def choose(self, claims: Sequence[Claim], pool: Pool) -> list[Grant | None]:
        draft = Draft(claims, pool)
        admitted = self._admit_by_ways(Draft(claims, pool))
        admitted.sort(key=lambda index: (-claims[index].priority, claims[index].choices[0].percent))
        violated = [i for i in admitted if not draft.give_smallest(i, claims[i].choices[:1])]
        for index in violated:
            claim = claims[index]
            ways = claim.choices[0].ways
            for level in range(claim.level - 1, max(claim.floor - 1, -1), -1):
                short = Grant(ways, claim.ladder.choices[level][0].percent)
                if draft.give_smallest(index, [short]):
                    break
        return share_leftovers(draft, lambda choices: choices[:1])

    @staticmethod
    def _admit_by_ways(draft: Draft) -> list[int]:
        admitted = []
        for index in draft.by_rank():
            ways_alone = Grant(draft.claims[index].choices[0].ways, 0)
            if not draft.is_met(index) and draft.give_smallest(index, [ways_alone]):
                admitted.append(index)
        return admitted
