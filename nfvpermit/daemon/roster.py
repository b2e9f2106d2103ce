"""The VNFs of this tick, as resolved values, whichever provider listed them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from nfvpermit.allocation import Profile
from nfvpermit.allocation.internal import DEFAULT_LOSS_BUDGET, DEFAULT_MAX_LOSS
from nfvpermit.daemon.ingress import IngressSettings
from nfvpermit.prediction import Traffic
from nfvpermit_drivers.processes.threads import Selector

CONFIG_ORIGIN = "config"


@dataclass(frozen=True, kw_only=True)
class Terms:
    """What a VNF is promised. The fields are the `[[vnf]]` keys of the same names."""

    priority: int = 1
    min_gbps: float = 0.0
    sla_gbps: float | None = None
    max_loss: float = DEFAULT_MAX_LOSS
    learn: bool = False
    loss_budget: float = DEFAULT_LOSS_BUDGET
    model: str | None = None
    traffic: Traffic | None = None
    max_drop_percent: float | None = None


@dataclass(frozen=True, kw_only=True)
class Vnf:
    """One VNF. `selector` chooses its CPUs or threads, and `origin` names its provider.

    Replicas of one workload have the same `workload`; a new one starts from what the others learnt.
    """

    name: str
    selector: Selector
    ingress: IngressSettings | None
    profile: Profile | None
    profile_is_bundled: bool = False
    terms: Terms = field(default_factory=Terms)
    origin: str = CONFIG_ORIGIN
    workload: str | None = None

    @property
    def trusts_bundled_profile(self) -> bool:
        """Whether its grants rest only on a profile that was measured on another machine."""
        return self.profile_is_bundled and not self.terms.learn


class Roster(NamedTuple):
    """VNFs in order of precedence, and a sentence for each workload that was refused."""

    vnfs: tuple[Vnf, ...] = ()
    refusals: tuple[str, ...] = ()


class Provider(Protocol):
    """A source of VNFs: the config, or a platform."""

    @property
    def roster(self) -> Roster:
        """Its VNFs now. It never waits, and gives the same object until something changes."""


def merge(rosters: Sequence[Roster]) -> Roster:
    """All providers' VNFs. One whose name an earlier VNF has is refused alone."""
    vnfs: dict[str, Vnf] = {}
    refusals = [refusal for roster in rosters for refusal in roster.refusals]
    for vnf in (vnf for roster in rosters for vnf in roster.vnfs):
        if (first := vnfs.setdefault(vnf.name, vnf)) is not vnf:
            refusals.append(
                f"{vnf.name} ({vnf.origin}) is not protected: a VNF from {first.origin} has "
                "that name; rename one"
            )
    return Roster(tuple(vnfs.values()), tuple(refusals))
