import json
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest
import structlog
from hypothesis import HealthCheck, settings

from nfvpermit.cli.app import main

# No test, and no command that a test starts, may pick up this machine's own config.
os.environ["NFVPERMIT_CONFIG"] = "/dev/null/nfvpermit.toml"

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capfd):
    """Runs `nfvpermit ARGUMENTS` in this process."""

    def run(*arguments):
        capfd.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capfd.readouterr())

    return run


@pytest.fixture
def socket_folder():
    """A folder whose path is short enough for Unix sockets."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@pytest.fixture(autouse=True)
def _default_logging():
    """A command that a test runs in this process must not silence the next test's log."""
    yield
    structlog.reset_defaults()
