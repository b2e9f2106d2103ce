"""The question that `predict` and `diagnose` answer, the same from a file or over the API."""

from collections.abc import Mapping, Sequence

from msgspec import Struct

from nfvpermit._common.errors import InputError, quoted
from nfvpermit.prediction._contention import Catalogue, default_traffic, defaults_in_use
from nfvpermit.prediction._coverage import Gaps
from nfvpermit.prediction._inputs import MAX_COMPETITORS, Competitor, Competitors, Name, Traffic
from nfvpermit.prediction._model import DEFAULT_WSS_WINDOW_S, Model
from nfvpermit.prediction._predict import Situation
from nfvpermit.prediction._running import PredictionInput


class Question(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """About the model `nf` under `traffic`, or about a running `vnf`.

    A `vnf` has its live or configured traffic and its running neighbours, unless others are given.
    """

    nf: Name | None = None
    vnf: Name | None = None
    traffic: Traffic | None = None
    competitors: Competitors | None = None

    def names_vnf(self) -> bool:
        """Whether only a daemon can answer it."""
        return bool(self.vnf or any(each.vnf for each in self.competitors or ()))


class ModelSummary(Struct, frozen=True):
    """One model, as the `models` operation lists it."""

    name: str
    pattern: str
    accelerators: list[str]
    method: str
    cross_validated_mape_percent: float
    trained_on: dict[str, tuple[float, float]]
    credit: str
    hardware: str = ""
    wss_window_s: float = DEFAULT_WSS_WINDOW_S
    wss_unit: str = "MB"
    gaps: Gaps = {}


def resolve(question: Question, catalogue: Catalogue) -> Situation:
    """Look up the function and its competitors."""
    model, competitors = subjects(question, catalogue)
    traffic, inputs = question.traffic, list[PredictionInput]()
    if traffic is None:
        if not question.vnf:
            raise InputError("traffic: missing; give flows, packet_size and mtbr")
        traffic, inputs = catalogue.vnf(question.vnf, "vnf").traffic_now()
    defaults = defaults_in_use(model, inputs)
    warnings = [default_traffic(question.vnf or "", defaults)] if defaults else []
    return Situation(model, traffic, catalogue.contentions(competitors), inputs, warnings)


def subjects(question: Question, catalogue: Catalogue) -> tuple[Model, Sequence[Competitor]]:
    """The model that a question is about, and its competitors."""
    nf, competitors = question.nf, question.competitors
    if question.vnf:
        vnf = catalogue.vnf(question.vnf, "vnf")
        if (nf := nf or vnf.model) is None:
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
    return catalogue.model(nf, "nf"), competitors or ()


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
            hardware=model.memory.hardware,
            wss_window_s=model.memory.wss_window_s,
            wss_unit=model.memory.wss_unit,
            gaps=model.memory.gaps,
        )
        for name, model in sorted(models.items())
    ]
