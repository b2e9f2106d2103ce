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
    Competitor,
    Traffic,
)
from nfvpermit.prediction._model import Memory, Model, uses
from nfvpermit.prediction._running import PredictionInput, Running, Source

NO_COUNTERS = (0.0,) * len(COUNTERS)
_UNKNOWN = (math.nan,) * len(COUNTERS)
_CLOSE = 1.05  # bounds this close together count as one measurement


class WorkingSet(NamedTuple):
    """A working set that lies between two bounds, and the size to predict with."""

    least: float
    likely: float
    most: float
    source: Source

    @classmethod
    def between(
        cls, least: float, most: float, occupancy: float | None, source: Source
    ) -> "WorkingSet":
        """Where the bounds are far apart, LLC occupancy decides, or else the upper bound."""
        if most <= least * _CLOSE:
            return cls(least, least, least, source)
        if occupancy is None:
            return cls(least, most, most, "upper bound")
        return cls(least, min(max(occupancy, least), most), most, "llc occupancy")


class Contention(NamedTuple):
    """One competitor's pressure. A counter that nobody knows is NaN."""

    name: str
    counters: Sequence[float]  # in the order of COUNTERS
    demands: Mapping[str, Demand]  # by accelerator
    source: Source = "given"  # of each input that is not in `sources`
    sources: Mapping[str, Source] = {}
    # In MB, by the window in seconds (0 if unknown). If there are any, they replace `wss`.
    working_sets: Mapping[float, WorkingSet] = {}
    hardware: str | None = None
    # Each with the counters that it is about; with none, it is about any use of this competitor.
    doubts: tuple[tuple[str, Sequence[str]], ...] = ()

    def working_set_for(self, memory: Memory) -> WorkingSet | None:
        """The working set over the model's window. A live one is put in the model's unit."""
        if not self.working_sets:
            return None
        size = self.working_sets.get(memory.wss_window_s)
        least, likely, most, source = size or self.working_sets[max(self.working_sets)]
        scale = 1e6 / 2**20 if memory.wss_unit == "MiB" and self.source == "measured" else 1.0
        return WorkingSet(least * scale, likely * scale, most * scale, source)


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
        given = competitor.counters and _counted(name, structs.asdict(competitor.counters), "given")
        demands = {key: Demand.of(use) for key, use in competitor.accelerators.items()}
        if competitor.vnf:
            vnf = self.vnf(competitor.vnf, f"{field}.vnf")
            known = given or _measured(name, vnf)
            if vnf.model:
                model = self.model(vnf.model, f"{field}.vnf")
                known = _running(known, model, vnf, competitor.traffic)
        elif competitor.nf and competitor.traffic:
            model = self.model(competitor.nf, f"{field}.nf")
            known = given or Contention(name, _UNKNOWN, {}, "model")
            known = _modelled(known, model, competitor.traffic, math.inf)
        else:
            return (given or Contention(name, NO_COUNTERS, {}))._replace(demands=demands)
        if not demands:
            return known
        sources: dict[str, Source] = {**known.sources, **dict.fromkeys(demands, "given")}
        return known._replace(demands={**known.demands, **demands}, sources=sources)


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


def _counted(
    name: str,
    values: Mapping[str, float | None],
    source: Source,
    bounds: Mapping[float, tuple[float, float]] | None = None,
) -> Contention:
    """The pressure of counters that have the keys of `status`."""
    counters = [math.nan if (value := values.get(key)) is None else value for key in COUNTERS]
    least, most = values.get("wss"), values.get("wss_max")
    occupancy = values.get("llc_occupancy_mbyte")
    if not bounds and least is not None and (most is not None or source == "measured"):
        bounds = {0.0: (least, most or least)}
    if bounds:
        sizes = {w: WorkingSet.between(*pair, occupancy, source) for w, pair in bounds.items()}
    elif least is None and occupancy is not None:
        # What a VNF holds of the cache says little of the memory that it has beyond that.
        sizes = {0.0: WorkingSet(occupancy, occupancy, math.inf, "llc occupancy")}
    else:
        return Contention(name, counters, {}, source)
    counters[-1] = sizes[max(sizes)].likely
    return Contention(name, counters, {}, source, working_sets=sizes)


def _measured(name: str, vnf: Running) -> Contention:
    doubts = tuple((f"{name}: {doubt}", ["wss"]) for doubt in vnf.doubts)
    known = _counted(name, vnf.counters, "measured", vnf.working_sets)
    return known._replace(hardware=vnf.hardware, doubts=doubts)


def _running(known: Contention, model: Model, vnf: Running, traffic: Traffic | None) -> Contention:
    """A running VNF that has a model."""
    defaults = []
    if traffic is None:
        traffic, inputs = vnf.traffic_now()
        defaults = defaults_in_use(model, inputs)
    rate_kpps = math.inf if vnf.rate_mpps is None else vnf.rate_mpps * 1e3
    known = _modelled(known, model, traffic, rate_kpps)
    if not defaults:
        return known
    return known._replace(doubts=(*known.doubts, (default_traffic(known.name, defaults), ())))


def defaults_in_use(model: Model, inputs: Sequence[PredictionInput]) -> list[str]:
    """The traffic attributes that nobody gave, and that change this model's answers."""
    return [each.name for each in inputs if each.source == "default" and uses(model, each.name)]


def default_traffic(vnf: str, attributes: Sequence[str]) -> str:
    """The warning that nobody gave these attributes of a VNF's traffic."""
    return (
        f"{vnf}: the default is assumed for {', '.join(attributes)}; "
        "give its traffic in the config, or have it report them"
    )


def _modelled(known: Contention, model: Model, traffic: Traffic, rate_kpps: float) -> Contention:
    """Add what a competitor's model says: its missing counters, and its use of accelerators.

    It offers an accelerator no more than it can handle alone.
    """
    values = model_inputs(traffic, NO_COUNTERS)
    own = model.footprint.counters
    stand_ins = [key for key in missing_counters(known.counters) if key in own]
    counters = [
        own[key].alone(values) if key in stand_ins else value
        for key, value in zip(COUNTERS, known.counters, strict=True)
    ]
    doubts = known.doubts
    if stand_ins and model.footprint.assumed:
        doubt = (
            f"the counters of {model.name} itself were never measured; as a competitor it is "
            "taken to press on memory like the average competitor in its training"
        )
        doubts += ((doubt, stand_ins),)
    demands = {}
    if times_ms := {key: use.service_ms(traffic) for key, use in model.accelerators.items()}:
        offered_kpps = min(
            rate_kpps, model.memory.throughput_kpps.alone(values), 1 / max(times_ms.values())
        )
        demands = {
            key: Demand(use.queues, times_ms[key], offered_kpps)
            for key, use in model.accelerators.items()
        }
    sources: dict[str, Source] = dict.fromkeys([*stand_ins, *demands], "model")
    return known._replace(counters=counters, demands=demands, sources=sources, doubts=doubts)
