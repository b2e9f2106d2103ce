from collections import Counter
from statistics import fmean

import pytest
from msgspec import structs

from nfvpermit.prediction._model import Method
from nfvpermit.profiling.model_experiment import Range, TrafficSection
from nfvpermit.profiling.sampling import Sampling, Space, full_runs, sample_adaptively
from tests.support import sampling_trials
from tests.support.sampling_trials import EXPERIMENT, sample


def adapt(throughput, quota=100, experiment=EXPERIMENT):
    runs = []

    def run(conditions):
        runs.append(conditions)
        return throughput(stress=conditions.stress, **conditions.traffic)

    effects = sample_adaptively(Space(experiment, 0), quota, run)
    return {name for name, effect in effects.items() if effect.kept}, runs


def test_on_the_simulated_nic_the_irrelevant_attribute_is_pruned():
    effects = [sample(seed, Sampling.ADAPTIVE).effects for seed in range(100)]
    assert all(each["flows"].kept for each in effects)
    assert sum(not each["mtbr"].kept for each in effects) >= 95
    assert sum(each["packet_size"].kept == seed % 2 for seed, each in enumerate(effects)) >= 95


def test_on_the_simulated_nic_adaptive_beats_random_at_the_same_quota():
    def mean_error(sampling):
        errors = []
        for seed in range(16):
            data = sample(seed, sampling, quota=60)
            assert len(data.runs) == 60
            errors.append(sampling_trials.mape_percent(data, seed, Method.CACHE)[0])
        return fmean(errors)

    assert mean_error(Sampling.ADAPTIVE) < mean_error(Sampling.RANDOM)


def test_an_attribute_that_matters_only_beside_competitors_is_kept():
    kept, _ = adapt(lambda flows, stress, **_: 500 if stress and flows > 9000 else 1000)
    assert kept == {"flows"}


def test_runs_gather_at_a_cliff():
    _, runs = adapt(lambda packet_size, **_: 1000 if packet_size < 400 else 500)
    near = sum(300 <= run.traffic["packet_size"] <= 500 for run in runs)
    assert near > 3 * len(runs) * 200 / 1436


def test_the_steepest_range_is_split_first_and_no_half_is_starved():
    experiment = structs.replace(EXPERIMENT, traffic=TrafficSection(mtbr=Range(0, 1600)))
    _, runs = adapt(
        lambda mtbr, **_: 1000 - 400 * (mtbr > 150) - 200 * (mtbr > 1350), 60, experiment
    )
    probed = [run.traffic["mtbr"] for run in runs if not run.stress]
    assert probed[:6] == [0, 1600, 800, 400, 1200, 200]


@pytest.mark.parametrize("traffic", [EXPERIMENT.traffic, TrafficSection()])
def test_a_function_that_no_traffic_affects_is_still_measured_under_contention(traffic):
    kept, runs = adapt(lambda **_: 1000, 40, structs.replace(EXPERIMENT, traffic=traffic))
    assert (kept, len(runs)) == (set(), 40)
    assert None in {run.stress for run in runs}
    assert len({run.stress for run in runs}) > 25


def test_full_sampling_covers_the_grid_once():
    runs = Counter(
        (*run.traffic.values(), run.stress) for run in full_runs(Space(EXPERIMENT, 0), 3)
    )
    assert (len(runs), max(runs.values())) == (3**3 * (1 + 2 * 3 * 3), 1)
    assert {flows for flows, *_ in runs} == {1000, 22361, 500_000}
