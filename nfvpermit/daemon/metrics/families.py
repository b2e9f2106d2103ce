"""The daemon's status in Prometheus's names and base units. What is missing is left out."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import NamedTuple

from prometheus_client import generate_latest
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric

from nfvpermit.daemon.api.counts import ApiCounts
from nfvpermit.daemon.api.messages import as_utf8
from nfvpermit.daemon.status import DomainStatus, ElementStatus, Status, VnfStatus

_SAMPLES_A_TURN = 32
_GIGA, _MEGA, _PERCENT = 1e9, 1e6, 0.01
# A series must exist before its first increase, or no alert on `increase` can see that one.
_STEPS = (
    "roster",
    "sample",
    "learn",
    "apply",
    "counters",
    "predict",
    "schedule",
    "report",
    "reload",
)
_CODES = ("bad_request", "forbidden", "failed", "internal", "busy")

# Each row: the field, the metric's name, the factor to base units, and its help.
_Row = tuple[str, str, float, str]
_DAEMON: tuple[_Row, ...] = (
    ("tick", "ticks_total", 1, "Ticks run."),
    ("interval_s", "interval_seconds", 1, "The configured time between ticks."),
    ("tick_s", "tick_duration_seconds", 1, "How long the latest tick took."),
    ("max_late_s", "tick_max_lateness_seconds", 1, "The longest that a tick started late."),
)
_TOTALS: tuple[_Row, ...] = (
    ("tick_seconds", "tick_seconds_total", 1, "Time spent in ticks."),
    ("late_ticks", "late_ticks_total", 1, "Ticks that missed their time."),
    ("writes", "writes_total", 1, "Writes to the host."),
    ("ways_changed", "ways_changed_total", 1, "Cache ways that changed owner."),
    ("repairs", "repairs_total", 1, "Changes by others to our groups that were undone."),
    ("reloads", "reloads_total", 1, "Reloads of the config."),
)
_VNF: tuple[_Row, ...] = (
    ("rate_gbps", "ingress_bytes_per_second", _GIGA / 8, "Traffic offered to the VNF."),
    ("rate_mpps", "ingress_packets_per_second", _MEGA, "Packets offered to the VNF."),
    ("loss_ratio", "loss_ratio", 1, "The share of offered packets lost in the last interval."),
    ("sla_met", "sla_met", 1, "1 if the VNF's SLA was met in the last interval."),
    ("lost_packets", "lost_packets_total", 1, "Packets that the VNF lost."),
    ("missed_ticks", "missed_ticks_total", 1, "Ticks in which the VNF's SLA was missed."),
    ("learning", "learning", 1, "1 if the VNF's profile is learnt from its loss."),
    ("llc_ways", "llc_ways", 1, "Cache ways granted."),
    ("mba_percent", "mba_ratio", _PERCENT, "Memory bandwidth granted, from 0 to 1."),
    ("guaranteed", "guaranteed", 1, "1 if, by its profile, the grant covers the VNF's rate."),
    ("needs_migration", "needs_migration", 1, "1 if the VNF cannot be satisfied on this host."),
)
_VNF_COUNTERS: tuple[_Row, ...] = (
    ("ipc", "instructions_per_cycle", 1, "IPC, summed over its busy cores."),
    ("irt", "instructions_per_second", 1, "Instructions retired."),
    ("l2crd", "cache_reads_per_second", 1, "Reads of the L2 cache."),
    ("l2cwr", "cache_writes_per_second", 1, "Writes to the L2 cache."),
    ("memrd", "memory_reads_per_second", 1, "Loads, cache hits included."),
    ("memwr", "memory_writes_per_second", 1, "Stores, cache hits included."),
    ("wss", "working_set_bytes", _MEGA, "Memory touched lately, at least."),
    ("wss_max", "working_set_max_bytes", _MEGA, "The same at most, with huge pages whole."),
    ("llc_occupancy_mbyte", "llc_occupancy_bytes", _MEGA, "Cache in use."),
    ("memory_bandwidth_mbyte_s", "memory_bytes_per_second", _MEGA, "Memory traffic."),
    ("local_bandwidth_mbyte_s", "local_memory_bytes_per_second", _MEGA, "Local memory traffic."),
)
_VNF_PREDICTION: tuple[_Row, ...] = (
    ("throughput_kpps", "predicted_packets_per_second", 1e3, "The most that its model allows."),
    ("error_ratio", "prediction_error_ratio", 1, "Predicted over delivered throughput, less 1."),
    ("comparisons", "prediction_comparisons_total", 1, "Predictions that could be checked."),
    ("stale", "model_stale", 1, "1 if its throughput keeps missing the predicted interval."),
)
_DOMAIN: tuple[_Row, ...] = (
    ("ways", "ways", 1, "Cache ways of the L3 domain."),
    ("pool_ways", "pool_ways", 1, "Cache ways that VNFs may have."),
    ("free_ways", "free_ways", 1, "Cache ways of the pool that no VNF holds."),
    ("pool_percent", "pool_mba_ratio", _PERCENT, "Memory bandwidth that VNFs may have."),
    ("free_percent", "free_mba_ratio", _PERCENT, "Bandwidth of the pool that no VNF holds."),
)
_BEST_EFFORT: tuple[_Row, ...] = (
    ("llc_ways", "best_effort_ways", 1, "Cache ways of the default group."),
    ("mba_percent", "best_effort_mba_ratio", _PERCENT, "Memory bandwidth of the default group."),
)
_ELEMENT: tuple[_Row, ...] = (
    ("core", "core", 1, "The core that the chain element runs on."),
    ("share", "cpu_share_ratio", 1, "The share of its core that it is granted."),
    ("cpu_use", "cpu_use_ratio", 1, "The share of its core that it uses."),
    ("backlog_bytes", "backlog_bytes", 1, "Bytes that wait in its buffer."),
    ("dropped_packets", "dropped_packets_total", 1, "Packets that its buffer dropped."),
    ("overloaded", "overloaded", 1, "1 if its core cannot give it what it needs."),
)

_Sample = tuple[tuple[str, ...], float | None]


class _Family(NamedTuple):
    name: str
    help: str
    labels: tuple[str, ...]
    samples: Iterable[_Sample]


class _Piece(NamedTuple):
    """A collector, as `generate_latest` wants one, of part of one family."""

    metric: Metric

    def collect(self) -> list[Metric]:
        return [self.metric]


def render(status: Status | None, counts: ApiCounts) -> Iterator[bytes]:
    """The text format, in pieces that each take a fraction of a millisecond."""
    families = [*_api_families(counts), *(_status_families(status) if status else ())]
    for family in families:
        kind = CounterMetricFamily if family.name.endswith("_total") else GaugeMetricFamily
        samples = ((labels, value) for labels, value in family.samples if value is not None)
        is_first = True
        while some := list(islice(samples, _SAMPLES_A_TURN)):
            metric = kind(f"nfvpermit_{family.name}", family.help, labels=family.labels)
            for labels, value in some:
                metric.add_metric(labels, value)
            text = generate_latest(_Piece(metric))
            yield text if is_first else text.split(b"\n", 2)[2]  # less HELP and TYPE
            is_first = False


def _api_families(counts: ApiCounts) -> Iterator[_Family]:
    errors = dict.fromkeys(_CODES, 0) | counts.errors
    yield _tally("api_requests_total", "Requests, by operation.", "op", counts.requests)
    yield _tally("api_errors_total", "Error replies, by code.", "code", errors)
    yield _single(
        "api_dropped_replies_total", "Replies that no client read.", counts.dropped_replies
    )
    yield _single("api_refused_keys_total", "Connections by unlisted keys.", counts.refused_keys)


def _status_families(status: Status) -> Iterator[_Family]:
    facts = (status.version, status.policy, status.backend, str(status.dry_run).lower())
    labels = ("version", "policy", "backend", "dry_run")
    yield _Family("info", "What the daemon runs; always 1.", labels, [(facts, 1)])
    yield from _fields(_DAEMON, "", {"": status})
    yield from _fields(_TOTALS, "", {"": status.totals})
    errors = dict.fromkeys(_STEPS, 0) | status.totals.errors
    yield _tally("errors_total", "Errors, by the step that failed.", "step", errors)
    yield _single("warnings", "Warnings that status shows.", len(status.warnings))
    yield from _vnf_families(status.vnfs)
    yield from _domain_families(status.domains)
    yield from _element_families(status.elements)
    shared = (
        ((overlap.vnf, str(overlap.domain), as_utf8(group.name)), overlap.mask.bit_count())
        for group in status.foreign_groups
        for overlap in group.shared
    )
    about = "Ways of the VNF that another tool's group may also fill."
    yield _Family("vnf_shared_ways", about, ("vnf", "domain", "group"), shared)


def _vnf_families(vnfs: list[VnfStatus]) -> Iterator[_Family]:
    facts = (((vnf.name, vnf.profile or "", vnf.origin), 1) for vnf in vnfs)
    about = "The VNF's profile, and where it was found; always 1."
    yield _Family("vnf_info", about, ("vnf", "profile", "origin"), facts)
    yield from _fields(_VNF, "vnf", {vnf.name: vnf for vnf in vnfs})
    yield from _fields(_VNF_COUNTERS, "vnf", {vnf.name: vnf.counters for vnf in vnfs})
    yield from _fields(_VNF_PREDICTION, "vnf", {v.name: v.prediction for v in vnfs if v.prediction})


def _domain_families(domains: list[DomainStatus]) -> Iterator[_Family]:
    yield from _fields(_DOMAIN, "domain", {str(domain.id): domain for domain in domains})
    yield from _fields(_BEST_EFFORT, "domain", {str(d.id): d.best_effort for d in domains})


def _element_families(elements: list[ElementStatus]) -> Iterator[_Family]:
    yield from _fields(_ELEMENT, "element", {element.name: element for element in elements})


def _fields(rows: Iterable[_Row], label: str, sources: Mapping[str, object]) -> Iterator[_Family]:
    """A family for each row, with a sample for each source, whose name is the value of `label`."""

    def samples(field: str, factor: float) -> Iterator[_Sample]:
        for name, source in sources.items():
            value = source.get(field) if isinstance(source, dict) else getattr(source, field)
            # Rounded, so that 70 percent is 0.7 and not 0.7000000000000001.
            yield (name,), None if value is None else round(value * factor, 9)

    for field, name, factor, about in rows:
        if label:
            yield _Family(f"{label}_{name}", about, (label,), samples(field, factor))
        else:
            yield _Family(name, about, (), samples(field, factor))


def _tally(name: str, about: str, label: str, counts: Mapping[str, int]) -> _Family:
    return _Family(name, about, (label,), [((key,), count) for key, count in counts.items()])


def _single(name: str, about: str, value: float) -> _Family:
    return _Family(name, about, (), [((), value)])
