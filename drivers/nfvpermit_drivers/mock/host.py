"""A mock host's resctrl as a tree of files."""

import errno
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from nfvpermit_drivers.cpu_lists import format_cpu_list, format_cpu_mask
from nfvpermit_drivers.mock.description import HostDescription
from nfvpermit_drivers.mock.groups import Group, Mode
from nfvpermit_drivers.mock.hardware import Hardware
from nfvpermit_drivers.mock.kernel import THRESHOLD_FILE, Kernel
from nfvpermit_drivers.mock.membership import (
    Caller,
    read_tasks,
    single_thread_id,
    write_cpus,
    write_tasks,
)
from nfvpermit_drivers.mock.rendering import Renderer
from nfvpermit_drivers.mock.resources import Refusal, unsigned
from nfvpermit_drivers.mock.system_files import folder_index, system_files
from nfvpermit_drivers.mock.threads import Threads

PAGE_SIZE = 4096
_STATUS_SIZE = 512
_STATUS = "info/last_cmd_status"
_MEMBERSHIP = ("cpus", "cpus_list", "tasks")
_OF_GROUPS = (*_MEMBERSHIP, "schemata", "mode", "size")
_WRITABLE = (*_MEMBERSHIP, "schemata", "mode", THRESHOLD_FILE)

Hook = Callable[[str, str, str], None]


@dataclass(frozen=True)
class Node:
    """A file or folder: the group that it belongs to, and its path within that group."""

    group: Group
    name: str
    children: list[str] | None  # None for a file

    @property
    def readable(self) -> bool:
        """Whether it may be opened. Pseudo-locking closes these files even to root."""
        if self.group.mode is Mode.LOCK_SETUP:
            return self.name not in _MEMBERSHIP
        return self.group.mode is not Mode.LOCKED or self.name != "tasks"

    @property
    def writable(self) -> bool:
        """Whether it is a file that takes commands."""
        closed = self.group.pseudo_locking and self.name in _MEMBERSHIP
        return self.name in _WRITABLE and not closed


class MockHost:
    """resctrl as Linux 6.12 behaves. Paths start at its root, and refusals are OSErrors.

    `on_change` hears of each "write", "mkdir", "rmdir" and "rename", with its path and text,
    beforehand and may raise OSError to fail it; `after_change` hears of those that succeeded.
    """

    def __init__(self, description: HostDescription) -> None:
        self.description = description
        self.on_change: Hook | None = None
        self.after_change: Hook | None = None
        self.threads = Threads()
        self.locks: set[str] = set()
        self.mount_count = 0
        self._hardware = Hardware(description)
        self._start(Kernel(self._hardware))
        self._kernel.load(description.files)
        self._survey()

    def read(self, path: str) -> str:
        """The text of a file."""
        node = self.find(path)
        if node.children is not None:
            raise _error(errno.EISDIR, path)
        if not node.readable:
            raise _error(errno.EACCES, path)
        return self._text(node.group, node.name)

    def listdir(self, path: str = "") -> list[str]:
        """The names in a folder."""
        children = self.find(path).children
        if children is None:
            raise _error(errno.ENOTDIR, path)
        return sorted(children)

    def write(self, path: str, text: str, caller: Caller | None = None) -> None:
        """One write to a file; by default from this thread, as root."""
        with self._change("write", path, text):
            node = self.find(path)
            if not node.writable:
                raise _error(errno.EACCES if node.children is None else errno.EISDIR, path)
            if len(text.encode(errors="replace")) > PAGE_SIZE:
                raise _error(errno.E2BIG, path)
            self._command(node, text, caller or Caller(threading.get_native_id()))

    def mkdir(self, path: str) -> None:
        """Make a control group at the root, or a monitoring group in a `mon_groups`."""
        with self._change("mkdir", path):
            folder, _, name = path.strip("/").rpartition("/")
            if not name or name in self.listdir(folder):
                raise _error(errno.EEXIST, path)
            if "\n" in name:
                raise Refusal
            parent = self.find(folder)
            if not folder and self._hardware.resources:
                self._kernel.make_control_group(name)
            elif parent.name == "mon_groups" and name != "mon_groups":
                self._kernel.make_mon_group(parent.group, name)
            else:
                raise _error(errno.EPERM, path)

    def rmdir(self, path: str) -> None:
        """Remove a group, whatever it holds."""
        with self._change("rmdir", path):
            node = self.find(path)
            if node.name or node.group is self._kernel.default:
                raise _error(errno.ENOTDIR if node.children is None else errno.EPERM, path)
            self._kernel.remove_group(node.group, path.strip("/").rpartition("/")[2])

    def rename(self, path: str, new_path: str) -> None:
        """Rename a monitoring group, or move it to another control group."""
        new_path = new_path.strip("/")
        with self._change("rename", path, new_path):
            folder, _, new_name = new_path.rpartition("/")
            node, target = self.find(path), self.find(folder)
            if path.strip("/") == new_path:
                return
            if new_path.startswith(path.strip("/") + "/"):
                raise _error(errno.EINVAL, path)
            if not self._hardware.renames_mon_groups:
                raise _error(errno.EPERM, path)
            if "info" in (node.name.partition("/")[0], target.name.partition("/")[0]):
                raise _error(errno.ENOENT, path)
            self._status = ""
            if node.children is None:
                raise Refusal("Source and destination must be directories", errno.EPERM)
            if node.name or not node.group.parent:
                raise Refusal("Source must be a MON group", errno.EPERM)
            if target.name != "mon_groups" or new_name == "mon_groups":
                raise Refusal("Destination must be a mon_groups subdirectory", errno.EPERM)
            name = path.strip("/").rpartition("/")[2]
            self._kernel.move_mon_group(node.group, name, target.group, new_name)

    def find(self, path: str) -> Node:
        """What a path names."""
        group, name = self._kernel.default, path.strip("/")
        first, _, rest = name.partition("/")
        if first in self._kernel.groups:
            group, name = self._kernel.groups[first], rest
        if name.startswith("mon_groups/"):
            first, _, rest = name.removeprefix("mon_groups/").partition("/")
            if first in group.mon_groups:
                group, name = group.mon_groups[first], rest
        is_default = group is self._kernel.default
        tree = self._trees["default" if is_default else "mon" if group.parent else "control"]
        if name == "mon_groups" and name in tree[""]:
            return Node(group, name, list(group.mon_groups))
        if name in tree:
            groups = self._kernel.groups if is_default and not name else ()
            return Node(group, name, [*tree[name], *groups])
        folder, _, leaf = name.rpartition("/")
        if leaf not in tree.get(folder, ()):
            raise _error(errno.ENOENT, path)
        return Node(group, name, None)

    def remount(self) -> None:
        """Unmount and mount again, which wipes every group, and every setting but the threshold."""
        threshold = self._kernel.occupancy_threshold
        self._start(Kernel(self._hardware, self._kernel.online))
        self._kernel.set_threshold(threshold)

    def set_counter(self, path: str, value: int | str) -> None:
        """Set what a `mon_data` file reads: a number, or a word such as "Unavailable"."""
        node = self.find(path)
        if node.name not in self._hardware.counters:
            raise ValueError(f"{path} is not a counter; give a file under mon_data")
        node.group.counters[node.name] = f"{value}".rstrip("\n") + "\n"

    def drain_rmids(self) -> None:
        """Let the cache lines of removed groups be evicted, which frees their monitoring ids."""
        self._kernel.draining.clear()

    def set_online(self, cpus: Iterable[int]) -> None:
        """Have just these CPUs online."""
        self._kernel.set_online(self._hardware.cpus & frozenset(cpus))
        self._survey()

    def _start(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._renderer = Renderer(kernel)
        self._status = ""
        self.mount_count += 1

    def _survey(self) -> None:
        """List the files that each kind of group has, and those outside resctrl."""
        hardware, online = self._hardware, self._kernel.online
        self.system_files = system_files(hardware, online)
        self.system_folders = folder_index(list(self.system_files))
        dark = {f"mon_L3_{d:02d}" for d, cpus in hardware.l3_cpus.items() if not cpus & online}
        mon = [*_MEMBERSHIP, *(p for p in hardware.counters if p.split("/")[1] not in dark)]
        control = [*mon, "mon_groups"] if hardware.monitoring else [*mon]
        info = [_STATUS, *(path for path in hardware.files if path.startswith("info/"))]
        if hardware.resources:
            control.append("schemata")
        if hardware.resources and "mode" in hardware.files:  # these came in one kernel release
            control += ["mode", "size"]
            info += [f"info/{cache.name}/bit_usage" for cache in hardware.caches]
        unknown = [path for path in hardware.files if "/" not in path and path not in _OF_GROUPS]
        kinds = {"mon": mon, "control": control, "default": [*control, *info, *unknown]}
        self._trees = {kind: folder_index(paths) for kind, paths in kinds.items()}

    def _text(self, group: Group, name: str) -> str:
        if name == "schemata":
            return self._renderer.schemata(group)
        if name.startswith("mon_data/") and self._hardware.monitoring:
            return self._renderer.counter(group, name)
        if name == "tasks":
            return read_tasks(self._kernel, group, self.threads)
        if name == "cpus_list":
            return format_cpu_list(self._kernel.listed_cpus(group)) + "\n"
        if name == "cpus":
            cpus = self._kernel.listed_cpus(group)
            return format_cpu_mask(cpus, max(self._hardware.cpus) + 1) + "\n"
        if name == "mode":
            return group.mode.value + "\n"
        if name == "size":
            return self._renderer.size(group)
        return self._info_text(name)

    def _info_text(self, name: str) -> str:
        if name == _STATUS:
            return self._status or "ok\n"
        if name == THRESHOLD_FILE:
            return f"{self._kernel.occupancy_threshold}\n"
        for cache in self._hardware.caches:
            if name == f"info/{cache.name}/bit_usage":
                return self._renderer.bit_usage(cache)
        return self._hardware.files[name]

    def _command(self, node: Node, text: str, caller: Caller) -> None:
        kernel, group = self._kernel, node.group
        if node.name in ("cpus", "cpus_list"):
            write_cpus(kernel, group, text, as_list=node.name == "cpus_list")
        elif node.name == "tasks":
            if not self._hardware.takes_task_lists:
                text = single_thread_id(text)
            self._status = ""
            write_tasks(kernel, group, text, self.threads, caller)
        elif node.name == THRESHOLD_FILE:
            threshold = unsigned(text, 0, bits=32)
            if threshold is None or threshold > self._hardware.l3_bytes:
                raise Refusal
            kernel.set_threshold(threshold - threshold % self._hardware.occupancy_step)
        elif not text.endswith("\n"):
            raise Refusal
        else:
            self._status = ""
            (kernel.write_mode if node.name == "mode" else kernel.write_schemata)(group, text[:-1])

    @contextmanager
    def _change(self, operation: str, path: str, text: str = "") -> Iterator[None]:
        path = path.strip("/")
        if self.on_change:
            self.on_change(operation, path, text)
        try:
            yield
        except Refusal as refusal:
            if refusal.complaint:
                self._status = f"{self._status}{refusal.complaint}\n"[:_STATUS_SIZE]
            raise _error(refusal.errno or errno.EINVAL, path) from None
        if self.after_change:
            self.after_change(operation, path, text)


def _error(code: int, path: str) -> OSError:
    return OSError(code, os.strerror(code), path)
