"""Real chain elements for the scheduler's tests and benchmark, and a cgroup v2 tree of files."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.processes.cpu_controller import find_cpu_controller
from tests.support.needs import REPO, need
from tests.support.waiting import wait_for

SCRIPT = REPO / "configs/elements/udp-element.py"
PACKET_BYTES = 512


def real_cpu_controller():
    """The host's v1 CPU controller if we may make groups in it, else None."""
    try:
        controller = find_cpu_controller(Path("/"))
    except DriverError:
        return None
    # Under v2 our children share the test runner's cgroup, which is not ours to weigh.
    return controller if controller.version == 1 and os.access(controller.mount, os.W_OK) else None


def need_cpu_cgroups():
    controller = real_cpu_controller()
    need(controller, "root and the cgroup v1 CPU controller")
    return controller


def need_two_cores():
    cores = sorted(os.sched_getaffinity(0))
    need(len(cores) >= 2, "two CPUs")
    return cores[:2]


@contextmanager
def started(*command, **options):
    """A process that is killed when the block ends."""
    with subprocess.Popen([*map(str, command)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


class UdpElement:
    """The example element. Its name is unique, since it names a cgroup of the real host."""

    def __init__(self, folder, label, rounds):
        self.name = f"test-{label}-{os.urandom(3).hex()}"
        self.stem = Path(folder) / self.name
        self.pidfile = Path(f"{self.stem}.pid")
        self.rounds = rounds
        self.pid = None

    def send_command(self, pps, seconds):
        options = ["--pps", str(pps), "--seconds", str(seconds)]
        return [sys.executable, str(SCRIPT), "send", str(self.stem), *options]

    def loaded(self, pps, seconds=120):
        """A sender on loopback, for a `with` block."""
        output = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
        return started(*self.send_command(pps, seconds), **output)

    def config(self, core, per_mbyte_s, base=0.0):
        return (
            f'[[scheduler.element]]\nname = "{self.name}"\npidfile = "{self.pidfile}"\n'
            f"core = {core}\nbase = {base}\nper_mbyte_s = {per_mbyte_s}\n"
        )


@contextmanager
def udp_element(folder, label, rounds):
    element = UdpElement(folder, label, rounds)
    options = ["--rounds", rounds, "--seconds", 600]
    with started(sys.executable, SCRIPT, "serve", element.stem, *options) as process:
        wait_for(lambda: element.pidfile.exists() and element.pidfile.read_text(), "the element")
        element.pid = process.pid
        yield element


def loss_of(sender):
    """The fraction of a sender's packets that its element did not serve, once it has ended."""
    sent, served = map(int, re.findall(r"\d+", sender.communicate(timeout=120)[1]))
    return 1 - served / sent


class FilesV2:
    """A host with cgroup v2 alone, as plain files under `root`."""

    def __init__(self, root):
        self.root = root
        self.top = root / "sys/fs/cgroup"
        self.top.mkdir(parents=True)
        (root / "proc/self").mkdir(parents=True)
        (root / "proc/mounts").write_text("cgroup2 /sys/fs/cgroup cgroup2 rw,nsdelegate 0 0\n")
        (self.top / "cgroup.controllers").write_text("cpuset cpu io memory pids\n")
        (self.top / "cgroup.subtree_control").write_text("memory pids\n")
        (self.top / "cgroup.procs").write_text("")

    def put(self, pid, group, weight="100"):
        """Have a process be in a group, and give that group's folder."""
        folder = self.top / group.lstrip("/")
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / "cgroup.procs").open("a") as members:
            members.write(f"{pid}\n")
        if weight:
            (folder / "cpu.weight").write_text(f"{weight}\n")
            (folder / "cpu.max").write_text("max 100000\n")
        (self.root / f"proc/{pid}").mkdir(exist_ok=True)
        (self.root / f"proc/{pid}/cgroup").write_text(f"0::{group}\n")
        return folder

    def read(self, path):
        return (self.top / path).read_text().strip()

    def snapshot(self):
        """Every file, with its content and the time of its last write."""
        files = (path for path in self.root.rglob("*") if path.is_file())
        return {path: (path.read_text(), path.stat().st_mtime_ns) for path in files}
