"""Where a cgroup or a systemd unit is, under cgroup v1, v2 or both."""

# These calls run every tick, where pathlib would cost more than they do.
# ruff: noqa: PTH110, PTH112, PTH116, PTH119

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

_MOUNT = "/sys/fs/cgroup"
_LINKS_WITHOUT_SUBFOLDERS = 2
_UNIT_KINDS = (".service", ".scope", ".slice", ".socket", ".mount", ".swap")


class CgroupTree:
    """The cgroups under `root`, or the real ones where `root` has none."""

    def __init__(self, root: Path) -> None:
        self._prefixed = os.fspath(root.absolute()).rstrip("/") + _MOUNT
        self._units: dict[str, str] = {}

    def of_cgroup(self, cgroup: str) -> list[str]:
        """A cgroup's folder in each hierarchy that has it. The mount's path may be left out."""
        path = os.path.normpath("/" + cgroup.lstrip("/"))
        for mount in (self._prefixed, _MOUNT):
            if (path + "/").startswith(mount + "/"):
                path = path.removeprefix(mount)
                break
        base = self._base()
        if os.path.isdir(base + path):
            return [base + path]
        if os.path.exists(f"{base}/cgroup.procs"):  # v2 alone: its folders are not hierarchies
            return []
        return [top + path for top in _subfolders(base) if os.path.isdir(top + path)]

    def of_unit(self, unit: str) -> list[str]:
        """The folder of a unit of the system manager, while it runs."""
        name = unit if unit.endswith(_UNIT_KINDS) else f"{unit}.service"
        if not os.path.isdir(self._units.get(name, "")):
            self._units[name] = self._search(name)
        return [self._units[name]] if self._units[name] else []

    def _base(self) -> str:
        return self._prefixed if os.path.isdir(self._prefixed) else _MOUNT

    def _search(self, name: str) -> str:
        """Only slices are searched: below any other unit, its owner chooses the names."""
        base = self._base()
        slices = [base, f"{base}/unified", f"{base}/systemd"]
        for folder in slices:
            for child in _subfolders(folder):
                # systemd puts "_" before a name that a controller's file might have.
                if os.path.basename(child) in (name, f"_{name}"):
                    return child
                if child.endswith(".slice"):
                    slices.append(child)
        return ""


def with_nested(folders: Iterable[str]) -> Iterator[str]:
    """These cgroups and all those below them."""
    waiting = list(folders)
    while waiting:
        folder = waiting.pop()
        yield folder
        waiting += _subfolders(folder)


def _subfolders(folder: str) -> list[str]:
    try:
        if os.stat(folder).st_nlink == _LINKS_WITHOUT_SUBFOLDERS:  # cheaper than its many files
            return []
        with os.scandir(folder) as entries:
            return [entry.path for entry in entries if entry.is_dir(follow_symlinks=False)]
    except OSError:
        return []
