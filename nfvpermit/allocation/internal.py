"""What the rest of nfvpermit uses of allocation, beyond the public names. Not a public API."""

from nfvpermit.allocation._allocator import (
    DEFAULT_EPSILON,
    DEFAULT_WAY_PRICE,
    MAX_HEADROOM,
    MAX_RELEASE_AFTER,
    MAX_VNFS,
)
from nfvpermit.allocation._closed_loop import Simulated, capacity_in
from nfvpermit.allocation._decider import DEFAULT_HEADROOM, DEFAULT_RELEASE_AFTER
from nfvpermit.allocation._evidence import MAX_FINDINGS, SMALLEST_FRAME, Evidence, Finding
from nfvpermit.allocation._grant import MAX_POOL_PERCENT, MAX_POOL_WAYS, NOTHING
from nfvpermit.allocation._groups import (
    Decisions,
    assign_groups,
    domains_by_vnf,
    keep_to_group_limit,
    without_group,
)
from nfvpermit.allocation._layout import Geometry, arrange, longest_run, placed
from nfvpermit.allocation._learner import (
    DEFAULT_LOSS_BUDGET,
    DEFAULT_MAX_LOSS,
    LOSS_OF_A_LATE_TICK,
    Learner,
    Observation,
    Setting,
    starting_share,
)
from nfvpermit.allocation._moves import moves
from nfvpermit.allocation._plan import guaranteed_gbps, owed_loss
from nfvpermit.allocation._profiles import GBPS_PER_MPPS, MAX_TABLE_RATE, save_profiles
from nfvpermit.allocation._reasons import amount
from nfvpermit.allocation._replay_plot import plot_replay
from nfvpermit.allocation._surface import Grid, surface_of
from nfvpermit.allocation._traces.layout import heading_for
from nfvpermit.allocation._traces.rates import Column
from nfvpermit.allocation._traces.series import MAX_TRACE_ROWS, TooManyRowsError, TraceOptions
from nfvpermit.allocation._traces.trace import MAX_TRACE_BYTES, Trace, read_trace, scaled

__all__ = [
    "DEFAULT_EPSILON",
    "DEFAULT_HEADROOM",
    "DEFAULT_LOSS_BUDGET",
    "DEFAULT_MAX_LOSS",
    "DEFAULT_RELEASE_AFTER",
    "DEFAULT_WAY_PRICE",
    "GBPS_PER_MPPS",
    "LOSS_OF_A_LATE_TICK",
    "MAX_FINDINGS",
    "MAX_HEADROOM",
    "MAX_POOL_PERCENT",
    "MAX_POOL_WAYS",
    "MAX_RELEASE_AFTER",
    "MAX_TABLE_RATE",
    "MAX_TRACE_BYTES",
    "MAX_TRACE_ROWS",
    "MAX_VNFS",
    "NOTHING",
    "SMALLEST_FRAME",
    "Column",
    "Decisions",
    "Evidence",
    "Finding",
    "Geometry",
    "Grid",
    "Learner",
    "Observation",
    "Setting",
    "Simulated",
    "TooManyRowsError",
    "Trace",
    "TraceOptions",
    "amount",
    "arrange",
    "assign_groups",
    "capacity_in",
    "domains_by_vnf",
    "guaranteed_gbps",
    "heading_for",
    "keep_to_group_limit",
    "longest_run",
    "moves",
    "owed_loss",
    "placed",
    "plot_replay",
    "read_trace",
    "save_profiles",
    "scaled",
    "starting_share",
    "surface_of",
    "without_group",
]
