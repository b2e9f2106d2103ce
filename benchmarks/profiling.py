"""The profilers against known answers, all simulated, and the acceptance check's victim."""

import math
from statistics import fmean, stdev

from threadpoolctl import threadpool_limits

from benchmarks.report import figure, heading
from nfvpermit.allocation import load_profiles
from nfvpermit.prediction._model import Method
from nfvpermit.profiling.sampling import Sampling
from nfvpermit.profiling.table_search import find_table
from nfvpermit.profiling.workloads import lookups_per_second
from tests.support import surfaces
from tests.support.sampling_trials import mape_percent, sample
from tests.support.surfaces import GRID, RATES

# Other seeds than the tests', and than those that the methods were developed on.
SEEDS = range(1000, 1050)


def search(surface, noise, seed):
    """The table, and the measurements that it took with the command's closing one."""
    table = find_table(GRID, surfaces.noisy(surface, noise, seed), rates=RATES)
    return table, sum(map(table.surface.count, table.surface)) + 1


def table_search(name, family, at_most=None):
    heading(f"Table search, {name}: {len(family)} simulated VNFs, {len(GRID)} settings")
    tables, counts = zip(*(search(surface, 0, 0) for surface in family), strict=True)
    exact = [t.choices == surfaces.swept_table(s) for t, s in zip(tables, family, strict=True)]
    figure("tables equal to a full sweep's", 100 * fmean(exact), "%", at_least=100)
    figure("measurements, mean", fmean(counts))
    figure("measurements, most", max(counts), at_most=at_most)
    figure("fewest that any method needs, mean", fmean(map(surfaces.fewest_possible, family)))
    counts, shortfalls = [], []
    for index, seed in enumerate(SEEDS):
        surface = family[index % len(family)]
        table, count = search(surface, 0.02, seed)
        counts.append(count)
        shortfalls += [1 - surface(*at) / r for r, points in table.choices.items() for at in points]
    figure("with 2% noise: measurements, mean", fmean(counts))
    label = f"with 2% noise: worst shortfall of {len(shortfalls)} choices"
    figure(label, 100 * max(shortfalls), "%", at_most=5)


def pruning():
    heading("Pruning on a simulated NIC with 2% noise: 500 functions")
    effects = {seed: sample(seed, Sampling.ADAPTIVE).effects for seed in range(1000, 1500)}
    kept = {True: [], False: []}
    for seed, each in effects.items():
        for name, matters in {"flows": True, "packet_size": seed % 2 == 1, "mtbr": False}.items():
            kept[matters].append(each[name].kept)
    figure("irrelevant attributes pruned", 100 - 100 * fmean(kept[False]), "%")
    figure("relevant attributes kept", 100 * fmean(kept[True]), "%")


def sampling(quota, method):
    heading(f"Sampling a simulated NIC: {len(SEEDS)} functions, {quota} runs, {method.value} model")
    adaptive, random = (
        [mape_percent(sample(seed, way, quota), seed, method) for seed in SEEDS]
        for way in (Sampling.ADAPTIVE, Sampling.RANDOM)
    )
    for column, asked in enumerate(("flows spread by ratio", "flows spread evenly")):
        gains = [r[column] - a[column] for a, r in zip(adaptive, random, strict=True)]
        figure(f"{asked}: adaptive MAPE", fmean(a[column] for a in adaptive), "%")
        figure(f"{asked}: random MAPE", fmean(r[column] for r in random), "%")
        figure(f"{asked}: adaptive's gain", fmean(gains), "points", at_least=0)
        figure(f"{asked}: its 95% margin", 2 * stdev(gains) / math.sqrt(len(gains)), "points")
        figure(f"{asked}: functions where it wins", sum(gain > 0 for gain in gains))


def full_sampling(functions=4):
    heading(f"Full sampling of a simulated NIC: {functions} functions, cache model")
    for way in Sampling:
        sets = {seed: sample(seed, way, quota=100) for seed in SEEDS[:functions]}
        errors = (mape_percent(data, seed, Method.CACHE)[0] for seed, data in sets.items())
        figure(f"{way.value}, {len(sets[SEEDS[0]].runs):,} runs: MAPE", fmean(errors), "%")


def victim():
    heading("The acceptance check's victim on this machine")
    for kibibytes in (16, 4096, 65536):
        nanoseconds = 1e9 / lookups_per_second(kibibytes * 1024, 0.3)
        figure(f"one lookup in {kibibytes:,} KiB", nanoseconds, "ns")


def main():
    published = [
        surfaces.from_rows([(rate, *grant) for rate, grant in profile.rows])
        for profile in load_profiles().values()
    ]
    half = len(GRID) // 2
    table_search("Table I", published, half)
    table_search("stepped", [surfaces.stepped(seed) for seed in SEEDS], half)
    table_search("bottleneck", [surfaces.bottleneck(seed) for seed in SEEDS], half)
    table_search("smooth", [surfaces.smooth(seed) for seed in SEEDS], half)
    pruning()
    with threadpool_limits(1):
        sampling(100, Method.CACHE)
        sampling(100, Method.BOOSTING)
        full_sampling()
    victim()


if __name__ == "__main__":
    main()
