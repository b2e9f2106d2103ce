"""The keys of the daemon's config. A section that one part owns is defined beside that part."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from nfvpermit._common.schema import NonNegative, Positive, Text
from nfvpermit.allocation.internal import (
    DEFAULT_LOSS_BUDGET,
    DEFAULT_MAX_LOSS,
    MAX_HEADROOM,
    MAX_RELEASE_AFTER,
)
from nfvpermit.daemon.api.settings import ApiSettings
from nfvpermit.daemon.config.discover import MAX_SECTIONS, DiscoverSettings
from nfvpermit.daemon.counters.sampler import CounterSettings
from nfvpermit.daemon.ingress import IngressSettings
from nfvpermit.daemon.metrics import MetricsSettings
from nfvpermit.daemon.scheduler import SchedulerSettings
from nfvpermit.host.selection import Selection
from nfvpermit.host.settings import HostSettings
from nfvpermit.prediction import Traffic

CONFIG_VERSION = 1
MAX_VNFS = 512
MAX_MODELS = 256
MIN_INTERVAL_S = 0.001
MAX_INTERVAL_S = 3600.0

Ratio = Annotated[float, Meta(ge=0, le=1)]


class PolicyOptions(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The tuning of the policies; None is the default."""

    epsilon: Annotated[float, Meta(gt=0, le=1)] | None = None
    way_price: Annotated[float, Meta(ge=0, le=1)] | None = None
    release_after: Annotated[int, Meta(ge=0, le=MAX_RELEASE_AFTER)] | None = None
    headroom: Annotated[float, Meta(ge=0, le=MAX_HEADROOM)] | None = None


class VnfSettings(Selection, frozen=True, kw_only=True):
    """One `[[vnf]]`. Missing keys are found by `config`, which can then list them with the rest."""

    name: str = ""
    profile: str | None = None
    ingress: IngressSettings | None = None
    priority: Annotated[int, Meta(ge=1, le=1000)] = 1
    min_gbps: NonNegative = 0.0
    sla_gbps: Positive | None = None
    max_loss: Ratio = DEFAULT_MAX_LOSS
    learn: bool | None = None  # None: as at the top of the file
    loss_budget: Ratio | None = None  # likewise
    model: str | None = None
    traffic: Traffic | None = None
    max_drop_percent: Annotated[float, Meta(ge=0, le=100)] | None = None


class Settings(HostSettings, frozen=True, kw_only=True):
    """The whole file."""

    version: Literal[1] = 1
    interval: Annotated[float, Meta(ge=MIN_INTERVAL_S, le=MAX_INTERVAL_S)] = 1.0
    policy: str = "nfvpermit"
    profiles: Text | None = None
    bundled_profiles: bool = False  # whether `profiles` adds to the bundled table
    models: Annotated[tuple[Text, ...], Meta(max_length=MAX_MODELS)] = ()
    on_exit: Literal["restore", "keep"] = "restore"
    learn: bool = False  # for VNFs with a profile; those without one learn anyway
    loss_budget: Ratio = DEFAULT_LOSS_BUDGET
    gone_after: Annotated[float, Meta(ge=0, le=1e9)] = 30.0
    policy_options: PolicyOptions = field(default_factory=PolicyOptions)
    api: ApiSettings = field(default_factory=ApiSettings)
    metrics: MetricsSettings = field(default_factory=MetricsSettings)
    counters: CounterSettings = field(default_factory=CounterSettings)
    scheduler: SchedulerSettings = field(default_factory=SchedulerSettings)
    discover: Annotated[tuple[DiscoverSettings, ...], Meta(max_length=MAX_SECTIONS)] = ()
    vnf: Annotated[tuple[VnfSettings, ...], Meta(max_length=MAX_VNFS)] = ()

    def learns(self, vnf: VnfSettings) -> bool:
        """Whether this VNF's profile is learnt from its loss."""
        return (self.learn or vnf.profile is None) if vnf.learn is None else vnf.learn
