"""From files of measurements to a Model."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from msgspec import structs

from nfvpermit._common.errors import InputError, quoted, require_extra, suggestion
from nfvpermit._common.schema import convert
from nfvpermit._common.text import StrPath
from nfvpermit.prediction._evaluate import evaluate, read_trial
from nfvpermit.prediction._inputs import COUNTERS, MAX_ACCELERATORS, Name
from nfvpermit.prediction._measurements import (
    AcceleratorRuns,
    Run,
    read_accelerator_runs,
    read_footprint,
    read_memory_runs,
)
from nfvpermit.prediction._memory import Surface
from nfvpermit.prediction._model import MEMORY, Footprint, Method, Model, Pattern
from nfvpermit.prediction._origin import read_origin

MIN_MEMORY_RUNS = 5
CANDIDATES = (Method.CACHE, Method.CACHE_SMOOTH, Method.ALL_COUNTERS, Method.BOOSTING)
_DISTINCT_PERCENT = 0.5  # two patterns whose MAPE is closer than this fit equally well


class Training(NamedTuple):
    """A model, the MAPE of each method and pattern that was tried, and what to beware of."""

    model: Model
    methods: dict[Method, float]
    patterns: dict[Pattern, float]
    warnings: list[str]


def train_model(
    name: str,
    *,
    memory: StrPath,
    accelerators: Mapping[str, StrPath] | None = None,
    pattern: str | None = None,
    co_runs: StrPath | None = None,
    footprint: StrPath | None = None,
    hardware: str | None = None,
    wss_window_s: float | None = None,
    wss_unit: str | None = None,
) -> Model:
    """Fit a model to CSV files, as `nfvpermit model train` does. Needs the `plan` extra.

    `pattern` is "pipeline" or "run-to-completion"; without it, `co_runs` decides. The last three
    say how the memory runs were measured, where the file has no such columns.
    """
    known = [choice.value for choice in Pattern]
    if pattern is not None and pattern not in known:
        raise InputError(f"pattern: {quoted(pattern)} is not known; {suggestion(pattern, known)}")
    chosen = Pattern(pattern) if pattern else None
    origin = {"hardware": hardware, "wss_window_s": wss_window_s, "wss_unit": wss_unit}
    files = (memory, accelerators or {}, chosen, co_runs, footprint)
    return train_from_files(name, *files, origin=origin).model


def train_from_files(
    name: str,
    memory: StrPath,
    accelerators: Mapping[str, StrPath],
    pattern: Pattern | None,
    co_runs: StrPath | None = None,
    footprint: StrPath | None = None,
    *,
    method: Method | None = None,
    origin: Mapping[str, object] | None = None,
    on_progress: Callable[[float, float], None] = lambda done, total: None,
) -> Training:
    """Read the files, fit the model, and detect its pattern if there are co-runs."""
    _check_names(name, accelerators)
    if accelerators and pattern is None and co_runs is None:
        raise InputError(
            "pattern: missing; give pipeline or run-to-completion, or co-runs to detect it from"
        )
    runs = read_memory_runs(memory, accelerators)
    if len(runs) < MIN_MEMORY_RUNS:
        raise InputError(
            f"{memory}: {len(runs)} rows are too few to train on; give {MIN_MEMORY_RUNS} or more"
        )
    stated = structs.asdict(read_origin(memory, origin or {}))
    measured = {key: read_accelerator_runs(path, key) for key, path in accelerators.items()}
    training = train(
        name,
        runs,
        measured,
        pattern or Pattern.PIPELINE,
        read_footprint(footprint) if footprint else (),
        method=method,
        on_progress=on_progress,
    )
    described = structs.replace(training.model.memory, **stated)
    training = training._replace(model=structs.replace(training.model, memory=described))
    if co_runs is not None:
        trial = read_trial(training.model, co_runs)
        training.warnings.extend(trial.warnings)
        training = detect_pattern(training, trial.runs, pattern)
    training.warnings.extend(_accelerator_doubts(measured.values(), training.model.pattern))
    training.warnings.extend(_unseen_attributes(training.model, memory))
    return training


def train(
    name: str,
    memory: Sequence[Run],
    accelerators: Mapping[str, AcceleratorRuns] | None = None,
    pattern: Pattern = Pattern.PIPELINE,
    footprint: Sequence[Mapping[str, float]] = (),
    *,
    method: Method | None = None,
    on_progress: Callable[[float, float], None] = lambda done, total: None,
) -> Training:
    """Fit a model to runs, with `method` or else the best of CANDIDATES."""
    require_extra("plan", "training a model")
    from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

    from nfvpermit.prediction._accelerator_fit import fit_accelerator
    from nfvpermit.prediction._selection import choose_memory_model

    fitted = {key: fit_accelerator(key, runs) for key, runs in (accelerators or {}).items()}
    with threadpool_limits(1):  # the matrices are small: more threads only wait on each other
        choice = choose_memory_model(memory, [method] if method else CANDIDATES, on_progress)
    model = Model(
        version=1,
        name=name,
        pattern=pattern,
        memory=choice.memory,
        accelerators=fitted,
        footprint=_fit_footprint(footprint) if footprint else _assume_footprint(memory),
    )
    warnings = []
    if missing := [counter for counter in COUNTERS if counter not in memory[0].values]:
        warnings.append(f"no run gives {', '.join(missing)}, so the model cannot see their effect")
    return Training(model, choice.mape_percent, {}, warnings)


def detect_pattern(training: Training, co_runs: Sequence[Run], given: Pattern | None) -> Training:
    """Score both patterns on the co-runs, and take the better unless one is `given`."""
    models = {pattern: structs.replace(training.model, pattern=pattern) for pattern in Pattern}
    scores = {pattern: evaluate(model, co_runs).mape_percent for pattern, model in models.items()}
    best = min(scores, key=scores.__getitem__)
    warnings = list(training.warnings)
    if max(scores.values()) - scores[best] < _DISTINCT_PERCENT:
        warnings.append(
            "the co-runs fit both patterns alike; add runs that load memory and an accelerator "
            "at once"
        )
    elif given not in (None, best):
        warnings.append(f"the co-runs fit the pattern {best.value} better than the one given")
    return Training(models[given or best], training.methods, scores, warnings)


def _accelerator_doubts(measured: Iterable[AcceleratorRuns], pattern: Pattern) -> Iterator[str]:
    for source, _, queues in measured:
        if queues is None and pattern is Pattern.RUN_TO_COMPLETION:
            yield (
                f"{source}: co-runs cannot tell a run-to-completion function's request time from "
                "the rest of its packet's, so its load as a competitor is overstated"
            )
        elif queues is not None and queues > 1:
            yield (
                f"{source}: the model takes a request to last queues / solo_kpps, so alone the "
                f"accelerator gives this function 1/{queues} of solo_kpps"
            )


def _unseen_attributes(model: Model, source: StrPath) -> Iterator[str]:
    """In run to completion a request's time is part of each packet's, as only these runs show."""
    if model.pattern is Pattern.RUN_TO_COMPLETION:
        for name, accelerator in model.accelerators.items():
            for key in accelerator.slopes_ms():
                least, most = model.memory.ranges.get(key, (0, 0))
                if least == most:
                    yield (
                        f"{source}: {key} does not vary, so the model misses how {name}'s time "
                        f"adds to each packet's at another {key}; add runs that vary it"
                    )


def _check_names(name: str, accelerators: Mapping[str, object]) -> None:
    convert({"name": name}, dict[str, Name], "")
    convert({"accelerator": list(accelerators)}, dict[str, list[Name]], "")
    if MEMORY in accelerators:
        raise InputError(f"accelerator: {MEMORY!r} names the memory model; choose another name")
    if len(accelerators) > MAX_ACCELERATORS:
        raise InputError(f"accelerator: more than the limit of {MAX_ACCELERATORS}; drop some")


def _fit_footprint(rows: Sequence[Mapping[str, float]]) -> Footprint:
    from nfvpermit.prediction._selection import as_columns
    from nfvpermit.prediction._surface_fit import SurfaceRegressor

    columns = as_columns(rows)
    counters = {
        name: SurfaceRegressor().fit(columns, values.clip(values.max() / 1e3 or 1e-15)).export()
        for name, values in columns.items()
        if name in COUNTERS
    }
    return Footprint(assumed=False, counters=counters)


def _assume_footprint(runs: Sequence[Run]) -> Footprint:
    """The average competitor in training: a guess, but a better one than no pressure at all."""
    rows = [{key: run.values[key] for key in COUNTERS if key in run.values} for run in runs]
    contended = [row for row in rows if any(row.values())]
    means = {key: fmean(row[key] for row in contended) for key in rows[0]} if contended else {}
    counters = {key: Surface(math.log(mean or 1e-15), (), ()) for key, mean in means.items()}
    return Footprint(assumed=True, counters=counters)
