"""The NFVPermit paper's comparison on public traces, and then the same without foresight.

Every figure here is deterministic.
"""

import random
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
    deployment,
    synthetic_series,
    trace_columns,
)

TRACES = Path(__file__).resolve().parents[2] / "shared" / "data" / "traces"
SERVER = Pool(11, 100)
TESTBED = Pool(5, 50)
ROWS = 120  # as in the paper
REPEATS = 20
PAPER_MARGINS = {"static": 43, "llc-greedy": 14, "mb-greedy": 25, "restrain": 8}
# With foresight there is nothing to forecast.
WITH_FORESIGHT = [policy for policy in POLICIES if policy != "forecast"]


def random_server(rng, profiles, columns):
    """A random stretch of a random series for each VNF, scaled as its whole series would be."""
    vnfs, rates = deployment(profiles, rng.sample(columns, len(profiles)))
    starts = [rng.randrange(len(series) - ROWS) for series in rates]
    return vnfs, [series[at : at + ROWS] for series, at in zip(rates, starts, strict=True)]


def mean_ansv(servers, pool):
    return {
        policy: fmean(replay(Allocator(policy), *s, pool, foresight=True).ansv for s in servers)
        for policy in WITH_FORESIGHT
    }


def with_interval(name, values, unit=""):
    half = student.ppf(0.975, len(values) - 1) * stdev(values) / len(values) ** 0.5
    figure(name, fmean(values), f"{unit} +- {half:.2g}".strip())


def compare(title, runs, paper_margins):
    heading(f"{title}, with foresight: {len(runs)} runs, 95% confidence intervals")
    for policy in WITH_FORESIGHT:
        with_interval(f"ANSV of {policy}", [run[policy] for run in runs])
    for policy in PAPER_MARGINS:
        margins = [100 * (run["nfvpermit"] / run[policy] - 1) for run in runs]
        papers = f" (the paper: {paper_margins[policy]}%)" if paper_margins else ""
        with_interval(f"nfvpermit over {policy}{papers}", margins, "%")
    gaps = [100 * (1 - run["nfvpermit"] / run["exact"]) for run in runs]
    with_interval("nfvpermit below the optimum", gaps, "%")


def papers_experiments(columns):
    rng = random.Random(0)

    def six_servers():
        return [random_server(rng, rng.choices(list(TABLE_I), k=5), columns) for _ in range(6)]

    runs = [mean_ansv(six_servers(), SERVER) for _ in range(REPEATS)]
    compare("Six servers of five random VNFs", runs, PAPER_MARGINS)
    pairs = [
        random_server(rng, ("simple-forward", "firewall"), columns) for _ in range(3 * REPEATS)
    ]
    compare("The two-VNF testbed on (5,50)", [mean_ansv([p], TESTBED) for p in pairs], None)


def without_foresight(name, columns, policies):
    """Print each policy's score on the paper's server, and return forecast's share of the best."""
    heading(f"{name}, without foresight")
    case = (*deployment(PAPER_SERVER, columns), SERVER)
    best = replay(Allocator("exact"), *case, foresight=True).ansv
    figure("ANSV of exact with foresight", best)
    scores = {policy: replay(Allocator(policy), *case) for policy in policies}
    for policy, score in scores.items():
        figure(
            f"ANSV of {policy}, changing {score.ways_changed_per_tick:.2f} ways a tick", score.ansv
        )
    share = 100 * scores["forecast"].ansv / best
    figure("forecast's share of the optimum", share, "%")
    return share


def main():
    if not TRACES.is_dir():
        heading("The paper's comparison")
        print("skipped: needs ../shared/data/traces")
        return
    traces = {name: trace_columns(TRACES, name) for name in (*SCORED_TRACES, "nab_aws")}
    papers_experiments([column for columns in traces.values() for column in columns])
    shares = [without_foresight(name, traces[name], POLICIES) for name in SCORED_TRACES]
    heading("The three traces together")
    figure("forecast's mean share of the optimum", fmean(shares), "%", at_least=97.5)
    rng, few = random.Random(0), ("nfvpermit", "exact", "forecast")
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
