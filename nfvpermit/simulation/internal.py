"""What the rest of nfvpermit uses of simulation, beyond the public names. Not a public API."""

from nfvpermit.simulation._arrivals import is_random
from nfvpermit.simulation._cache_file import read_cache_measurements
from nfvpermit.simulation._format import VERSION
from nfvpermit.simulation._fragments import (
    cache_fragment,
    chain_fragment,
    endpoint_fragment,
    with_value,
)
from nfvpermit.simulation._load import load_plans, scenario_ids
from nfvpermit.simulation._model import MAX_REPEATS
from nfvpermit.simulation._perf_stat import read_perf_stat
from nfvpermit.simulation._plan import Plan
from nfvpermit.simulation._results import Run, pool
from nfvpermit.simulation._run import check_total, run_plan, seeds_of
from nfvpermit.simulation._sweep import Sweep, parse_sweep, swept_plans
from nfvpermit.simulation._traces import read_trace

__all__ = [
    "MAX_REPEATS",
    "VERSION",
    "Plan",
    "Run",
    "Sweep",
    "cache_fragment",
    "chain_fragment",
    "check_total",
    "endpoint_fragment",
    "is_random",
    "load_plans",
    "parse_sweep",
    "pool",
    "read_cache_measurements",
    "read_perf_stat",
    "read_trace",
    "run_plan",
    "scenario_ids",
    "seeds_of",
    "swept_plans",
    "with_value",
]
