"""Consolidate: which chain elements share a core, and what to move when their traffic grows."""

from nfvpermit.chains._curve import CpuCurve
from nfvpermit.chains._graph import Chain, ChainGraph, load_chains
from nfvpermit.chains._placer import place_chains
from nfvpermit.chains._plan import ChainPlan
from nfvpermit.chains._scaler import ScalingPlan, ScalingStep, scale_chains

__all__ = [
    "Chain",
    "ChainGraph",
    "ChainPlan",
    "CpuCurve",
    "ScalingPlan",
    "ScalingStep",
    "load_chains",
    "place_chains",
    "scale_chains",
]
