"""How far a question lies from a model's training data: outside its range, or in a gap."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from itertools import pairwise
from typing import Annotated, NamedTuple

from msgspec import Meta

from nfvpermit._common.schema import Finite, NonNegative
from nfvpermit.prediction._inputs import ATTRIBUTES

Ranges = dict[str, tuple[Finite, Finite]]  # the least and most of each input in training
Gap = tuple[NonNegative, NonNegative]
Gaps = dict[str, Annotated[tuple[Gap, ...], Meta(max_length=64)]]

_TOLERANCE = 1.05  # this close to the training data counts as inside it
_MAX_DOUBLINGS = 3.0
_FLOWS_GAP_RATIO = 4.0  # flows are modelled on a log scale
_GAP_RATIO, _GAP_SHARE = 2.0, 1 / 3  # for any other input: both must be passed


class Covered(NamedTuple):
    """The values of one input that training covered."""

    name: str
    least: float
    most: float
    gaps: tuple[Gap, ...]


def coverage(ranges: Ranges, gaps: Gaps, used: Collection[str]) -> tuple[Covered, ...]:
    """The inputs to check: those in use, and traffic that never varied.

    A model cannot read an attribute that had one value in training, but holds only at that value.
    """
    return tuple(
        Covered(name, least, most, gaps.get(name, ()))
        for name, (least, most) in ranges.items()
        if name in used or (name in ATTRIBUTES and least == most)
    )


def find_gaps(name: str, values: Iterable[float]) -> tuple[Gap, ...]:
    """The wide stretches between training values. One run alone does not split a gap."""
    runs = Counter(float(f"{value:.4g}") for value in values)
    span = max(runs) - min(runs)
    gaps: list[Gap] = []
    for low, high in pairwise(sorted(runs)):
        if name == "flows":
            is_wide = high > _FLOWS_GAP_RATIO * max(low, 1)
        else:
            is_wide = high > _GAP_RATIO * low and high - low > _GAP_SHARE * span
        if is_wide:
            continues = gaps and gaps[-1][1] == low and runs[low] == 1
            gaps.append((gaps.pop()[0] if continues else low, high))
    return tuple(gaps)


def stretch(
    resource: str, covered: Iterable[Covered], values: Mapping[str, float], warnings: list[str]
) -> float:
    """Warn of inputs that training did not cover, and return the factor that widens the margin.

    No data can size the error there. The rule is one more margin for each doubling between the
    input and the nearest training data.
    """
    doublings = 0.0
    above: list[str] = []
    below: list[str] = []
    for name, least, most, gaps in covered:
        value, limit = values.get(name, math.nan), _MAX_DOUBLINGS
        if value > most * _TOLERANCE:
            ratio, side = _ratio(value, most), above
        elif value * _TOLERANCE < least:
            ratio, side = _ratio(least, value), below
            if name not in ATTRIBUTES:
                limit = 1.0  # light contention lies between the runs and no contention at all
        else:
            if gaps:
                doublings = max(doublings, _in_gap(resource, name, value, gaps, warnings))
            continue
        if name in ATTRIBUTES:
            trained = f"{least:,.10g}" + (f" to {most:,.10g}" if most > least else " only")
            warnings.append(
                f"{name} {value:,.10g} is outside the {resource} model's training data ({trained})"
            )
        else:
            side.append(name)
        doublings = max(doublings, min(math.log2(ratio), limit))
    if above:
        warnings.append(f"competitors' counters are above the training data: {', '.join(above)}")
    if any(map(values.get, below)):
        warnings.append(f"competitors' counters are below the training data: {', '.join(below)}")
    elif below:
        warnings.append("the training data has no solo run, so memory's figure is extrapolated")
    return 1 + doublings


def _in_gap(
    resource: str, name: str, value: float, gaps: Iterable[Gap], warnings: list[str]
) -> float:
    """The doublings from `value` to the nearer edge of its gap, or 0 if it is in none."""
    for low, high in gaps:
        if low * _TOLERANCE < value < high / _TOLERANCE:
            subject = f"{name} {value:,.10g}" if name in ATTRIBUTES else f"the competitors' {name}"
            warnings.append(
                f"{subject} is in a gap of the {resource} model's training data "
                f"({low:,.10g} to {high:,.10g}); measure runs there and train again"
            )
            # Near an edge at 0, a ratio means nothing: go by the share of the gap.
            from_low = value / low if low else 1 + 2 * value / high
            return min(math.log2(min(from_low, high / value)), _MAX_DOUBLINGS)
    return 0.0


def _ratio(larger: float, smaller: float) -> float:
    return larger / smaller if smaller > 0 else math.inf
