"""The config keys that say which host to change, and what to leave for best effort."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from nfvpermit._common.documents import read_toml
from nfvpermit._common.schema import Text, convert

BackendName = Literal["resctrl", "pqos", "none"]


class PoolSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What best effort keeps of each L3 domain; the VNFs share the rest."""

    best_effort_ways: Annotated[int, Meta(ge=0, le=1024)] | None = None
    best_effort_percent: Annotated[int, Meta(ge=0, le=100)] = 10
    bandwidth_gbyte_s: Annotated[float, Meta(gt=0, le=1e6)] | None = None


class HostSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The part of the daemon's config that `reset` and the experiments also use."""

    backend: BackendName = "resctrl"
    state_dir: Text | None = None
    pool: PoolSettings = field(default_factory=PoolSettings)


def load_host_settings(path: Path) -> HostSettings:
    """Read only `backend` and `state_dir`, so that other mistakes in a config do no harm."""
    data = read_toml(path)
    return convert({k: data[k] for k in ("backend", "state_dir") if k in data}, HostSettings, path)
