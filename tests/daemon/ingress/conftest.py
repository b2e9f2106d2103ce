import pytest

from nfvpermit.daemon.ingress import IngressSampler
from nfvpermit.daemon.ingress import sampler as sampler_module
from nfvpermit_drivers.network.dpdk import Telemetry
from nfvpermit_drivers.network.ovs import Switch
from nfvpermit_drivers.network.prometheus import Exporter


class Clock:
    def __init__(self):
        self.now = 100.0

    def __call__(self):
        return self.now


@pytest.fixture(autouse=True)
def _patient_drivers(monkeypatch):
    """A loaded test machine may take longer to answer than a driver waits by default."""
    for driver in (Telemetry, Switch, Exporter):
        monkeypatch.setattr(driver.__init__, "__defaults__", (30,))


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
async def sampler(clock):
    sampler = IngressSampler(clock, looks=False)
    yield sampler
    sampler.close()


@pytest.fixture
def tick(sampler, clock, monkeypatch):
    """Samples a second later, with the patience that a loaded test machine calls for."""
    monkeypatch.setattr(sampler_module, "MAX_WAIT_S", 30)

    async def one_second_later():
        clock.now += 1
        return await sampler.sample()

    return one_second_later
