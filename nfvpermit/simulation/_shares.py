"""How the threads on one core divide it, and how long a thread takes at its share."""

from __future__ import annotations

from collections.abc import Sequence
from math import log
from typing import TYPE_CHECKING

from nfvpermit.simulation._agenda import Job
from nfvpermit.simulation._model import CORE_MILLICORES, CacheModel, Service

if TYPE_CHECKING:
    from nfvpermit.simulation._cpu import CoreLane

# Kubernetes gives all best-effort pods together the kernel's least weight.
_BEST_EFFORT_CLAIM = 2.0


class Quota:
    """The CPU that one replica claims, which its live threads divide."""

    __slots__ = ("is_limit", "millicores", "threads", "used_millicore_s")

    def __init__(self, service: Service) -> None:
        self.is_limit = service.cpu_limit_millicores is not None
        self.millicores = service.cpu_limit_millicores or service.cpu_request_millicores or 0.0
        self.threads = 0
        self.used_millicore_s = 0.0  # counted only on a host that is metered


def miss_factor(cache: CacheModel, millicores: float, neighbours: int) -> float:
    """What multiplies a thread's miss rate, on a core of `neighbours` threads (Eq. 10 to 12)."""
    by_share = 1 + cache.share_intercept + cache.share_slope * log(millicores)
    by_threads = 1 + cache.threads_intercept + cache.threads_slope * log(neighbours)
    return by_share * by_threads if by_share > 0 and by_threads > 0 else 0.0


def divide_core(lanes: Sequence[CoreLane[Job]]) -> tuple[list[float], int, float]:
    """The millicores for a thread of each lane, the threads on the core, and the millicores in use.

    Limited threads get their claim, and the others stretch theirs over what is left. If the claims
    exceed the core, all shrink alike.
    """
    threads = best_effort = 0
    limited = elastic = 0.0
    shares = []
    for lane in lanes:
        quota, count = lane.quota, len(lane.jobs)
        threads += count
        claim = quota.millicores / quota.threads
        if claim > CORE_MILLICORES:
            claim = CORE_MILLICORES
        shares.append(claim)
        if quota.is_limit:
            limited += count * claim
        elif claim:
            elastic += count * claim
        else:
            best_effort += count
    if best_effort:
        elastic += _BEST_EFFORT_CLAIM
    elif not elastic and limited <= CORE_MILLICORES:
        return shares, threads, limited
    claimed = limited + elastic
    shrink = CORE_MILLICORES / claimed if claimed > CORE_MILLICORES else 1.0
    stretch = (CORE_MILLICORES - limited * shrink) / elastic if elastic else 0.0
    for index, lane in enumerate(lanes):
        claim = shares[index] or _BEST_EFFORT_CLAIM / best_effort
        shares[index] = claim * (shrink if lane.quota.is_limit else stretch)
    return shares, threads, CORE_MILLICORES if elastic else limited * shrink
