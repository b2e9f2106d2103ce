"""What an answer says of its competitors: each input's source, and reasons to doubt it."""

import math
import re
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from functools import lru_cache

from nfvpermit._common.errors import quoted
from nfvpermit.prediction._contention import Contention, WorkingSet
from nfvpermit.prediction._inputs import COUNTERS
from nfvpermit.prediction._model import Model
from nfvpermit.prediction._running import PredictionInput, sourced


def competitor_inputs(model: Model, others: Sequence[Contention]) -> Iterator[PredictionInput]:
    """Each figure of each competitor that the model uses."""
    used = model.memory.inputs
    for other in others:
        for name, value in zip(COUNTERS, other.counters, strict=True):
            if name not in used:
                continue
            if name == "wss" and (size := other.working_set_for(model.memory)):
                yield sourced(name, size.likely, size.source, other.name)
            else:
                yield sourced(name, value, other.sources.get(name, other.source), other.name)
        for name, demand in other.demands.items():
            if name in model.accelerators:
                source = other.sources.get(name, "given")
                yield sourced(f"{name}.service_us", 1e3 * demand.service_ms, source, other.name)


def doubts(model: Model, others: Sequence[Contention]) -> list[str]:
    """Warnings about the competitors, only where they concern an input that the model uses."""
    return list(dict.fromkeys(doubt for other in others for doubt in _doubts(model, other)))


def _doubts(model: Model, other: Contention) -> Iterator[str]:
    memory, used = model.memory, model.memory.inputs
    if other.source != "model" and other.sources:
        missing = [name for name in used if other.sources.get(name) == "model"]
        if missing:
            yield f"{other.name}: no reading of {', '.join(missing)}; its model's values are used"
    for doubt, about in other.doubts:
        if not about or any(name in used for name in about):
            yield doubt
    if "wss" in used and (size := other.working_set_for(memory)) and size.least < size.most:
        yield _uncertain_size(other.name, size, memory.wss_unit)
    if other.hardware and memory.hardware and not _names(memory.hardware, other.hardware):
        yield (
            f"{model.name} was measured on {memory.hardware}, but the live counters come from "
            f"{other.hardware}; train a model on this kind of host"
        )
    for name in other.demands:
        if name not in model.accelerators and (meant := _meant(name, *model.accelerators)):
            yield (
                f"{other.name}: {model.name} has no accelerator {quoted(name)}, so it is "
                f"ignored; did you mean {quoted(meant)}?"
            )


def _uncertain_size(name: str, size: WorkingSet, unit: str) -> str:
    if math.isinf(size.most):
        return f"{name}: no reading of wss; its LLC occupancy stands in, and the interval is wider"
    choice = "the upper bound" if size.source == "upper bound" else "its LLC occupancy"
    cause = " because of huge pages" if size.least else ""  # at 0, it is still being measured
    return (
        f"{name}: its working set is only known to be {size.least:,.1f} to {size.most:,.1f} "
        f"{unit}{cause}; {choice} is taken, and the interval is wider"
    )


@lru_cache(maxsize=256)
def _names(description: str, cpu: str) -> bool:
    """Whether a model's description of its hardware holds this kind of CPU, as whole words."""
    return bool(re.search(rf"(?<!\w){re.escape(cpu)}(?!\w)", description, re.IGNORECASE))


@lru_cache(maxsize=256)
def _meant(name: str, *known: str) -> str | None:
    return next(iter(get_close_matches(name.casefold(), known, n=1, cutoff=0.75)), None)
