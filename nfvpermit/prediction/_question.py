"""The question that `predict` and `diagnose` answer, the same from a file or over the API."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from msgspec import Struct

from nfvpermit._common.errors import InputError, quoted
from nfvpermit.prediction._contention import Catalogue, Contention
from nfvpermit.prediction._inputs import MAX_COMPETITORS, Competitor, Competitors, Name, Traffic
from nfvpermit.prediction._model import Model


class Question(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """About the model `nf` under `traffic`, or about a running `vnf`.

    A `vnf` has its configured traffic and its running neighbours, unless others are given.
    """

    nf: Name | None = None
    vnf: Name | None = None
    traffic: Traffic | None = None
    competitors: Competitors | None = None


class Situation(NamedTuple):
    """A question with its names looked up."""

    model: Model
    traffic: Traffic
    others: Sequence[Contention]


class ModelSummary(Struct, frozen=True):
    """One model, as the `models` operation lists it."""

    name: str
    pattern: str
    accelerators: list[str]
    method: str
    cross_validated_mape_percent: float
    trained_on: dict[str, tuple[float, float]]
    credit: str


def resolve(question: Question, catalogue: Catalogue) -> Situation:
    """Look up the function and its competitors."""
    nf, traffic, competitors = question.nf, question.traffic, question.competitors
    if question.vnf:
        vnf = catalogue.vnf(question.vnf, "vnf")
        nf, traffic = nf or vnf.model, traffic or vnf.traffic
        if nf is None:
            raise InputError(f"vnf: {quoted(question.vnf)} has no model in the config; give nf")
        if competitors is None:
            neighbours = (name for name in catalogue.running or () if name != question.vnf)
            competitors = tuple(Competitor(vnf=name) for name in neighbours)
            if len(competitors) > MAX_COMPETITORS:
                raise InputError(
                    f"vnf: {len(competitors)} other VNFs are running, and the limit is "
                    f"{MAX_COMPETITORS} competitors; list those that matter"
                )
    if nf is None:
        raise InputError("nf: missing; give a model's name, or else vnf")
    model = catalogue.model(nf, "nf")
    if traffic is None:
        raise InputError("traffic: missing; give flows, packet_size and mtbr")
    return Situation(model, traffic, catalogue.contentions(competitors or ()))


def summaries(models: Mapping[str, Model]) -> list[ModelSummary]:
    """What each model is, and the range of each input that it was trained on."""
    return [
        ModelSummary(
            name=name,
            pattern=model.pattern.value,
            accelerators=list(model.accelerators),
            method=model.memory.method.value,
            cross_validated_mape_percent=model.memory.cross_validated_mape_percent,
            trained_on={k: v for use in model.accelerators.values() for k, v in use.ranges.items()}
            | model.memory.ranges,
            credit=model.credit,
        )
        for name, model in sorted(models.items())
    ]
