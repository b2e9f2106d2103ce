"""One tick of allocation: set the floors aside, let the policy choose, and explain."""

from collections import Counter
from collections.abc import Callable, Sequence

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit.allocation._approx import Approx
from nfvpermit.allocation._baselines import LlcGreedy, MbGreedy, ResQ, Restrain, Static
from nfvpermit.allocation._claims import Claim, claim_of, frozen_grant, secure_floors
from nfvpermit.allocation._exact import Exact
from nfvpermit.allocation._forecast import Forecast
from nfvpermit.allocation._grant import Grant, Pool, left_of
from nfvpermit.allocation._nfvpermit import NfvPermit
from nfvpermit.allocation._plan import Demand, Plan
from nfvpermit.allocation._policy import Policy
from nfvpermit.allocation._reasons import explain, explain_frozen

MAX_VNFS = 1024
DEFAULT_EPSILON = 0.5
DEFAULT_WAY_PRICE = 0.015

# Each makes its policy from `epsilon` and `way_price`.
_MAKERS: dict[str, Callable[[float, float], Policy]] = {
    "static": lambda *_: Static(),
    "resq": lambda *_: ResQ(),
    "llc-greedy": lambda *_: LlcGreedy(),
    "mb-greedy": lambda *_: MbGreedy(),
    "restrain": lambda *_: Restrain(),
    "nfvpermit": lambda *_: NfvPermit(),
    "approx": lambda epsilon, _: Approx(epsilon),
    "exact": lambda *_: Exact(),
    "forecast": lambda _, way_price: Forecast(way_price),
}
POLICIES: tuple[str, ...] = tuple(_MAKERS)


class Allocator:
    """Plans one L3 domain, tick after tick, by one of POLICIES.

    `epsilon` is the fraction of the optimum that `approx` may lose. `way_price` is what
    `forecast` pays to change one way, in VNFs guaranteed for a tick.
    """

    def __init__(
        self,
        policy: str = "nfvpermit",
        *,
        epsilon: float = DEFAULT_EPSILON,
        way_price: float = DEFAULT_WAY_PRICE,
    ) -> None:
        problems = []
        if policy not in _MAKERS:
            problems.append(f"policy {quoted(policy)} is not known; {suggestion(policy, POLICIES)}")
        if not 0 < epsilon <= 1:
            problems.append(f"epsilon is {epsilon:g}; it must be above 0 and at most 1")
        if not 0 <= way_price <= 1:
            problems.append(f"the way price is {way_price:g}; it must be from 0 to 1")
        if problems:
            raise InputError(*problems)
        self._policy = _MAKERS[policy](epsilon, way_price)
        self._settled: tuple[list[tuple[object, ...]], list[Grant | None], Pool] | None = None

    def allocate(self, demands: Sequence[Demand], pool: Pool, *, foresight: bool = False) -> Plan:
        """The plan for the coming tick, which never exceeds the pool.

        The rates are those just measured, or with `foresight` those of the coming tick itself.
        """
        _check_names(demands)
        self._policy.observe(demands, foresight=foresight)
        frozen: dict[str, Grant] = {}
        open_demands = []
        for demand, reserve in zip(demands, secure_floors(demands, pool), strict=True):
            if reserve is not None and reserve == frozen_grant(demand):
                frozen[demand.name] = reserve
            else:
                open_demands.append((demand, reserve))
        rest = _without(pool, list(frozen.values())) if frozen else pool
        claims = [claim_of(demand, reserve, rest) for demand, reserve in open_demands]
        grants = self._choose(claims, rest)

        groups_left = rest.groups is None or len(grants) - grants.count(None) < rest.groups
        chosen = zip(claims, grants, strict=True)
        decisions = tuple(
            explain_frozen(demand, frozen[demand.name])
            if demand.name in frozen
            else explain(demand, *next(chosen), pool, groups_left=groups_left)
            for demand in demands
        )
        return Plan(decisions, left_of(rest, grants))

    def check_size(self, demands: Sequence[Demand], pool: Pool) -> None:
        """Raise InputError if, at some rates, the policy could not finish with these VNFs."""
        _check_names(demands)
        self._policy.check_size([claim_of(demand, None, pool) for demand in demands], pool)

    def _choose(self, claims: list[Claim], pool: Pool) -> list[Grant | None]:
        """The policy's grants. While needs stand still so does the plan, and at no cost."""
        needs, held = [claim.need for claim in claims], [claim.held for claim in claims]
        if self._settled == (needs, held, pool):
            return held
        grants = self._policy.choose(claims, pool)
        if not self._policy.learns:
            self._settled = needs, grants, pool
        return grants


def _without(pool: Pool, grants: list[Grant]) -> Pool:
    return Pool(*left_of(pool, grants), None if pool.groups is None else pool.groups - len(grants))


def _check_names(demands: Sequence[Demand]) -> None:
    if len(demands) > MAX_VNFS:
        raise InputError(f"{len(demands):,} VNFs share one pool, and the limit is {MAX_VNFS:,}")
    if len({demand.name for demand in demands}) < len(demands):
        name, _ = Counter(demand.name for demand in demands).most_common(1)[0]
        raise InputError(f"two VNFs are named {quoted(name)}; give each its own name")
