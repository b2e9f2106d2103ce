import pytest

from nfvpermit.prediction import Counters, bundled_models, load_model
from tests.support.needs import REPO


@pytest.fixture(scope="session")
def examples():
    return REPO / "configs/prediction"


@pytest.fixture(scope="session")
def flowmonitor():
    return bundled_models()["flowmonitor"]


@pytest.fixture(scope="session")
def stored_path():
    """A small model, written by hand so that its answers can be worked out by hand."""
    return REPO / "tests/prediction/stored/model-v1.json"


@pytest.fixture(scope="session")
def stored(stored_path):
    return load_model(stored_path)


@pytest.fixture(scope="session")
def counters():
    return Counters(ipc=1.2, irt=3e9, l2crd=6e7, l2cwr=4e7, memrd=1.2e9, memwr=4e8, wss=5)
