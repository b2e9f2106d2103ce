"""Traffic, instances and independent oracles for the allocation tests and benchmarks."""

import csv
import math
from itertools import product

from nfvpermit.allocation import Demand, Grant, Pool, Profile, load_profiles, load_trace
from nfvpermit.allocation._traces import scaled

TABLE_I = load_profiles()
PAPER_SERVER = ("router", "flow-tracker", "basic-monitor", "simple-forward", "simple-forward")
# `forecast` is scored on the first five columns of these; its weights never saw them.
SCORED_TRACES = ("cmu_campus", "bell_labs_router", "ucc_5g_1s")
SHAPES = ("walk", "noise", "wave", "square", "jumps", "plateaus", "bursts")


def trace_columns(folder, name):
    """Every series of a public trace, in the file's order."""
    path = folder / f"{name}.csv"
    with path.open() as file:
        header = next(csv.reader(file))
    return list(load_trace(path, header[1:]).values())


def deployment(profiles, columns):
    """VNFs of these Table I profiles, and the columns scaled to them as `--scale p95` does."""
    vnfs = [demand(f"vnf{i}", name, None) for i, name in enumerate(profiles)]
    pairs = zip(vnfs, columns, strict=False)
    return vnfs, [scaled(c, percentile=95, top_gbps=vnf.profile.top_gbps) for vnf, c in pairs]


def synthetic_series(rng, shape, rows):
    """Rates from 0 to 1 of one of SHAPES, with random levels, speed and noise."""
    low, high = rng.uniform(0, 0.5), rng.uniform(0.5, 1.1)
    period, pace, inertia = rng.randint(4, 60), rng.uniform(0.02, 0.15), rng.uniform(0, 0.95)
    duty, mean = rng.randint(1, period - 1), rng.random()

    def burst(_, rate):
        is_on = rate == high
        return high if is_on != (rng.random() < (1 - inertia if is_on else pace / 2)) else low / 2

    step = {
        "walk": lambda _, rate: min(max(rate + rng.gauss(0, pace / 2), 0), 1.1),
        "noise": lambda _, rate: mean + inertia * (rate - mean) + rng.gauss(0, pace * 1.5),
        "wave": lambda t, _: low + (high - low) * (1 + math.sin(t * math.pi / period)) / 2,
        "square": lambda t, _: high if t % period < duty else low,
        "jumps": lambda _, rate: rng.uniform(0, 1.1) if rng.random() < pace else rate,
        "plateaus": lambda _, rate: rng.uniform(0, 1.1) if rng.random() < 0.01 else rate,
        "bursts": burst,
    }[shape]
    noise, rate, series = rng.choice([0, 0.01, 0.03, 0.06, 0.1]), rng.random(), []
    for tick in range(rows):
        rate = step(tick, rate)
        series.append(min(max(rate + rng.gauss(0, noise), 0), 1))
    return series


def demand(name, profile, rate_gbps, held=None, **terms):
    """A demand, with a Table I profile's name and a plain tuple allowed."""
    profile = TABLE_I[profile] if isinstance(profile, str) else profile
    held = held and Grant(*held)
    return Demand(name=name, profile=profile, rate_gbps=rate_gbps, held=held, **terms)


def random_profile(rng, step=10):
    """A table that grows with the rate on the whole, though not row by row."""
    rows = [
        (rate, (rng.randint(1, 1 + rate // 2), step * rng.randint(1, (10 + 5 * rate) // step)))
        for rate in rng.sample(range(1, 11), rng.randint(1, 5))
        for _ in range(rng.randint(1, 3))
    ]
    return Profile.from_rows("random", rows)


def random_instance(rng, vnfs):
    """Demands within their tables, on Table I or on random ones, and a pool."""
    step = rng.choice([1, 5, 10, 10])
    own = [random_profile(rng, step) for _ in range(3)]
    profiles = rng.choices(rng.choice([own, list(TABLE_I.values())]), k=vnfs)
    demands = [demand(f"vnf{i}", p, rng.uniform(0, p.top_gbps)) for i, p in enumerate(profiles)]
    groups = rng.choice([None, None, rng.randint(1, 6)])
    return demands, Pool(rng.randint(2, 20), rng.randint(30, 100), groups)


def rows_for(profile, rate_gbps):
    """Every grant listed at or above a rate, straight from the rows."""
    return sorted({grant for rate, grant in profile.rows if rate >= rate_gbps})


def serves(grant, profile, rate_gbps):
    return grant is not None and any(
        grant.ways >= row.ways and grant.percent >= row.percent
        for row in rows_for(profile, rate_gbps)
    )


def fits(grants, pool):
    given = [grant for grant in grants if grant is not None]
    return (
        sum(grant.ways for grant in given) <= pool.ways
        and sum(grant.percent for grant in given) <= pool.percent
        and (pool.groups is None or len(given) <= pool.groups)
    )


def feasible_plans(options, pool):
    """Every way to take one of each VNF's options within the pool."""
    return (plan for plan in product(*options) if fits(plan, pool))


def highs_problem(choices, pool, weights=None):
    """The paper's ILP, Eq. 1 to 4, as the arguments of `scipy.optimize.milp`."""
    import numpy as np
    from scipy.optimize import Bounds, LinearConstraint

    columns = [(vnf, grant) for vnf, grants in enumerate(choices) for grant in grants]
    matrix = [[grant.ways for _, grant in columns], [grant.percent for _, grant in columns]]
    matrix += [[owner == vnf for owner, _ in columns] for vnf in range(len(choices))]
    limits = [pool.ways, pool.percent] + [1] * len(choices)
    if pool.groups is not None:
        matrix.append([1] * len(columns))
        limits.append(pool.groups)
    return {
        "c": -np.array([weights[vnf] if weights else 1 for vnf, _ in columns], float),
        "constraints": LinearConstraint(np.array(matrix, float), ub=limits),
        "integrality": np.ones(len(columns)),
        "bounds": Bounds(0, 1),
    }


def highs_optimum(choices, pool, weights=None, *, relaxed=False):
    from scipy.optimize import milp

    problem = highs_problem(choices, pool, weights) | ({"integrality": None} if relaxed else {})
    result = milp(**problem, options={"mip_rel_gap": 0})
    assert result.success, result.message
    return -result.fun if relaxed else round(-result.fun)
