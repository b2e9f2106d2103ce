"""What noisy readings of a VNF's throughput say about each (ways, percent) setting."""

import math
from collections.abc import Iterator
from statistics import fmean, variance

from nfvpermit.allocation import Grant

MAX_REPEATS = 12
MAX_SHORTFALL = 0.05  # no choice is recorded unless it is surely this near to its rate
_MAX_ALLOWANCE = 0.02
_SURE = 3.5  # standard errors
_PLAUSIBLE = 3.0
_ROUNDING = 1 + 1e-9


class Surface:
    """The readings so far. `noise` is one reading's standard deviation over its mean."""

    def __init__(self) -> None:
        self.noise = 0.0
        self._noise_at_worst = 0.0
        self._readings: dict[Grant, list[float]] = {}

    def __iter__(self) -> Iterator[Grant]:
        return iter(self._readings)

    def __len__(self) -> int:
        return len(self._readings)

    def add(self, point: Grant, reading: float) -> None:
        """Take in one more reading."""
        self._readings.setdefault(point, []).append(reading)
        if self.count(point) > 1:
            self._pool_noise()

    def readings(self, point: Grant) -> tuple[float, ...]:
        """All that was read at a point."""
        return tuple(self._readings.get(point, ()))

    def count(self, point: Grant) -> int:
        """How often a point was measured."""
        return len(self._readings.get(point, ()))

    def mean(self, point: Grant) -> float:
        """The best estimate of a measured point's throughput."""
        return fmean(self._readings[point])

    def credited(self, point: Grant) -> float:
        """The highest rate that a point passes for now.

        A VNF held at line rate reads just below it half the time, so a shortfall as small as the
        noise is forgiven. A point that has used up its repeats gets only what is sure.
        """
        rate = self.mean(point) / (1 - min(2 * self.noise, _MAX_ALLOWANCE)) * _ROUNDING
        return rate if self.count(point) < MAX_REPEATS else min(rate, self.assured(point))

    def assured(self, point: Grant) -> float:
        """The highest rate that a point surely comes within MAX_SHORTFALL of."""
        error = self._noise_at_worst / math.sqrt(self.count(point))
        return self.mean(point) / (1 + _SURE * error) / (1 - MAX_SHORTFALL)

    def plausible(self, point: Grant) -> float:
        """The highest rate that further readings of a point might show it to reach."""
        return self.mean(point) * (1 + _PLAUSIBLE * self.noise / math.sqrt(self.count(point)))

    def _pool_noise(self) -> None:
        # Readings that never vary are capped by the generator, and say nothing of the others.
        varying = [values for values in self._readings.values() if min(values) < max(values)]
        freedom = sum(len(values) - 1 for values in varying)
        if freedom:
            squares = sum((len(values) - 1) * _relative_variance(values) for values in varying)
            self.noise = math.sqrt(squares / freedom)
            self._noise_at_worst = self.noise * (1 + 2 / math.sqrt(freedom))


def _relative_variance(values: list[float]) -> float:
    highest = max(values)
    scaled = [value / highest for value in values]
    return variance(scaled) / fmean(scaled) ** 2
