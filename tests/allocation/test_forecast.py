import pickle
import random

import pytest

from nfvpermit.allocation import Allocator, Pool, replay
from nfvpermit.allocation._forecaster import Forecaster
from tests.support.allocation import (
    PAPER_SERVER,
    SHAPES,
    demand,
    deployment,
    random_instance,
    synthetic_series,
    trace_columns,
)
from tests.support.needs import need_shared

LIMITS = (4.0, 7.0, 9.0, 10.0)


def routers(count):
    return [demand(f"r{i}", "router", None) for i in range(count)]


def test_chances_match_how_often_things_happen():
    rng, forecaster = random.Random(0), Forecaster()
    seen = [forecaster.observe({"v": (LIMITS, rng.uniform(0, 11))})["v"] for _ in range(800)]
    assert all(0 <= chances[0] <= chances[-1] <= 1 for chances in seen)
    assert all(chances == sorted(chances) for chances in seen)
    means = [sum(column) / 500 for column in zip(*seen[300:], strict=True)]
    assert means == pytest.approx([limit / 11 for limit in LIMITS], abs=0.05)


def test_the_spare_ways_go_where_a_burst_is_likeliest():
    rng = random.Random(0)
    calm = [rng.uniform(1, 2) for _ in range(100)]
    bursty = [10 if rng.random() < 0.2 else 1 for _ in range(100)]
    score = replay(Allocator("forecast"), routers(2), [calm, bursty], Pool(7, 50))
    assert set(score.grants[50:]) == {((2, 10), (5, 40))}


def test_periodic_bursts_are_met_before_they_come():
    """Only one of the two can have its top row, and a reactive policy is always a tick late."""
    rates = [[10 if tick % 8 in phase else 1 for tick in range(240)] for phase in ((0, 1), (4, 5))]
    late = replay(Allocator("exact"), routers(2), rates, Pool(7, 50)).guaranteed[120:]
    early = replay(Allocator("forecast"), routers(2), rates, Pool(7, 50)).guaranteed[120:]
    assert (sum(map(sum, late)), sum(map(sum, early))) == (210, 240)


def test_the_plan_settles_on_an_optimum_once_the_load_does():
    rng = random.Random(0)
    for _ in range(12):
        vnfs, pool = random_instance(rng, 4)
        rates = [
            [rng.uniform(0, vnf.profile.top_gbps) for _ in range(15)] + [vnf.rate_gbps] * 85
            for vnf in vnfs
        ]
        score = replay(Allocator("forecast"), vnfs, rates, pool)
        best = Allocator("exact").allocate(vnfs, pool).decisions
        assert len(set(score.grants[50:])) == 1
        assert sum(score.guaranteed[-1]) == sum(decision.guaranteed for decision in best)


def test_a_higher_price_changes_fewer_ways():
    rng = random.Random(0)
    vnfs, rates = deployment(PAPER_SERVER, [synthetic_series(rng, "noise", 150) for _ in range(5)])
    free, dear = (
        replay(Allocator("forecast", way_price=price), vnfs, rates, Pool(11, 100))
        for price in (0, 0.1)
    )
    assert dear.ways_changed_per_tick < free.ways_changed_per_tick / 2


@pytest.mark.parametrize("shape", SHAPES)
def test_it_beats_the_reactive_optimum_on_any_shape_of_traffic(shape):
    rng = random.Random(shape)
    vnfs, rates = deployment(PAPER_SERVER, [synthetic_series(rng, shape, 150) for _ in range(5)])
    ours, reactive = (
        replay(Allocator(p), vnfs, rates, Pool(12, 100)) for p in ("forecast", "exact")
    )
    assert ours.ansv > reactive.ansv


@pytest.mark.parametrize(("trace", "optimum"), [("cmu_campus", 0.83), ("bell_labs_router", 0.93)])
def test_real_traces(trace, optimum):
    case = (*deployment(PAPER_SERVER, trace_columns(need_shared("traces"), trace)), Pool(11, 100))
    best = replay(Allocator("exact"), *case, foresight=True)
    ours, papers, exact = (replay(Allocator(p), *case) for p in ("forecast", "nfvpermit", "exact"))
    assert best.ansv == pytest.approx(optimum, abs=0.005)
    assert best.ansv > ours.ansv > max(papers.ansv, exact.ansv, 0.95 * best.ansv)
    assert ours.ways_changed_per_tick < papers.ways_changed_per_tick


def test_memory_stops_growing_and_vnfs_that_leave_are_forgotten():
    rng, forecaster, sizes = random.Random(0), Forecaster(), []
    for tick in range(2001):
        forecaster.observe({name: (LIMITS, rng.uniform(0, 11)) for name in ("v", f"guest{tick}")})
        if tick % 1000 == 0:
            sizes.append(len(pickle.dumps(forecaster)))
    assert sizes[2] < 1.1 * sizes[1]


def test_what_was_learnt_outlives_a_gap_but_not_a_change_of_table():
    forecaster = Forecaster()
    for tick in range(60):
        forecaster.observe({"v": (LIMITS, 1 + 9 * (tick % 2))})
    assert forecaster.observe({"v": (LIMITS, None)}) == {}
    assert forecaster.observe({"v": (LIMITS, 1)})["v"][0] < 0.2
    assert forecaster.observe({"v": ((5.0, 10.0), 1)})["v"] == [1, 1]
