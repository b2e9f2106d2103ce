"""Fits a Surface: a Gaussian process over traffic, less a slowdown that can only grow.

    log throughput = level + smooth(traffic) - slowdown(traffic, counters)

Both parts are linear in weights on a fixed grid, so the fit is one penalised regression and its
result is exactly a few tables. The slowdown is a sum of ramps with weights of 0 or more: it is 0
with no competitor, and no competitor can make a function faster.

Importing this module needs the `plan` extra.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import Any, Self, cast

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from sklearn.gaussian_process.kernels import Matern
from sklearn.linear_model import LinearRegression

from nfvpermit.prediction._inputs import ATTRIBUTES
from nfvpermit.prediction._memory import Axis, Input, Surface, Table

Array = NDArray[np.floating[Any]]
Columns = Mapping[str, Array]

_CURVE_KNOTS = 96
_PAIR_KNOTS = 7
_SENSITIVITY_KNOTS = {"flows": 7, "packet_size": 4, "mtbr": 4}
_PRESSURE_RAMPS = 6
_RATE_REACH = 2.0  # the last ramp of a rate goes on to this multiple of the highest seen
_EVIDENCE_STEPS = 12
_MAX_EVIDENCE_ROWS = 400  # plenty for a few dozen variances
_LEVEL_VARIANCE = 100.0
_MIN_VARIANCE = 1e-7


@dataclass(frozen=True)
class _Term:
    """Part of one table: its entries are `basis @ weights`, and the weights share one variance."""

    axes: tuple[Axis, ...]
    basis: Array
    is_pressure: bool = False


class SurfaceRegressor:
    """Regresses a positive quantity on traffic and, monotonically, on some of the counters.

    The first of `rates` is the one whose effect may depend on the traffic. Unless `smooth`, the
    traffic curves are free to have corners, as where a flow table outgrows the cache.
    """

    def __init__(
        self, rates: Sequence[str] = (), *, working_set: bool = False, smooth: bool = True
    ) -> None:
        self._rates = rates
        self._working_set = working_set
        self._smooth = smooth

    def fit(self, columns: Columns, target: Array) -> Self:
        """Fit to one array for each input."""
        varying = [name for name in ATTRIBUTES if name in columns and np.ptp(columns[name]) > 0]
        self._terms = [
            *self._traffic_terms(columns, varying),
            *self._pressure_terms(columns, varying),
        ]
        logs = np.log(target)
        blocks = [np.ones((len(logs), 1)), *self._blocks(columns, len(logs))]
        bounded = [False, *(term.is_pressure for term in self._terms)]
        level, *self._weights = _regress(blocks, bounded, logs - logs.mean())
        self._level = float(logs.mean() + level[0])
        return self

    def predict(self, columns: Columns) -> Array:
        """The fitted quantity for each row."""
        rows = len(next(iter(columns.values())))
        parts = map(np.matmul, self._blocks(columns, rows), self._weights)
        return cast(Array, np.exp(sum(parts, np.full(rows, self._level))))

    def export(self) -> Surface:
        """The same function as tables."""
        sums: dict[bool, dict[tuple[Axis, ...], Array]] = {False: {}, True: {}}
        for term, weights in zip(self._terms, self._weights, strict=True):
            tables = sums[term.is_pressure]
            tables[term.axes] = tables.get(term.axes, 0) + term.basis @ weights
        traffic, pressure = (
            tuple(
                Table(axes, tuple(entries.round(12).tolist())) for axes, entries in tables.items()
            )
            for tables in sums.values()
        )
        return Surface(self._level, traffic, pressure)

    def _blocks(self, columns: Columns, rows: int) -> list[Array]:
        shares = {t.axes: _shares(t.axes, columns, rows) for t in self._terms}
        return [shares[t.axes] @ (-t.basis if t.is_pressure else t.basis) for t in self._terms]

    def _traffic_terms(self, columns: Columns, varying: Sequence[str]) -> Iterator[_Term]:
        """A curve in each attribute, and a coarse surface in each pair of them."""
        for name in varying:
            axis = _traffic_axis(name, columns[name], _CURVE_KNOTS)
            for smoothness in (0.5, 1.5) if self._smooth else (0.5,):
                yield _Term((axis,), _matern_basis(axis, smoothness))
        for names in combinations(varying, 2):
            first, second = (_traffic_axis(name, columns[name], _PAIR_KNOTS) for name in names)
            basis = np.kron(_matern_basis(first, 1.5), _matern_basis(second, 1.5))
            yield _Term((first, second), basis)

    def _pressure_terms(self, columns: Columns, varying: Sequence[str]) -> Iterator[_Term]:
        """Ramps in each rate times ramps in the working set, and each of the two alone."""
        rates = [_rate_ramps(name, columns[name]) for name in self._rates]
        sizes = [_size_ramps(columns["wss"])] if self._working_set else []
        terms = [_product(rate, *sizes) for rate in rates] or sizes
        yield from terms
        if rates and sizes:
            yield _product(_level(rates[0]), sizes[0])
            yield from (_product(rate, _level(sizes[0])) for rate in rates)
        for name in varying if terms else ():
            yield from (_product(gate, terms[0]) for gate in _sensitivities(name, columns[name]))


def _product(*factors: _Term) -> _Term:
    axes = tuple(axis for factor in factors for axis in factor.axes)
    return _Term(axes, reduce(np.kron, (factor.basis for factor in factors)), is_pressure=True)


def _level(term: _Term) -> _Term:
    return _Term(term.axes, np.ones((len(term.basis), 1)))


def _sensitivities(name: str, values: Array) -> Iterator[_Term]:
    """Extra sensitivity around each knot, and at all but the lowest: a tiny table stays cached."""
    axis = _axis(name, np.quantile(values, np.linspace(0, 1, _SENSITIVITY_KNOTS[name])))
    yield _Term((axis,), np.eye(len(axis.knots)))
    yield _Term((axis,), np.tri(len(axis.knots), 1, k=-1))


def _matern_basis(axis: Axis, smoothness: float) -> Array:
    """Columns whose sum, with unit normal weights, is a Matérn process on the knots."""
    positions = np.log1p(axis.knots) if axis.input == "flows" else np.array(axis.knots)
    spread = ((positions - positions[0]) / np.ptp(positions))[:, None]
    covariance = Matern(length_scale=0.5, nu=smoothness)(spread)
    return np.linalg.cholesky(covariance + 1e-9 * np.eye(len(positions)))


def _rate_ramps(name: str, rates: Array) -> _Term:
    knots = rates.max() * np.linspace(0, 1, _PRESSURE_RAMPS) ** 2
    axis = _axis(name, np.append(knots, _RATE_REACH * rates.max()))
    ramps = np.tri(len(axis.knots), len(axis.knots) - 2, k=-1)
    ramps[-1, -1] = 2.0
    return _Term((axis,), ramps, is_pressure=True)


def _size_ramps(sizes: Array) -> _Term:
    knots = np.quantile(sizes[sizes > 0], np.linspace(0, 1, _PRESSURE_RAMPS + 1)[1:])
    axis = _axis("wss", np.append(0, knots))
    return _Term((axis,), np.tri(len(axis.knots), len(axis.knots) - 1, k=-1), is_pressure=True)


def _traffic_axis(name: str, values: Array, count: int) -> Axis:
    if name != "flows":
        return _axis(name, np.linspace(values.min(), values.max(), count))
    return _axis(name, np.geomspace(values.min() + 1, values.max() + 1, count) - 1)


def _axis(name: str, knots: Array) -> Axis:
    """An axis on round numbers, unless they would leave too few knots."""
    rounded = sorted({float(f"{knot:.3g}") for knot in knots})
    return Axis(
        cast(Input, name), tuple(rounded if len(rounded) > 1 else np.unique(knots).tolist())
    )


def _shares(axes: Sequence[Axis], columns: Columns, rows: int) -> Array:
    """For each row, the share that interpolation gives each entry of a table."""
    shares = np.ones((rows, 1))
    for axis in axes:
        indexes = np.arange(len(axis.knots))
        position = np.interp(columns[axis.input], axis.knots, indexes)
        along = np.maximum(0, 1 - np.abs(position[:, None] - indexes))
        shares = (shares[:, :, None] * along[:, None, :]).reshape(rows, -1)
    return shares


def _regress(blocks: Sequence[Array], bounded: Sequence[bool], target: Array) -> list[Array]:
    """The likeliest weights of each block, with those of `bounded` blocks at 0 or more."""
    rows = len(target)
    edges = np.cumsum([block.shape[1] for block in blocks])
    few = np.sort(np.random.default_rng(0).permutation(rows)[:_MAX_EVIDENCE_ROWS])
    variances, noise = _variances([block[few] @ block[few].T for block in blocks], target[few])
    if rows > edges[-1]:  # R holds all that the rows say about the weights
        *blocks, last = np.hsplit(np.linalg.qr(np.column_stack([*blocks, target]), "r"), edges)
        target = last[:, 0]
    scales = np.repeat(np.sqrt(variances), np.diff(edges, prepend=0))
    is_bounded = np.repeat(bounded, np.diff(edges, prepend=0))
    design = np.hstack(blocks) * scales
    free, ramps = design[:, ~is_bounded], design[:, is_bounded]

    # Integrating out the free weights leaves correlated noise, which `root` whitens.
    root = np.linalg.cholesky(free @ free.T + noise * np.eye(len(target)))
    weights = np.zeros(len(scales))
    if count := ramps.shape[1]:
        solver = LinearRegression(positive=True, fit_intercept=False).fit(
            np.vstack([solve_triangular(root, ramps, lower=True), np.eye(count)]),
            np.append(solve_triangular(root, target, lower=True), np.zeros(count)),
        )
        weights[is_bounded] = solver.coef_
    rest = solve_triangular(root, target - ramps @ weights[is_bounded], lower=True)
    weights[~is_bounded] = free.T @ solve_triangular(root.T, rest)
    return np.split(weights * scales, edges[:-1])


def _variances(kernels: Sequence[Array], target: Array) -> tuple[Array, float]:
    """The variance of each block and of the noise that best explain the data (MacKay's rule).

    The first block is the level, whose variance stays wide.
    """
    stack, rows = np.array(kernels), len(target)
    spread = max(float(target @ target) / rows, _MIN_VARIANCE)
    sizes = np.maximum(np.trace(stack, axis1=1, axis2=2) / rows, 1e-3)
    variances, noise = spread / len(kernels) / sizes, spread / 20
    variances[0] = _LEVEL_VARIANCE
    for _ in range(_EVIDENCE_STEPS):
        inverse = np.linalg.inv(np.tensordot(variances, stack, 1) + noise * np.eye(rows))
        fit = inverse @ target
        explained, expected = stack @ fit @ fit, np.tensordot(stack, inverse, 2)
        # The square root takes half steps; stopping early keeps small samples from overfitting.
        variances[1:] *= np.sqrt(np.maximum(explained, 0) / np.maximum(expected, 1e-12))[1:]
        noise = max(noise * float(np.sqrt(fit @ fit / np.trace(inverse))), _MIN_VARIANCE)
    return variances, noise
