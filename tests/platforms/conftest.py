import pytest

from tests.platforms.host import Host
from tests.platforms.sandbox import Sandbox


@pytest.fixture
def sandbox():
    with Sandbox() as made:
        yield made


@pytest.fixture
def host(sandbox):
    return Host(sandbox)
