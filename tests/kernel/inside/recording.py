"""Applies operations to a resctrl, the kernel's or the mock's, and notes all that can be seen."""

import os
import signal

import msgspec

from nfvpermit_drivers.mock import describe_host
from tests.kernel.inside import files
from tests.kernel.inside.commands import BUSYBOX

THRESHOLD = "info/L3_MON/max_threshold_occupancy"
_MEMBERSHIP = ("cpus", "cpus_list", "tasks")
_CONTROL_FILES = ("schemata", "size", "mode", *_MEMBERSHIP)
_NOT_GROUPS = {"info", "mon_data", "mon_groups", *_CONTROL_FILES}


class KernelResctrl:
    """The kernel's resctrl, with the methods of a MockHost."""

    child = None

    def read(self, path):
        descriptor = os.open(_full(path), os.O_RDONLY)
        try:
            return os.read(descriptor, 65536).decode()
        finally:
            os.close(descriptor)

    def write(self, path, text):
        files.write(_full(path), text)

    def listdir(self, path=""):
        return sorted(os.listdir(_full(path)))  # noqa: PTH208

    def mkdir(self, path):
        files.mkdir(_full(path))

    def rmdir(self, path):
        files.rmdir(_full(path))

    def rename(self, path, new_path):
        os.rename(_full(path), _full(new_path))  # noqa: PTH104

    def fork(self):
        """Replace the writer's one child by a new one."""
        self.end_child()
        self.child = os.posix_spawn(BUSYBOX, ["sleep", "3600"], {})

    def end_child(self):
        if self.child:
            os.kill(self.child, signal.SIGKILL)
            os.waitpid(self.child, 0)


def fresh_mount(options):
    """Mount resctrl again. Returns what --dump-host would save, and the writer's thread id."""
    files.unmount()
    files.mount(options)
    # The status and the threshold outlive a mount.
    resctrl = KernelResctrl()
    resctrl.write("mode", "shareable\n")
    resctrl.write(THRESHOLD, "200000\n")
    return msgspec.to_builtins(describe_host()), os.getpid()


def record_on_kernel(operations, threads):
    resctrl = KernelResctrl()
    try:
        return record(resctrl, operations, threads)
    finally:
        resctrl.end_child()


def record(resctrl, operations, threads):
    """For each operation, its errno and what it changed. Then the names of all files."""
    outcomes, before = [], {}
    for verb, *arguments in operations:
        code = attempt(getattr(resctrl, verb), *arguments)
        after = _observe(resctrl, threads)
        paths = {**before, **after}
        outcomes.append([code, {p: after.get(p) for p in paths if after.get(p) != before.get(p)}])
        before = after
    return outcomes, sorted(_walk(resctrl, ""))


def attempt(action, *arguments):
    """The result, or the errno."""
    try:
        return action(*arguments)
    except OSError as error:
        return error.errno


def groups(resctrl):
    """The path prefixes of the control groups, and of the monitoring groups."""
    control = ["", *(f"{name}/" for name in resctrl.listdir() if name not in _NOT_GROUPS)]
    folders = (f"{prefix}mon_groups" for prefix in control)
    return control, [f"{folder}/{name}/" for folder in folders for name in resctrl.listdir(folder)]


def _observe(resctrl, threads):
    control, monitoring = groups(resctrl)
    paths = [prefix + name for prefix in control for name in _CONTROL_FILES]
    paths += [prefix + name for prefix in monitoring for name in _MEMBERSHIP]
    paths += [f"info/{name}/bit_usage" for name in resctrl.listdir("info") if name.isalnum()]
    seen = {p: attempt(resctrl.read, p) for p in ["info/last_cmd_status", THRESHOLD, *paths]}
    names = {**{str(thread): str(thread) for thread in threads}, str(resctrl.child): "child"}
    for path, text in seen.items():
        if path.endswith("tasks") and isinstance(text, str):  # the kernel has many more threads
            seen[path] = sorted(names[thread] for thread in names.keys() & text.split())
    return seen


def _walk(resctrl, folder):
    names = attempt(resctrl.listdir, folder)
    for name in names if isinstance(names, list) else ():
        yield f"{folder}/{name}"
        yield from _walk(resctrl, f"{folder}/{name}")


def _full(path):
    return f"/sys/fs/resctrl/{path}"
