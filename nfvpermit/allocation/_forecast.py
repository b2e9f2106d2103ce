"""The policy that plans for the coming tick: the most VNFs guaranteed in expectation."""

from bisect import bisect_left
from collections.abc import Sequence
from math import ceil, log2

from nfvpermit.allocation._claims import Claim, ceiling_of
from nfvpermit.allocation._draft import Draft, share_leftovers
from nfvpermit.allocation._forecaster import Forecaster, Limits
from nfvpermit.allocation._grant import NOTHING, Grant, Pool, beyond
from nfvpermit.allocation._knapsack import Menu, solve, strict_weights
from nfvpermit.allocation._plan import Demand, owed_gbps
from nfvpermit.allocation._policy import Policy

_ONE_VNF = 10_000  # The value of one VNF guaranteed for one tick; the solver needs integers.
# A way beyond the present need must add this much to the chance, or best effort gets it. What
# is held has the way price on its side, so that is charged on top.
_RENT = 0.005
_FORECAST_LIMITS = 8  # for a VNF that learns
_PERCENT_PER_WAY = 100  # A change of throttle leaves nothing cold, so it is nearly free.


class Forecast(Policy):
    """Offers the exact solver every row of each table, at the chance that it will be enough."""

    learns = True
    needs_steadying = False

    def __init__(self, way_price: float, *, charges_rent: bool = False) -> None:
        self._rent = _RENT * _ONE_VNF * charges_rent
        self._way_price = way_price * _ONE_VNF
        self._forecaster = Forecaster()
        self._chances: dict[str, list[float]] = {}

    def observe(self, demands: Sequence[Demand], *, foresight: bool) -> None:
        vnfs = {demand.name: (_limits(demand), owed_gbps(demand)) for demand in demands}
        self._chances = {} if foresight else self._forecaster.observe(vnfs)
        for demand in demands:
            if demand.advice and (chances := self._chances.get(demand.name)):
                limits, _ = vnfs[demand.name]
                rates = demand.profile.ladder.rates
                self._chances[demand.name] = [_between(limits, chances, r) for r in rates]

    def choose(self, claims: Sequence[Claim], pool: Pool) -> list[Grant | None]:
        priorities = sorted({claim.priority for claim in claims})
        tiers = {priority: tier for tier, priority in enumerate(priorities, 1)}
        # Present demand outweighs all forecast gains of lower priorities.
        gains = _ONE_VNF * len(claims) * len(tiers)
        prices = 4 * self._way_price * (pool.ways + pool.percent / _PERCENT_PER_WAY)
        for_rank, for_floor = strict_weights(
            (claim.rank for claim in claims if tiers[claim.priority] > 1),
            round(gains + prices + 2 * self._rent * pool.ways) + 3 * len(claims),
        )
        menus = [
            self._menu(claim, tiers[claim.priority], for_rank.get(claim.rank, 0), for_floor)
            for claim in claims
        ]
        return share_leftovers(Draft(claims, pool, solve(menus, pool)))

    def _menu(self, claim: Claim, tier: int, for_need: int, for_floor: int) -> Menu:
        chances = self._chances.get(claim.name)
        base = 0 if claim.reserve is None else for_floor
        menu = []
        useful = range(max(claim.floor, 0), claim.ceiling + 1)
        levels = {grant: level for level in useful for grant in claim.ladder.choices[level]}
        for grant, level in levels.items():
            meets = level >= claim.level
            chance = chances[min(level, len(chances) - 1)] if chances else meets * claim.attainable
            price = self._price_saved(claim.held, grant) - self._rent_for(claim, level, grant)
            worth = round(chance * tier * _ONE_VNF + price)
            menu.append((base + for_need * meets + worth + (grant == claim.held), grant))
        return menu

    def _rent_for(self, claim: Claim, level: int, grant: Grant) -> float:
        """The cost of the ways and bandwidth that a grant has beyond the present need."""
        if not self._rent or level <= claim.level:
            return 0.0

        def in_ways(amount: Grant) -> float:
            return amount.ways + amount.percent / _PERCENT_PER_WAY

        need = max(claim.choices, key=in_ways)
        extra = beyond(grant, need)
        kept = beyond(extra, beyond(grant, claim.held))
        return self._rent * in_ways(extra) + self._way_price * in_ways(kept)

    def _price_saved(self, held: Grant | None, grant: Grant) -> float:
        """What it costs to give up all that is held, less what it costs to change to `grant`."""
        ways, percent = held or NOTHING
        ways_saved = ways - abs(grant.ways - ways)
        percent_saved = percent - abs(grant.percent - percent)
        return self._way_price * (ways_saved + percent_saved / _PERCENT_PER_WAY)


def _limits(demand: Demand) -> Limits:
    """The rates of the levels that can be of use to a VNF."""
    rates = demand.profile.ladder.rates[: ceiling_of(demand) + 1]
    if demand.advice is None:
        return tuple(rates)
    # A learnt profile changes often, and a change of limits would start the forecast afresh.
    top = 2.0 ** ceil(log2(rates[-1]))
    return tuple(top * step / _FORECAST_LIMITS for step in range(1, _FORECAST_LIMITS + 1))


def _between(limits: Limits, chances: list[float], rate: float) -> float:
    """The chance of staying within a rate, from those of the limits around it."""
    above = bisect_left(limits, rate, 0, len(limits) - 1)
    start, start_chance = (limits[above - 1], chances[above - 1]) if above else (0.0, 0.0)
    part = min((rate - start) / (limits[above] - start), 1.0)
    return start_chance + part * (chances[above] - start_chance)
