import os
from pathlib import Path

import pytest

from tests.support.fuse import fuse_mock
from tests.support.pqos_rig import inside_rig


@pytest.fixture(scope="session")
def served_root(tmp_path_factory):
    if inside_rig():
        yield Path("/")
    else:
        with fuse_mock(tmp_path_factory.mktemp("served")) as root:
            yield root


@pytest.fixture
def served(served_root):
    """The resctrl folder of a FUSE mock of xeon-11way, as good as freshly mounted."""
    place = served_root / "sys/fs/resctrl"
    for name in {entry.name for entry in os.scandir(place) if entry.is_dir()}:
        if name not in ("info", "mon_data", "mon_groups"):
            (place / name).rmdir()
    (place / "schemata").write_text("L3:0=7ff;1=7ff\nMB:0=100;1=100\n")
    return place
