import pytest

from nfvpermit.daemon.ingress import IngressSampler


class Clock:
    def __init__(self):
        self.now = 100.0

    def __call__(self):
        return self.now


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
async def sampler(clock):
    sampler = IngressSampler(clock, looks=False)
    yield sampler
    sampler.close()
