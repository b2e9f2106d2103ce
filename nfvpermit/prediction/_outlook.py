"""The predicted throughput of every function on one NIC, if more functions joined it."""

from collections.abc import Iterator, Sequence
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from nfvpermit.prediction._contention import Catalogue, Contention
from nfvpermit.prediction._inputs import (
    MAX_ACCELERATORS,
    AcceleratorUse,
    Competitor,
    Counters,
    Name,
    Traffic,
)
from nfvpermit.prediction._model import Model
from nfvpermit.prediction._predict import Prediction, predict_under

MAX_CORES = 1024
DEFAULT_CORES = 2  # as in the Tomur paper
Cores = Annotated[int, Meta(ge=1, le=MAX_CORES)]


class Function(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """A function to place. Its SLA is the most of its solo throughput that it may lose."""

    name: Name
    nf: Name
    traffic: Traffic
    max_drop_percent: Annotated[float, Meta(ge=0, le=100)]
    cores: Cores = DEFAULT_CORES
    counters: Counters | None = None
    accelerators: Annotated[dict[Name, AcceleratorUse], Meta(max_length=MAX_ACCELERATORS)] = {}


class Outlook(Struct, frozen=True):
    """What one function would get on a NIC, and whether that is within its SLA.

    `error_percent` is its model's cross-validated error.
    """

    name: str
    throughput_kpps: float
    drop_percent: float
    max_drop_percent: float | None
    within_sla: bool
    error_percent: float
    bottleneck: str
    warnings: list[str]

    def has_headroom(self, percent: float | None) -> bool:
        """Whether the SLA would hold with so many more points of drop; by default, the error."""
        worse = self.drop_percent + (self.error_percent if percent is None else percent)
        return self.max_drop_percent is None or min(worse, 100) <= self.max_drop_percent


class Tenant(NamedTuple):
    """A function on a NIC. One without a model slows the others, but cannot be predicted."""

    pressure: Contention
    model: Model | None
    traffic: Traffic
    max_drop_percent: float | None


def arriving(catalogue: Catalogue, function: Function, field: str) -> Tenant:
    """A function that is yet to be placed, as a tenant."""
    competitor = Competitor(
        name=function.name,
        nf=function.nf,
        traffic=function.traffic,
        counters=function.counters,
        accelerators=function.accelerators,
    )
    pressure = catalogue.contention(competitor, field)
    model = catalogue.models[function.nf]
    return Tenant(pressure, model, function.traffic, function.max_drop_percent)


def residents(catalogue: Catalogue) -> list[Tenant]:
    """A daemon's running VNFs, as tenants."""
    return [
        Tenant(
            catalogue.contention(Competitor(vnf=name), name),
            catalogue.models[vnf.model] if vnf.model else None,
            vnf.traffic_now()[0],
            vnf.max_drop_percent,
        )
        for name, vnf in (catalogue.running or {}).items()
    ]


def predict_tenant(tenants: Sequence[Tenant], index: int) -> Prediction:
    """The prediction for one tenant, which must have a model, beside all the others."""
    _, model, traffic, _ = tenants[index]
    assert model is not None
    others = [tenant.pressure for at, tenant in enumerate(tenants) if at != index]
    return predict_under(model, traffic, others)


def outlooks(tenants: Sequence[Tenant]) -> Iterator[Outlook]:
    """Each tenant that has a model, beside all the others; the newest first."""
    for index, (pressure, model, _, sla) in reversed(list(enumerate(tenants))):
        if model is not None:
            answer = predict_tenant(tenants, index)
            yield Outlook(
                pressure.name,
                answer.throughput_kpps,
                answer.drop_percent,
                sla,
                sla is None or answer.drop_percent <= sla,
                model.memory.cross_validated_mape_percent,
                answer.bottleneck,
                answer.warnings,
            )
