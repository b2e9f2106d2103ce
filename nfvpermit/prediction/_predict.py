"""One prediction: each resource's throughput, their composition, and how far to trust it."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from msgspec import Struct

from nfvpermit._common.errors import InputError, quoted
from nfvpermit.prediction._accelerator import share_kpps
from nfvpermit.prediction._composition import pipeline, run_to_completion
from nfvpermit.prediction._contention import (
    NO_COUNTERS,
    Catalogue,
    Contention,
    missing_counters,
    model_inputs,
)
from nfvpermit.prediction._coverage import stretch
from nfvpermit.prediction._explain import competitor_inputs, doubts
from nfvpermit.prediction._inputs import ATTRIBUTES, Competitor, Traffic
from nfvpermit.prediction._memory import Forest
from nfvpermit.prediction._model import MEMORY, Model, Pattern
from nfvpermit.prediction._running import PredictionInput, sourced


class _Explained(Struct, frozen=True, kw_only=True):
    """A base class, so that `inputs` takes no position among the fields of its subclasses."""

    inputs: list[PredictionInput] = []


class Prediction(_Explained, frozen=True):
    """A function's highest throughput, with a 90% interval from `low_kpps` to `high_kpps`.

    `per_resource` is the throughput that each resource would allow were it the only one
    contended, and `bottleneck` is the lowest of them. `drop_percent` is the loss against
    `solo_kpps`. `warnings` says where the question lies outside what the model was trained on,
    and `inputs` says where each value that the model used came from.
    """

    throughput_kpps: float
    low_kpps: float
    high_kpps: float
    bottleneck: str
    per_resource: dict[str, float]
    warnings: list[str]
    solo_kpps: float
    drop_percent: float


class Situation(NamedTuple):
    """A question with its names looked up. Without `traffic_inputs`, the traffic was given."""

    model: Model
    traffic: Traffic
    others: Sequence[Contention]
    traffic_inputs: Sequence[PredictionInput] = ()
    warnings: Sequence[str] = ()


def predict(
    model: Model,
    traffic: Traffic,
    competitors: Sequence[Competitor] = (),
    *,
    models: Mapping[str, Model] | None = None,
) -> Prediction:
    """How fast `model` runs beside `competitors`, whose `nf` is its name or one in `models`."""
    return predict_in(offline_situation(model, traffic, competitors, models))


def offline_situation(
    model: Model,
    traffic: Traffic,
    competitors: Sequence[Competitor],
    models: Mapping[str, Model] | None,
) -> Situation:
    """A function among its competitors, with no daemon to ask."""
    catalogue = Catalogue({model.name: model, **(models or {})})
    return Situation(model, traffic, catalogue.contentions(competitors))


def predict_in(situation: Situation) -> Prediction:
    """The prediction, with the source of each input."""
    model, traffic, others, traffic_inputs, warnings = situation
    answer = predict_under(model, traffic, others)
    answer.warnings.extend(warnings)
    answer.inputs.extend(
        traffic_inputs or [sourced(name, getattr(traffic, name), "given") for name in ATTRIBUTES]
    )
    answer.inputs.extend(competitor_inputs(model, others))
    return answer


def predict_under(model: Model, traffic: Traffic, others: Sequence[Contention]) -> Prediction:
    """The prediction under known pressure, without `inputs`."""
    values = _inputs(model, traffic, others)
    least, values["wss"], most = _working_set(model, others, values["wss"])
    warnings = doubts(model, others)
    solo, limits = resource_limits(model, traffic, values, others)
    compose = pipeline if model.pattern is Pattern.PIPELINE else run_to_completion
    throughput = compose(solo, limits.values())
    low, high = _interval(model, values, throughput, limits, warnings)
    for bound in (least, most) if least < most else ():
        at_bound = values | {"wss": bound}
        alone, allowed = resource_limits(model, traffic, at_bound, others)
        ends = _interval(model, at_bound, compose(alone, allowed.values()), allowed, [])
        low, high = min(low, ends[0]), max(high, ends[1])
    bottleneck = min(limits, key=limits.__getitem__)
    drop_percent = 100 * (1 - throughput / solo)
    return Prediction(throughput, low, high, bottleneck, limits, warnings, solo, drop_percent)


def resource_limits(
    model: Model, traffic: Traffic, values: Mapping[str, float], others: Sequence[Contention]
) -> tuple[float, dict[str, float]]:
    """The solo throughput, and the throughput under each resource's contention alone."""
    memory = model.memory.throughput_kpps
    if isinstance(memory, Forest):  # trees need the counters at 0, and may then say less
        contended = memory.contended(values, math.nan)
        memory_alone = max(memory.alone(model_inputs(traffic, NO_COUNTERS)), contended)
    else:
        memory_alone = memory.alone(values)
        contended = memory.contended(values, memory_alone)
    alone, limits = {MEMORY: memory_alone}, {MEMORY: contended}
    for name, accelerator in model.accelerators.items():
        service_ms = accelerator.service_ms(traffic)
        demands = [other.demands[name] for other in others if name in other.demands]
        alone[name] = 1 / service_ms
        limits[name] = share_kpps(accelerator.queues, service_ms, demands)
    solo = min(alone.values())
    if model.pattern is Pattern.PIPELINE:
        return solo, limits
    # Each packet waits out a stage's extra time, even if that stage is not the slowest. The
    # slowest comes first, so that it is the bottleneck when nothing is contended.
    return solo, {
        name: 1 / (1 / solo + max(0.0, 1 / limits[name] - 1 / alone[name]))
        for name in sorted(limits, key=limits.__getitem__)
    }


def _inputs(model: Model, traffic: Traffic, others: Sequence[Contention]) -> dict[str, float]:
    if len(others) > 1:
        counters: Sequence[float] = [*map(sum, zip(*[o.counters for o in others], strict=True))]
    else:
        counters = others[0].counters if others else NO_COUNTERS
    if math.isnan(sum(counters)):
        _refuse_missing_counters(model, others)
    return model_inputs(traffic, counters)


def _refuse_missing_counters(model: Model, others: Sequence[Contention]) -> None:
    needed = model.memory.inputs
    problems = [
        f"{_subject(other)}: counters: {', '.join(missing)} missing, which the "
        f"model {quoted(model.name)} needs; give its counters, or give it a model that has them"
        for other in others
        if (missing := [name for name in missing_counters(other.counters) if name in needed])
    ]
    if problems:
        raise InputError(*problems)


def _subject(other: Contention) -> str:
    """A competitor with no name is known by its place in the question."""
    is_unnamed = other.name.startswith("competitors[")
    return other.name if is_unnamed else f"competitor {quoted(other.name)}"


def _working_set(
    model: Model, others: Sequence[Contention], total: float
) -> tuple[float, float, float]:
    """The competitors' least, likely and most working set, as this model measures one."""
    if not any(other.working_sets for other in others):
        return total, total, total
    sizes = [other.working_set_for(model.memory) or [other.counters[-1]] * 3 for other in others]
    least, likely, most = map(sum, zip(*(size[:3] for size in sizes), strict=True))
    return least, likely, most


def _interval(
    model: Model,
    values: Mapping[str, float],
    throughput: float,
    limits: Mapping[str, float],
    warnings: list[str],
) -> tuple[float, float]:
    """The 90% interval. What widens it is added to `warnings`."""
    margins = {
        MEMORY: model.memory.margin * stretch(MEMORY, model.memory.covered, values, warnings)
    }
    for name, accelerator in model.accelerators.items():
        margins[name] = accelerator.margin * stretch(name, accelerator.covered, values, warnings)
    if model.pattern is Pattern.RUN_TO_COMPLETION:
        factor = math.exp(max(margins.values()))
        return throughput / factor, throughput * factor
    low = high = math.inf
    for name, limit in limits.items():
        factor = math.exp(margins[name])
        low, high = min(low, limit / factor), min(high, limit * factor)
    return low, high
