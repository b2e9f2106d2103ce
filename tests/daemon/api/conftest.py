import tempfile
from pathlib import Path

import pytest

from nfvpermit._common import endpoints
from tests.support.api import make_keys, serving


@pytest.fixture
def folder():
    """A scratch folder whose path is short enough for a Unix socket."""
    with tempfile.TemporaryDirectory(prefix="api") as name:
        yield Path(name)


@pytest.fixture(autouse=True)
def _own_default_sockets(folder, monkeypatch):
    """No test may reach a real daemon of this machine."""
    monkeypatch.setattr(endpoints, "SYSTEM_SOCKET", folder / "run/nfvpermit/api.sock")
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.delenv("XDG_RUNTIME_DIR", raising=False)


@pytest.fixture
def served(folder):
    with serving(folder) as server:
        yield server


@pytest.fixture
def keys(folder):
    return {name: make_keys(folder, name) for name in ("daemon", "reader", "writer", "stranger")}


@pytest.fixture
def remote_section(keys):
    return {
        "remote_endpoint": "tcp://127.0.0.1:0",
        "remote_events": "tcp://127.0.0.1:0",
        "secret_key_file": "daemon.key_secret",
        "client": [
            {"name": "reader", "public_key": keys["reader"].pair.public},
            {"name": "writer", "public_key_file": "writer.key", "access": "write"},
        ],
    }


@pytest.fixture
def remote(folder, remote_section):
    with serving(folder, **remote_section) as server:
        yield server
