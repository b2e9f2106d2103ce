"""What the tests of the profilers and of the acceptance check share."""

import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil


def resctrl_state(root):
    """All that an experiment must put back."""
    resctrl = root / "sys/fs/resctrl"
    names = sorted(entry.name for entry in resctrl.iterdir())
    return names, (resctrl / "schemata").read_text(), (resctrl / "cpus_list").read_text()


def has_ended(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


@contextmanager
def started(*arguments):
    """`nfvpermit ARGUMENTS` as a process of its own, to send signals to."""
    command = [sys.executable, "-m", "nfvpermit", *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            yield run
        finally:
            run.kill()
