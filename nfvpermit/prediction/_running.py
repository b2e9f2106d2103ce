"""What a daemon knows of a running VNF, and where each input of a prediction came from."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from msgspec import Struct

from nfvpermit.prediction._inputs import ATTRIBUTES, DEFAULT_TRAFFIC, Traffic

Source = Literal[
    "measured",  # by the daemon
    "reported",  # by the VNF
    "given",  # in the question
    "config",
    "default",
    "model",  # the competitor's own
    "upper bound",
    "llc occupancy",
]
_KNOWN = frozenset({"measured", "reported", "given"})


class PredictionInput(Struct, frozen=True, gc=False):
    """One value that a prediction used. `competitor` is None for the function's own traffic.

    `assumed` is false if `source` is "measured", "reported" or "given".
    """

    name: str
    value: float
    source: Source
    assumed: bool
    competitor: str | None = None


def sourced(
    name: str, value: float, source: Source, competitor: str | None = None
) -> PredictionInput:
    """An input from this source."""
    return PredictionInput(name, value, source, source not in _KNOWN, competitor)


class Running(NamedTuple):
    """What a daemon knows of one of its VNFs."""

    counters: Mapping[str, float | None]
    model: str | None = None
    traffic: Traffic | None = None  # from the config
    rate_mpps: float | None = None
    max_drop_percent: float | None = None
    cores: int | None = None
    live_traffic: Mapping[str, tuple[float, Source]] = {}  # by attribute
    # The least and most MB, by the window in seconds. Without any, `counters` gives them.
    working_sets: Mapping[float, tuple[float, float]] = {}
    hardware: str | None = None  # the kind of CPU that gave the counters
    doubts: tuple[str, ...] = ()  # about its working set

    def traffic_now(self) -> tuple[Traffic, list[PredictionInput]]:
        """Its traffic and the sources: live values, else the config's, else the defaults."""
        fixed = self.traffic or DEFAULT_TRAFFIC
        source: Source = "config" if self.traffic else "default"
        inputs = [
            sourced(name, *self.live_traffic.get(name, (getattr(fixed, name), source)))
            for name in ATTRIBUTES
        ]
        return Traffic(*(each.value for each in inputs)), inputs
