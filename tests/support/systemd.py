"""A real systemd manager of a test's own, with the shipped units and the FUSE mock in place.

It has its own mounts, processes, network and cgroup, so the machine's manager never sees it.
"""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from nfvpermit.client import Client
from tests.support.fuse import need_fuse
from tests.support.needs import REPO, need, need_program, need_root
from tests.support.waiting import wait_for

UNIT = "nfvpermit.service"
CONFIG = "/etc/nfvpermit/nfvpermit.toml"
_UNIT_FOLDER = "/run/units"
# A user manager, unlike PID 1, leaves the machine's settings alone. These give it PID 1's folders.
_ENVIRONMENT = {
    "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
    "HOME": "/run/home",
    "XDG_RUNTIME_DIR": "/run",
    "XDG_CONFIG_HOME": "/var/lib",
    "XDG_STATE_HOME": "/var/lib",
    "SYSTEMD_UNIT_PATH": _UNIT_FOLDER,
    "SYSTEMD_GENERATOR_PATH": "/run/home",
    "SYSTEMD_ENVIRONMENT_GENERATOR_PATH": "/run/home",
}
_BOOT = r"""
set -e
console=$1 units=$2 python=$3 manager=$4
mount --bind "$console" /dev/console
mount -t tmpfs -o mode=755 tmpfs /run
mount -t tmpfs -o mode=755 tmpfs /sys/fs
mkdir -p /sys/fs/cgroup /run/{home,lock,units,systemd/{system,inaccessible/dir}}
touch /run/systemd/inaccessible/reg
mount -t cgroup2 cgroup2 /sys/fs/cgroup
for folder in /etc /var/lib /usr/local/bin; do  # they look the same, but changes go to memory
    layer=/run/layers$folder
    mkdir -p "$layer"/{upper,work}
    mount -t overlay -o "lowerdir=$folder,upperdir=$layer/upper,workdir=$layer/work" rig "$folder"
done
rm -rf /etc/nfvpermit /var/lib/nfvpermit /usr/local/bin/nfvpermit
mount --make-rshared /
ip link set lo up
printf '#!/bin/sh\nexec "%s" -m nfvpermit "$@"\n' "$python" > /usr/local/bin/nfvpermit
chmod 755 /usr/local/bin/nfvpermit
cp "$units"/*.service "$units"/*.mount /run/units
echo '[Unit]' > /run/units/basic.target
"$manager" --user --unit=basic.target --log-target=console &  # not exec: it must not be PID 1
wait
"""


class Manager:
    """The manager, and the small machine that it lives in."""

    def __init__(self, pid, console):
        self._pid = pid
        self._console = console
        self._children = []

    def path(self, inside):
        """A path of that machine, as this process reaches it."""
        return Path(f"/proc/{self._pid}/root{inside}")

    def write(self, inside, text):
        self.path(inside).parent.mkdir(parents=True, exist_ok=True)
        self.path(inside).write_text(text)

    def run(self, *command, check=True):
        done = subprocess.run(
            self._entering(command), env=_ENVIRONMENT, capture_output=True, text=True, timeout=90
        )
        assert done.returncode == 0 or not check, done.stdout + done.stderr + self.logs()
        return done

    def spawn(self, *command):
        """Start a program there, which ends with the machine, and give its pid as seen there."""
        announced = ("sh", "-c", 'echo $$; exec "$@" >>/dev/console 2>&1', "sh", *command)
        child = subprocess.Popen(
            self._entering(announced), env=_ENVIRONMENT, stdout=subprocess.PIPE
        )
        self._children.append(child)
        with child.stdout:
            return int(child.stdout.readline())

    def systemctl(self, *arguments, check=True):
        return self.run("systemctl", "--user", *arguments, check=check)

    def show(self, name):
        """One property of our service."""
        return self.systemctl("show", UNIT, "--value", "--property", name).stdout.strip()

    def drop_in(self, name, text):
        self.write(f"{_UNIT_FOLDER}/{UNIT}.d/{name}", text)
        self.systemctl("daemon-reload")

    def mount_mock(self, host):
        """Put a mock host's resctrl and CPUs at their real paths, and give the mock's pid."""
        need_fuse()
        root = f"/run/mock{len(self._children)}"
        self.path(root).mkdir()
        self.path("/sys/fs/resctrl").mkdir(exist_ok=True)
        pid = self.spawn("/usr/local/bin/nfvpermit", "mock", root, "--host", host)
        wait_for(self.path(f"{root}/sys/fs/resctrl/schemata").exists, "the mock", timeout=60)
        for folder in ("/sys/fs/resctrl", "/sys/devices/system/cpu"):
            self.run("mount", "--bind", root + folder, folder)
        return pid

    def status(self):
        """The daemon's own status."""
        with Client(f"ipc://{self.path('/run/nfvpermit/api.sock')}", timeout=20) as client:
            return client.status()

    def logs(self):
        """What the service and the spawned programs have said."""
        service = self.path("/run/service.log")
        return self._console.read_text() + (service.read_text() if service.exists() else "")

    def reap(self):
        for child in self._children:
            child.send_signal(signal.SIGCONT)  # nsenter stops itself when its program is stopped
            child.wait()

    def _entering(self, command):
        spaces = ("--mount", "--pid", "--net", "--cgroup")
        return ["nsenter", "--target", str(self._pid), *spaces, *map(str, command)]


def need_systemd():
    banner = subprocess.check_output([need_program("systemctl", "systemd"), "--version"], text=True)
    need(int(banner.split()[1]) >= 252, "systemd 252 or later")


@contextmanager
def separate_manager(folder):
    """A manager that knows the shipped units and has started none."""
    need_root()
    need_systemd()
    overlay = subprocess.run(["unshare", "--mount", "grep", "-q", "overlay", "/proc/filesystems"])
    need(overlay.returncode == 0, "mount namespaces and overlayfs")
    need_program("ip", "iproute2")
    console = folder / "console.log"
    console.touch()
    with _own_cgroup() as cgroup, console.open("a") as output:
        joining = ("sh", "-c", 'echo $$ > "$0" && exec "$@"', cgroup / "cgroup.procs")
        unsharing = ("unshare", "--mount", "--cgroup", "--net", "--pid", "--kill-child")
        arguments = (console, REPO / "systemd", sys.executable, "/lib/systemd/systemd")
        machine = subprocess.Popen(
            [*joining, *unsharing, "--mount-proc", "bash", "-c", _BOOT, "boot", *arguments],
            env=_ENVIRONMENT,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
        )
        manager = None
        try:
            manager = Manager(wait_for(lambda: _booted(machine, console), "systemd"), console)
            manager.drop_in("rig.conf", _rig_settings())
            yield manager
        finally:
            try:
                if manager:  # only a stop removes the service's private /tmp
                    manager.systemctl("stop", UNIT, check=False)
            finally:
                machine.kill()
                machine.wait()
                if manager:
                    manager.reap()


def _rig_settings():
    """What differs from the shipped unit: there is no journal, and a checkout may be in /tmp."""
    return (
        "[Service]\nStandardOutput=append:/run/service.log\nStandardError=inherit\nLimitCORE=0\n"
        f'BindReadOnlyPaths="{REPO}" "{sys.prefix}"\n'
    )


def _booted(machine, console):
    assert machine.poll() is None, console.read_text()
    for child in psutil.Process(machine.pid).children():
        with suppress(OSError):
            root = Path(f"/proc/{child.pid}/root")
            # Until our /run is mounted, a socket there would be the machine's own manager's.
            if (root / "run/units/basic.target").exists() and (
                root / "run/systemd/private"
            ).exists():
                return child.pid
    return None


@contextmanager
def _own_cgroup():
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    top = next((Path(row[1]) for row in mounts if row[2] == "cgroup2" and "rw" in row[3]), None)
    need(top, "a writable cgroup2 mount")
    ours = Path("/proc/self/cgroup").read_text().partition("0::/")[2].strip()
    cgroup = top / ours / f"nfvpermit-test-{os.urandom(4).hex()}"
    cgroup.mkdir()
    try:
        yield cgroup
    finally:
        wait_for(lambda: "populated 0" in (cgroup / "cgroup.events").read_text(), "an empty cgroup")
        for below, _, _ in os.walk(cgroup, topdown=False):
            Path(below).rmdir()
