"""The host file: what a host's resctrl files read, and which CPUs share each L3 cache."""

from typing import Annotated

from msgspec import Meta, Struct

HOST_FORMAT = 1
DEFAULT_LINUX = "6.12"
MAX_HOST_FILES = 20_000


class HostDescription(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A host for the mock to be. `MockHost` finds out whether it contradicts itself."""

    version: Annotated[int, Meta(ge=1)] | None = None
    note: str = ""
    mount_options: Annotated[str, Meta(pattern=r"^[\w,=.:-]+\Z")] = "rw,relatime"
    files: Annotated[dict[str, str], Meta(max_length=MAX_HOST_FILES)]
    l3_cpus: dict[str, str] | None = None
    l3_bytes: Annotated[int, Meta(ge=1, le=2**40)] | None = None
    node_cpus: dict[str, str] | None = None
    smt_siblings: str | list[str] | None = None
    mb_max: Annotated[int, Meta(ge=1, lt=2**32)] | None = None
    mb_bits: Annotated[int, Meta(ge=1, le=16)] | None = None
    occupancy_step: Annotated[int, Meta(ge=1, lt=2**32)] = 1
    pseudo_locking: bool = True
    linux: Annotated[str, Meta(pattern=r"^[0-9]{1,3}\.[0-9]{1,3}\Z")] = DEFAULT_LINUX
