"""How close learning comes to a true table, on simulated VNFs and the public traces."""

import random
import sys
from statistics import fmean

from benchmarks.report import figure, heading
from nfvpermit.allocation._traces import scaled
from tests.support.allocation import TABLE_I, trace_columns
from tests.support.needs import REPO
from tests.support.true_vnfs import (
    DESIGN_SHAPES,
    SCORED_SHAPES,
    TrueVnf,
    run,
    stalling,
    true_table,
)

TRACES = REPO.parent / "shared/data/traces"
ROWS = 574  # twice the shortest trace


def outcomes(seed, shapes, traces, policy):
    """One to four VNFs in one pool, run with each kind of table."""
    rng = random.Random(seed)
    count = rng.choice([1, 2, 3, 3, 3, 4])
    surfaces = [rng.choice(shapes)(rng) for _ in range(count)]
    quirks = [(rng.uniform(0.01, 0.05), rng.choice([0, 2]), rng.random()) for _ in surfaces]
    columns = rng.choices(rng.choice(traces), k=count)
    start = rng.randrange(max(len(columns[0]) - ROWS, 1))
    rates = []
    for gbps, column in zip(surfaces, columns, strict=True):
        top = gbps(9, 90) * rng.uniform(0.7, 1.1)
        rates.append((2 * scaled(column[start:][:ROWS], percentile=95, top_gbps=top))[:ROWS])
    true, wrong = list(map(true_table, surfaces)), rng.choices(list(TABLE_I.values()), k=count)
    cases = {
        "true": (true, False),
        "a true table, learning": (true, True),
        "a wrong table, not learning": (wrong, False),
        "a wrong table, learning": (wrong, True),
        "no table": ([None] * count, True),
    }
    return {
        name: run(
            [TrueVnf(s, *q) for s, q in zip(surfaces, quirks, strict=True)],
            tables,
            rates,
            learn=learn,
            policy=policy,
        )
        for name, (tables, learn) in cases.items()
    }


def compare(title, shapes, vnfs, policy="nfvpermit"):
    traces = [trace_columns(TRACES, path.stem) for path in sorted(TRACES.glob("*.csv"))]
    runs = []
    while sum(len(each["true"].vnfs) for each in runs) < vnfs:
        runs.append(outcomes(len(runs), shapes, traces, policy))
    heading(f"{title}: {sum(len(each['true'].vnfs) for each in runs)} VNFs, policy {policy}")
    half = ROWS // 2
    figure(
        "with a true table: loss in the second half",
        100 * fmean(r["true"].loss(half) for r in runs),
        "%",
    )
    for name in list(runs[0])[1:]:
        late = [100 * (r[name].loss(half) - r["true"].loss(half)) for r in runs]
        early = [100 * (r[name].loss(0, half) - r["true"].loss(0, half)) for r in runs]
        ways = fmean(r[name].ways(half) - r["true"].ways(half) for r in runs)
        target = None if "not" in name else 0.2 if "true" in name else 1
        figure(f"{name}: more loss in the second half", fmean(late), "points", at_most=target)
        figure("  in the worst run", max(late), "points")
        figure("  in the first half", fmean(early), "points")
        figure("  more ways a VNF", ways, at_most=target and 0.5)
    return runs


def three_on_a_campus_trace():
    heading("Three smooth VNFs on cmu_campus, twice through; loss on each pass")
    shapes = [(0.085, 0.20, 5, 0.10), (0.11, 0.30, 4, 0.05), (0.08, 0.10, 2.5, 0.25)]
    surfaces = [stalling(*shape) for shape in shapes]
    columns = zip(trace_columns(TRACES, "cmu_campus"), (9, 7, 9.5), strict=False)
    rates = [2 * scaled(column, percentile=95, top_gbps=top) for column, top in columns]
    bundled = [TABLE_I[name] for name in ("router", "firewall", "basic-monitor")]
    for name, tables, learn in [
        ("true tables", list(map(true_table, surfaces)), False),
        ("bundled tables", bundled, False),
        ("bundled tables, learning", bundled, True),
        ("no tables", [None] * 3, True),
    ]:
        result = run(
            [TrueVnf(s, 0.01, seed=n) for n, s in enumerate(surfaces)], tables, rates, learn=learn
        )
        half = len(rates[0]) // 2
        figure(f"{name}: first", 100 * result.loss(0, half), "%")
        figure(f"{name}: second", 100 * result.loss(half), "%")


def main():
    if not TRACES.is_dir():
        print("skipped: the public traces are missing")
        return
    vnfs = int(sys.argv[1]) if sys.argv[1:] else 200
    three_on_a_campus_trace()
    compare("Shapes that it was not designed on", SCORED_SHAPES, vnfs)
    compare("Shapes that it was designed on", DESIGN_SHAPES, vnfs // 2)
    compare("All shapes", DESIGN_SHAPES + SCORED_SHAPES, vnfs // 8, "forecast")


if __name__ == "__main__":
    main()
