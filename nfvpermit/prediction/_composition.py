"""From each resource's throughput to the function's (Tomur Eq. 3, 4 and 7), and two baselines."""

from collections.abc import Iterable

from nfvpermit.prediction._inputs import MIN_KPPS


def pipeline(solo_kpps: float, limits_kpps: Iterable[float]) -> float:
    """The slowest stage sets the pace (Tomur Eq. 3). This is also the `min` baseline."""
    return min(solo_kpps, *limits_kpps)


def run_to_completion(solo_kpps: float, limits_kpps: Iterable[float]) -> float:
    """Every resource's extra time adds to each packet's (Tomur Eq. 4)."""
    solo_ms = 1 / solo_kpps
    return 1 / (solo_ms + sum(max(0.0, 1 / limit - solo_ms) for limit in limits_kpps))


def summed(solo_kpps: float, limits_kpps: Iterable[float]) -> float:
    """The `sum` baseline: the losses of throughput add up."""
    return max(solo_kpps - sum(max(0.0, solo_kpps - limit) for limit in limits_kpps), MIN_KPPS)
