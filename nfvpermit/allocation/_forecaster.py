"""How likely each VNF's next rate is to stay within each level of its table."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from math import tanh
from operator import mul
from pathlib import Path
from typing import NamedTuple

from nfvpermit._common.documents import read_json
from nfvpermit.allocation._history import Clues, History, Tally, clues_together

WEIGHTS_FILE = Path(__file__).with_name("forecast_weights.json")
_LEARNING_RATE = 0.002
_FORGETTING = 0.0002  # Each lesson also pulls towards the bundled weights, so none runs away.
_LEAST_ERROR = 0.05  # A forecast this good teaches too little to be worth the time.

Limits = tuple[float, ...]  # the rate that each level serves, in Gbps


class _Guess(NamedTuple):
    chance: float
    clues: Clues
    activations: list[float]


class _Network:
    """Weighs clues into a chance: one small hidden layer, which goes on learning as it is used."""

    def __init__(self) -> None:
        weights = read_json(WEIGHTS_FILE)
        self._bundled: list[list[float]] = weights["hidden"]
        self._hidden = list(self._bundled)
        self._output: list[float] = weights["output"]
        self._bias: float = weights["bias"]

    def guess(self, clues: Clues) -> _Guess:
        activations = [max(sum(map(mul, unit, clues)), 0.0) for unit in self._hidden]
        log_odds = self._bias + sum(map(mul, self._output, activations))
        return _Guess((1 + tanh(log_odds / 2)) / 2, clues, activations)

    def learn(self, guess: _Guess, outcome: bool) -> None:
        """One step of gradient descent on the log loss."""
        error = outcome - guess.chance
        if abs(error) < _LEAST_ERROR:
            return
        for unit, activation in enumerate(guess.activations):
            if activation:
                step = _LEARNING_RATE * error * self._output[unit]
                terms = zip(self._hidden[unit], guess.clues, self._bundled[unit], strict=True)
                self._hidden[unit] = [
                    weight + step * clue + _FORGETTING * (bundled - weight)
                    for weight, clue, bundled in terms
                ]


class _Watch:
    """One VNF. Passing the last limit is rare and lasting, so a plain tally covers that one."""

    def __init__(self, limits: Limits, rate_gbps: float) -> None:
        self.limits = limits
        self._rate_gbps = rate_gbps
        self._has_moved = False
        self._within_top = Tally(0.95)
        self._guesses: list[_Guess] = []
        fractions = [limit / limits[-1] for limit in limits[:-1]]
        self.history = History(fractions, min(rate_gbps / limits[-1], 1))

    def learn(self, rate_gbps: float, network: _Network) -> None:
        self._has_moved |= rate_gbps != self._rate_gbps
        self._rate_gbps = rate_gbps
        self._within_top.learn([rate_gbps <= self.limits[-1]])
        outcomes = self.history.add(min(rate_gbps / self.limits[-1], 1))
        for guess, outcome in zip(self._guesses, outcomes, strict=False):
            network.learn(guess, outcome)

    def chances(self, clues: Sequence[Clues], network: _Network) -> list[float]:
        within = self._rate_gbps <= self.limits[-1]
        (top,) = self._within_top.chances(within, [float(within)])
        if not self._has_moved:
            return [float(self._rate_gbps <= limit) for limit in self.limits]
        self._guesses = [network.guess(for_limit) for for_limit in clues]
        return [*accumulate((min(guess.chance, top) for guess in self._guesses), max), top]


class Forecaster:
    """Follows the VNFs of one domain by name, and forgets those that leave or change table."""

    def __init__(self) -> None:
        self._network = _Network()
        self._watches: dict[str, _Watch] = {}

    def observe(self, vnfs: Mapping[str, tuple[Limits, float | None]]) -> dict[str, list[float]]:
        """For each VNF whose rate is known, the chance that the next is within each limit."""
        known = {n: w for n, w in self._watches.items() if n in vnfs and vnfs[n][0] == w.limits}
        live: dict[str, _Watch] = {}
        for name, (limits, rate_gbps) in vnfs.items():
            if rate_gbps is not None:
                if name in known:
                    known[name].learn(rate_gbps, self._network)
                live[name] = known.get(name) or _Watch(limits, rate_gbps)
        self._watches = known | live
        clues = clues_together([watch.history for watch in live.values()])
        return {
            name: watch.chances(own, self._network)
            for (name, watch), own in zip(live.items(), clues, strict=True)
        }
