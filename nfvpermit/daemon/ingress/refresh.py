"""When a counter moves, and so how much time each of its steps stands for.

A counter is either live, and moves with each packet, or it is copied from the NIC once a period.
A step of such a counter holds one period's traffic, whenever we happen to see it.

We never see a step happen: we know only that it came after one reading and by the next. Two steps
that are k steps apart therefore give a lower and an upper bound for k periods. The period is the
middle of the range that fits all recent steps. Where no range fits, the older steps are dropped.

Readings a tick apart give wide bounds, and cannot tell a period of two ticks from traffic that
goes on and off. So a busy counter is also looked at between ticks. One that moves at three looks
in a row is live, and needs no more looks. Any other is looked at around its next step.
"""

import math
from collections import deque
from typing import NamedTuple

LOOK_EVERY_S = 0.025
_MOVES_THAT_PROVE_LIVE = 3
_BUSY_PACKETS_PER_S = 200  # enough to move a live counter at every look
_STEPS_KEPT = 24
_STEPS_THAT_CONFIRM = 3
_USUAL_PERIOD_S = 1.0
# A counter may stand still for this many of its periods, or of its longest possible periods.
_MAX_WAIT_IN_PERIODS = 1.5
_MAX_WAIT_IN_LONGEST_PERIODS = 1.2


class _Step(NamedTuple):
    after_s: float
    by_s: float
    follows_standstill: bool


class Refresh:
    """The timing of one counter."""

    def __init__(self, longest_s: float, total: int, now_s: float, *, is_busy: bool) -> None:
        self.is_live = longest_s == 0
        self.period_s = 0.0  # 0 while none is known
        self.is_confirmed = False  # several steps have kept to a period
        self._longest_wait_s = _MAX_WAIT_IN_LONGEST_PERIODS * longest_s
        self._total = total
        self._is_busy = is_busy
        self._steps: deque[_Step] = deque(maxlen=_STEPS_KEPT)
        self._bounds_s = 0.0, math.inf  # of the period
        self._quick_moves = 0
        self._seen_s = self._unchanged_until_s = self._moved_s = now_s
        self._stood_still = self._has_moved = False
        self._per_s = 0.0  # the rate of the last step
        self._covered_s = 0.0  # by the steps that `take_span` has not yet given
        self._first_step_waits = False

    def see(self, total: int, at_s: float, timing_error_s: float) -> None:
        """Take in a reading, of a tick or between two."""
        if self.is_live:
            return
        if total > self._total:
            step = _Step(self._unchanged_until_s, at_s + timing_error_s, self._stood_still)
            self._add(step, total - self._total, at_s)
            self._moved_s, self._has_moved = at_s, True
        self._stood_still, self._total = total <= self._total, total
        self._seen_s, self._unchanged_until_s = at_s, at_s - timing_error_s

    def take_span(self, elapsed_s: float) -> float | None:
        """The time in which the counter grew since the last span, which ended `elapsed_s` ago.

        None while a refresh may be on its way.
        """
        if self.is_live:
            return elapsed_s
        if not self._covered_s and self._may_yet_move():
            return None
        span_s = self._covered_s or elapsed_s
        self._covered_s, self._first_step_waits = 0.0, False
        return span_s

    @property
    def lag_s(self) -> float:
        """How long before the latest reading the traffic that it counts may have ended."""
        if self.is_live or not self.period_s or not self._steps or not self._may_yet_move():
            return 0.0
        return self._seen_s - self._steps[-1].after_s

    @property
    def look_at_s(self) -> float:
        """When a reading between ticks would tell something; infinity if none would."""
        if self.is_live or not self._is_busy or self._seen_s - self._moved_s > self._longest_wait_s:
            return math.inf
        # One quick move after a standstill: the time of the last step is well known.
        if self.period_s and self._quick_moves and self._steps[-1].follows_standstill:
            return self._steps[-1].after_s + self.period_s - LOOK_EVERY_S
        return self._seen_s

    def _may_yet_move(self) -> bool:
        max_wait_s = _MAX_WAIT_IN_PERIODS * self.period_s or self._longest_wait_s
        return self._seen_s - self._moved_s <= max_wait_s

    def _add(self, step: _Step, growth: int, at_s: float) -> None:
        width_s = step.by_s - step.after_s
        is_quick = width_s <= 2 * LOOK_EVERY_S
        moves_before = 0 if step.follows_standstill else self._quick_moves
        self._quick_moves = moves_before + 1 if is_quick else 0
        self.is_live = self._quick_moves >= _MOVES_THAT_PROVE_LIVE
        since_last_s = at_s - self._moved_s
        if self._seen_s - self._moved_s > self._longest_wait_s:  # the first traffic after a pause
            self._steps.clear()
            self._steps.append(step)
            covered_s = max(at_s - self._seen_s, self.period_s or _USUAL_PERIOD_S)
        elif width_s > self.period_s > 0:  # it may be several steps
            self._steps.clear()
            self.period_s, covered_s = 0.0, since_last_s
        else:
            self._fit_period(step)
            covered_s = self.period_s or since_last_s
            # With a period near the tick, a step can slip past a reading and come with the next.
            if width_s > 0.9 * covered_s and step.follows_standstill:
                covered_s = min(
                    covered_s, since_last_s, key=lambda s: abs(growth - self._per_s * s)
                )
            if not self._has_moved and (self._stood_still or since_last_s < _USUAL_PERIOD_S / 2):
                self._first_step_waits = True  # only the next step can say how long it took
                return
        self._covered_s += 2 * covered_s if self._first_step_waits else covered_s
        self._first_step_waits = False
        self._per_s = growth / max(covered_s, 1e-6)
        self._is_busy = self._per_s >= _BUSY_PACKETS_PER_S

    def _fit_period(self, step: _Step) -> None:
        low_s, high_s, fitting = 0.0, math.inf, 0
        has_stood_still, later = False, step
        for count, earlier in enumerate(reversed(self._steps), start=1):
            lower_s = max(low_s, (step.after_s - earlier.by_s) / count)
            upper_s = min(high_s, (step.by_s - earlier.after_s) / count)
            if lower_s > upper_s:
                break
            low_s, high_s, fitting = lower_s, upper_s, count
            has_stood_still, later = has_stood_still or later.follows_standstill, earlier
        while len(self._steps) > fitting:
            self._steps.popleft()
        self._steps.append(step)
        if not fitting:
            return
        known_low_s, known_high_s = self._bounds_s
        if known_low_s < high_s and low_s < known_high_s:
            low_s, high_s = max(low_s, known_low_s), min(high_s, known_high_s)
        self._bounds_s = low_s, high_s
        self.period_s = (low_s + high_s) / 2 if has_stood_still else 0.0
        self.is_confirmed |= has_stood_still and len(self._steps) >= _STEPS_THAT_CONFIRM
