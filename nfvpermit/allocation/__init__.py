"""Allocate: which cache ways and memory bandwidth each VNF gets."""

from nfvpermit.allocation._allocator import POLICIES, Allocator
from nfvpermit.allocation._exact import admit
from nfvpermit.allocation._grant import Grant, Pool
from nfvpermit.allocation._plan import Category, Decision, Demand, Plan
from nfvpermit.allocation._profiles import Profile, load_profiles
from nfvpermit.allocation._replay import Score, replay
from nfvpermit.allocation._traces.trace import load_trace

__all__ = [
    "POLICIES",
    "Allocator",
    "Category",
    "Decision",
    "Demand",
    "Grant",
    "Plan",
    "Pool",
    "Profile",
    "Score",
    "admit",
    "load_profiles",
    "load_trace",
    "replay",
]
