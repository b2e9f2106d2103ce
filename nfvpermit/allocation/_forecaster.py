"""How likely each VNF's next rate is to stay within each level of its table."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from math import tanh
from operator import mul
from pathlib import Path

from nfvpermit._common.documents import read_json
from nfvpermit.allocation._history import Features, History, Tally, features_together

WEIGHTS_FILE = Path(__file__).with_name("forecast_weights.json")

Limits = tuple[float, ...]  # the rate that each level serves, in Gbps


class _Network:
    """Weighs the features for one limit into a chance, through one small hidden layer."""

    def __init__(self) -> None:
        weights = read_json(WEIGHTS_FILE)
        self._units = list(zip(weights["hidden"], weights["output"], strict=True))
        self._bias: float = weights["bias"]

    def chance(self, features: Features) -> float:
        log_odds = self._bias
        for incoming, outgoing in self._units:
            if (activation := sum(map(mul, incoming, features))) > 0:
                log_odds += outgoing * activation
        return (1 + tanh(log_odds / 2)) / 2


class _VnfForecast:
    """One VNF. Passing the last limit is rare and lasting, so a plain tally covers that one."""

    def __init__(self, limits: Limits, rate_gbps: float) -> None:
        self.limits = limits
        self._rate_gbps = rate_gbps
        self._has_moved = False
        self._within_top = Tally(0.95)
        fractions = [limit / limits[-1] for limit in limits[:-1]]
        self.history = History(fractions, min(rate_gbps / limits[-1], 1))

    def learn(self, rate_gbps: float) -> None:
        self._has_moved |= rate_gbps != self._rate_gbps
        self._rate_gbps = rate_gbps
        self._within_top.learn([rate_gbps <= self.limits[-1]])
        self.history.add(min(rate_gbps / self.limits[-1], 1))

    def chances(self, features: Sequence[Features], network: _Network) -> list[float]:
        within = self._rate_gbps <= self.limits[-1]
        (top,) = self._within_top.chances(within, [float(within)])
        if not self._has_moved:
            return [float(self._rate_gbps <= limit) for limit in self.limits]
        return [*accumulate((min(network.chance(own), top) for own in features), max), top]


class Forecaster:
    """Follows the VNFs of one domain by name, and forgets those that leave or change table."""

    def __init__(self) -> None:
        self._network = _Network()
        self._forecasts: dict[str, _VnfForecast] = {}

    def observe(self, vnfs: Mapping[str, tuple[Limits, float | None]]) -> dict[str, list[float]]:
        """For each VNF whose rate is known, the chance that the next is within each limit."""
        known = {n: f for n, f in self._forecasts.items() if n in vnfs and vnfs[n][0] == f.limits}
        live: dict[str, _VnfForecast] = {}
        for name, (limits, rate_gbps) in vnfs.items():
            if rate_gbps is not None:
                if name in known:
                    known[name].learn(rate_gbps)
                live[name] = known.get(name) or _VnfForecast(limits, rate_gbps)
        self._forecasts = known | live
        features = features_together([forecast.history for forecast in live.values()])
        return {
            name: forecast.chances(own, self._network)
            for (name, forecast), own in zip(live.items(), features, strict=True)
        }
