"""Simulated VNFs of several shapes, whose true capacity a learner has to find out."""

import math
import random
from collections import deque
from statistics import fmean
from typing import NamedTuple

from nfvpermit.allocation import Allocator, Demand, Grant, Pool, Profile, replay
from nfvpermit.allocation._closed_loop import Simulated
from tests.support.allocation import TABLE_I

POOL = Pool(9, 90)
GRID = [Grant(ways, percent) for ways in range(1, 10) for percent in range(10, 91, 10)]


def stalling(base, stall, needed, throttle):
    """Time a bit is a fixed part, and misses that a throttle makes slower."""

    def gbps(ways, percent):
        misses = max(0, 1 - ways / needed) + 0.05
        return 1 / (base + stall * misses * (1 + throttle * (100 / percent - 1)))

    return gbps


def smooth(rng):
    return stalling(*(rng.uniform(*r) for r in [(0.07, 0.12), (0.1, 0.3), (2, 6), (0.05, 0.25)]))


def cache_bound(rng):
    top, power = rng.uniform(8, 12), rng.uniform(0.4, 0.9)
    needed = rng.randint(3, 7)
    return lambda ways, _: top * min(ways / needed, 1) ** power


def cpu_bound(rng):
    top, small = rng.uniform(4, 10), rng.uniform(0.85, 1)
    return lambda ways, _: top * (small if ways == 1 else 1)


def knee(rng):
    """Slow until its working set fits, and then suddenly fast."""
    top, slow, needed = rng.uniform(8, 12), rng.uniform(0.3, 0.6), rng.uniform(2, 5)
    throttle = rng.uniform(0, 0.05)

    def gbps(ways, percent):
        fits = 1 / (1 + math.exp(-6 * (ways - needed)))
        return top * (fits + (1 - fits) * slow / (1 + throttle * (100 / percent - 1)))

    return gbps


def bandwidth_bound(rng):
    top, needed, power = rng.uniform(8, 12), rng.uniform(25, 60), rng.uniform(0.5, 1)
    return lambda ways, percent: top * min(percent / needed, 1) ** power * (1 - 0.1 / ways)


def coarse_mba(rng):
    """Several MBA steps act alike, as on Skylake."""
    gbps, width = (
        stalling(0.08, rng.uniform(0.15, 0.3), rng.uniform(3, 8), 0.4),
        rng.choice([20, 30]),
    )
    return lambda ways, percent: gbps(ways, max(percent // width * width, 10))


# The learner's constants were chosen on the first three shapes alone.
DESIGN_SHAPES = (smooth, cache_bound, cpu_bound)
SCORED_SHAPES = (knee, bandwidth_bound, coarse_mba)


class TrueVnf:
    """A capacity with noise, whose new ways are of no use for `cold_ticks`."""

    def __init__(self, gbps, noise=0.0, cold_ticks=0, seed=0):
        self.gbps, self._noise = gbps, noise
        self._rng = random.Random(seed)
        self._ways = deque(maxlen=cold_ticks + 1)
        self.capacities = []

    def __call__(self, grant):
        ways, percent = grant or (1, 10)
        self._ways.append(ways)
        self.capacities.append(
            self.gbps(min(self._ways), percent) * self._rng.gauss(1, self._noise)
        )
        return self.capacities[-1]


def true_table(gbps):
    return Profile.from_rows("true", [(gbps(*grant), grant) for grant in GRID])


def daemon_allocator(policy="nfvpermit"):
    return Allocator(policy, release_after=10, headroom=0.2, live=True)


class Run(NamedTuple):
    vnfs: list
    rates: list
    grants: list

    def loss(self, start=0, end=None, only=None):
        """The fraction of the traffic that was lost in these rows."""
        chosen = range(len(self.vnfs)) if only is None else [only]
        pairs = [
            p
            for i in chosen
            for p in list(zip(self.rates[i], self.vnfs[i].capacities, strict=True))[start:end]
        ]
        return sum(max(rate - most, 0) for rate, most in pairs) / sum(rate for rate, _ in pairs)

    def ways(self, start=0, end=None):
        """The mean that a VNF held."""
        return fmean(grant.ways if grant else 0 for row in self.grants[start:end] for grant in row)


def run(
    vnfs, tables, rates, *, learn=True, policy="nfvpermit", pool=POOL, first_priority=1, **terms
):
    """Replay with these tables, of which None learns from nothing. `learn` may be one for each."""
    learns = learn if isinstance(learn, list) else [learn] * len(vnfs)
    demands = [
        Demand(
            name=f"v{number}",
            profile=table or TABLE_I["router"],
            rate_gbps=None,
            priority=1 if number else first_priority,
        )
        for number, table in enumerate(tables)
    ]
    simulated = [
        Simulated(capacity=vnf, learn=learns, from_nothing=table is None, **terms)
        for vnf, table, learns in zip(vnfs, tables, learns, strict=True)
    ]
    score = replay(daemon_allocator(policy), demands, rates, pool, simulated=simulated)
    return Run(vnfs, rates, score.grants)
