"""What the rest of nfvpermit uses of chains, beyond the public names. Not a public API."""

from nfvpermit.chains._curve import Base, CurveFit, fit_curve
from nfvpermit.chains._drawing import draw_plans
from nfvpermit.chains._graph import MAX_CORES, MAX_HEADROOM, checked, delayed_bytes, graph_in_file
from nfvpermit.chains._paths import MAX_CHAINS, ElementPath, Name, chain_problems, repeated_names
from nfvpermit.chains._placer import DEFAULT_TIME_LIMIT_S, MAX_TIME_LIMIT_S, Method
from nfvpermit.chains._plan import crossings, names_by_core
from nfvpermit.chains._relief import Layout, Push, push_aside, tightest_core
from nfvpermit.chains._routes import Route, routes_of
from nfvpermit.chains._scaler import at_rates
from nfvpermit.chains._shares import Demand, fair_shares, infer_demand

__all__ = [
    "DEFAULT_TIME_LIMIT_S",
    "MAX_CHAINS",
    "MAX_CORES",
    "MAX_HEADROOM",
    "MAX_TIME_LIMIT_S",
    "Base",
    "CurveFit",
    "Demand",
    "ElementPath",
    "Layout",
    "Method",
    "Name",
    "Push",
    "Route",
    "at_rates",
    "chain_problems",
    "checked",
    "crossings",
    "delayed_bytes",
    "draw_plans",
    "fair_shares",
    "fit_curve",
    "graph_in_file",
    "infer_demand",
    "names_by_core",
    "push_aside",
    "repeated_names",
    "routes_of",
    "tightest_core",
]
