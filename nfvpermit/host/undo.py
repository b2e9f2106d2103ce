"""The undo file: what the host was like before we changed it, so that any exit can be undone.

Each enforcer keeps a record of its own kind in one. A change is saved before it is made.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import ClassVar, Generic, Literal, TypeVar

import msgspec

from nfvpermit._common.documents import check_version, read_json, write_json
from nfvpermit._common.errors import HostError, InputError
from nfvpermit._common.schema import convert

UNDO_VERSION = 1
DEFAULT_STATE_DIR = Path("/var/lib/nfvpermit")


class Record(msgspec.Struct, frozen=True, kw_only=True):
    """What every undo file holds: its format, and the boot and the host that it is for."""

    if_damaged: ClassVar[str]

    version: Literal[1]
    boot_id: str
    root: str


R = TypeVar("R", bound=Record)


class UndoFile(Generic[R]):
    """One record, on disk. Without a path, as in a dry run, it lives in memory alone."""

    def __init__(self, path: Path | None, blank: R) -> None:
        self._path = path
        self._blank = blank
        saved = _read(path, type(blank)) if path and path.exists() else None
        # A reboot has already undone everything.
        self.found = saved is not None and saved.boot_id == blank.boot_id
        self.record = saved if saved and self.found else blank
        if saved and not self.found:
            self.clear()
        if self.record.root != blank.root:
            raise HostError(
                f"{path}: belongs to the host under {self.record.root}; run nfvpermit reset "
                f"with --root {self.record.root}, or give this one another state_dir"
            )

    def update(self, **changes: object) -> None:
        """Change some fields, on disk first."""
        record = msgspec.structs.replace(self.record, **changes)
        if record == self.record:
            return
        if self._path:
            try:
                write_json(self._path, msgspec.to_builtins(record), indent=None)
            except OSError as error:
                raise HostError(
                    f"{self._path}: cannot save the host's settings: {error.strerror}; "
                    "nothing is changed until state_dir can be written"
                ) from None
        self.record = record

    def clear(self) -> None:
        """Forget a host that is as we found it. This takes no room on a full disk."""
        if self._path:
            self._path.unlink(missing_ok=True)
        self.record = self._blank


def _read(path: Path, kind: type[R]) -> R:
    try:
        data = read_json(path)
        check_version(data, path, newest=UNDO_VERSION, kind="state")
        return convert(data, kind, path)
    except InputError as error:
        raise InputError(*error.problems, f"{path}: {kind.if_damaged}") from None


@contextmanager
def own_folder(folder: Path) -> Iterator[None]:
    """Make the state folder and be its only user. The lock ends with the process."""
    try:
        folder.mkdir(mode=0o750, parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise HostError(
            f"{folder}: cannot keep state there: {error.strerror}; run as root, or set state_dir"
        ) from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise HostError(
                f"another nfvpermit is already running with the state in {folder}; stop it first"
            ) from None
        yield
    finally:
        os.close(descriptor)
