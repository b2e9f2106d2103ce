"""The two stored forms of a fitted function, evaluated in plain Python."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Annotated, Literal, final

from msgspec import Meta, Struct

from nfvpermit._common.schema import Finite, NonNegative
from nfvpermit.prediction._inputs import MAX_KPPS, MIN_KPPS

MAX_TABLES = 64
MAX_KNOTS = 256
MAX_TREES = 1000
_MAX_EXPONENT = 40.0

Input = Literal[
    "flows",
    "packet_size",
    "mtbr",
    "ipc",
    "irt",
    "l2crd",
    "l2cwr",
    "memrd",
    "memwr",
    "wss",
    "cache_accesses",
]
Values = Mapping[str, float]
Logarithm = Annotated[float, Meta(ge=-1000, le=1000)]


class Axis(Struct, frozen=True, forbid_unknown_fields=True):
    """The values of one input at which a table has entries."""

    input: Input
    knots: Annotated[tuple[NonNegative, ...], Meta(min_length=2, max_length=MAX_KNOTS)]

    def __post_init__(self) -> None:
        if any(left >= right for left, right in pairwise(self.knots)):
            raise ValueError("knots must rise")

    def locate(self, values: Values) -> tuple[int, float]:
        """The knot below the input, and how far the input is towards the next."""
        knots, value = self.knots, values[self.input]
        above = bisect_right(knots, value)
        if above == 0:
            return 0, 0.0
        if above == len(knots):
            return above - 2, 1.0
        below = knots[above - 1]
        return above - 1, (value - below) / (knots[above] - below)


class Table(Struct, frozen=True, forbid_unknown_fields=True):
    """Entries on a grid, last axis fastest: linear between the knots and level beyond them."""

    axes: Annotated[tuple[Axis, ...], Meta(min_length=1, max_length=3)]
    entries: tuple[Logarithm, ...]

    def __post_init__(self) -> None:
        size = math.prod(len(axis.knots) for axis in self.axes)
        if len(self.entries) != size:
            raise ValueError(f"entries has {len(self.entries)} numbers, and the axes need {size}")

    def at(self, values: Values) -> float:
        """The interpolated entry. Written out for each number of axes, as this is the hot path."""
        axes, entries = self.axes, self.entries
        corner, x = axes[-1].locate(values)
        if len(axes) == 1:
            return entries[corner] + x * (entries[corner + 1] - entries[corner])
        width = len(axes[-1].knots)
        row, y = axes[-2].locate(values)
        corner += row * width
        if len(axes) == 2:
            return _bilinear(entries, corner, width, x, y)
        area = width * len(axes[1].knots)
        layer, z = axes[0].locate(values)
        near = _bilinear(entries, corner + layer * area, width, x, y)
        far = _bilinear(entries, corner + (layer + 1) * area, width, x, y)
        return near + z * (far - near)


def _bilinear(entries: tuple[float, ...], corner: int, width: int, x: float, y: float) -> float:
    near = entries[corner] + x * (entries[corner + 1] - entries[corner])
    corner += width
    far = entries[corner] + x * (entries[corner + 1] - entries[corner])
    return near + y * (far - near)


Tables = Annotated[tuple[Table, ...], Meta(max_length=MAX_TABLES)]


class Surface(Struct, frozen=True, forbid_unknown_fields=True, tag_field="form", tag="tables"):
    """exp(level + the `traffic` tables - the `pressure` tables, which are 0 with no competitor)."""

    level: Logarithm
    traffic: Tables
    pressure: Tables

    def inputs(self) -> set[str]:
        """The inputs that it reads."""
        return {axis.input for table in self.traffic + self.pressure for axis in table.axes}

    def alone(self, values: Values) -> float:
        """The value with no competitor."""
        exponent = self.level
        for table in self.traffic:
            exponent += table.at(values)
        return math.exp(max(-_MAX_EXPONENT, min(exponent, _MAX_EXPONENT)))

    def contended(self, values: Values, alone: float) -> float:
        """The value under the counters in `values`, given the value `alone`."""
        slowdown = 0.0
        for table in self.pressure:
            slowdown += table.at(values)
        return alone * math.exp(-max(0.0, min(slowdown, _MAX_EXPONENT)))


@final
class Split(Struct, frozen=True, forbid_unknown_fields=True, gc=False):
    """A node of a regression tree. A number in place of a node is a leaf."""

    input: Input
    at_most: Finite
    then: "Split | Finite"
    otherwise: "Split | Finite"


class Forest(Struct, frozen=True, forbid_unknown_fields=True, tag_field="form", tag="trees"):
    """Boosted trees: `level` plus one leaf of each."""

    level: Finite
    trees: Annotated[tuple[Split | Finite, ...], Meta(max_length=MAX_TREES)]

    def inputs(self) -> set[str]:
        """The inputs that it reads."""
        return {name for tree in self.trees for name in _split_inputs(tree)}

    def alone(self, values: Values) -> float:
        """The value with no competitor; the counters in `values` must be 0."""
        return self.contended(values, math.nan)

    def contended(self, values: Values, alone: float) -> float:
        """The value under the counters in `values`. Trees have no use for `alone`."""
        total = self.level
        for node in self.trees:
            while type(node) is Split:  # much faster than isinstance on a leaf
                node = node.then if values[node.input] <= node.at_most else node.otherwise
            total += node
        return max(MIN_KPPS, min(total, MAX_KPPS))


def _split_inputs(node: Split | float) -> Iterator[str]:
    if isinstance(node, Split):
        yield node.input
        yield from _split_inputs(node.then)
        yield from _split_inputs(node.otherwise)
