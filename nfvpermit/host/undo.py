"""The undo file: what the host was like before we changed it, so that any exit can be undone.

Each enforcer keeps a record of its own kind in one. A change is saved before it is made.
"""

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import ClassVar, Generic, Literal, TypeVar

import msgspec
import structlog

from nfvpermit._common.documents import check_version, read_json, write_json
from nfvpermit._common.errors import HostError, InputError
from nfvpermit._common.schema import convert

UNDO_VERSION = 1
DEFAULT_STATE_DIR = Path("/var/lib/nfvpermit")
_NO_ROOM = (errno.EROFS, errno.ENOSPC, errno.EDQUOT)
_FOLDER_MODE = 0o750

log = structlog.get_logger()


class Record(msgspec.Struct, frozen=True, kw_only=True):
    """What every undo file holds: its format, and the boot and the host that it is for."""

    if_lost: ClassVar[str]  # what follows when the file is damaged

    version: Literal[1]
    boot_id: str
    root: str


R = TypeVar("R", bound=Record)


class DamagedRecord(InputError):
    """An undo file that is empty, cut short or otherwise not what we wrote."""

    def __init__(self, path: Path, cause: InputError) -> None:
        super().__init__(*cause.problems)
        self.path = path


class UndoFile(Generic[R]):
    """One record, on disk. Without a path, as in a dry run, it lives in memory alone."""

    def __init__(self, path: Path | None, blank: R) -> None:
        self._path = path
        self._blank = blank
        self._lacks_folder = path is not None and not path.parent.exists()
        saved = None
        try:
            saved = read_record(path, type(blank)) if path else None
        except DamagedRecord as error:
            _set_aside(error, blank.if_lost)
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

    def update(self, *, must_save: bool = True, **changes: object) -> None:
        """Change some fields, on disk first. Without `must_save`, a full disk is no obstacle."""
        record = msgspec.structs.replace(self.record, **changes)
        if record == self.record:
            return
        if self._path:
            try:
                if self._lacks_folder:
                    self._path.parent.mkdir(_FOLDER_MODE, parents=True, exist_ok=True)
                write_json(self._path, msgspec.to_builtins(record), indent=None)
            except OSError as error:
                if must_save:
                    raise HostError(
                        f"{self._path}: cannot save the host's settings: {error.strerror}; "
                        "what could not be undone without them waits until state_dir can be written"
                    ) from None
        self.record = record

    def clear(self) -> None:
        """Forget a host that is as we found it. This takes no room on a full disk."""
        if self._path:
            try:
                self._path.unlink(missing_ok=True)
            except OSError as error:
                if self._path.exists():
                    log.warning("cannot remove old state", path=str(self._path), why=error.strerror)
        self.record = self._blank


def read_record(path: Path, kind: type[R]) -> R | None:
    """The record in a file, if there is one. Raises DamagedRecord, or InputError if it is newer."""
    try:
        with path.open("rb"):
            pass
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:  # it may well be whole
        raise HostError(f"{path}: cannot read it: {error.strerror}; run as root") from None
    try:
        data = read_json(path)
    except InputError as error:
        raise DamagedRecord(path, error) from None
    if isinstance(data, dict) and isinstance(data.get("version"), int):
        check_version(data, path, newest=UNDO_VERSION, kind="state")
    try:
        return convert(data, kind, path)
    except InputError as error:
        raise DamagedRecord(path, error) from None


def _set_aside(damage: DamagedRecord, consequence: str) -> None:
    kept = damage.path
    with suppress(OSError):  # in a read-only folder it stays, and is ignored
        kept = kept.replace(kept.with_name(f"{kept.name}.damaged"))
    log.warning(
        f"a damaged state file is set aside, so {consequence}", kept=str(kept), reason=str(damage)
    )


@contextmanager
def own_folder(folder: Path) -> Iterator[None]:
    """Make the state folder and be its only user. The lock ends with the process.

    A full or read-only disk is no error here: it stops only the changes that must be saved.
    """
    try:
        folder.mkdir(mode=_FOLDER_MODE, parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise HostError(
                f"{folder}: cannot keep state there: {error.strerror}; "
                "run as root, or set state_dir"
            ) from None
        descriptor = None
    if descriptor is None:
        yield
        return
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
