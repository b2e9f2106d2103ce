"""Mock hosts for the tests of the RDT drivers."""

from contextlib import contextmanager

import msgspec
import pytest

from nfvpermit.host.host_files import load_host
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.mock import HostDescription, MockHost, synthetic_host
from tests.support.needs import need_shared

NO_SUCH_THREAD = 2**22 + 1  # past the largest pid_max


def sample_description(name):
    return load_host(need_shared(f"hosts/{name}.json"))


def sample_host(name):
    return MockHost(sample_description(name))


def amended(description, files=None, **fields):
    """A description with other fields, and with these files replaced, or removed by None."""
    merged = {**description.files, **(files or {})}
    kept = {path: text for path, text in merged.items() if text is not None}
    return HostDescription(**{**msgspec.structs.asdict(description), **fields, "files": kept})


def mock_host(files=None, **figures):
    return MockHost(amended(synthetic_host(**figures), files))


def record_changes(host):
    """The list to which each attempted change of `host` is added from now on."""
    changes = []
    host.on_change = lambda *change: changes.append(change)
    return changes


def write_plain_tree(root, files):
    for path, text in files.items():
        target = root / path.lstrip("/")
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(text)


@contextmanager
def driver_error(code, match):
    with pytest.raises(DriverError, match=match) as refusal:
        yield
    assert refusal.value.errno == code
