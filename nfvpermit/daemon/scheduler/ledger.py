"""What each element was like before we changed it, kept on disk so that any exit can be undone."""

from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from nfvpermit._common.documents import check_version, read_json, write_json
from nfvpermit._common.errors import HostError, InputError
from nfvpermit._common.schema import convert
from nfvpermit_drivers.cpu_lists import MAX_CPUS
from nfvpermit_drivers.processes.cpu import boot_id

VERSION = 1
FILE_NAME = "elements.json"
# `profile cpu` has its own ledger and lock below state_dir, so that it can run beside a daemon.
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


class _Stored(Struct, frozen=True, kw_only=True):
    version: Literal[1]
    boot_id: str
    root: str
    elements: dict[str, HeldElement]


class Ledger:
    """The held elements. Without a path, as in a dry run, they live in memory alone."""

    def __init__(self, path: Path | None, root: Path) -> None:
        self._path = path
        self._root = str(root.resolve())
        self._boot_id = boot_id()
        self.elements = self._load(path) if path and path.exists() else {}

    def record(self, name: str, held: HeldElement | None) -> None:
        """Set or forget an element, on disk first."""
        if self.elements.get(name) == held:
            return
        elements = {key: value for key, value in {**self.elements, name: held}.items() if value}
        if self._path:
            self._save(self._path, elements)
        self.elements = elements

    def _save(self, path: Path, elements: dict[str, HeldElement]) -> None:
        stored = _Stored(version=1, boot_id=self._boot_id, root=self._root, elements=elements)
        try:
            if elements:
                path.parent.mkdir(parents=True, exist_ok=True)
                write_json(path, msgspec.to_builtins(stored), indent=None)
            else:
                path.unlink(missing_ok=True)
        except OSError as error:
            raise HostError(
                f"{path}: cannot save the elements' settings: {error.strerror}; "
                "nothing is changed until it can be written"
            ) from None

    def _load(self, path: Path) -> dict[str, HeldElement]:
        try:
            data = read_json(path)
            check_version(data, path, newest=VERSION, kind="state")
            stored = convert(data, _Stored, path)
        except InputError as error:
            advice = "if it cannot be mended, delete it and restart the elements"
            raise InputError(*error.problems, f"{path}: {advice}") from None
        if stored.boot_id != self._boot_id:  # the reboot has undone everything
            self._save(path, {})
            return {}
        if stored.root != self._root:
            raise HostError(
                f"{path}: belongs to the host under {stored.root}; run nfvpermit reset "
                f"with --root {stored.root}, or give this one another state_dir"
            )
        return stored.elements
