"""Which runs to measure for a model: Tomur's Algorithm 1, and two baselines. Only computes."""

import heapq
import math
import random
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from enum import Enum
from itertools import cycle, islice, product
from statistics import fmean
from typing import NamedTuple

from nfvpermit.profiling.model_experiment import MAX_WORKERS, Load, ModelExperiment

_MAX_COMPARISONS = 3
_HALTON_BASES = (2, 3, 5, 7, 11, 13)  # one for each of the antagonist's settings and attributes
_HALTON_PLACES = 16
_SOLO_EVERY = 6
_FULL_STRESS_POSITIONS = (0.0, 0.5, 1.0)
_ACCELERATOR_POSITIONS = (0.0, 0.5, 1.0)
_CO_RUNS_PER_ACCELERATOR = 6


class Sampling(Enum):
    """How the memory model's runs are chosen."""

    ADAPTIVE = "adaptive"
    RANDOM = "random"
    FULL = "full"


class Stress(NamedTuple):
    """The memory antagonist: so many workers, each with this buffer and rate."""

    workers: int
    buffer_mbyte: float
    rate_mbyte_s: int


class Conditions(NamedTuple):
    """What the function faces in one run, which studies an `accelerator` or else memory alone."""

    traffic: Mapping[str, int]
    stress: Stress | None = None
    accelerator: str | None = None
    load: Load | None = None


class Effect(NamedTuple):
    """How far throughput moved over an attribute's range, and whether that was enough."""

    change: float
    kept: bool


class Space:
    """The conditions that an experiment allows, and seeded draws from them."""

    def __init__(self, experiment: ModelExperiment, seed: int) -> None:
        self.experiment = experiment
        self._ranges = experiment.traffic.ranges()
        self._defaults = experiment.traffic.defaults()
        self._most_workers = min(len(experiment.memory.cpu_set()), MAX_WORKERS)
        self._random = random.Random(seed)
        self._digits = [self._random.sample(range(base), base) for base in _HALTON_BASES]
        self._even_draws = 0
        self.varying = [name for name, span in self._ranges.items() if span.min < span.max]

    def traffic(self, positions: Mapping[str, float]) -> dict[str, int]:
        """The defaults, but for attributes put so far along their ranges."""
        placed = {name: round(self._ranges[name].at(at)) for name, at in positions.items()}
        return self._defaults | placed

    def stress(self, workers: float, buffer: float, rate: float) -> Stress:
        """The antagonist with each of its three settings so far along its range."""
        memory = self.experiment.memory
        return Stress(
            min(1 + int(workers * self._most_workers), self._most_workers),
            float(f"{memory.buffer_mbyte.at(buffer):.3g}"),
            round(memory.rate_mbyte_s.at(rate)),
        )

    def draw(self) -> Conditions:
        """Random traffic under random contention."""
        return self._conditions([self._random.random() for _ in _HALTON_BASES], {})

    def draw_evenly(self, within: Mapping[str, tuple[float, float]]) -> Conditions:
        """Like `draw`, but filling the gaps that earlier calls left, and `within` some bounds."""
        self._even_draws += 1
        fractions = [_halton(self._even_draws, digits) for digits in self._digits]
        return self._conditions(fractions, within)

    def _conditions(
        self, fractions: Sequence[float], within: Mapping[str, tuple[float, float]]
    ) -> Conditions:
        buffer, rate, workers, *rest = fractions
        positions = dict(zip(self.varying, rest, strict=False))
        for name, (low, high) in within.items():
            positions[name] = low + (high - low) * positions[name]
        return Conditions(self.traffic(positions), self.stress(workers, buffer, rate))


def random_runs(space: Space, quota: int) -> Iterator[Conditions]:
    """Random traffic under random contention, and now and then under none."""
    for index in range(quota):
        drawn = space.draw()
        yield drawn if index % _SOLO_EVERY else drawn._replace(stress=None)


def full_runs(space: Space, steps: int) -> Iterator[Conditions]:
    """Every combination of `steps` values of each attribute with a grid of contention."""
    levels = product((0.0, 1.0), _FULL_STRESS_POSITIONS, _FULL_STRESS_POSITIONS)
    stresses = dict.fromkeys([None, *(space.stress(*level) for level in levels)])
    positions = [step / (steps - 1) for step in range(steps)]
    for chosen in product(positions, repeat=len(space.varying)):
        traffic = space.traffic(dict(zip(space.varying, chosen, strict=True)))
        yield from (Conditions(traffic, stress) for stress in stresses)


def accelerator_runs(space: Space) -> Iterator[Conditions]:
    """No load and each load at each match rate and packet size; then loads and stress together."""
    attributes = [name for name in space.varying if name != "flows"]
    places = [{name: at} for name in attributes for at in _ACCELERATOR_POSITIONS] or [{}]
    for name, loads in space.experiment.accelerator.items():
        for place, load in product(places, (None, *loads)):
            yield Conditions(space.traffic(place), None, name, load)
        for load in islice(cycle(loads), _CO_RUNS_PER_ACCELERATOR):
            yield space.draw()._replace(accelerator=name, load=load)


def sample_adaptively(
    space: Space, quota: int, run: Callable[[Conditions], float]
) -> dict[str, Effect]:
    """Make `quota` calls of `run`, which gives a throughput; say which attributes mattered."""
    sampler = _Adaptive(space, quota, run)
    with suppress(_QuotaSpent):
        sampler.sample()
    return sampler.effects


class _QuotaSpent(Exception):
    pass


class _Probe(NamedTuple):
    """Throughput at one value of an attribute. Competitors move a cache's knee, so both count."""

    alone: float
    stressed: float

    def change(self, other: "_Probe") -> float:
        return max(abs(a - b) / max(a, b) for a, b in zip(self, other, strict=True))


class _Adaptive:
    def __init__(self, space: Space, quota: int, run: Callable[[Conditions], float]) -> None:
        self.effects: dict[str, Effect] = {}
        self._space = space
        self._tuning = space.experiment.adaptive
        self._left = quota
        self._run = run
        self._probes: dict[tuple[str, float], list[_Probe]] = {}  # by attribute and position

    def sample(self) -> None:
        for name in self._space.varying:
            self.effects[name] = self._effect(name)
        if not self._space.varying:
            self._measure(Conditions(self._space.traffic({})))
        self._split_ranges([name for name, effect in self.effects.items() if effect.kept])
        while True:  # Tomur would leave the rest of the quota unused
            self._measure(self._space.draw_evenly({}))

    def _effect(self, name: str) -> Effect:
        """Compare the two ends of a range, and again while noise could decide the matter."""
        threshold = self._tuning.prune_percent / 100
        for _ in range(_MAX_COMPARISONS):
            self._probe(name, 0.0)
            self._probe(name, 1.0)
            change = self._change(name, 0.0, 1.0)
            if not 0.8 * threshold < change < 2 * threshold:
                break
        return Effect(change, change >= threshold)

    def _split_ranges(self, kept: Collection[str]) -> None:
        """Sample the steepest range under contention, halve it, and so on."""
        ranges: list[tuple[float, str, float, float]] = []

        def consider(name: str, low: float, high: float) -> None:
            change = self._change(name, low, high)
            values = {self._space.traffic({name: at})[name] for at in (low, (low + high) / 2, high)}
            if change >= self._tuning.split_percent / 100 and len(values) == 3:
                # Weigh by width too, or one sudden drop would take the whole quota.
                heapq.heappush(ranges, (-change * math.sqrt(high - low), name, low, high))

        for name in kept:
            consider(name, 0.0, 1.0)
        while ranges:
            _, name, low, high = heapq.heappop(ranges)
            for _ in range(self._tuning.samples_per_split):
                self._measure(self._space.draw_evenly({name: (low, high)}))
            middle = (low + high) / 2
            self._probe(name, middle)
            consider(name, low, middle)
            consider(name, middle, high)

    def _probe(self, name: str, position: float) -> None:
        traffic = self._space.traffic({name: position})
        alone = self._measure(Conditions(traffic))
        stressed = self._measure(Conditions(traffic, self._space.stress(1, 1, 1)))
        self._probes.setdefault((name, position), []).append(_Probe(alone, stressed))

    def _change(self, name: str, low: float, high: float) -> float:
        first, second = (
            _Probe(*map(fmean, zip(*self._probes[name, at], strict=True))) for at in (low, high)
        )
        return first.change(second)

    def _measure(self, conditions: Conditions) -> float:
        if not self._left:
            raise _QuotaSpent
        self._left -= 1
        return self._run(conditions)


def _halton(index: int, digits: Sequence[int]) -> float:
    """The `index`th number of a Halton sequence, in which each falls in a gap of those before.

    The base's `digits` are shuffled, or two attributes would rise together for many draws.
    """
    base = len(digits)
    places = range(_HALTON_PLACES)
    return sum(digits[index // base**place % base] / base ** (place + 1) for place in places)
