"""Turns each way of naming a competitor into the pressure that it puts on the NIC."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from msgspec import structs

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit.prediction._accelerator import Demand
from nfvpermit.prediction._inputs import (
    CACHE_ACCESSES,
    COUNTERS,
    DEFAULT_TRAFFIC,
    Competitor,
    Traffic,
)
from nfvpermit.prediction._model import Model

NO_COUNTERS = (0.0,) * len(COUNTERS)


class Running(NamedTuple):
    """What a daemon knows of one of its VNFs."""

    counters: Mapping[str, float | None]
    model: str | None = None
    traffic: Traffic | None = None
    rate_mpps: float | None = None
    max_drop_percent: float | None = None
    cores: int | None = None


class Contention(NamedTuple):
    """One competitor's pressure. A counter that nobody knows is NaN."""

    name: str
    counters: Sequence[float]  # in the order of COUNTERS
    demands: Mapping[str, Demand]  # by accelerator
    doubts: tuple[str, ...] = ()


class Catalogue(NamedTuple):
    """What the names in a question refer to. `running` is None away from a daemon."""

    models: Mapping[str, Model]
    running: Mapping[str, Running] | None = None

    def model(self, name: str, field: str) -> Model:
        """The model of this name, or an error about `field`."""
        if name not in self.models:
            remedy = suggestion(name, self.models)
            raise InputError(f"{field}: no model is named {quoted(name)}; {remedy}")
        return self.models[name]

    def vnf(self, name: str, field: str) -> Running:
        """The running VNF of this name, or an error about `field`."""
        if self.running is None:
            raise InputError(f"{field}: only a daemon knows the VNF {quoted(name)}; ask one")
        if name not in self.running:
            remedy = suggestion(name, self.running)
            raise InputError(f"{field}: no running VNF is named {quoted(name)}; {remedy}")
        return self.running[name]

    def contentions(self, competitors: Sequence[Competitor]) -> list[Contention]:
        """The pressure of each competitor, or an error that lists all the unknown names."""
        found: list[Contention] = []
        problems: list[str] = []
        for index, competitor in enumerate(competitors):
            try:
                found.append(self.contention(competitor, f"competitors[{index}]"))
            except InputError as error:
                problems.extend(error.problems)
        if problems:
            raise InputError(*problems)
        return found

    def contention(self, competitor: Competitor, field: str) -> Contention:
        """One competitor's pressure: its given figures, else measured ones, else its model's."""
        name = competitor.name or competitor.vnf or competitor.nf or field
        counters = structs.astuple(competitor.counters) if competitor.counters else None
        demands = {key: Demand.of(use) for key, use in competitor.accelerators.items()}
        if competitor.vnf:
            vnf = self.vnf(competitor.vnf, f"{field}.vnf")
            known = self._running(name, vnf, competitor.traffic, counters, field)
        elif competitor.nf and competitor.traffic:
            model = self.model(competitor.nf, f"{field}.nf")
            known = _modelled(name, model, competitor.traffic, counters, math.inf)
        else:
            return Contention(name, counters or NO_COUNTERS, demands)
        return known._replace(demands={**known.demands, **demands}) if demands else known

    def _running(
        self,
        name: str,
        vnf: Running,
        traffic: Traffic | None,
        counters: Sequence[float] | None,
        field: str,
    ) -> Contention:
        if counters is None:
            counters = [math.nan if (v := vnf.counters.get(key)) is None else v for key in COUNTERS]
        if vnf.model is None:
            return Contention(name, counters, {})
        model, traffic = self.model(vnf.model, f"{field}.vnf"), traffic or vnf.traffic
        rate_kpps = math.inf if vnf.rate_mpps is None else vnf.rate_mpps * 1e3
        known = _modelled(name, model, traffic or DEFAULT_TRAFFIC, counters, rate_kpps)
        doubts = list(known.doubts)
        if missing := missing_counters(counters):
            doubts.insert(0, f"{name}: no reading of {', '.join(missing)}; its model stands in")
        if traffic is None:
            doubts.append(f"{name}: the config gives no traffic for it, so the default is assumed")
        return known._replace(doubts=tuple(doubts))


def missing_counters(counters: Sequence[float]) -> list[str]:
    """The names of the counters that are not known."""
    return [name for name, value in zip(COUNTERS, counters, strict=True) if math.isnan(value)]


def model_inputs(traffic: Traffic, counters: Sequence[float]) -> dict[str, float]:
    """Every input of a memory model, by name."""
    ipc, irt, l2crd, l2cwr, memrd, memwr, wss = counters
    return {
        "flows": traffic.flows,
        "packet_size": traffic.packet_size,
        "mtbr": traffic.mtbr,
        "ipc": ipc,
        "irt": irt,
        "l2crd": l2crd,
        "l2cwr": l2cwr,
        "memrd": memrd,
        "memwr": memwr,
        "wss": wss,
        CACHE_ACCESSES: l2crd + l2cwr,
    }


def _modelled(
    name: str, model: Model, traffic: Traffic, counters: Sequence[float] | None, rate_kpps: float
) -> Contention:
    """A function as a competitor. It offers an accelerator no more than it can handle alone."""
    values = model_inputs(traffic, NO_COUNTERS)
    doubts: tuple[str, ...] = ()
    if counters is None or math.isnan(sum(counters)):
        own = model.footprint.counters
        modelled = [own[key].alone(values) if key in own else math.nan for key in COUNTERS]
        pairs = zip(counters or modelled, modelled, strict=True)
        counters = [stand_in if math.isnan(given) else given for given, stand_in in pairs]
        if model.footprint.assumed:
            doubts = (
                f"the counters of {model.name} itself were never measured; as a competitor it is "
                "taken to press on memory like the average competitor in its training",
            )
    if not model.accelerators:
        return Contention(name, counters, {}, doubts)
    times_ms = {key: use.service_ms(traffic) for key, use in model.accelerators.items()}
    offered_kpps = min(
        rate_kpps, model.memory.throughput_kpps.alone(values), 1 / max(times_ms.values())
    )
    demands = {
        key: Demand(use.queues, times_ms[key], offered_kpps)
        for key, use in model.accelerators.items()
    }
    return Contention(name, counters, demands, doubts)
