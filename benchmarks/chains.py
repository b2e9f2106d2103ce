"""The CoCo paper's experiments on scaling (V-B) and placement (V-C), and the placer's speed."""

import csv
import json
import random
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from msgspec import structs

from benchmarks.report import figure, heading
from nfvpermit.chains import load_chains, place_chains, scale_chains
from nfvpermit.chains.internal import at_rates, routes_of
from nfvpermit.cli.chain.latency import SCENARIO_ID, Traffic, latencies, scenario_of
from nfvpermit.simulation import simulate
from nfvpermit.simulation.internal import load_plans
from tests.support.chains import (
    CLASSIFIER,
    NINE_ELEMENTS,
    SIX_ELEMENTS,
    as_toml,
    classifiers,
    large_graph,
)
from tests.support.needs import REPO

TRACES = REPO.parent / "shared/data/traces"
TRIALS = 1000
# The paper gives no scale for its rates. At 1, the cores are just full when every chain is at its
# trace's 95th percentile; 1.5 comes nearest to the paper's failure rate.
LOADS = (1.0, 1.5, 2.0)
METHODS = ("optimal", "greedy", "random")
TOPOLOGIES = {
    "Topology 1 (6 elements, 2 cores)": (SIX_ELEMENTS, 2),
    "our 9 elements, 4 cores": (NINE_ELEMENTS, 4),
}
LARGE = {
    "25 cores, 85% full": {"seed": 0, "cores": 25, "fill": 0.85},
    "12 cores, 80% full": {"seed": 1, "cores": 12, "fill": 0.8},
    "40 cores, 85% full": {"seed": 2, "cores": 40, "fill": 0.85},
    "20 cores, much sharing": {"seed": 4, "cores": 20, "fill": 0.8, "shared": 0.6},
}
# Fig. 6: 512-byte packets go from 100 to 150 kpps. The paper gives no time for moving an element.
RISEN_PPS = 150_000
RISEN = {"inspect": RISEN_PPS * 512 / 1e6}
PAUSE_S = 0.005
HEADROOM = 0.1  # without any, a scale-out leaves its core exactly full


def main():
    scaling_latency()
    nine_elements()
    hundred_elements()
    if not TRACES.is_dir():
        heading("Placer: the paper's experiment")
        print("skipped: needs ../shared/data/traces")
        return
    series = relative_rates()
    for title, (paths, cores) in TOPOLOGIES.items():
        for load in LOADS:
            experiment(f"{title}, load {load:g}", paths, cores, series, load)


def scaling_latency():
    heading("Scaler: simulated latency as the chain goes from 100 to 150 kpps (CoCo Fig. 6)")
    graph = structs.replace(load_chains(REPO / "configs/chain-scale.toml"), headroom=HEADROOM)
    risen, scaling = at_rates(graph, RISEN), scale_chains(graph, RISEN)
    cases = {
        "at 100 kpps": (graph, scale_chains(graph, {}).before),
        "push-aside": (risen, scaling.after),
        "a new core": (risen, scaling.traditional),
    }
    means = {}
    for title, (rated, plan) in cases.items():
        latency = latencies(rated, plan, Traffic())["inspect"]
        means[title] = latency.mean_latency_s
        figure(f"{title}, on {plan.cores_used} cores: mean", 1e3 * latency.mean_latency_s, "ms")
        figure(f"{title}: p99", 1e3 * latency.p99_latency_s, "ms")
        if rated is risen:
            settling_s = settling_time(rated, plan, latency.p99_latency_s + 1e-3)
            figure(f"{title}: settled after a {1e3 * PAUSE_S:g} ms move", 1e3 * settling_s, "ms")
    saved = 100 * (1 - means["push-aside"] / means["a new core"])
    figure("push-aside's mean is lower by (the paper: 45.5%)", saved, "%")


def settling_time(graph, plan, settled_s, packets=30_000):
    """Seconds from the start of a move to the last packet that takes over `settled_s`.

    The simulator cannot move an element, so packets wait out the move and then enter the new plan.
    """
    chance, routes = random.Random(0), routes_of(graph, plan)
    sent, now = {route.name: [] for route in routes}, 0.0
    for route in chance.choices(routes, [r.rate_mbyte_s for r in routes], k=packets):
        now += chance.expovariate(RISEN_PPS)
        sent[route.name].append(now)
    document = scenario_of(graph, plan, Traffic())
    document["prototypes"]["traffics"] = {
        name: {"arrival_times_s": [max(at, PAUSE_S) for at in times]}
        for name, times in sent.items()
    }
    result = simulate(load_plans(document, "Fig. 6", None).plans[SCENARIO_ID].scenario)
    last_slow_s = max(
        at
        for name, times in sent.items()
        for at, latency in zip(times, result.chains[name].latencies_s, strict=True)
        if max(PAUSE_S - at, 0) + latency > settled_s
    )
    assert last_slow_s < 0.8 * now, "the run ended before the backlog did"
    return last_slow_s


def nine_elements():
    heading("Placer: 9 elements on 4 cores, 70% to 97% full, to a proven optimum")
    place_chains(large_graph(0, 9, 4))  # imports SciPy
    times = []
    for seed in range(200):
        fill = random.Random(seed).uniform(0.7, 0.97)
        graph = large_graph(seed, elements=9, cores=4, fill=fill, shared=0.5)
        start = time.perf_counter()
        plan = place_chains(graph)
        times.append(1000 * (time.perf_counter() - start))
        assert plan.proven
    figure("median of 200 graphs", statistics.median(times), "ms", at_most=100)
    figure("slowest", max(times), "ms", at_most=100)


def hundred_elements():
    heading("Placer: 100 elements, the whole command with its default time limit")
    for title, shape in LARGE.items():
        graph = large_graph(**shape)
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "chain.toml"
            file.write_text(as_toml(graph))
            command = [sys.executable, "-m", "nfvpermit", "chain", "place", file, "--json"]
            start = time.perf_counter()
            plan = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
            figure(f"{title}: time", time.perf_counter() - start, "s", at_most=5)
        greedy = place_chains(graph, method="greedy")
        ratio = greedy.delayed_bytes / plan["delayed_bytes"]
        figure(f"{title}: greedy's delayed bytes over ours", ratio, "x", at_least=1)
        figure(f"{title}: gap to the bound", plan["gap_percent"], "%")


def relative_rates():
    """Each series' busy rows over its 95th percentile, since the traces share no unit."""
    series = []
    for path in sorted(TRACES.glob("*.csv")):
        with path.open(newline="") as file:
            for name, *cells in zip(*csv.reader(file), strict=True):
                if name != "time_s":
                    busy = [rate for rate in map(float, cells) if rate > 0]
                    top = statistics.quantiles(busy, n=20)[-1]
                    series.append([rate / top for rate in busy])
    return series


def experiment(title, paths, cores, series, load):
    heading(f"Placer: the paper's experiment, {TRIALS:,} trials, {title}")
    chance = random.Random(0)
    full = cores / CLASSIFIER.per_mbyte_s / sum(map(len, paths))
    trials = []
    for trial in range(TRIALS):
        rates = [chance.choice(chance.choice(series)) * full * load for _ in paths]
        graph = classifiers(paths, rates, cores)
        trials.append({m: place_chains(graph, method=m, seed=trial) for m in METHODS})
    for method in METHODS:
        failures = sum(not plans[method].feasible for plans in trials)
        figure(f"{method}: failures", 100 * failures / TRIALS, "%")
    placed = [plans for plans in trials if all(plan.feasible for plan in plans.values())]
    ours = sum(plans["optimal"].delayed_bytes for plans in placed)
    for method in METHODS[1:]:
        theirs = sum(plans[method].delayed_bytes for plans in placed)
        figure(f"{method}: delayed bytes over ours, in {len(placed)} trials", theirs / ours, "x")


if __name__ == "__main__":
    main()
