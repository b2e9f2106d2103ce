"""The first step of a tick: how much traffic is each VNF being offered?"""

from nfvpermit.daemon.ingress.kinds import counts_loss
from nfvpermit.daemon.ingress.meter import NO_RATE, Rate
from nfvpermit.daemon.ingress.sampler import IngressSampler, host_problems
from nfvpermit.daemon.ingress.settings import IngressSettings
from nfvpermit.daemon.ingress.traces import load_traces
from nfvpermit.daemon.ingress.validation import ingress_problems

__all__ = [
    "NO_RATE",
    "IngressSampler",
    "IngressSettings",
    "Rate",
    "counts_loss",
    "host_problems",
    "ingress_problems",
    "load_traces",
]
