"""What the rest of nfvpermit uses of allocation, beyond the public names. Not a public API."""

from nfvpermit.allocation._allocator import DEFAULT_EPSILON, DEFAULT_WAY_PRICE, MAX_VNFS
from nfvpermit.allocation._grant import MAX_POOL_PERCENT, MAX_POOL_WAYS, NOTHING
from nfvpermit.allocation._group_limit import Decisions, keep_to_group_limit
from nfvpermit.allocation._layout import Geometry, arrange, longest_run, placed
from nfvpermit.allocation._moves import moves
from nfvpermit.allocation._profiles import GBPS_PER_MPPS, MAX_TABLE_RATE, save_profiles
from nfvpermit.allocation._replay_plot import plot_replay
from nfvpermit.allocation._traces import scaled

__all__ = [
    "DEFAULT_EPSILON",
    "DEFAULT_WAY_PRICE",
    "GBPS_PER_MPPS",
    "MAX_POOL_PERCENT",
    "MAX_POOL_WAYS",
    "MAX_TABLE_RATE",
    "MAX_VNFS",
    "NOTHING",
    "Decisions",
    "Geometry",
    "arrange",
    "keep_to_group_limit",
    "longest_run",
    "moves",
    "placed",
    "plot_replay",
    "save_profiles",
    "scaled",
]
