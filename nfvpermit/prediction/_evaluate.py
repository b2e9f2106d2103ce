"""Scores a model against measured runs."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from msgspec import Struct, structs

from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.text import StrPath
from nfvpermit.prediction._accelerator import Demand
from nfvpermit.prediction._composition import pipeline, summed
from nfvpermit.prediction._contention import Contention
from nfvpermit.prediction._inputs import ATTRIBUTES, COUNTERS, DEFAULT_TRAFFIC
from nfvpermit.prediction._measurements import Run, load_column, read_co_runs
from nfvpermit.prediction._model import Model
from nfvpermit.prediction._predict import Prediction, predict_under


class Score(Struct, frozen=True):
    """The mean absolute percentage error, and the percentage of runs within 5% and 10%."""

    mape_percent: float
    within_5_percent: float
    within_10_percent: float


class Evaluation(Score, frozen=True):
    """A model's score, each run's figures in kpps, and the scores of simpler methods."""

    predictions: list[float]
    measured: list[float]
    low_kpps: list[float]
    high_kpps: list[float]
    bottlenecks: list[str]
    interval_coverage_percent: float
    outside_training: int
    baselines: dict[str, Score]


class Trial(NamedTuple):
    """A file's runs, the part of a model that they can score, and what they leave out."""

    model: Model
    runs: list[Run]
    warnings: list[str]


def read_trial(model: Model, path: StrPath) -> Trial:
    """Runs to score a model on. A file that says nothing of an accelerator leaves it out."""
    runs, unread_loads = read_co_runs(path, model.memory.inputs, model.accelerators)
    scored = {}
    warnings = [
        f"{path}: column {quoted(column)} is ignored: {model.name} has no such accelerator"
        for column in unread_loads
    ]
    for name, accelerator in model.accelerators.items():
        absent = [key for key in accelerator.slopes_ms() if key not in runs[0].values]
        has_load = name in runs[0].loads_ms
        if absent and has_load:
            raise InputError(
                f"{path}: no values in a column {quoted(absent[0])}, which {name} needs"
            )
        if not absent:
            scored[name] = accelerator
        if not has_load:
            outcome = "is left out of the model" if absent else "is taken to have no competitor"
            columns = " or ".join([load_column(name), *absent])
            warnings.append(f"{path}: no column {columns}, so {name} {outcome}")
    return Trial(structs.replace(model, accelerators=scored), runs, warnings)


def predict_run(model: Model, run: Run) -> Prediction:
    """What the model says of a run. A load is the same as one busy queue with that service time."""
    given = {name: run.values[name] for name in ATTRIBUTES if name in run.values}
    counters = [run.values.get(name, math.nan) for name in COUNTERS]
    demands = {name: Demand(1, load_ms) for name, load_ms in run.loads_ms.items() if load_ms}
    competitors = [Contention("in the file", counters, demands)]
    return predict_under(model, structs.replace(DEFAULT_TRAFFIC, **given), competitors)


def evaluate(model: Model, runs: Sequence[Run], *, slomo: Model | None = None) -> Evaluation:
    """Score `model`, the sum and min compositions of its parts, and `slomo` if it is given."""
    answers = [predict_run(model, run) for run in runs]
    measured = [run.throughput_kpps for run in runs]
    predictions = [answer.throughput_kpps for answer in answers]
    baselines = {
        name: score([compose(a.solo_kpps, a.per_resource.values()) for a in answers], measured)
        for name, compose in (("sum", summed), ("min", pipeline))
    }
    if slomo:
        baselines["slomo"] = score([predict_run(slomo, r).throughput_kpps for r in runs], measured)
    covered = [a.low_kpps <= kpps <= a.high_kpps for a, kpps in zip(answers, measured, strict=True)]
    return Evaluation(
        **structs.asdict(score(predictions, measured)),
        predictions=predictions,
        measured=measured,
        low_kpps=[answer.low_kpps for answer in answers],
        high_kpps=[answer.high_kpps for answer in answers],
        bottlenecks=[answer.bottleneck for answer in answers],
        interval_coverage_percent=100 * fmean(covered),
        outside_training=sum(bool(answer.warnings) for answer in answers),
        baselines=baselines,
    )


def score(predicted: Sequence[float], measured: Sequence[float]) -> Score:
    """The Tomur paper's three measures of accuracy."""
    errors = [100 * abs(p - m) / m for p, m in zip(predicted, measured, strict=True)]
    return Score(
        fmean(errors), 100 * fmean(e <= 5 for e in errors), 100 * fmean(e <= 10 for e in errors)
    )
