"""The first step of a tick: how much traffic is each VNF being offered?"""

from nfvpermit.daemon.ingress.meter import Rate
from nfvpermit.daemon.ingress.sampler import IngressSampler, host_problems
from nfvpermit.daemon.ingress.settings import IngressSettings

__all__ = ["IngressSampler", "IngressSettings", "Rate", "host_problems"]
