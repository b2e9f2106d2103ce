"""What a VNF says of itself through the API: its rate, its loss, and a missed latency target."""

import math
from typing import NamedTuple

from nfvpermit.daemon.ingress.meter import Rate


class _Reported(NamedTuple):
    value: float
    began_s: float
    arrived_s: float


class Reports:
    """One VNF's reported loss and latency. Each stands until it is stale or replaced."""

    def __init__(self, stale_after_s: float) -> None:
        self._stale_after_s = stale_after_s
        self._began_s = self._arrived_s = -math.inf
        self._loss: _Reported | None = None
        self._latency_missed: _Reported | None = None

    def begin(self, now_s: float, last_tick_s: float) -> float:
        """Note that a report has come, and return the time at which its span began.

        That is the report before it. A first report, or one after a long silence, is taken to
        cover the time since the last tick.
        """
        follows_another = now_s - self._arrived_s <= self._stale_after_s
        began_s = self._arrived_s if follows_another else last_tick_s
        self._began_s = max(began_s, math.nextafter(self._began_s, math.inf))
        self._arrived_s = now_s
        return self._began_s

    def set_loss(self, loss_ratio: float | None) -> None:
        """The loss in the latest report; None makes it unknown."""
        self._loss = None if loss_ratio is None else self._reported(float(loss_ratio))

    def set_latency_missed(self, missed: bool | None) -> None:
        """Whether the latest report says that the latency target was missed."""
        self._latency_missed = None if missed is None else self._reported(missed)

    def overlay(self, rate: Rate, now_s: float) -> Rate:
        """`rate` with what is reported. It takes the report's span, so a report counts once."""
        spans = []
        if (loss := self._loss) and now_s - loss.arrived_s <= self._stale_after_s:
            rate = rate._replace(loss_ratio=loss.value)
            spans.append(loss.began_s)
        if (missed := self._latency_missed) and now_s - missed.arrived_s <= self._stale_after_s:
            rate = rate._replace(latency_missed=bool(missed.value))
            if missed.value or rate.loss_ratio is None:  # "met" must not hide each tick's own loss
                spans.append(missed.began_s)
        return rate._replace(began_s=max(spans)) if spans else rate

    def _reported(self, value: float) -> _Reported:
        return _Reported(value, self._began_s, self._arrived_s)
