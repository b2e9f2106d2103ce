"""Compares a VNF's predicted throughput with the throughput that it then delivers.

A prediction is of the most that a VNF can handle, so most ticks say nothing about it. Two kinds
do: the VNF loses packets, and so delivers all that it can; or it delivers more than predicted,
and the model is wrong by at least the difference.
"""

from collections import deque
from statistics import median

from msgspec import Struct

MIN_COMPARISONS = 10  # before a model may be called stale
_COMPARISONS_KEPT = 30
_SATURATED_LOSS_RATIO = 0.01  # less than this may come from bursts alone


class PredictionStatus(Struct, frozen=True, kw_only=True):
    """The daemon's own prediction for a VNF, and how its recent ones have held."""

    throughput_kpps: float
    low_kpps: float
    high_kpps: float
    observed_kpps: float | None  # delivered in the last interval
    error_ratio: float | None  # median of predicted / observed - 1; above 0, the model is too high
    comparisons: int  # since this model was loaded
    stale: bool  # most recent comparisons fell outside the interval


class Accuracy:
    """The recent comparisons of one VNF under one model."""

    def __init__(self) -> None:
        self._errors: deque[float] = deque(maxlen=_COMPARISONS_KEPT)
        self._outside: deque[bool] = deque(maxlen=_COMPARISONS_KEPT)
        self._comparisons = 0
        self._began_s: float | None = None

    def compare(
        self,
        predicted: tuple[float, float, float],
        offered_mpps: float | None,
        loss_ratio: float | None,
        began_s: float | None = None,
    ) -> PredictionStatus:
        """Take in a (low, likely, high) prediction in kpps, and the rate since `began_s`."""
        low, likely, high = predicted
        is_new, self._began_s = began_s is None or began_s != self._began_s, began_s
        observed = None
        if offered_mpps is not None and loss_ratio is not None:
            observed = 1e3 * offered_mpps * (1 - loss_ratio)
            # A VNF that delivers nothing is down, which is no fault of its model.
            if is_new and observed and (loss_ratio >= _SATURATED_LOSS_RATIO or observed > likely):
                self._errors.append(likely / observed - 1)
                self._outside.append(not low <= observed <= high)
                self._comparisons += 1
        count = len(self._errors)
        return PredictionStatus(
            throughput_kpps=likely,
            low_kpps=low,
            high_kpps=high,
            observed_kpps=observed,
            error_ratio=median(self._errors) if count else None,
            comparisons=self._comparisons,
            stale=count >= MIN_COMPARISONS and sum(self._outside) > count / 2,
        )


def stale_warning(vnf: str, status: PredictionStatus) -> str:
    """What `status` says of a model that no longer fits its VNF."""
    error = status.error_ratio or 0.0
    return (
        f"{vnf}: its model predicts {abs(error):.0%} {'more' if error > 0 else 'less'} than it "
        "delivers; check its flows and match rate, or profile it again"
    )
