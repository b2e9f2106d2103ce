"""A private machine for the platforms' daemons: namespaces and cgroups of the test's own.

Inside, /run and /var/lib are empty, /etc and /var are overlays, and the network has no way out. The
usual socket paths therefore lead only to what the test has started. Killing its first process
ends everything in it.
"""

import os
import shlex
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil

from tests.support.needs import need, need_program, need_root
from tests.support.waiting import wait_for

PATIENCE_S = 180
_CGROUPS = Path("/sys/fs/cgroup")
_ENVIRONMENT = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "HOME": "/run", "LC_ALL": "C.UTF-8"}
_SET_UP = """
umount -R /sys/fs/cgroup
mount -t sysfs sysfs /sys
mount -t tmpfs tmpfs /sys/fs/cgroup
{mount_cgroups}
mount -t tmpfs tmpfs /run
mkdir /run/lock dev layers
mount -t tmpfs tmpfs dev
mkdir dev/net dev/pts dev/shm
for node in null zero full random urandom tty fuse net/tun; do cp -a /dev/$node dev/$node; done
ln -s pts/ptmx dev/ptmx
ln -s /proc/self/fd dev/fd
mount --move dev /dev
mount -t devpts -o newinstance,ptmxmode=666 devpts /dev/pts
mount -t tmpfs layers layers
for top in etc var; do
    mkdir layers/$top layers/$top-work
    mount -t overlay -o lowerdir=/$top,upperdir=layers/$top,workdir=layers/$top-work overlay /$top
done
mkdir -p /etc/nfvpermit /etc/docker
mount -t tmpfs tmpfs /etc/nfvpermit
mount -t tmpfs tmpfs /etc/docker
mount -t tmpfs tmpfs /var/lib
mount --make-rshared /
ip link set lo up
echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6 || true
touch ready
exec sleep 1800
"""


class Sandbox:
    """`folder` has the same path inside and outside. Process ids differ."""

    def __enter__(self):
        need_root()
        need(Path("/dev/net/tun").exists() and Path("/dev/fuse").exists(), "tun and FUSE devices")
        need((_CGROUPS / "cpuset/tasks").exists(), "cgroup v1")
        self._tini = need_program("tini-static", "tini")
        self._temporary = tempfile.TemporaryDirectory(prefix="nfvpermit-")
        self.folder = Path(self._temporary.name)
        self._cgroups, self._started, self._unshare = [], [], None
        try:
            self._boot()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        if self._unshare is not None:
            with suppress(psutil.NoSuchProcess):
                for first in psutil.Process(self._unshare.pid).children():
                    first.kill()
        for process in filter(None, [*self._started, self._unshare]):
            process.wait(PATIENCE_S)
        for cgroup in self._cgroups:
            wait_for(lambda: _remove_cgroup(cgroup), f"{cgroup} to empty", PATIENCE_S)  # noqa: B023
        self._temporary.cleanup()

    @property
    def prefix(self):
        """What to put before a command line to run it inside."""
        return [
            *self._join,
            "nsenter",
            f"--target={self._first}",
            "-m",
            "-n",
            "-C",
            "-u",
            "-i",
            "-p",
        ]

    def outside(self, path):
        """How the test reaches a path that is inside."""
        return Path(f"/proc/{self._first}/root{path}")

    def run(self, *command, stdin=None, check=True, cwd=None):
        """Run a command inside, and return what it printed."""
        directory = [f"--wdns={cwd}"] if cwd else []
        done = subprocess.run(
            [*self.prefix, *directory, *map(str, command)],
            input=stdin or "",
            capture_output=True,
            text=True,
            env=_ENVIRONMENT,
            timeout=PATIENCE_S,
        )
        assert not check or done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
        return done.stdout.strip()

    def start(self, *command):
        """Start a server inside. Its output goes to a log in `folder`."""
        log = self.folder / f"{Path(command[0]).name}-{len(self._started)}.log"
        with log.open("wb") as output:
            entry = subprocess.Popen(
                [*self.prefix, *map(str, command)],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=_ENVIRONMENT,
            )
        self._started.append(entry)
        return Server(entry, log)

    def nfvpermit(self, *arguments):
        """The command line of this checkout's `nfvpermit`."""
        path = [f"PYTHONPATH={os.environ['PYTHONPATH']}"] if "PYTHONPATH" in os.environ else []
        return ["env", *path, sys.executable, "-m", "nfvpermit", *arguments]

    def _boot(self):
        mounts = []
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, ours = line.split(":", 2)
            name = controllers.removeprefix("name=")
            if name in ("", "memory") or not (_CGROUPS / name).is_dir():
                continue  # leaving the memory cgroup would escape its limit
            cgroup = _CGROUPS / name / ours.lstrip("/") / self.folder.name
            cgroup.mkdir()
            self._cgroups.append(cgroup)
            for file in ("cpuset.cpus", "cpuset.mems") if name == "cpuset" else ():
                (cgroup / file).write_text((cgroup.parent / file).read_text())
            options, place = controllers.replace("name=", "none,name="), _CGROUPS / name
            mounts.append(f"mkdir {place}; mount -t cgroup -o {options} cgroup {place}")
        joins = "".join(f"echo $$ >{shlex.quote(str(c))}/cgroup.procs; " for c in self._cgroups)
        self._join = ["sh", "-ec", f'{joins}exec "$@"', "sh"]
        unshare = "unshare -m -n -C -u -i -p -f --kill-child --mount-proc --propagation private"
        script = _SET_UP.format(mount_cgroups="\n".join(mounts))
        with (log := self.folder / "boot.log").open("wb") as output:
            self._unshare = subprocess.Popen(
                [*self._join, *unshare.split(), self._tini, "--", "sh", "-ec", script],
                cwd=self.folder,
                env=_ENVIRONMENT,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
        ready = self.folder / "ready"
        wait_for(lambda: ready.exists() or self._unshare.poll() is not None, ready, PATIENCE_S)
        need(ready.exists(), f"namespaces and overlays of its own ({log.read_text().strip()})")
        self._first = psutil.Process(self._unshare.pid).children()[0].pid


class Server:
    """A process inside the sandbox. `nsenter` is its parent, and passes on no signal."""

    def __init__(self, entry, log):
        self._entry = entry
        self.log = log

    @property
    def process(self):
        parent = psutil.Process(self._entry.pid)
        return wait_for(parent.children, f"the process of {self.log.name}")[0]

    def wait_until(self, condition, what):
        """The first true result of `condition()`, while the server lives."""

        def attempt():
            assert self._entry.poll() is None, f"it has exited:\n{self.log.read_text()[-4000:]}"
            return condition()

        try:
            return wait_for(attempt, what, PATIENCE_S)
        except TimeoutError as error:
            raise TimeoutError(f"{error}:\n{self.log.read_text()[-4000:]}") from None

    def stop(self, how=signal.SIGTERM):
        if self._entry.poll() is None:
            self.process.send_signal(how)
        return self._entry.wait(PATIENCE_S)


def _remove_cgroup(top):
    with suppress(OSError):
        for folder, _, _ in os.walk(top, topdown=False):
            Path(folder).rmdir()
    return not top.exists()
