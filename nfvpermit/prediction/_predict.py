"""One prediction: each resource's throughput, their composition, and how far to trust it."""

import math
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from functools import lru_cache

from msgspec import Struct

from nfvpermit._common.errors import InputError, quoted
from nfvpermit.prediction._accelerator import Ranges, share_kpps
from nfvpermit.prediction._composition import pipeline, run_to_completion
from nfvpermit.prediction._contention import (
    NO_COUNTERS,
    Catalogue,
    Contention,
    missing_counters,
    model_inputs,
)
from nfvpermit.prediction._inputs import ATTRIBUTES, Competitor, Traffic
from nfvpermit.prediction._memory import Forest
from nfvpermit.prediction._model import MEMORY, Model, Pattern

_TOLERANCE = 1.05  # this close to the training range counts as inside it
_MAX_DOUBLINGS = 3.0


class Prediction(Struct, frozen=True):
    """A function's highest throughput, with a 90% interval from `low_kpps` to `high_kpps`.

    `per_resource` is the throughput that each resource would allow were it the only one
    contended, and `bottleneck` is the lowest of them. `drop_percent` is the loss against
    `solo_kpps`. `warnings` says where the question lies outside what the model was trained on.
    """

    throughput_kpps: float
    low_kpps: float
    high_kpps: float
    bottleneck: str
    per_resource: dict[str, float]
    warnings: list[str]
    solo_kpps: float
    drop_percent: float


def predict(
    model: Model,
    traffic: Traffic,
    competitors: Sequence[Competitor] = (),
    *,
    models: Mapping[str, Model] | None = None,
) -> Prediction:
    """How fast `model` runs beside `competitors`, whose `nf` is its name or one in `models`."""
    return predict_under(model, traffic, offline_contentions(model, competitors, models))


def offline_contentions(
    model: Model, competitors: Sequence[Competitor], models: Mapping[str, Model] | None
) -> list[Contention]:
    """The competitors' pressure, with no daemon to ask."""
    return Catalogue({model.name: model, **(models or {})}).contentions(competitors)


def predict_under(model: Model, traffic: Traffic, others: Sequence[Contention]) -> Prediction:
    """The prediction under known pressure."""
    values = _inputs(model, traffic, others)
    solo, limits = resource_limits(model, traffic, values, others)
    compose = pipeline if model.pattern is Pattern.PIPELINE else run_to_completion
    throughput = compose(solo, limits.values())

    warnings = _doubts(model, others)
    margins = {
        MEMORY: model.memory.margin * _stretch(MEMORY, model.memory.ranges, values, warnings)
    }
    for name, accelerator in model.accelerators.items():
        margins[name] = accelerator.margin * _stretch(name, accelerator.ranges, values, warnings)
    if model.pattern is Pattern.PIPELINE:
        low = high = math.inf
        for name, limit in limits.items():
            factor = math.exp(margins[name])
            low, high = min(low, limit / factor), min(high, limit * factor)
    else:
        factor = math.exp(max(margins.values()))
        low, high = throughput / factor, throughput * factor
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
    needed = model.memory.inputs()
    problems = [
        f"competitor {quoted(other.name)}: counters: {', '.join(missing)} missing, which the "
        f"model {quoted(model.name)} needs; give its counters, or give it a model that has them"
        for other in others
        if (missing := [name for name in missing_counters(other.counters) if name in needed])
    ]
    if problems:
        raise InputError(*problems)


def _doubts(model: Model, others: Sequence[Contention]) -> list[str]:
    doubts: list[str] = []
    for other in others:
        doubts += [doubt for doubt in other.doubts if doubt not in doubts]
        for name in other.demands:
            if name not in model.accelerators and (meant := _meant(name, *model.accelerators)):
                doubts.append(
                    f"{other.name}: {model.name} has no accelerator {quoted(name)}, so it is "
                    f"ignored; did you mean {quoted(meant)}?"
                )
    return doubts


@lru_cache(maxsize=256)
def _meant(name: str, *known: str) -> str | None:
    return next(iter(get_close_matches(name.casefold(), known, n=1, cutoff=0.75)), None)


def _stretch(
    resource: str, ranges: Ranges, values: Mapping[str, float], warnings: list[str]
) -> float:
    """Warn of inputs outside the training ranges, and say how much to widen the margin.

    No data can size an extrapolation's error. The rule is one more margin for each doubling.
    """
    doublings = 0.0
    above: list[str] = []
    below: list[str] = []
    for name, (least, most) in ranges.items():
        value = values.get(name, math.nan)
        if value > most * _TOLERANCE:
            ratio, side = value / most if most > 0 else math.inf, above
        elif value * _TOLERANCE < least:
            ratio, side = least / value if value > 0 else math.inf, below
        else:
            continue
        if name in ATTRIBUTES:
            trained = f"{least:,.10g}" + (f" to {most:,.10g}" if most > least else " only")
            warnings.append(
                f"{name} {value:,.10g} is outside the {resource} model's training data ({trained})"
            )
        else:
            side.append(name)
        # Light contention lies between the runs and no contention at all.
        limit = 1.0 if side is below and name not in ATTRIBUTES else _MAX_DOUBLINGS
        doublings = max(doublings, min(math.log2(ratio), limit))
    if above:
        warnings.append(f"competitors' counters are above the training data: {', '.join(above)}")
    if any(map(values.get, below)):
        warnings.append(f"competitors' counters are below the training data: {', '.join(below)}")
    elif below:
        warnings.append("the training data has no solo run, so memory's figure is extrapolated")
    return 1 + doublings
