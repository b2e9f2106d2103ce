"""A private mount namespace in which real libpqos takes the FUSE mock for the host.

In there the mock is at the real /sys/fs/resctrl, so a daemon needs no --root.
"""

import os
import subprocess
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from tests.support.fuse import fuse_mock, need_fuse
from tests.support.needs import need, need_program, need_root

_MARK = "NFVPERMIT_INSIDE_PQOS_RIG"
_SET_UP = """set -e
mount -t tmpfs tmpfs /sys/fs
mkdir /sys/fs/resctrl
mount --bind "$1/sys/fs/resctrl" /sys/fs/resctrl
mount --bind "$1/sys/devices/system/cpu" /sys/devices/system/cpu
mount -t tmpfs tmpfs /var/lock
mkdir -p /run/nfvpermit
mount -t tmpfs tmpfs /run/nfvpermit
mount --bind "$1/filesystems" /proc/filesystems
mount --bind "$1/cpuinfo" /proc/cpuinfo
echo ready
read -r _ || true
"""


class Rig(NamedTuple):
    root: Path  # the same mock as it is seen from outside
    holder: int

    def command(self, *command):
        """A command line that runs inside, in this folder; its pid is the command's own."""
        inside = ["nsenter", f"--mount=/proc/{self.holder}/ns/mnt", f"--wdns={Path.cwd()}"]
        return [*inside, "env", f"{_MARK}=1", *map(str, command)]

    def run(self, *command, **options):
        """Runs a command inside, and gives its completed process."""
        arguments = self.command(*command)
        return subprocess.run(arguments, capture_output=True, text=True, timeout=120, **options)

    def pqos(self, *arguments):
        """What the real pqos command prints."""
        return self.run(
            need_program("pqos", "intel-cmt-cat"), "--iface=os", *arguments, check=True
        ).stdout


def inside_rig():
    """Whether this process was started by a Rig, and so /sys/fs/resctrl is a mock."""
    return _MARK in os.environ


def need_pqos():
    need_root()
    need_fuse()
    need_program("pqos", "intel-cmt-cat")
    need_program("nsenter", "util-linux")
    unshared = subprocess.run([need_program("unshare", "util-linux"), "-m", "true"], check=False)
    need(unshared.returncode == 0, "permission to make a mount namespace")


@contextmanager
def pqos_rig(directory, host="xeon-11way", log=None):
    """Yields a Rig, which serves a fresh `host` under `directory`."""
    need_pqos()
    with fuse_mock(directory, host, log) as root:
        # libpqos looks for resctrl among the file systems, and for RDT among the CPU's flags.
        (root / "filesystems").write_text(
            Path("/proc/filesystems").read_text() + "nodev\tresctrl\n"
        )
        (root / "cpuinfo").write_text("processor\t: 0\nflags\t\t: fpu cqm cqm_llc cat_l3 mba\n")
        command = ["unshare", "-m", "--propagation", "private", "sh", "-c", _SET_UP, "sh", root]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
            assert holder.stdout.readline() == b"ready\n", "the namespace could not be set up"
            yield Rig(root, holder.pid)
