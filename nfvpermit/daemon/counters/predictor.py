"""What the daemon knows of its VNFs for predictions, and its own check of those predictions."""

import time
from collections import deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit.daemon.counters.accuracy import Accuracy, PredictionStatus
from nfvpermit.daemon.counters.monitor import Monitor
from nfvpermit.daemon.ingress import NO_RATE, Rate
from nfvpermit.daemon.roster import Vnf
from nfvpermit.prediction import Model
from nfvpermit.prediction.internal import (
    COUNTERS,
    MAX_COMPETITORS,
    Catalogue,
    Running,
    Source,
    predict_tenant,
    residents,
    wss_windows,
)
from nfvpermit_drivers.processes.cpu_kinds import this_cpu

REPORT_LIFETIME_S = 60.0
_PERIOD_S = 0.9  # once a second, even if a tick comes a little early
_CHECKS_PER_PERIOD = 8  # with more modelled VNFs, they take turns
_PREAMBLE_AND_GAP_BYTES = 20  # on the wire, but no part of a packet's size
_MBYTE = 1e6


class Predictor:
    """Follows the ticks. It costs nothing while no VNF has a model and nobody asks."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._models: Mapping[str, Model] = {}
        self._vnfs: Sequence[Vnf] = ()
        self._rates: Mapping[str, Rate] = {}
        self._reported: dict[str, dict[str, tuple[float, float]]] = {}  # value, and when
        self._accuracy: dict[str, tuple[Model, Accuracy]] = {}
        self._turns: deque[str] = deque()
        self._latest: dict[str, PredictionStatus] = {}
        self._next_at = 0.0

    def check(
        self,
        now: float,
        models: Mapping[str, Model],
        vnfs: Sequence[Vnf],
        rates: Mapping[str, Rate],
    ) -> Mapping[str, PredictionStatus]:
        """The tick's step: predict each VNF that has a model, and compare with its rate."""
        self._rates = rates
        if models is not self._models or vnfs is not self._vnfs:
            self.follow(models, vnfs)
        if self._turns and now >= self._next_at:
            self._next_at = now + _PERIOD_S
            names = list(self._turns)[:_CHECKS_PER_PERIOD]
            self._turns.rotate(-len(names))
            kept = {name: last for name, last in self._latest.items() if name not in names}
            self._latest = kept | self._compare(names)
        return self._latest

    def require_vnf(self, name: str) -> None:
        """Raise InputError unless a VNF has this name."""
        names = [vnf.name for vnf in self._vnfs]
        if name not in names:
            raise InputError(f"no VNF is named {quoted(name)}; {suggestion(name, names)}")

    def report(self, vnf: str, attributes: Mapping[str, float]) -> None:
        """Take what a VNF says of its traffic."""
        now = time.monotonic()
        self._reported.setdefault(vnf, {}).update({k: (v, now) for k, v in attributes.items()})

    def measure(self, names: Collection[str], windows: Collection[float]) -> bool:
        """Have these VNFs' working sets measured for a question. False until they are."""
        return self._monitor.measure_working_sets(time.monotonic(), names, windows)

    def are_bounded(self, names: Collection[str]) -> bool:
        """Whether each working set that is being measured has at least an upper bound."""
        measurements = filter(None, map(self._monitor.working_set_of, names))
        return all(each.resident_bytes is not None or not each.is_running for each in measurements)

    def running(self, windows: Collection[float] = ()) -> dict[str, Running]:
        """Each VNF as it is now, for models that have these working-set windows."""
        return {vnf.name: self._running(vnf, windows) for vnf in self._vnfs}

    def follow(self, models: Mapping[str, Model], vnfs: Sequence[Vnf]) -> None:
        """Take up these models and VNFs. Comparisons under an unchanged model are kept."""
        self._models, self._vnfs = models, vnfs
        own = {vnf.name: model for vnf in vnfs if (model := models.get(vnf.terms.model or ""))}
        if len(vnfs) > MAX_COMPETITORS + 1:  # too many neighbours to predict any
            own = {}
        kept = {name: last for name, last in self._accuracy.items() if own.get(name) == last[0]}
        self._accuracy = {name: kept.get(name, (model, Accuracy())) for name, model in own.items()}
        self._latest = {name: last for name, last in self._latest.items() if name in kept}
        self._turns = deque(own)
        names = {vnf.name for vnf in vnfs}
        self._reported = {name: last for name, last in self._reported.items() if name in names}
        self._monitor.follow_models(wss_windows(own.values()), wss_windows(models.values()))

    def _compare(self, names: Iterable[str]) -> dict[str, PredictionStatus]:
        running = self.running()
        positions = {name: index for index, name in enumerate(running)}
        statuses = {}
        tenants = residents(Catalogue(self._models, running))
        for name in names:
            with suppress(InputError):  # a neighbour lacks a counter; `predict` says which
                answer = predict_tenant(tenants, positions[name])
                rate = self._rates.get(name, NO_RATE)
                statuses[name] = self._accuracy[name][1].compare(
                    (answer.low_kpps, answer.throughput_kpps, answer.high_kpps),
                    rate.mpps,
                    rate.loss_ratio,
                    rate.began_s,
                )
        return statuses

    def _running(self, vnf: Vnf, windows: Collection[float]) -> Running:
        rate = self._rates.get(vnf.name, NO_RATE)
        counters = self._monitor.latest.get(vnf.name, {})
        working_sets, doubts = self._working_sets(vnf.name, windows)
        if vnf.terms.model is None and self._monitor.is_stopped(vnf.name):
            counters, working_sets = dict.fromkeys(COUNTERS, 0.0), {}
            doubts = ["it is not running, so it is taken to use no cache or memory"]
        return Running(
            counters=counters,
            model=vnf.terms.model,
            traffic=vnf.terms.traffic,
            rate_mpps=rate.mpps,
            max_drop_percent=vnf.terms.max_drop_percent,
            cores=len(vnf.selector.cpus) if vnf.selector.cpus else None,
            live_traffic=self._live_traffic(vnf, rate),
            working_sets=working_sets,
            hardware=this_cpu().name,
            doubts=tuple(doubts),
        )

    def _working_sets(
        self, name: str, windows: Collection[float]
    ) -> tuple[dict[float, tuple[float, float]], list[str]]:
        """The bounds in MB by window, and reasons to doubt them."""
        measurement = self._monitor.working_set_of(name)
        if measurement is None:
            return {}, []
        sizes, doubts = measurement.sizes, []
        bounds = {w: (s.least_bytes / _MBYTE, s.most_bytes / _MBYTE) for w, s in sizes.items() if s}
        if measurement.nothing_pinned:
            doubts.append("no process is pinned to its CPUs, so its working set is taken to be 0")
        if (pending := set(windows) - sizes.keys()) and measurement.resident_bytes:
            bounds |= dict.fromkeys(pending, (0.0, measurement.resident_bytes / _MBYTE))
            doubts.append(f"its working set is being measured over {max(pending):g} s; ask again")
        return bounds, doubts

    def _live_traffic(self, vnf: Vnf, rate: Rate) -> dict[str, tuple[float, Source]]:
        live: dict[str, tuple[float, Source]] = {}
        if vnf.ingress and not vnf.ingress.push:
            size = packet_size(rate.gbps, rate.mpps, vnf.ingress.frame_overhead)
            if size:
                live["packet_size"] = size, "measured"
        oldest = time.monotonic() - REPORT_LIFETIME_S
        for name, (value, reported_at) in self._reported.get(vnf.name, {}).items():
            if reported_at > oldest:
                live[name] = value, "reported"
        return live


def packet_size(gbps: float | None, mpps: float | None, overhead: int | None = None) -> int | None:
    """The mean frame, with its checksum, of a rate on the wire. None without a plausible one."""
    if not (gbps and mpps):
        return None
    added = _PREAMBLE_AND_GAP_BYTES if overhead is None else min(overhead, _PREAMBLE_AND_GAP_BYTES)
    size = gbps * 1e3 / 8 / mpps - added
    return round(size) if 1 <= size <= 1e6 else None
