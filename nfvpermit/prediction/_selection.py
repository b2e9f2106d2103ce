"""Chooses the memory model by cross-validation on the training rows, and sizes its interval.

Importing this module needs the `plan` extra.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import structs
from sklearn.model_selection import RepeatedKFold

from nfvpermit.prediction._boosting_fit import BoostingRegressor
from nfvpermit.prediction._coverage import Ranges, find_gaps
from nfvpermit.prediction._inputs import ATTRIBUTES, CACHE_ACCESSES, COUNTERS, MIN_KPPS
from nfvpermit.prediction._measurements import Run
from nfvpermit.prediction._model import Memory, Method
from nfvpermit.prediction._surface_fit import Array, Columns, SurfaceRegressor

COVERAGE = 0.9
_SMALL_SAMPLE = 100
_MAX_VALIDATION_ROWS = 500
# A later candidate must be this much better: the earlier ones extrapolate more safely.
_WORTH_SWITCHING = 0.9


class Choice(NamedTuple):
    """The fitted model, and the cross-validated MAPE of every method that was tried."""

    memory: Memory
    mape_percent: dict[Method, float]


def choose_memory_model(
    runs: Sequence[Run], methods: Sequence[Method], on_progress: Callable[[float, float], None]
) -> Choice:
    """Cross-validate each of `methods`, and fit the best on all the runs."""
    measured = as_columns([run.values for run in runs])
    columns = with_cache_accesses(measured)
    kpps = np.array([run.throughput_kpps for run in runs])
    folds = _folds(len(runs))
    errors: dict[Method, Array] = {}
    for method in methods:
        ratios: list[Array] = []
        for train, test in folds:
            on_progress(len(errors) * len(folds) + len(ratios), len(methods) * len(folds) + 1)
            fitted = fit(method, _rows(columns, train), kpps[train])
            ratios.append(np.maximum(fitted.predict(_rows(columns, test)), MIN_KPPS) / kpps[test])
        errors[method] = np.concatenate(ratios)
    scores = {method: 100 * float(np.abs(ratios - 1).mean()) for method, ratios in errors.items()}
    best = methods[0]
    for method in methods:
        if scores[method] < _WORTH_SWITCHING * scores[best]:
            best = method
    memory = Memory(
        method=best,
        cross_validated_mape_percent=round(scores[best], 2),
        margin=interval_margin(np.log(errors[best]), samples=len(runs)),
        ranges=ranges_of(measured),
        throughput_kpps=fit(best, columns, kpps).export(),
    )
    gaps = {name: found for name in memory.inputs if (found := find_gaps(name, measured[name]))}
    return Choice(structs.replace(memory, gaps=gaps), scores)


def fit(method: Method, columns: Columns, kpps: Array) -> SurfaceRegressor | BoostingRegressor:
    """One method's regressor, fitted. It reads only the counters that were measured."""
    counters = [name for name in COUNTERS if name in columns]
    if method in (Method.BOOSTING, Method.SLOMO):
        attributes = [name for name in ATTRIBUTES if name in columns]
        blind_to_traffic = method is Method.SLOMO and counters
        inputs = counters if blind_to_traffic else attributes + counters
        return BoostingRegressor(inputs).fit(columns, kpps)
    wanted = (CACHE_ACCESSES, *COUNTERS) if method is Method.ALL_COUNTERS else (CACHE_ACCESSES,)
    active = [name for name, values in columns.items() if values.any()]
    return SurfaceRegressor(
        [name for name in wanted if name in active and name != "wss"],
        working_set="wss" in active,
        smooth=method is not Method.CACHE,
    ).fit(columns, kpps)


def as_columns(rows: Sequence[Mapping[str, float]]) -> dict[str, Array]:
    """One array for each input."""
    return {name: np.array([row[name] for row in rows], dtype=float) for name in rows[0]}


def with_cache_accesses(columns: Columns) -> Columns:
    """The columns, and the sum of cache reads and writes where both were measured."""
    if "l2crd" not in columns or "l2cwr" not in columns:
        return columns
    return {**columns, CACHE_ACCESSES: columns["l2crd"] + columns["l2cwr"]}


def ranges_of(columns: Columns) -> Ranges:
    """The least and the most of each input, to four digits."""
    return {
        name: (float(f"{values.min():.4g}"), float(f"{values.max():.4g}"))
        for name, values in columns.items()
    }


def interval_margin(log_errors: Array, samples: int | None = None) -> float:
    """The error that a new run stays within nine times in ten (the conformal quantile)."""
    count = samples or len(log_errors)
    level = min(1.0, math.ceil((count + 1) * COVERAGE) / count)
    return min(float(np.quantile(np.abs(log_errors), level, method="higher")), 20.0)


def _folds(rows: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Ten folds shuffled twice for a small sample, or else five folds of a bounded subset."""
    subset = np.random.default_rng(0).permutation(rows)[:_MAX_VALIDATION_ROWS]
    splits, repeats = (min(10, rows), 2) if rows <= _SMALL_SAMPLE else (5, 1)
    folds = RepeatedKFold(n_splits=splits, n_repeats=repeats, random_state=0).split(subset)
    return [(subset[train], subset[test]) for train, test in folds]


def _rows(columns: Columns, indexes: np.ndarray) -> Columns:
    return {name: values[indexes] for name, values in columns.items()}
