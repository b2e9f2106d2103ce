"""The CPU enforcer's record in its undo file, `elements.json`."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from nfvpermit.host.undo import Record, UndoFile
from nfvpermit_drivers.cpu_lists import MAX_CPUS
from nfvpermit_drivers.processes.cpu import boot_id

FILE_NAME = "elements.json"
# `profile cpu` has its own undo file and lock below state_dir, so that it can run beside a daemon.
QUOTA_FOLDER = "profile-cpu"

Control = Literal["cpu.shares", "cpu.weight", "cpu.max", "cpu.cfs_period_us", "cpu.cfs_quota_us"]
Cpu = Annotated[int, Meta(ge=0, lt=MAX_CPUS)]


class Origin(Struct, frozen=True, kw_only=True):
    """Where a process came from. `threads` lists those whose CPUs differed from `cpus`."""

    cgroup: str
    cpus: tuple[Cpu, ...]
    threads: dict[Annotated[str, Meta(pattern="^[0-9]+$")], tuple[Cpu, ...]] = {}


class HeldProcess(Struct, frozen=True, kw_only=True):
    """A process that we changed. Its start tells it from a later one with the same pid."""

    pid: Annotated[int, Meta(ge=1, le=2**22)]
    start_ticks: int
    origin: Origin


class HeldElement(Struct, frozen=True, kw_only=True):
    """One element in our hands."""

    selection: str
    group: str
    made_group: bool
    configured_core: Cpu | None
    core: Cpu | None  # differs from the configured one after a push-aside
    origin: Origin  # for the processes that were born under our settings
    controls: dict[Control, str] = {}  # the earlier values, in a group that we did not make
    processes: tuple[HeldProcess, ...] = ()


class CpuRecord(Record, frozen=True, kw_only=True):
    """The elements that we have changed, by name."""

    if_lost = "the elements keep their cores and CPU shares until they are restarted"

    elements: dict[str, HeldElement]


def open_cpu_undo(path: Path | None, root: Path) -> UndoFile[CpuRecord]:
    """The undo file at `path`, for the host under `root`."""
    blank = CpuRecord(version=1, boot_id=boot_id(), root=str(root.resolve()), elements={})
    return UndoFile(path, blank)
