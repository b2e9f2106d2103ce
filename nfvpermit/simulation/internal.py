"""What the rest of nfvpermit uses of simulation, beyond the public names. Not a public API."""

from nfvpermit.simulation._format import VERSION
from nfvpermit.simulation._fragments import chain_fragment, endpoint_fragment, with_value
from nfvpermit.simulation._load import load_plans, scenario_ids
from nfvpermit.simulation._perf_stat import read_perf_stat
from nfvpermit.simulation._plan import Plan, batches
from nfvpermit.simulation._run import run_plan
from nfvpermit.simulation._sweep import parse_sweep, swept_plans
from nfvpermit.simulation._traces import read_trace

__all__ = [
    "VERSION",
    "Plan",
    "batches",
    "chain_fragment",
    "endpoint_fragment",
    "load_plans",
    "parse_sweep",
    "read_perf_stat",
    "read_trace",
    "run_plan",
    "scenario_ids",
    "swept_plans",
    "with_value",
]
