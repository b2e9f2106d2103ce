import math

import pytest

from nfvpermit import InputError
from nfvpermit.daemon.ingress import IngressSettings, Rate
from nfvpermit.daemon.ingress.reports import Reports


@pytest.fixture
def tick(sampler, clock, tmp_path):
    (tmp_path / "day.csv").write_text("fw\n3\n")
    sources = {
        "pushed": IngressSettings(push=True, stale_after=5),
        "traced": IngressSettings(trace="day.csv", column="fw", stale_after=5),
    }
    sampler.configure(sources, tmp_path)

    async def later(vnf, seconds=1):
        clock.now += seconds
        return (await sampler.sample())[vnf]

    return later


async def test_loss_and_latency_overlay_any_source_until_each_is_stale(sampler, tick):
    sampler.report("traced", loss_ratio=0.25)
    assert await tick("traced", 3) == Rate(3, loss_ratio=0.25, began_s=100)
    sampler.report("traced", latency_missed=True)
    both = await tick("traced")
    assert (both.loss_ratio, both.latency_missed) == (0.25, True)
    latency_alone = await tick("traced", 3)
    assert (latency_alone.loss_ratio, latency_alone.latency_missed) == (None, True)
    assert await tick("traced", 3) == Rate(3)


async def test_a_met_latency_target_replaces_a_missed_one(sampler, clock, tick):
    sampler.report("traced", latency_missed=True)
    clock.now += 1
    sampler.report("traced", latency_missed=False)
    rate = await tick("traced")
    assert rate.latency_missed is False
    assert rate.began_s > 100


def test_a_met_latency_target_leaves_measured_loss_its_own_span():
    reports = Reports(stale_after_s=60)
    reports.begin(now_s=10, last_tick_s=9)
    reports.set_latency_missed(False)
    assert reports.overlay(Rate(3, loss_ratio=0.1, began_s=19), now_s=20).began_s == 19


async def test_a_rate_without_loss_makes_loss_unknown_again(sampler, tick):
    sampler.report("pushed", 4, rate_mpps=1, loss_ratio=0.5, latency_missed=True)
    assert await tick("pushed") == Rate(4, 1, None, 0.5, None, True, 100)
    sampler.report("pushed", rate_mpps=10)
    assert (await tick("pushed"))[:6] == pytest.approx((6.72, 10, None, None, None, None))


async def test_each_report_has_a_span_of_its_own_from_the_report_before(sampler, clock, tick):
    starts = []
    for silence_s in (0.5, 0.5, 60):
        await tick("pushed", silence_s)
        clock.now += 0.25
        sampler.report("pushed", 1, loss_ratio=0)
        starts.append((await tick("pushed")).began_s)
        assert (await tick("pushed")).began_s == starts[-1]
    assert starts == [100.5, 100.75, 165.5]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({}, "give rate_gbps"),
        ({"rate_gbps": 1, "loss_ratio": 5}, "loss_ratio: 5 must be from 0 to 1"),
        ({"loss_ratio": math.nan}, "loss_ratio"),
        ({"rate_mpps": -1, "latency_missed": True}, "rate_mpps"),
    ],
)
async def test_a_bad_report_changes_nothing(sampler, tick, fields, words):
    with pytest.raises(InputError, match=words):
        sampler.report("pushed", **fields)
    assert await tick("pushed") == Rate(None, None, "no rate has been reported yet")
