"""The interface that every policy has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from nfvpermit.allocation._claims import Claim
from nfvpermit.allocation._grant import Grant, Pool
from nfvpermit.allocation._plan import Demand


class Policy(ABC):
    """Decides who gets what. The allocator looks up, reserves, and explains."""

    # Whether the same claims can deserve another plan as time passes.
    learns = False
    # Whether it sizes grants for the present rate alone, and so gains from holding and headroom.
    needs_steadying = True
    follows_traffic = True

    @abstractmethod
    def choose(self, claims: Sequence[Claim], pool: Pool) -> list[Grant | None]:
        """A grant for each claim: within the pool together, and none below its floor."""

    def observe(self, demands: Sequence[Demand], *, foresight: bool) -> None:
        """See every VNF of this tick, before `choose`."""
        return

    def check_size(self, claims: Sequence[Claim], pool: Pool) -> None:
        """Raise InputError if some traffic would make these claims too slow to decide."""
        return
