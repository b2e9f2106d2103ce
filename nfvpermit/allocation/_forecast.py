"""The policy that plans for the coming tick: the most VNFs guaranteed in expectation."""

from collections.abc import Sequence

from nfvpermit.allocation._claims import Claim, ceiling_of
from nfvpermit.allocation._draft import Draft, share_leftovers
from nfvpermit.allocation._forecaster import Forecaster, Limits
from nfvpermit.allocation._grant import NOTHING, Grant, Pool
from nfvpermit.allocation._knapsack import Menu, solve, strict_weights
from nfvpermit.allocation._plan import Demand, owed_gbps
from nfvpermit.allocation._policy import Policy

_ONE_VNF = 10_000  # The value of one VNF guaranteed for one tick; the solver needs integers.
_PERCENT_PER_WAY = 100  # A change of throttle leaves nothing cold, so it is nearly free.


class Forecast(Policy):
    """Offers the exact solver every row of each table, at the chance that it will be enough."""

    learns = True

    def __init__(self, way_price: float) -> None:
        self._way_price = way_price * _ONE_VNF
        self._forecaster = Forecaster()
        self._chances: dict[str, list[float]] = {}

    def observe(self, demands: Sequence[Demand], *, foresight: bool) -> None:
        vnfs = {demand.name: (_limits(demand), owed_gbps(demand)) for demand in demands}
        self._chances = {} if foresight else self._forecaster.observe(vnfs)

    def choose(self, claims: Sequence[Claim], pool: Pool) -> list[Grant | None]:
        priorities = sorted({claim.priority for claim in claims})
        tiers = {priority: tier for tier, priority in enumerate(priorities, 1)}
        # What a VNF needs now outweighs every hope of the priorities below it.
        hopes = _ONE_VNF * len(claims) * len(tiers)
        prices = 2 * self._way_price * (pool.ways + pool.percent / _PERCENT_PER_WAY)
        for_rank, for_floor = strict_weights(
            (claim.rank for claim in claims if tiers[claim.priority] > 1),
            round(hopes + prices) + 3 * len(claims),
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
            worth = round(chance * tier * _ONE_VNF + self._price_saved(claim.held, grant))
            menu.append((base + for_need * meets + worth + (grant == claim.held), grant))
        return menu

    def _price_saved(self, held: Grant | None, grant: Grant) -> float:
        """What it costs to give up all that is held, less what it costs to change to `grant`."""
        ways, percent = held or NOTHING
        ways_saved = ways - abs(grant.ways - ways)
        percent_saved = percent - abs(grant.percent - percent)
        return self._way_price * (ways_saved + percent_saved / _PERCENT_PER_WAY)


def _limits(demand: Demand) -> Limits:
    """The rates of the levels that can be of use to a VNF."""
    return tuple(demand.profile.ladder.rates[: ceiling_of(demand) + 1])
