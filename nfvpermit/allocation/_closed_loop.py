"""Simulated VNFs in a replay: they lose packets by their grants, and the allocator hears of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from nfvpermit.allocation._decider import Decider
from nfvpermit.allocation._grant import Grant, Pool
from nfvpermit.allocation._learner import (
    DEFAULT_LOSS_BUDGET,
    DEFAULT_MAX_LOSS,
    Learner,
    Observation,
    Setting,
    starting_share,
)
from nfvpermit.allocation._needs import Grants
from nfvpermit.allocation._plan import Demand, owed_loss
from nfvpermit.allocation._profiles import Profile
from nfvpermit.allocation._surface import Grid

_SMALLEST_GRANT = Grant(1, 10)


@dataclass(frozen=True, kw_only=True)
class Simulated:
    """How one VNF of a replay really behaves, which the allocator is not told.

    `capacity` is called once a row with the grant in force, and gives the Gbps that the VNF can
    deliver. With `learn`, its demand's profile is only a starting belief, and with
    `from_nothing` not even that. `smallest` is the least grant that the host can program.
    """

    capacity: Callable[[Grant | None], float]
    learn: bool = False
    from_nothing: bool = False
    max_loss: float = DEFAULT_MAX_LOSS
    loss_budget: float = DEFAULT_LOSS_BUDGET
    smallest: Grant = _SMALLEST_GRANT


def capacity_in(table: Profile) -> Callable[[Grant | None], float]:
    """The capacity of a VNF for which a table is exactly true.

    Below its lowest row it slows in proportion, and best effort counts as one way and 10%.
    """
    ladder = table.ladder

    def capacity(grant: Grant | None) -> float:
        grant = grant or _SMALLEST_GRANT
        if (level := ladder.level_of(grant)) >= 0:
            return ladder.rates[level]
        parts = (
            min(a / b for a, b in zip(grant, row, strict=True) if b) for row in ladder.choices[0]
        )
        return ladder.rates[0] * max(parts)

    return capacity


class ClosedLoop:
    """Keeps the totals of `offered` and `lost` for each VNF, and whether each row was `served`."""

    def __init__(
        self, decider: Decider, vnfs: Sequence[Demand], simulated: Sequence[Simulated], pool: Pool
    ) -> None:
        self.offered = [0.0] * len(vnfs)
        self.lost = [0.0] * len(vnfs)
        self.served: list[tuple[bool | None, ...]] = []
        self._decider, self._vnfs, self._simulated, self._pool = decider, vnfs, simulated, pool
        self._losses = [0.0] * len(vnfs)
        smallest = max(each.smallest for each in simulated)
        grid = Grid.of(pool, smallest, _SMALLEST_GRANT.percent)
        self._learners = [
            Learner(
                vnf.name,
                Setting(grid, None if s.from_nothing else vnf.profile, s.max_loss, s.loss_budget),
            )
            if s.learn or s.from_nothing
            else None
            for vnf, s in zip(vnfs, simulated, strict=True)
        ]

    def offer(self, rates: Sequence[float | None], grants: Grants) -> None:
        """Run one row of traffic through the VNFs."""
        served: list[bool | None] = []
        for index, (rate, grant) in enumerate(zip(rates, grants, strict=True)):
            real, seen = self._simulated[index], None
            lost = max((rate or 0.0) - real.capacity(grant), 0.0)
            loss = self._losses[index] = lost / rate if rate else 0.0
            self.offered[index] += rate or 0.0
            self.lost[index] += lost
            if rate is not None:
                seen = Observation(rate, loss)
            served.append(
                seen and owed_loss(seen.gbps, loss, self._vnfs[index].sla_gbps) <= real.max_loss
            )
            if learner := self._learners[index]:
                learner.observe(grant, seen)
        self.served.append(tuple(served))

    def prepare(self, rates: Sequence[float | None], held: Grants) -> None:
        """Tell the decider what the last row showed."""
        share, demands = starting_share(self._pool, len(rates)), []
        for index, (vnf, rate) in enumerate(zip(self._vnfs, rates, strict=True)):
            demand = replace(vnf, rate_gbps=rate, held=held[index])
            max_loss = self._simulated[index].max_loss
            if learner := self._learners[index]:
                demand = self._decider.advised(demand, learner, share, self._pool)
            elif rate and owed_loss(rate, self._losses[index], vnf.sla_gbps) > max_loss:
                demand = replace(demand, losing=True)
            demands.append(demand)
        self._decider.prepare(demands, self._pool)
