"""How the threads on one core divide it, and how long a thread takes at its share."""

from __future__ import annotations

from collections.abc import Sequence
from math import log
from typing import TYPE_CHECKING, Generic

from msgspec import Struct

from nfvpermit.simulation._agenda import Job
from nfvpermit.simulation._model import CORE_MILLICORES, CacheModel, Service

if TYPE_CHECKING:
    from nfvpermit.simulation._cpu import CoreLane, ThreadKind

# Kubernetes gives all best-effort pods together the kernel's least weight.
_BEST_EFFORT_CLAIM = 2.0


class Quota:
    """The CPU that one replica claims, which its live threads divide."""

    __slots__ = ("claim", "is_limit", "millicores", "threads", "used_millicore_s")

    def __init__(self, service: Service) -> None:
        self.is_limit = service.cpu_limit_millicores is not None
        self.millicores = service.cpu_limit_millicores or service.cpu_request_millicores or 0.0
        self.threads = 0
        self.claim = 0.0  # of each thread, when a core was last divided
        self.used_millicore_s = 0.0  # counted only on a host that is metered


class Speed(Struct, Generic[Job]):
    """A lane's millicores for each thread, the threads on its core, and the rate that follows."""

    lane: CoreLane[Job]
    millicores: float
    neighbours: int
    rate: float


class CoreModel:
    """The cores of one host: their clock, and what sharing them costs in cache misses."""

    __slots__ = ("_cache", "millicore_hz")

    def __init__(self, clock_hz: float, cache: CacheModel) -> None:
        self.millicore_hz, self._cache = clock_hz / CORE_MILLICORES, cache

    def rate(self, kind: ThreadKind[Job], millicores: float, neighbours: int) -> float:
        """1 / a thread's CPU time at a share, among `neighbours` threads (PerfSim Eq. 10 to 16)."""
        cycles = kind.busy_cycles
        if kind.stall_cycles:
            cache = self._cache
            by_share = 1 + cache.share_intercept + cache.share_slope * log(millicores)
            by_threads = 1 + cache.threads_intercept + cache.threads_slope * log(neighbours)
            if by_share > 0 and by_threads > 0:
                cycles += kind.stall_cycles * by_share * by_threads
        return self.millicore_hz * millicores / cycles

    def divide(self, lanes: Sequence[CoreLane[Job]], speeds: list[Speed[Job]]) -> float:
        """Divide a core: add each speed that changes to `speeds`, and return the millicores in use.

        Limited threads get their claim, and the others stretch theirs over what is left. If the
        claims exceed the core, all shrink alike.
        """
        threads = best_effort = 0
        limited = elastic = 0.0
        for lane in lanes:
            quota, count = lane.quota, len(lane.jobs)
            threads += count
            claim = quota.millicores / quota.threads
            quota.claim = claim = claim if claim < CORE_MILLICORES else CORE_MILLICORES
            if quota.is_limit:
                limited += count * claim
            elif claim:
                elastic += count * claim
            else:
                best_effort += count
        if best_effort:
            elastic += _BEST_EFFORT_CLAIM
        claimed = limited + elastic
        shrink = CORE_MILLICORES / claimed if claimed > CORE_MILLICORES else 1.0
        stretch = (CORE_MILLICORES - limited * shrink) / elastic if elastic else 0.0
        for lane in lanes:
            quota = lane.quota
            if quota.is_limit:
                share = quota.claim * shrink
            else:
                share = (quota.claim or _BEST_EFFORT_CLAIM / best_effort) * stretch
            if share != lane.millicores or threads != lane.neighbours:
                speeds.append(Speed(lane, share, threads, self.rate(lane.kind, share, threads)))
        return CORE_MILLICORES if elastic else limited * shrink
