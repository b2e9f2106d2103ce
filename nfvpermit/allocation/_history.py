"""The forecast's features: what a VNF's past rates say about its next one.

The forecast needs one number for each limit in a profile: the chance that the next rate stays
within that limit. No one predictor suits all traffic, so several simple ones each give a feature:

- how far the limit is from the last three rates, two moving means, the median and the peak;
- for periodic traffic, how far it is from the rate of one period ago;
- for on/off traffic, the chance that this busy or quiet spell ends, and the rate that would follow;
- how often the next rate was within the limit in similar situations (`Tally`);
- whether the other VNFs' rates have just moved too.

A small neural network (`_forecaster.py`) weighs them into the chance. Rates and limits are
fractions of the profile's maximum, so one set of weights serves every profile. Memory and time are
bounded. After a change to the features, fit the weights again with `benchmarks.forecast_fit`.
"""

from bisect import bisect_left, bisect_right, insort
from collections import deque
from collections.abc import Hashable, Sequence
from itertools import islice
from math import sqrt, tanh

_BANDS = 10  # The range of rates is cut into this many, to tell situations apart.
_LONGEST_PERIOD = 64
_LONGEST_SPELL = 24
_STEPS_KEPT = 128
_MOST_SITUATIONS = 512

Features = tuple[float, ...]


class Tally:
    """How often each of some outcomes followed each situation; old ticks fade."""

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._seen: dict[Hashable, tuple[float, list[float]]] = {}
        self._situation: Hashable = None

    def chances(self, situation: Hashable, guess: list[float]) -> list[float]:
        """The chances in this situation, with `guess` counted as one tick's evidence."""
        self._situation = situation
        if situation not in self._seen:
            return guess
        ticks, counts = self._seen[situation]
        return [(count + g) / (ticks + 1) for count, g in zip(counts, guess, strict=True)]

    def learn(self, outcomes: list[bool]) -> None:
        """Count what followed the situation that was last asked about."""
        ticks, counts = self._seen.pop(self._situation, (0.0, [0.0] * len(outcomes)))
        memory = self._memory
        faded = [count * memory + came for count, came in zip(counts, outcomes, strict=True)]
        self._seen[self._situation] = ticks * memory + 1, faded
        if len(self._seen) > _MOST_SITUATIONS:
            del self._seen[next(iter(self._seen))]  # the one longest unseen


class _Steps:
    """The latest changes of rate from one tick to the next."""

    def __init__(self) -> None:
        self._by_age: deque[float] = deque()
        self._by_size: list[float] = []

    def add(self, step: float) -> None:
        self._by_age.append(step)
        insort(self._by_size, step)
        if len(self._by_age) > _STEPS_KEPT:
            del self._by_size[bisect_left(self._by_size, self._by_age.popleft())]

    def chance_within(self, room: float) -> float:
        """The share of steps up to `room`, counting one step of 0 for a start."""
        return (bisect_right(self._by_size, room) + (room >= 0)) / (len(self._by_size) + 1)


class _Spells:
    """Busy and quiet spells: how likely this one is to end now, and what the other kind is like."""

    def __init__(self, first_rate: float) -> None:
        self.busy = False
        self._age = 0
        self._usual_rates = [first_rate, first_rate]  # when quiet, and when busy
        self._endings = Tally(0.95)

    def add(self, rate: float, *, busy: bool) -> None:
        ended = busy != self.busy
        self._endings.learn([ended])
        self.busy, self._age = busy, 0 if ended else min(self._age + 1, _LONGEST_SPELL)
        self._usual_rates[busy] += 0.25 * (rate - self._usual_rates[busy])

    def outlook(self) -> tuple[float, float]:
        """The chance that this spell ends, and the rate that would follow."""
        (ending,) = self._endings.chances((self.busy, self._age), [0.15])
        return ending, self._usual_rates[not self.busy]


class History:
    """One VNF's rates so far. Call `features` and `add` in turn."""

    def __init__(self, limits: Sequence[float], first_rate: float) -> None:
        self._limits = limits
        self._past = deque([first_rate] * _LONGEST_PERIOD, maxlen=_LONGEST_PERIOD)  # newest first
        self._misfits = [0.0] * _LONGEST_PERIOD  # how badly each period has explained the rates
        self._steps = _Steps()
        self._spells = _Spells(first_rate)
        self._tallies = [Tally(memory) for memory in (0.8, 0.97, 0.98, 0.98, 0.98, 0.98)]
        self._quick_mean = self._slow_mean = self._median = self._peak = first_rate
        self._jitter = 0.03
        self._ticks = self._ticks_at_level = 0

    @property
    def surprise(self) -> float:
        """How far the rate has just left its usual level, from -1 to 1."""
        return (self._past[0] - self._median) / (max(self._past[0], self._median) + 0.05)

    def add(self, rate: float) -> list[bool]:
        """Take in the next rate, and say whether it was within each limit."""
        outcomes = [rate <= limit for limit in self._limits]
        for tally in self._tallies:
            tally.learn(outcomes)
        last = self._past[0]
        self._steps.add(rate - last)
        self._jitter += 0.2 * (abs(rate - last) - self._jitter)
        self._quick_mean += 0.3 * (rate - self._quick_mean)
        self._slow_mean += 0.08 * (rate - self._slow_mean)
        self._peak = max(rate, self._peak + 0.05 * (rate - self._peak))
        self._spells.add(rate, busy=rate > 0.8 * self._slow_mean + 0.1 * self._peak + 0.01)
        pairs = zip(self._misfits, self._past, strict=True)
        self._misfits = [0.97 * misfit + abs(rate - earlier) for misfit, earlier in pairs]
        same_level = self._level(rate) == self._level(last)
        self._ticks_at_level = self._ticks_at_level + 1 if same_level else 0
        self._ticks += 1
        self._past.appendleft(rate)
        self._median = sorted(islice(self._past, 7))[3]
        return outcomes

    def features(self, others: float) -> list[Features]:
        """For each limit, numbers of about -1 to 1, ending in a constant 1.

        `others` is the neighbours' mean surprise: when all fall at once, the cause is upstream
        and all are likely to come back.
        """
        now, before, earlier = islice(self._past, 3)
        least_misfit = min(self._misfits)
        period_ago = self._past[self._misfits.index(least_misfit)]
        periodic = 1 - (least_misfit + 0.01) / (self._misfits[0] + 0.01)
        ending, next_spell = self._spells.outlook()
        jitter, novelty = self._jitter + 0.002, 1 / sqrt(1 + self._ticks)
        context = (now, sqrt(jitter), periodic, novelty, ending, self._spells.busy, self.surprise)
        chances = self._counted_chances(period_ago)
        return [
            (
                1.0 if now <= limit else -1.0,
                tanh((limit - now) / jitter / 2),
                tanh((limit - now) * 3),
                tanh((limit - before) * 5),
                tanh((limit - earlier) * 5),
                tanh((limit - self._quick_mean) * 5),
                tanh((limit - self._slow_mean) * 5),
                tanh((limit - self._peak) * 5),
                usually := tanh((limit - self._median) * 8),
                usually * max(-others, 0),
                tanh((limit - period_ago) * 10) * periodic,
                tanh((limit - next_spell) * 8) * ending * 2,
                *counted,
                *context,
                others,
                limit,
                1.0,
            )
            for limit, *counted in zip(self._limits, *chances, strict=True)
        ]

    def _counted_chances(self, period_ago: float) -> list[list[float]]:
        """How often the next rate was within each limit, in situations like this one."""
        now = self._past[0]
        level, stay = self._level(now), self._ticks_at_level
        recent, usual, by_band, by_move, by_stay, by_period = self._tallies
        after_step = [self._steps.chance_within(limit - now) for limit in self._limits]
        from_here = by_band.chances(int(now * _BANDS), after_step)
        return [
            after_step,
            from_here,
            recent.chances(None, after_step),
            usual.chances(None, after_step),
            by_move.chances((level, self._level(self._past[1])), from_here),
            by_stay.chances((level, min(stay, 4 + stay.bit_length(), 12)), from_here),
            by_period.chances((level, self._level(period_ago)), from_here),
        ]

    def _level(self, rate: float) -> int:
        return bisect_left(self._limits, rate)


def features_together(histories: Sequence[History]) -> list[list[Features]]:
    """The features of VNFs that share a host, each given how the others' rates moved."""
    surprises = [history.surprise for history in histories]
    total, others = sum(surprises), max(len(histories) - 1, 2)
    pairs = zip(histories, surprises, strict=True)
    return [history.features((total - own) / others) for history, own in pairs]
