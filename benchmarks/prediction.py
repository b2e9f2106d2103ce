"""Prediction: speed and memory, accuracy on a BlueField-2, and simulated placement and diagnosis.

`--shuffles 5` repeats the cross-validation, at about a minute each.
"""

import argparse
import random
import time
from collections import defaultdict
from functools import cache
from itertools import combinations_with_replacement
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory

import msgspec
import numpy as np
import psutil
from scipy.optimize import LinearConstraint, milp
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.model_selection import KFold

from benchmarks.report import figure, heading
from nfvpermit.prediction import (
    AcceleratorUse,
    Competitor,
    Counters,
    Traffic,
    bundled_models,
    load_model,
    predict,
    save_model,
)
from nfvpermit.prediction._arrivals import Arrival, Arrivals, spare_nics
from nfvpermit.prediction._contention import Catalogue
from nfvpermit.prediction._evaluate import evaluate, read_trial
from nfvpermit.prediction._inputs import DEFAULT_TRAFFIC
from nfvpermit.prediction._measurements import read_accelerator_runs, read_memory_runs
from nfvpermit.prediction._model import Method
from nfvpermit.prediction._outlook import Function, Outlook, arriving, outlooks
from nfvpermit.prediction._placement import Nic, Strategy, place
from nfvpermit.prediction._train import train, train_from_files
from tests.support.colocation import IPCOMP, KINDS, Profiler, diagnoses, together
from tests.support.daemon import running_daemon
from tests.support.needs import REPO

DATA = REPO.parent / "shared/data/bluefield2"
EXAMPLES = REPO / "configs/prediction"
COUNTERS = Counters(ipc=1.2, irt=3e9, l2crd=5e7, l2cwr=2.5e7, memrd=1.2e9, memwr=4e8, wss=6)
RIVAL = Competitor(
    counters=COUNTERS, accelerators={"regex": AcceleratorUse(queues=1, solo_kpps=2100)}
)
ARRIVALS, SEQUENCES = 500, 10
FUNCTIONS_PER_NIC = 4


def microseconds(calls, arguments):
    """Each call's mean CPU time, in the best of several interleaved rounds."""
    best = [float("inf")] * len(calls)
    for _ in range(7):
        for index, call in enumerate(calls):
            start = time.process_time()
            for argument in arguments:
                call(argument)
            best[index] = min(best[index], 1e6 * (time.process_time() - start) / len(arguments))
    return best


def speed():
    heading("One prediction: both resources, the interval and the range checks")
    runs = read_memory_runs(EXAMPLES / "nids-memory.csv")
    matrix = np.array([list(run.values.values()) for run in runs])
    stock = GradientBoostingRegressor().fit(matrix, [run.throughput_kpps for run in runs])
    tables, trees = bundled_models()["flowmonitor"], train("t", runs, method=Method.BOOSTING).model
    traffics = [Traffic(1000 + 100 * n, 1500, 600) for n in range(300)]
    ours, boosted, theirs = microseconds(
        [
            lambda n: predict(tables, traffics[n], [RIVAL]),
            lambda n: predict(trees, traffics[n], [RIVAL]),
            lambda n: stock.predict(matrix[n % len(runs)][None]),
        ],
        range(len(traffics)),
    )
    figure("flowmonitor", ours, "us")
    figure("a model of boosted trees", boosted, "us")
    figure("scikit-learn's gradient boosting, one row", theirs, "us")
    figure("flowmonitor against scikit-learn", theirs / ours, "times", at_least=5)
    figure("boosted trees against scikit-learn", theirs / boosted, "times")
    return trees


def memory(trees):
    heading("The daemon with ten models: the bundled one, five of tables and four of trees")
    tables = load_model(EXAMPLES / "nids.json")
    with TemporaryDirectory() as folder:
        names = [f"m{number}" for number in range(9)]
        for name, model in zip(names, [tables] * 5 + [trees] * 4, strict=True):
            save_model(msgspec.structs.replace(model, name=name), Path(folder, f"{name}.json"))
        config = f'backend = "none"\nmodels = {[f"{name}.json" for name in names]}\n'
        question = msgspec.to_builtins({"traffic": DEFAULT_TRAFFIC, "competitors": [RIVAL]})
        with running_daemon(folder, config) as daemon:
            for name in [*names, "flowmonitor"] * 200:
                daemon.client.call("predict", nf=name, **question)
            resident = psutil.Process(daemon.process.pid).memory_info().rss
    figure("resident memory after 2,000 predictions", resident / 2**20, "MiB", at_most=70)


def accuracy(shuffles):
    heading("FlowMonitor on a BlueField-2")
    if not DATA.exists():
        print("skipped: needs ../shared/data/bluefield2")
        return
    model, test, _ = read_trial(bundled_models()["flowmonitor"], DATA / "test.csv")
    fixed = read_memory_runs(DATA / "memory-fixed-traffic.csv")
    result = evaluate(model, test, slomo=train("slomo", fixed, method=Method.SLOMO).model)
    figure("test set: MAPE", result.mape_percent, "%", at_most=3.7)
    figure("test set: the 90% interval holds", result.interval_coverage_percent, "%")
    for name, score in result.baselines.items():
        figure(f"test set: MAPE of the {name} baseline", score.mape_percent, "%")

    uncertainty(result, test)

    # Each fold chooses its method and sizes its interval from its own training rows.
    runs = read_memory_runs(DATA / "memory.csv")
    folds = [
        evaluate(train("fold", [runs[i] for i in kept]).model, [runs[i] for i in held])
        for seed in range(shuffles)
        for kept, held in KFold(10, shuffle=True, random_state=100 + seed).split(runs)
    ]
    label = f"nested 10-fold cross-validation x {shuffles}"
    figure(f"{label}: MAPE", fmean(fold.mape_percent for fold in folds), "%", at_most=4.5)
    figure(f"{label}: the interval holds", fmean(f.interval_coverage_percent for f in folds), "%")


def uncertainty(result, test):
    """Our error and our lead over the authors' method, each with a bootstrap 95% interval."""
    runs = read_memory_runs(DATA / "memory.csv")
    regex = {"regex": read_accelerator_runs(DATA / "regex.csv", "regex")}
    authors = evaluate(train("authors", runs, regex, method=Method.BOOSTING).model, test)
    ours, theirs = (
        100 * np.abs(np.array(each.predictions) / each.measured - 1) for each in (result, authors)
    )
    bound = np.array(result.bottlenecks)
    samples = {
        "our MAPE": ours,
        "the authors' method": theirs,
        "our lead": theirs - ours,
        **{
            f"{sum(bound == name)} {name}-bound rows": ours[bound == name]
            for name in np.unique(bound)
        },
    }
    for label, errors in samples.items():
        means = np.random.default_rng(0).choice(errors, (10_000, len(errors))).mean(axis=1)
        low, high = np.percentile(means, [2.5, 97.5])
        figure(f"test set: {label} (95%: {low:.1f} to {high:.1f})", errors.mean(), "%")


@cache
def true_drops(names):
    """The percentage that each kind really loses on a NIC that holds these (sorted) kinds."""
    kinds = [kind for name in names for kind in KINDS if kind.name == name]
    pairs = zip(kinds, together(kinds), strict=True)
    return {kind.name: 100 * (1 - kpps / kind.kpps(DEFAULT_TRAFFIC)) for kind, kpps in pairs}


def predicted_drops(models):
    """As `true_drops`, by the models. There are few mixes of kinds, so each is asked only once."""
    catalogue = Catalogue(models)

    @cache
    def drops(names):
        tenants = [arriving(catalogue, function(name, name, 100), "") for name in names]
        return {outlook.name: outlook.drop_percent for outlook in outlooks(tenants)}

    return drops


def function(name, kind, sla):
    return Function(name=name, nf=kind, traffic=DEFAULT_TRAFFIC, max_drop_percent=sla)


def judge_by(drops, models=None):
    errors = {name: m.memory.cross_validated_mape_percent for name, m in (models or {}).items()}

    def judge(functions):
        drop = drops(tuple(sorted(f.nf for f in functions)))
        for f in functions:
            sla = f.max_drop_percent
            yield Outlook(
                f.name, 0, drop[f.nf], sla, drop[f.nf] <= sla, errors.get(f.nf, 0), "", []
            )

    return judge


def fewest_nics(functions):
    """The exact optimum with hindsight, as an integer program over every mix of kinds.

    The n tightest SLAs of a kind need n places where that kind drops no more than the n-th.
    """
    names = sorted(kind.name for kind in KINDS)
    sizes = range(1, FUNCTIONS_PER_NIC + 1)
    mixes = [mix for size in sizes for mix in combinations_with_replacement(names, size)]
    needed = {}
    for name in names:
        slas = sorted(f.max_drop_percent for f in functions if f.nf == name)
        for count, sla in enumerate(slas, 1):
            places = [mix.count(name) * (true_drops(mix).get(name, 0) <= sla) for mix in mixes]
            needed[tuple(places)] = count
    ones = np.ones(len(mixes))
    covered = LinearConstraint(np.array(list(needed)), lb=list(needed.values()))
    return round(milp(ones, integrality=ones, constraints=covered).fun)


def simulated_models(folder):
    """Each kind's model and its SLOMO model, from the same number of noisy runs."""
    ours, slomo = {}, {}
    for kind in KINDS:
        profiler = Profiler(kind, folder)
        footprint, fixed = profiler.footprint(), profiler.memory(label="fixed", flows=(16e3, 16e3))
        regex = {"regex": profiler.regex()} if kind.regex_us else {}
        co_runs = profiler.co_runs() if regex else None
        ours[kind.name] = train_from_files(
            kind.name, profiler.memory(), regex, None, co_runs, footprint, method=Method.CACHE
        ).model
        slomo[kind.name] = train_from_files(
            kind.name, fixed, {}, None, None, footprint, method=Method.SLOMO
        ).model
    return ours, slomo


def placement():
    heading(f"Placement on SIMULATED NICs: {SEQUENCES} sequences of {ARRIVALS} arrivals")
    with TemporaryDirectory() as folder:
        ours, slomo = simulated_models(folder)
    truth = judge_by(true_drops)
    by_ours, by_slomo = (judge_by(predicted_drops(models), models) for models in (ours, slomo))
    approaches = {
        "monopolise": (Strategy.MONOPOLISE, truth, 0),
        "greedy": (Strategy.GREEDY, truth, 0),
        "SLOMO": (Strategy.CONTENTION_AWARE, by_slomo, None),
        "nfvpermit": (Strategy.CONTENTION_AWARE, by_ours, None),
        "SLOMO with no headroom": (Strategy.CONTENTION_AWARE, by_slomo, 0),
        "nfvpermit with no headroom": (Strategy.CONTENTION_AWARE, by_ours, 0),
        "a perfect predictor": (Strategy.CONTENTION_AWARE, truth, 0),
    }
    wastage, missed = defaultdict(list), defaultdict(list)
    for rng in map(random.Random, range(SEQUENCES)):
        arrivals = {
            f"f{n}": function(f"f{n}", rng.choice(KINDS).name, rng.uniform(5, 20))
            for n in range(ARRIVALS)
        }
        functions = list(arrivals.values())
        optimum = fewest_nics(functions)
        for label, (strategy, judge, headroom) in approaches.items():
            spares = [Nic(f"nic-{n}", 2 * FUNCTIONS_PER_NIC, 0, judge) for n in range(ARRIVALS)]
            plan = place(functions, strategy, [], spares, headroom_percent=headroom)
            wastage[label].append(plan.nics_used / optimum - 1)
            for nic in plan.nics:
                missed[label] += [not o.within_sla for o in truth([*map(arrivals.get, nic.placed)])]
    for label in approaches:
        figure(f"{label}: NICs beyond the optimum", 100 * fmean(wastage[label]), "%")
        figure(f"{label}: SLA violations", 100 * fmean(missed[label]), "%")


def placement_growth():
    heading("Placing by all three strategies, where no two functions have the same traffic")
    models = bundled_models() | {"nids": load_model(EXAMPLES / "nids.json")}
    seconds = {}
    for count in (500, 5000):
        rng = random.Random(0)
        arrivals = Arrivals(
            function=tuple(
                Arrival(
                    name=f"f{n}",
                    nf=rng.choice(sorted(models)),
                    traffic=Traffic(rng.randint(1000, 30_000), 1500, rng.uniform(0, 300)),
                    max_drop_percent=rng.uniform(5, 40),
                )
                for n in range(count)
            )
        )
        start = time.process_time()
        spares = spare_nics(arrivals, models, "")
        for strategy in Strategy:
            place(arrivals.functions(), strategy, [], spares)
        seconds[count] = time.process_time() - start
        figure(f"{count:,} functions", seconds[count], "s")
    figure("ten times the functions take", seconds[5000] / seconds[500], "times", at_most=12)


def diagnosis():
    heading("Bottlenecks named on a SIMULATED NIC, as the match rate goes from 0 to 1100")
    for kind in (*(k for k in KINDS if k.name in ("stats", "monitor", "nids")), IPCOMP):
        with TemporaryDirectory() as folder:
            verdicts = [v for seed in range(5) for v in diagnoses(kind, folder, seed)]
        # In run to completion, `bottleneck` is the resource whose contention costs the most.
        for truth in ["longest_stage"] + ["most_slowed_stage"] * (kind.pattern != "pipeline"):
            pairs = [(verdict.named, getattr(verdict, truth)) for verdict in verdicts]
            label = f"{kind.name}, {truth.replace('_', ' ')}"
            figure(f"{label}: nfvpermit", 100 * fmean(named == true for named, true in pairs), "%")
            # SLOMO models memory alone, so that is the only bottleneck that it can name.
            figure(f"{label}: SLOMO", 100 * fmean(true == "memory" for _, true in pairs), "%")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shuffles", type=int, default=1)
    shuffles = parser.parse_known_args()[0].shuffles
    memory(speed())
    accuracy(shuffles)
    placement()
    placement_growth()
    diagnosis()


if __name__ == "__main__":
    main()
