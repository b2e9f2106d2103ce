"""The FUSE mock, served by a real `nfvpermit mock` process."""

import json
import os
import select
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

from nfvpermit_drivers.mock.serving import fuse_problem
from tests.support.needs import need

_PATIENCE_S = 60


def need_fuse():
    need(find_spec("mfusepy"), "the mock extra")
    need(shutil.which("fusermount3"), "fusermount3 (package fuse3)")
    need(fuse_problem() is None, f"FUSE: {fuse_problem()}")


@contextmanager
def mock_process(directory, host="xeon-11way", log=None):
    """Yields the process once it serves, and stops it afterwards if it still runs."""
    need_fuse()
    command = [sys.executable, "-m", "nfvpermit", "mock", str(directory), "--host", str(host)]
    command += ["--log", str(log)] if log else []
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        try:
            _wait_until_ready(process)
            yield process
        finally:
            _stop(process, Path(directory) / "sys/fs/resctrl")


@contextmanager
def fuse_mock(directory, host="xeon-11way", log=None):
    """Yields the path to give as --root. `host` is a bundled name or a file."""
    with mock_process(directory, host, log):
        yield Path(directory)


def logged_changes(log):
    """The (operation, path, text) of each change that a mock has logged so far."""
    complete_lines = Path(log).read_text().split("\n")[:-1]
    return [tuple(json.loads(line).values()) for line in complete_lines]


def _wait_until_ready(process):
    said = b""
    while b"Mock ready" not in said:
        assert select.select([process.stdout], [], [], _PATIENCE_S)[0], "the mock did not start"
        more = os.read(process.stdout.fileno(), 4096)
        if not more:
            need(b"FUSE could not mount" not in said, "permission to mount FUSE")
            raise AssertionError(f"the mock exited: {said.decode()}")
        said += more


def _stop(process, place):
    for _ in range(_PATIENCE_S):
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(1)
            break
    process.kill()
    if process.wait() != 0:
        subprocess.run(["fusermount3", "-uzq", place], check=False)
