"""The NFVPermit paper's comparison at a high load and on public traces, then without foresight.

Every figure here is deterministic.
"""

import random
from itertools import product
from math import isnan
from pathlib import Path
from statistics import fmean, stdev

from scipy.stats import t as student

from benchmarks.report import figure, heading
from nfvpermit.allocation import POLICIES, Allocator, Pool, replay
from tests.support.allocation import (
    PAPER_SERVER,
    SCORED_TRACES,
    SHAPES,
    TABLE_I,
    demand,
    deployment,
    rows_for,
    synthetic_series,
    trace_columns,
)

TRACES = Path(__file__).resolve().parents[2] / "shared" / "data" / "traces"
SERVER = Pool(11, 100)
TESTBED = Pool(5, 50)
ROWS = 120  # as in the paper
REPEATS = 20
LATE_START = 49  # rows
BASELINES = ("static", "llc-greedy", "mb-greedy", "restrain")
SIX_SERVER_MARGINS = (43, 14, 25, 8)
SINGLE_SERVER_MARGINS = (49, 16, 28, 9)
RULES = {"daemon's defaults": {"release_after": 10, "headroom": 0.2, "live": True}, "plain": {}}
# With foresight there is nothing to forecast.
WITH_FORESIGHT = [policy for policy in POLICIES if policy != "forecast"]


def on_traces(columns):
    """A random stretch of a random series for each VNF, scaled as its whole series would be."""

    def server(rng, profiles):
        vnfs, rates = deployment(profiles, rng.sample(columns, len(profiles)))
        starts = [rng.randrange(len(series) - ROWS) for series in rates]
        return vnfs, [series[at : at + ROWS] for series, at in zip(rates, starts, strict=True)]

    return server


def at_high_load(rng, profiles):
    """Each second's rate is uniform in 50 to 100% of the VNF's top rate."""
    vnfs = [demand(f"vnf{i}", name, None) for i, name in enumerate(profiles)]
    return vnfs, [[rng.uniform(0.5, 1) * vnf.profile.top_gbps for _ in range(ROWS)] for vnf in vnfs]


def scores_of(servers, pool):
    return {
        policy: [replay(Allocator(policy), *server, pool, foresight=True) for server in servers]
        for policy in WITH_FORESIGHT
    }


def with_interval(name, values, unit=""):
    half = student.ppf(0.975, len(values) - 1) * stdev(values) / len(values) ** 0.5
    figure(name, fmean(values), f"{unit} +- {half:.2g}".strip())


def compare(title, runs, pool, paper_margins=None):
    """Each run is a list of servers. Returns each run's scores."""
    heading(f"{title}, with foresight: {len(runs)} runs, 95% confidence intervals")
    at_lowest = [
        rows_for(vnf.profile, rate)[0] == rows_for(vnf.profile, 0)[0]
        for servers in runs
        for vnfs, rates in servers
        for vnf, series in zip(vnfs, rates, strict=True)
        for rate in series[::10]
        if not isnan(rate)
    ]
    figure("samples that the table's smallest grant serves", 100 * fmean(at_lowest), "%")
    scores = [scores_of(servers, pool) for servers in runs]
    ansv = [{policy: fmean(s.ansv for s in run[policy]) for policy in run} for run in scores]
    for policy in WITH_FORESIGHT:
        with_interval(f"ANSV of {policy}", [run[policy] for run in ansv])
    for index, policy in enumerate(BASELINES):
        margins = [100 * (run["nfvpermit"] / run[policy] - 1) for run in ansv]
        papers = f" (the paper: {paper_margins[index]}%)" if paper_margins else ""
        with_interval(f"nfvpermit over {policy}{papers}", margins, "%")
    gaps = [100 * (1 - run["nfvpermit"] / run["exact"]) for run in ansv]
    with_interval("nfvpermit below the optimum", gaps, "%")
    return scores


def single_server(rng, server):
    """The paper's Fig. 9 to 14. The last VNF is idle until second 50."""
    vnfs, rates = server(rng, PAPER_SERVER)
    return vnfs, [*rates[:-1], [0.0] * LATE_START + list(rates[-1][LATE_START:])]


def papers_experiments(load, server):
    rng = random.Random(0)
    runs = [
        [server(rng, rng.choices(list(TABLE_I), k=5)) for _ in range(6)] for _ in range(REPEATS)
    ]
    compare(f"Six servers of five random VNFs, {load}", runs, SERVER, SIX_SERVER_MARGINS)
    runs = [[server(rng, ("simple-forward", "firewall"))] for _ in range(3 * REPEATS)]
    compare(f"The two-VNF testbed on (5,50), {load}", runs, TESTBED)
    runs = [[single_server(rng, server)] for _ in range(REPEATS)]
    scores = compare(f"The single server, {load}", runs, SERVER, SINGLE_SERVER_MARGINS)
    for policy in WITH_FORESIGHT:
        own = [run[policy][0] for run in scores]
        figure(f"{policy}: ways granted", 100 * fmean(s.way_utilisation for s in own), "%")
        bandwidth = 100 * fmean(s.bandwidth_utilisation for s in own)
        figure(f"{policy}: bandwidth granted", bandwidth, "%")


def without_foresight(name, columns, policies):
    """Print each policy's score on the paper's server; return forecast's shares of the best."""
    heading(f"{name}, without foresight: ways changed a tick, ways left, and ANSV")
    case = (*deployment(PAPER_SERVER, columns), SERVER)
    best = replay(Allocator("exact"), *case, foresight=True).ansv
    figure("exact with foresight", best)
    shares = {}
    for rules, options in RULES.items():
        for policy in policies:
            score = replay(Allocator(policy, **options), *case)
            ways = f"{score.ways_changed_per_tick:.2f} changed, {score.ways_left:.2f} left"
            figure(f"{policy}, {rules}: {ways}", score.ansv)
            shares[policy, rules] = 100 * score.ansv / best
    return shares


def main():
    papers_experiments("at 50 to 100% load", at_high_load)
    if not TRACES.is_dir():
        heading("The comparison on public traces")
        print("skipped: needs ../shared/data/traces")
        return
    traces = {name: trace_columns(TRACES, name) for name in (*SCORED_TRACES, "nab_aws")}
    every_column = [column for columns in traces.values() for column in columns]
    papers_experiments("on public traces", on_traces(every_column))
    shares = [without_foresight(name, traces[name], POLICIES) for name in SCORED_TRACES]
    heading("The three traces together: mean share of the optimum with foresight")
    few = ("nfvpermit", "exact", "forecast")
    for policy, rules in product(few, RULES):
        mean = fmean(share[policy, rules] for share in shares)
        figure(f"{policy}, {rules}", mean, "%", at_least=97.5 if policy == "forecast" else None)
    rng = random.Random(0)
    without_foresight("cmu_campus, columns 6 to 10", traces["cmu_campus"][5:], few)
    without_foresight(
        "nab_aws, in halves",
        [c[at : at + 2000] for at in (0, 2000) for c in traces["nab_aws"]],
        few,
    )
    mixed = [synthetic_series(rng, shape, 1000) for shape in SHAPES]
    without_foresight("Synthetic traffic", mixed, few)


if __name__ == "__main__":
    main()
