"""Ordinary files laid out like resctrl, such as a copy of a host's, with no kernel behind them."""

import ctypes
import os
import re
import shutil
from pathlib import Path

from nfvpermit_drivers.cpu_lists import format_cpu_list, parse_cpu_list, parse_cpu_mask
from nfvpermit_drivers.file_access import RealFiles

NOTE = (
    "resctrl here is an ordinary folder, so nothing is isolated and no write is checked; "
    "nfvpermit mock serves one that refuses what the kernel refuses"
)
_FUSE_MAGIC = 0x65735546
_NEW_GROUP = {"mode": "shareable\n", "cpus_list": "\n", "tasks": ""}


def is_plain(folder: str) -> bool:
    """Whether a folder only stores what is written to it. The kernel's own have no blocks."""
    statfs = (ctypes.c_long * 32)()
    if ctypes.CDLL(None).statfs(os.fsencode(folder), statfs) != 0:
        return False
    return statfs[0] != _FUSE_MAGIC and os.statvfs(folder).f_blocks > 0


class PlainFiles(RealFiles):
    """Does the kernel's bookkeeping, since a command written to a plain file would garble it."""

    def __init__(self, root: Path, place: str) -> None:
        super().__init__(root)
        self._top = Path(self.shown(place))

    def write(self, path: str, text: str) -> None:
        file = Path(self.shown(path))
        if file.name == "schemata":
            _replace(file, _merged(file.read_text(), text))
        elif file.name == "tasks":
            self._move_thread(file, text.strip())
        else:
            parse = parse_cpu_list if file.name == "cpus_list" else parse_cpu_mask
            self._move_cpus(file.with_name("cpus_list"), parse(text))

    def mkdir(self, path: str) -> None:
        super().mkdir(path)
        files = {"schemata": (self._top / "schemata").read_text(), **_NEW_GROUP}
        for name, text in files.items():
            _replace(Path(self.shown(path), name), text)

    def rmdir(self, path: str) -> None:
        folder = Path(self.shown(path))
        if (folder / "cpus_list").exists():
            self._move_cpus(folder / "cpus_list", frozenset())
        shutil.rmtree(folder)

    def _of_every_group(self, name: str) -> list[Path]:
        return [*self._top.glob(name), *self._top.glob(f"*/{name}")]

    def _move_thread(self, file: Path, thread: str) -> None:
        for other in self._of_every_group("tasks"):
            listed = other.read_text().split()
            if (thread in listed) != (other == file):
                _replace(other, "".join(f"{each}\n" for each in sorted({*listed} ^ {thread})))

    def _move_cpus(self, file: Path, cpus: frozenset[int]) -> None:
        dropped = parse_cpu_list(file.read_text()) - cpus
        for other in self._of_every_group("cpus_list"):
            before = parse_cpu_list(other.read_text())
            after = cpus if other == file else before - cpus
            if other.parent == self._top:
                after |= dropped
            if after != before:
                _replace(other, format_cpu_list(after) + "\n")


def _merged(schemata: str, command: str) -> str:
    """The text with the command's values in place of its own, padded as those were."""
    for line in command.splitlines():
        name, _, entries = line.partition(":")
        for domain, value in re.findall(r"(\d+)=(\w+)", entries):
            if found := re.search(rf"^ *{name}:(?:.*;)?{domain}=( *\w+)", schemata, re.MULTILINE):
                padded = value.rjust(len(found[1]), " " if name == "MB" else "0")
                schemata = schemata[: found.start(1)] + padded + schemata[found.end(1) :]
    return schemata


def _replace(file: Path, text: str) -> None:
    """In one step, so that no reader sees half of it."""
    draft = file.with_name(f".{file.name}.new")
    draft.unlink(missing_ok=True)
    with draft.open("x") as output:
        output.write(text)
    draft.replace(file)
