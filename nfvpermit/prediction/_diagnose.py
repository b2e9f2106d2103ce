"""Which resource holds a function back, and which competitor is to blame."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from msgspec import Struct, structs

from nfvpermit.prediction._inputs import Competitor, Traffic
from nfvpermit.prediction._model import Model
from nfvpermit.prediction._predict import (
    Prediction,
    Situation,
    offline_situation,
    predict_in,
    predict_under,
)


class Removal(Struct, frozen=True):
    """The function's throughput and bottleneck without the competitor at `index`."""

    index: int
    name: str
    throughput_kpps: float
    gain_kpps: float
    gain_percent: float
    bottleneck: str


class Diagnosis(Prediction, frozen=True):
    """A prediction, and in `competitors` what removing each would gain, the most first."""

    competitors: list[Removal]


def diagnose(
    model: Model,
    traffic: Traffic,
    competitors: Sequence[Competitor] = (),
    *,
    models: Mapping[str, Model] | None = None,
) -> Diagnosis:
    """As `predict`, and again without each competitor in turn."""
    return diagnose_in(offline_situation(model, traffic, competitors, models))


def diagnose_in(situation: Situation) -> Diagnosis:
    """The diagnosis under known pressure."""
    now = predict_in(situation)
    return diagnosis(now, removals(situation, now))


def removals(situation: Situation, now: Prediction) -> Iterator[Removal]:
    """The prediction without each competitor, against the one with them all."""
    model, traffic, others = situation[:3]
    for index, other in enumerate(others):
        without = predict_under(model, traffic, [*others[:index], *others[index + 1 :]])
        gain_kpps = without.throughput_kpps - now.throughput_kpps
        gain_percent = 100 * gain_kpps / now.throughput_kpps
        yield Removal(
            index, other.name, without.throughput_kpps, gain_kpps, gain_percent, without.bottleneck
        )


def diagnosis(now: Prediction, gains: Iterable[Removal]) -> Diagnosis:
    """A prediction with its removals, the greatest gain first."""
    ranked = sorted(gains, key=lambda removal: -removal.gain_kpps)
    return Diagnosis(**structs.asdict(now), competitors=ranked)
