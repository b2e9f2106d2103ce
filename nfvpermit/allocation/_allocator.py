"""One tick of allocation: decide each VNF's grant, and explain it."""

from collections import Counter
from collections.abc import Callable, Sequence

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit.allocation._approx import Approx
from nfvpermit.allocation._baselines import LlcGreedy, MbGreedy, ResQ, Restrain, Static
from nfvpermit.allocation._claims import claim_of
from nfvpermit.allocation._decider import Decider, Rules
from nfvpermit.allocation._exact import Exact
from nfvpermit.allocation._forecast import Forecast
from nfvpermit.allocation._grant import Pool, left_of
from nfvpermit.allocation._nfvpermit import NfvPermit
from nfvpermit.allocation._plan import Demand, Plan
from nfvpermit.allocation._policy import Policy
from nfvpermit.allocation._reasons import explain

MAX_VNFS = 1024
MAX_RELEASE_AFTER = 1_000_000
MAX_HEADROOM = 10
DEFAULT_EPSILON = 0.5
DEFAULT_WAY_PRICE = 0.015

# Each makes its policy from `epsilon`, `way_price` and `live`.
_MAKERS: dict[str, Callable[[float, float, bool], Policy]] = {
    "static": lambda *_: Static(),
    "resq": lambda *_: ResQ(),
    "llc-greedy": lambda *_: LlcGreedy(),
    "mb-greedy": lambda *_: MbGreedy(),
    "restrain": lambda *_: Restrain(),
    "nfvpermit": lambda *_: NfvPermit(),
    "approx": lambda epsilon, *_: Approx(epsilon),
    "exact": lambda *_: Exact(),
    "forecast": lambda _, way_price, live: Forecast(way_price, charges_rent=live),
}
POLICIES: tuple[str, ...] = tuple(_MAKERS)


class Allocator:
    """Plans one L3 domain, tick after tick, by one of POLICIES.

    `epsilon` is the fraction of the optimum that `approx` may lose. A higher `way_price` makes
    `forecast` move cache less often. While the pool has room, a VNF keeps its grant for
    `release_after` ticks after its rate falls, and has room for `headroom` more traffic.
    `live` adds the daemon's rules for spare ways, unmeasured VNFs and a profile's maximum.
    """

    def __init__(
        self,
        policy: str = "nfvpermit",
        *,
        epsilon: float = DEFAULT_EPSILON,
        way_price: float = DEFAULT_WAY_PRICE,
        release_after: int = 0,
        headroom: float = 0.0,
        live: bool = False,
    ) -> None:
        problems = []
        if policy not in _MAKERS:
            problems.append(f"policy {quoted(policy)} is not known; {suggestion(policy, POLICIES)}")
        if not 0 < epsilon <= 1:
            problems.append(f"epsilon is {epsilon:g}; it must be above 0 and at most 1")
        if not 0 <= way_price <= 1:
            problems.append(f"the way price is {way_price:g}; it must be from 0 to 1")
        if not isinstance(release_after, int) or not 0 <= release_after <= MAX_RELEASE_AFTER:
            problems.append(
                f"release_after is {quoted(release_after)}; it must be a whole number of ticks "
                f"from 0 to {MAX_RELEASE_AFTER:,}"
            )
        if not 0 <= headroom <= MAX_HEADROOM:
            problems.append(f"headroom is {headroom:g}; it must be from 0 to {MAX_HEADROOM}")
        if problems:
            raise InputError(*problems)
        rules = Rules(release_after, headroom, live)
        self.decider = Decider(_MAKERS[policy](epsilon, way_price, live), rules)

    def allocate(self, demands: Sequence[Demand], pool: Pool, *, foresight: bool = False) -> Plan:
        """The plan for the coming tick, which never exceeds the pool.

        The rates are those just measured, or with `foresight` those of the coming tick itself.
        """
        _check_names(demands)
        decider = self.decider
        decider.prepare(demands, pool)
        rates, held = [d.rate_gbps for d in demands], tuple(d.held for d in demands)
        grants = decider.decide(rates, held, foresight=foresight)
        groups_left = pool.groups is None or len(grants) - grants.count(None) < pool.groups
        tolerance = decider.rules.tolerance
        decisions = tuple(
            explain(demand, claim, grant, pool, tolerance=tolerance, groups_left=groups_left)
            for demand, claim, grant in zip(demands, decider.needs.claims, grants, strict=True)
        )
        return Plan(decisions, left_of(pool, grants))

    def check_size(self, demands: Sequence[Demand], pool: Pool) -> None:
        """Raise InputError if, at some rates, the policy could not finish with these VNFs."""
        _check_names(demands)
        self.decider.policy.check_size([claim_of(demand, None, pool) for demand in demands], pool)


def _check_names(demands: Sequence[Demand]) -> None:
    if len(demands) > MAX_VNFS:
        raise InputError(f"{len(demands):,} VNFs share one pool, and the limit is {MAX_VNFS:,}")
    if len({demand.name for demand in demands}) < len(demands):
        name, _ = Counter(demand.name for demand in demands).most_common(1)[0]
        raise InputError(f"two VNFs are named {quoted(name)}; give each its own name")
