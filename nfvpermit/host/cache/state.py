"""The cache enforcer's record in its undo file, `state.json`."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, field

from nfvpermit.host.undo import Record, UndoFile
from nfvpermit_drivers.processes.cpu import boot_id

FILE_NAME = "state.json"
_DomainId = Annotated[str, Meta(pattern="^[0-9]+$")]


class CacheRecord(Record, frozen=True, kw_only=True):
    """What undoing our work on the cache takes, beyond removing our groups."""

    if_lost = (
        "the default group will get the whole cache and bandwidth back, not its earlier values"
    )

    backend: Literal["resctrl", "pqos"]
    bandwidth_unit: str | None = None
    # The default group's values before our first write, by schemata line and then domain.
    original: dict[str, dict[_DomainId, int]] = field(default_factory=dict)
    # Under pqos, the class of service that each group holds.
    classes: dict[str, int] = field(default_factory=dict)


CacheUndo = UndoFile[CacheRecord]


def open_cache_undo(
    folder: Path | None, root: Path, backend: Literal["resctrl", "pqos"]
) -> CacheUndo:
    """The undo file in a state folder, for the host under `root`."""
    blank = CacheRecord(version=1, boot_id=boot_id(), root=str(root), backend=backend)
    return UndoFile(folder and folder / FILE_NAME, blank)
