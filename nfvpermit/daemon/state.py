"""What the host was like before we changed it, kept on disk so that any exit can be undone."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import msgspec

from nfvpermit._common.documents import check_version, read_json, write_json
from nfvpermit._common.errors import HostError, InputError
from nfvpermit._common.schema import convert
from nfvpermit_drivers.processes.cpu import boot_id

STATE_VERSION = 1
DEFAULT_STATE_DIR = Path("/var/lib/nfvpermit")


class State(msgspec.Struct, frozen=True, kw_only=True):
    """The file `state.json`."""

    version: Literal[1]
    boot_id: str
    root: str
    backend: Literal["resctrl", "pqos"]
    bandwidth_unit: str | None = None
    # The default group's values before our first write, by schemata line and then domain.
    original: dict[str, dict[str, int]] = {}
    # Under pqos, the class of service that each VNF holds.
    classes: dict[str, int] = {}


class StateStore:
    """The state of one host. Without a folder, as in a dry run, it lives in memory alone."""

    def __init__(self, folder: Path | None, root: Path, backend: Literal["resctrl", "pqos"]):
        self._path = None if folder is None else folder / "state.json"
        self._blank = State(version=1, boot_id=boot_id(), root=str(root), backend=backend)
        saved = _read(self._path) if self._path and self._path.exists() else None
        # A reboot has already undone everything.
        self.found = saved is not None and saved.boot_id == self._blank.boot_id
        self.state = saved if saved and self.found else self._blank
        if self.state.root != str(root):
            raise HostError(
                f"{self._path}: belongs to the host under {self.state.root}; run nfvpermit reset "
                f"with --root {self.state.root}, or give this one another state_dir"
            )

    def update(self, **changes: object) -> None:
        """Change some fields, on disk first."""
        state = msgspec.structs.replace(self.state, **changes)
        if state == self.state:
            return
        if self._path:
            try:
                write_json(self._path, msgspec.to_builtins(state))
            except OSError as error:
                raise HostError(
                    f"{self._path}: cannot save the host's settings: {error.strerror}; "
                    "nothing is changed until state_dir can be written"
                ) from None
        self.state = state

    def clear(self) -> None:
        """Forget a host that is as we found it."""
        if self._path:
            self._path.unlink(missing_ok=True)
        self.state = self._blank


def _read(path: Path) -> State:
    try:
        data = read_json(path)
        check_version(data, path, newest=STATE_VERSION, kind="state")
        state = convert(data, State, path)
        if not all(domain.isdecimal() for line in state.original.values() for domain in line):
            raise InputError(f"{path}: original: a domain is not a number")
    except InputError as error:
        raise InputError(
            *error.problems,
            f"{path}: if it cannot be mended, delete it; reset then gives the default group "
            "the whole cache and bandwidth",
        ) from None
    return state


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
