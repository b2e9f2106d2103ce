"""Demands as every policy sees them: each rate as a level of its profile, with its reserve.

A VNF's floor is the level of its `min_gbps`, and its reserve is a grant that serves that level.
A grant is frozen while its VNF's rate cannot be read. Both are set aside before a policy runs.
"""

from collections.abc import Sequence
from typing import NamedTuple

from nfvpermit.allocation._grant import NOTHING, Grant, Pool
from nfvpermit.allocation._knapsack import Menu, solve, strict_weights
from nfvpermit.allocation._ladder import NO_LEVEL, Ladder
from nfvpermit.allocation._plan import Category, Demand, owed_gbps


class Claim(NamedTuple):
    """What one VNF asks of a policy. It holds no rate, so it changes only when the need does."""

    name: str
    ladder: Ladder
    priority: int
    level: int  # what it needs, or else the most that its table and the pool allow
    attainable: bool  # whether `level` would guarantee it
    ceiling: int  # the level of its SLA or top rate; more is of no use to it
    floor: int  # the level that it must not fall below, or NO_LEVEL
    reserve: Grant | None  # a choice at `floor`; all the reserves fit the pool together
    held: Grant | None

    @property
    def need(self) -> tuple[object, ...]:
        """Everything but what it holds, and the reserve, which follows what it holds."""
        return self[:-2]

    @property
    def choices(self) -> tuple[Grant, ...]:
        return self.ladder.choices[self.level]

    @property
    def rank(self) -> tuple[int, bool]:
        """Who comes first: the higher priority, then whoever can be guaranteed."""
        return self.priority, self.attainable


def classify(held: Grant | None, choices: Sequence[Grant]) -> Category:
    """The category of the NFVPermit paper's Algorithm 2, for the whole VNF, not each resource."""
    if held is None:
        return Category.ACQUIRE
    if held in choices:
        return Category.NONE
    category = Category.ACQUIRE
    for choice in choices:
        if held.covers(choice):
            return Category.RELEASE
        if not choice.covers(held):
            category = Category.MIXED
    return category


def claim_of(demand: Demand, reserve: Grant | None, pool: Pool) -> Claim:
    """The claim of a demand, given what `secure_floors` set aside for it."""
    ladder = demand.profile.ladder
    owed = owed_gbps(demand)
    needed = 0 if owed is None else ladder.level_for(owed)
    floor = NO_LEVEL if reserve is None else floor_of(demand)
    most = max(ladder.level_of((pool.ways, pool.percent)), 0)
    return Claim(
        demand.name,
        ladder,
        demand.priority,
        max(min(needed, most), floor),
        owed is not None and needed <= most,
        max(min(ceiling_of(demand), most), floor),
        floor,
        reserve,
        demand.held,
    )


def floor_of(demand: Demand) -> int:
    """The level of a demand's `min_gbps`, or NO_LEVEL if it has none."""
    ladder = demand.profile.ladder
    return min(ladder.level_for(demand.min_gbps), ladder.top) if demand.min_gbps else NO_LEVEL


def ceiling_of(demand: Demand) -> int:
    """The level of a demand's `sla_gbps`, or else the top of its table."""
    ladder = demand.profile.ladder
    if demand.sla_gbps is None:
        return ladder.top
    return min(ladder.level_for(demand.sla_gbps), ladder.top)


def frozen_grant(demand: Demand) -> Grant | None:
    """What a VNF keeps because its rate cannot be read, unless that is below its floor."""
    if demand.rate_gbps is None and demand.profile.ladder.level_of(demand.held) >= floor_of(demand):
        return demand.held
    return None


def secure_floors(demands: Sequence[Demand], pool: Pool) -> list[Grant | None]:
    """What is set aside before any policy runs: each `min_gbps`, then each frozen grant.

    If they do not all fit, the higher priorities have theirs, and then as many as can.
    """
    if not any(demand.min_gbps or demand.rate_gbps is None for demand in demands):
        return [None] * len(demands)
    frozen = [frozen_grant(demand) for demand in demands]
    floor_ranks = [(True, demand.priority) for demand in demands if demand.min_gbps]
    frozen_ranks = [(False, d.priority) for d, grant in zip(demands, frozen, strict=True) if grant]
    # The lowest weight goes to floors that are held already, so that a tie displaces nobody.
    weights, _ = strict_weights(floor_ranks + frozen_ranks, len(demands) + 1)

    def menu(demand: Demand, kept: Grant | None) -> Menu:
        value = 0
        choices: tuple[Grant, ...] = ()
        if demand.min_gbps:
            value = weights[True, demand.priority]
            choices = demand.profile.ladder.choices[floor_of(demand)]
        offers = [(value + (demand.held or NOTHING).covers(choice), choice) for choice in choices]
        if kept is not None:
            offers.append((value + 1 + weights[False, demand.priority], kept))
        return offers

    return solve([menu(*pair) for pair in zip(demands, frozen, strict=True)], pool)
