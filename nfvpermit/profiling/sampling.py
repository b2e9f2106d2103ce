"""Which runs to measure for a model: Tomur's Algorithm 1, and two baselines. Only computes."""

import heapq
import random
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from enum import Enum
from itertools import cycle, islice, product
from typing import NamedTuple

from nfvpermit.profiling.model_experiment import MAX_WORKERS, Load, ModelExperiment

_MAX_PAIRS = 3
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

    def draw(self, free: Collection[str], fixed: Mapping[str, float] = {}) -> Conditions:
        """Random contention and random `free` attributes, with the `fixed` ones put in place."""
        draw = self._random.random
        positions = {name: draw() for name in free} | dict(fixed)
        return Conditions(self.traffic(positions), self.stress(draw(), draw(), draw()))


def random_runs(space: Space, quota: int) -> Iterator[Conditions]:
    """Random traffic under random contention, and now and then under none."""
    for index in range(quota):
        drawn = space.draw(space.varying)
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
            yield space.draw(space.varying)._replace(accelerator=name, load=load)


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


class _Adaptive:
    def __init__(self, space: Space, quota: int, run: Callable[[Conditions], float]) -> None:
        self.effects: dict[str, Effect] = {}
        self._space = space
        self._tuning = space.experiment.adaptive
        self._left = quota
        self._run = run
        self._solo: dict[tuple[str, float], float] = {}  # by attribute and position

    def sample(self) -> None:
        for name in self._space.varying:
            self.effects[name] = self._effect(name)
        kept = [name for name, effect in self.effects.items() if effect.kept]
        if not self._space.varying:
            self._measure(Conditions(self._space.traffic({})))
        self._split_ranges(kept)
        while True:  # the paper would leave the rest of the quota unused
            self._measure(self._space.draw(kept))

    def _effect(self, name: str) -> Effect:
        """A table that fits the cache alone may not fit beside others, so both are tried."""
        threshold = self._tuning.prune_percent / 100
        self._solo[name, 0.0], self._solo[name, 1.0] = ends = self._ends(name, None)
        change = _change(*ends)
        if change < threshold:
            change = max(change, _change(*self._ends(name, self._space.stress(1, 1, 1))))
        return Effect(change, change >= threshold)

    def _ends(self, name: str, stress: Stress | None) -> tuple[float, float]:
        """Throughput at both ends of a range, repeated while noise could decide the matter."""
        threshold = self._tuning.prune_percent / 100
        low = high = 0.0
        for pairs in range(1, _MAX_PAIRS + 1):  # noqa: B007
            low += self._measure(Conditions(self._space.traffic({name: 0.0}), stress))
            high += self._measure(Conditions(self._space.traffic({name: 1.0}), stress))
            if not 0.7 * threshold < _change(low, high) < 2 * threshold:
                break
        return low / pairs, high / pairs

    def _split_ranges(self, kept: Collection[str]) -> None:
        """Halve the range over which throughput changes most, and sample at its middle."""
        ranges: list[tuple[float, str, float, float]] = []

        def consider(name: str, low: float, high: float) -> None:
            change = _change(self._solo[name, low], self._solo[name, high])
            values = {self._space.traffic({name: at})[name] for at in (low, (low + high) / 2, high)}
            if change >= self._tuning.split_percent / 100 and len(values) == 3:
                heapq.heappush(ranges, (-change, name, low, high))

        for name in kept:
            consider(name, 0.0, 1.0)
        while ranges:
            _, name, low, high = heapq.heappop(ranges)
            middle = (low + high) / 2
            self._solo[name, middle] = self._measure(
                Conditions(self._space.traffic({name: middle}))
            )
            for _ in range(self._tuning.samples_per_split):
                self._measure(self._space.draw(kept, {name: middle}))
            consider(name, low, middle)
            consider(name, middle, high)

    def _measure(self, conditions: Conditions) -> float:
        if not self._left:
            raise _QuotaSpent
        self._left -= 1
        return self._run(conditions)


def _change(first: float, second: float) -> float:
    return abs(first - second) / max(first, second)
