"""Scoring a policy on a trace, through the same allocator and learner as the daemon's."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from math import isnan

from nfvpermit._common.errors import InputError
from nfvpermit.allocation._allocator import Allocator
from nfvpermit.allocation._closed_loop import ClosedLoop, Simulated
from nfvpermit.allocation._grant import NOTHING, Pool
from nfvpermit.allocation._needs import Grants
from nfvpermit.allocation._plan import Demand, guaranteed_gbps

_ROWS_A_REPORT = 256


@dataclass(frozen=True, kw_only=True)
class Score:
    """How a policy did. `grants[t][i]` was in force for the i-th VNF during row t.

    `ansv` is the mean fraction of VNFs guaranteed, and `guaranteed[t][i]` says which they were;
    a row whose rate is unknown has None, and is not counted. Utilisation is the mean fraction of
    the pool granted; `ways_left` and `percent_left` are the means of what stayed free.
    `decide_us` is the mean time of one decision, if it was timed. With simulated VNFs,
    `loss_ratio` is the fraction of all traffic that they lost, and `loss_by_vnf` each one's own.
    """

    ansv: float
    ways_changed_per_tick: float
    way_utilisation: float
    bandwidth_utilisation: float
    ways_left: float
    percent_left: float
    decide_us: float | None
    grants: list[Grants]
    guaranteed: list[tuple[bool | None, ...]]
    loss_ratio: float | None = None
    loss_by_vnf: list[float] | None = None


def replay(
    allocator: Allocator,
    vnfs: Sequence[Demand],
    rates: Sequence[Sequence[float]],
    pool: Pool,
    *,
    foresight: bool = False,
    timer: Callable[[], float] | None = None,
    progress: Callable[[int], None] | None = None,
    simulated: Sequence[Simulated] | None = None,
) -> Score:
    """Run a fresh allocator over `rates[i][t]`, the Gbps of the i-th VNF during row t.

    A row's grants are decided from the row before (row 0 from itself), as a daemon's are, or
    with `foresight` from the row itself. The rates replace each demand's own `rate_gbps`, and
    NaN is an unknown rate. `timer` gives seconds, and `progress` is told how many rows are done.
    With one of `simulated` for each VNF, packets are lost as those say, and the allocator sees it;
    that argument is not part of the public API.
    """
    if not vnfs or len(rates) != len(vnfs) or len(set(map(len, rates))) != 1 or not len(rates[0]):
        raise InputError("a replay needs one series of rates for each VNF, all of the same length")
    if simulated is not None and len(simulated) != len(vnfs):
        raise InputError("a replay needs one simulated VNF for each VNF, or none at all")
    if lowest := [rate for series in rates for rate in islice(filter(_is_negative, series), 1)]:
        raise InputError(f"a rate must be 0 or more, not {lowest[0]}")
    allocator.check_size(vnfs, pool)
    loop = ClosedLoop(allocator.decider, vnfs, simulated, pool) if simulated else None
    start = timer() if timer else 0.0
    grants: list[Grants] = []
    shared: dict[Grants, Grants] = {}  # a long trace has few distinct plans
    for plan in _in_force(allocator, loop, vnfs, rates, pool, foresight):
        grants.append(shared.setdefault(plan, plan))
        if progress and len(grants) % _ROWS_A_REPORT == 0:
            progress(len(grants))
    decide_us = (timer() - start) / len(grants) * 1e6 if timer else None
    if progress:
        progress(len(grants))
    guaranteed = (
        loop.served if loop else _guaranteed(vnfs, rates, grants, allocator.decider.rules.tolerance)
    )
    return _score(grants, guaranteed, pool, decide_us, loop)


def _is_negative(rate: float) -> bool:
    return rate < 0


def _in_force(
    allocator: Allocator,
    loop: ClosedLoop | None,
    vnfs: Sequence[Demand],
    rates: Sequence[Sequence[float]],
    pool: Pool,
    foresight: bool,
) -> Iterator[Grants]:
    """The grants during each row. The allocator, like a daemon's, sees each row once."""
    decider = allocator.decider
    decider.prepare(vnfs, pool)
    held: Grants = tuple(vnf.held for vnf in vnfs)
    for number, values in enumerate(zip(*rates, strict=True)):
        row = [None if isnan(value) else value for value in values]
        is_known_ahead = foresight or number == 0
        if is_known_ahead:
            if loop:
                loop.prepare(row, held)
            held = decider.decide(row, held, foresight=foresight)
        yield held
        if loop:
            loop.offer(row, held)
        if not is_known_ahead:
            if loop:
                loop.prepare(row, held)
            held = decider.decide(row, held, foresight=False)


def _guaranteed(
    vnfs: Sequence[Demand], rates: Sequence[Sequence[float]], grants: list[Grants], tolerance: float
) -> list[tuple[bool | None, ...]]:
    limits = {
        plan: [
            guaranteed_gbps(vnf, grant, tolerance) for vnf, grant in zip(vnfs, plan, strict=True)
        ]
        for plan in set(grants)
    }
    shared: dict[tuple[bool | None, ...], tuple[bool | None, ...]] = {}
    verdicts = (
        tuple(
            [
                None if isnan(rate) else rate <= most
                for rate, most in zip(row, limits[plan], strict=True)
            ]
        )
        for row, plan in zip(zip(*rates, strict=True), grants, strict=True)
    )
    return [shared.setdefault(verdict, verdict) for verdict in verdicts]


def _score(
    grants: list[Grants],
    guaranteed: list[tuple[bool | None, ...]],
    pool: Pool,
    decide_us: float | None,
    loop: ClosedLoop | None,
) -> Score:
    rows, plans, verdicts = len(grants), Counter(grants), Counter(guaranteed)
    ways = sum(n * grant.ways for plan, n in plans.items() for grant in plan if grant) / rows
    percent = sum(n * grant.percent for plan, n in plans.items() for grant in plan if grant) / rows
    changed = sum(
        abs((new or NOTHING).ways - (old or NOTHING).ways)
        for before, after in pairwise(grants)
        if before is not after
        for old, new in zip(before, after, strict=True)
    )
    known = sum(n * (len(row) - row.count(None)) for row, n in verdicts.items())
    return Score(
        ansv=sum(n * row.count(True) for row, n in verdicts.items()) / (known or 1),
        ways_changed_per_tick=changed / max(rows - 1, 1),
        way_utilisation=ways / (pool.ways or 1),
        bandwidth_utilisation=percent / (pool.percent or 1),
        ways_left=pool.ways - ways,
        percent_left=pool.percent - percent,
        decide_us=decide_us,
        grants=grants,
        guaranteed=guaranteed,
        loss_ratio=sum(loop.lost) / (sum(loop.offered) or 1) if loop else None,
        loss_by_vnf=[a / (b or 1) for a, b in zip(loop.lost, loop.offered, strict=True)]
        if loop
        else None,
    )
