"""Which policy to run, and how many ways to give the VNFs.

The policy in use stays, unless another guarantees clearly more with the present pool. The ways
are the fewest that do nearly as well as a pool in which every VNF could have its largest grant.
More ways hardly ever lower ANSV, so they are found by bisection.
"""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial

from nfvpermit.allocation.internal import MAX_POOL_WAYS
from nfvpermit.cli.replay.study import Study

MARGIN = 0.005  # of ANSV; a smaller gain is worth neither a change of policy nor a way
SIZING_ROWS = 10_000
_SIZING_ROWS_OF_A_SLOW_POLICY = 1000
_QUICK_POLICY = "nfvpermit"


@dataclass(frozen=True, kw_only=True)
class Recommendation:
    """`ways` is for each L3 domain, and no more than the host has. `ways_wanted` may be more."""

    policy: str
    ways: int
    ansv: float  # of `sized_with`, on `sized_on_rows` rows
    ways_wanted: int
    ansv_with_ways_wanted: float
    sized_with: str
    sized_on_rows: int


def recommend(
    study: Study, ansv: Mapping[str, float], in_use: str, most_ways: int | None
) -> Recommendation:
    """Choose among the policies of `ansv`, and size the pool."""
    policy = max(ansv, key=lambda name: ansv[name] + MARGIN * (name == in_use))
    is_too_slow = policy == "forecast" and study.rows > _SIZING_ROWS_OF_A_SLOW_POLICY
    sized_with = _QUICK_POLICY if is_too_slow or policy == "approx" else policy
    sample = study.with_true_profiles().sample(SIZING_ROWS)
    ansv_with = cache(partial(sample.ansv, sized_with))
    largest = [max(grant.ways for _, grant in d.profile.rows) for d in sample.demands]
    ample = min(max(sum(largest[i] for i in here) for here in sample.domains), MAX_POOL_WAYS)

    def fewest(limit: int) -> int:
        enough = ansv_with(limit) - MARGIN
        return bisect_left(range(limit), True, min(limit, 1), key=lambda n: ansv_with(n) >= enough)

    wanted = fewest(ample)
    ways = wanted if most_ways is None else min(wanted, most_ways)
    return Recommendation(
        policy=policy,
        ways=ways,
        ansv=ansv_with(ways),
        ways_wanted=wanted,
        ansv_with_ways_wanted=ansv_with(wanted),
        sized_with=sized_with,
        sized_on_rows=sample.rows,
    )
