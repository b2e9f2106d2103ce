"""Simulate: what latency a deployment will have, after the PerfSim paper."""

from nfvpermit.simulation._autoscaler import ScalingEvent
from nfvpermit.simulation._cache_fit import CacheFit, CacheMeasurement, fit_cache_model
from nfvpermit.simulation._load import load_scenarios
from nfvpermit.simulation._model import (
    Autoscaler,
    CacheModel,
    Call,
    Chain,
    Endpoint,
    Host,
    Link,
    Router,
    Scenario,
    Scheduler,
    Service,
    Thread,
    Topology,
)
from nfvpermit.simulation._perf_stat import threads_from_perf_stat
from nfvpermit.simulation._results import ChainResult, HostUse, LinkUse, Result
from nfvpermit.simulation._run import simulate
from nfvpermit.simulation._sizing import Sizing, smallest_limits
from nfvpermit.simulation._traces import chain_from_trace

__all__ = [
    "Autoscaler",
    "CacheFit",
    "CacheMeasurement",
    "CacheModel",
    "Call",
    "Chain",
    "ChainResult",
    "Endpoint",
    "Host",
    "HostUse",
    "Link",
    "LinkUse",
    "Result",
    "Router",
    "ScalingEvent",
    "Scenario",
    "Scheduler",
    "Service",
    "Sizing",
    "Thread",
    "Topology",
    "chain_from_trace",
    "fit_cache_model",
    "load_scenarios",
    "simulate",
    "smallest_limits",
    "threads_from_perf_stat",
]
