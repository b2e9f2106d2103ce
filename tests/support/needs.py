"""What a test needs from the machine: a skip on a user's, a failure in CI."""

import os
import shutil
from pathlib import Path

import pytest

REPO = Path(__file__).resolve().parents[2]


def need(present, reason):
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {reason}")


def need_root():
    need(os.geteuid() == 0, "root")


def need_program(name, package=None):
    """The path of a program, which .ci/run may have unpacked under .rig/bin."""
    search = os.pathsep.join([str(REPO / ".rig/bin"), os.environ["PATH"], "/usr/sbin", "/sbin"])
    path = shutil.which(name, path=search)
    need(path, f"{name} (package {package or name})")
    return path


def need_shared(relative):
    """A file or folder of the sample data, which is kept beside the checkout."""
    path = REPO.parent / "shared" / "data" / relative
    need(path.exists(), f"../shared/data/{relative}")
    return path
