"""Scoring a policy on a trace, through the same allocator as the daemon's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import fmean

from nfvpermit._common.errors import InputError
from nfvpermit.allocation._allocator import Allocator
from nfvpermit.allocation._grant import NOTHING, Grant, Pool
from nfvpermit.allocation._plan import Demand

Grants = tuple[Grant | None, ...]


@dataclass(frozen=True, kw_only=True)
class Score:
    """How a policy did. `grants[t][i]` was in force for the i-th VNF during row t.

    `ansv` is the mean fraction of VNFs guaranteed, and `guaranteed[t][i]` says which they were.
    Utilisation is the mean fraction of the pool granted; `ways_left` and `percent_left` are the
    means of what stayed free. `decide_us` is the mean time of one decision, if it was timed.
    """

    ansv: float
    ways_changed_per_tick: float
    way_utilisation: float
    bandwidth_utilisation: float
    ways_left: float
    percent_left: float
    decide_us: float | None
    grants: list[Grants]
    guaranteed: list[tuple[bool, ...]]


def replay(
    allocator: Allocator,
    vnfs: Sequence[Demand],
    rates: Sequence[Sequence[float]],
    pool: Pool,
    *,
    foresight: bool = False,
    timer: Callable[[], float] | None = None,
    progress: Callable[[int], None] | None = None,
) -> Score:
    """Run a fresh allocator over `rates[i][t]`, the Gbps of the i-th VNF during row t.

    A row's grants are decided from the row before (row 0 from itself), as a daemon's are, or
    with `foresight` from the row itself. The rates replace each demand's own `rate_gbps`.
    `timer` gives seconds, and `progress` is told how many rows are done.
    """
    if not vnfs or len(rates) != len(vnfs) or len(set(map(len, rates))) != 1 or not len(rates[0]):
        raise InputError("a replay needs one series of rates for each VNF, all of the same length")
    allocator.check_size(vnfs, pool)
    rows = list(zip(*rates, strict=True))
    held: Grants = tuple(vnf.held for vnf in vnfs)
    decided: list[Grants] = []
    seconds = 0.0
    for row in rows if foresight else rows[: max(len(rows) - 1, 1)]:
        demands = [
            replace(vnf, rate_gbps=rate, held=grant)
            for vnf, rate, grant in zip(vnfs, row, held, strict=True)
        ]
        start = timer() if timer else 0.0
        plan = allocator.allocate(demands, pool, foresight=foresight)
        seconds += timer() - start if timer else 0.0
        grants = tuple(decision.grant for decision in plan.decisions)
        held = held if grants == held else grants  # A long steady trace shares one tuple.
        decided.append(held)
        if progress:
            progress(len(decided))
    # Row 0's plan also serves row 1: the allocator, like a daemon's, sees each row once.
    in_force = decided if len(decided) == len(rows) else [decided[0], *decided]
    return _score(vnfs, rows, in_force, pool, seconds / len(decided) * 1e6 if timer else None)


def _score(
    vnfs: Sequence[Demand],
    rows: Sequence[Sequence[float]],
    grants: list[Grants],
    pool: Pool,
    decide_us: float | None,
) -> Score:
    guaranteed = [
        tuple(map(_is_guaranteed, vnfs, row, in_force))
        for row, in_force in zip(rows, grants, strict=True)
    ]
    ways = fmean(sum(grant.ways for grant in row if grant) for row in grants)
    percent = fmean(sum(grant.percent for grant in row if grant) for row in grants)
    changed = sum(
        abs((new or NOTHING).ways - (old or NOTHING).ways)
        for before, after in pairwise(grants)
        for old, new in zip(before, after, strict=True)
    )
    return Score(
        ansv=sum(map(sum, guaranteed)) / (len(rows) * len(vnfs)),
        ways_changed_per_tick=changed / max(len(rows) - 1, 1),
        way_utilisation=ways / (pool.ways or 1),
        bandwidth_utilisation=percent / (pool.percent or 1),
        ways_left=pool.ways - ways,
        percent_left=pool.percent - percent,
        decide_us=decide_us,
        grants=grants,
        guaranteed=guaranteed,
    )


def _is_guaranteed(vnf: Demand, rate_gbps: float, grant: Grant | None) -> bool:
    owed = rate_gbps if vnf.sla_gbps is None else min(rate_gbps, vnf.sla_gbps)
    return vnf.profile.ladder.level_of(grant) >= vnf.profile.ladder.level_for(owed)
