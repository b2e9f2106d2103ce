"""The daemon's rules: hold, headroom, spare ways, and priority that holds."""

import random
from dataclasses import replace
from itertools import pairwise

import pytest

from nfvpermit import InputError
from nfvpermit.allocation import Allocator, Pool, load_trace, replay
from tests.support.allocation import (
    PAPER_SERVER,
    SCORED_TRACES,
    TABLE_I,
    demand,
    deployment,
    feasible_plans,
    fits,
    random_profile,
    rows_for,
    serves,
    trace_columns,
)
from tests.support.needs import REPO, need_shared
from tests.support.true_vnfs import POOL, TrueVnf, daemon_allocator, run


def follow(allocator, demands, rows, pool=POOL):
    """The grants after each row of rates."""
    plans = []
    for row in rows:
        demands = [replace(d, rate_gbps=rate) for d, rate in zip(demands, row, strict=True)]
        plans.append([decision.grant for decision in allocator.allocate(demands, pool).decisions])
        demands = [replace(d, held=grant) for d, grant in zip(demands, plans[-1], strict=True)]
    return plans


def test_it_grows_at_once_and_releases_after_the_hold():
    allocator = Allocator(release_after=3)
    plans = follow(allocator, [demand("fw", "firewall", 0)], [[r] for r in (1, 8, 1, 1, 1, 1)])
    assert [grant.ways for (grant,) in plans] == [2, 5, 5, 5, 5, 2]


def test_headroom_stops_at_the_sla():
    vnfs = [demand("a", "router", 0), demand("b", "router", 0, sla_gbps=8)]
    assert follow(Allocator(headroom=0.2), vnfs, [[7.9, 7.9]]) == [[(5, 40), (3, 20)]]


def test_hold_and_headroom_yield_at_once_even_to_a_lower_priority():
    vnfs = [demand("a", "firewall", 0, priority=9), demand("b", "router", 0)]
    plans = follow(daemon_allocator(), vnfs, [[8, 1], [1, 10]], Pool(7, 90))
    assert plans == [[(5, 50), (2, 10)], [(2, 30), (5, 40)]]


def test_a_hovering_rate_is_covered_and_costs_no_changes():
    rng = random.Random(0)
    for limit in (3, 5, 6, 7, 5 / 1.2, 6 / 1.2):
        rates = [[rng.gauss(limit, 0.1) for _ in range(600)]]
        score = replay(daemon_allocator(), [demand("fw", "firewall", None)], rates, POOL)
        assert score.ansv >= 0.99
        assert sum(before != after for before, after in pairwise(score.grants)) <= 6


def test_on_the_example_day_it_is_no_worse_than_static():
    rates = list(load_trace(REPO / "configs/day.csv", ["fw", "router"]).values())
    vnfs = [demand("fw", "firewall", None), demand("router", "router", None)]
    static, default = (
        replay(daemon_allocator(p), vnfs, rates, POOL) for p in ("static", "nfvpermit")
    )
    assert default.ansv >= static.ansv > 0.97
    assert default.ways_left > static.ways_left + 2


@pytest.mark.parametrize("trace", SCORED_TRACES)
def test_no_row_of_a_public_trace_fares_worse_than_without_steadying(trace):
    case = deployment(PAPER_SERVER, trace_columns(need_shared("traces"), trace))
    plain, steady = (replay(a, *case, Pool(11, 100)) for a in (Allocator(), daemon_allocator()))
    assert steady.ansv > plain.ansv
    for before, after in zip(plain.guaranteed, steady.guaranteed, strict=True):
        assert all(now for was, now in zip(before, after, strict=True) if was)


def test_two_percent_over_the_top_rate_is_still_guaranteed():
    for rate, guaranteed, ways in [(8.15, True, 5), (8.2, False, 9)]:
        (decision,) = daemon_allocator().allocate([demand("fw", "firewall", rate)], POOL).decisions
        assert (decision.guaranteed, decision.grant.ways) == (guaranteed, ways)


def test_vnfs_in_trouble_share_what_no_other_needs():
    vnfs = [
        demand("past", "firewall", 9),
        demand("lossy", "router", 3, (2, 10), losing=True),
        demand("calm", "router", 3.9),
    ]
    plan = daemon_allocator().allocate(vnfs, Pool(13, 90))
    assert [d.grant for d in plan.decisions] == [(7, 60), (4, 20), (2, 10)]


def test_spare_bandwidth_is_lent_in_steps_that_the_host_can_program():
    vnf = demand("past", TABLE_I["firewall"].fitted(percent_step=8), 9)
    assert daemon_allocator().allocate([vnf], Pool(9, 84)).decisions[0].grant == (9, 80)


def test_loss_during_a_rise_does_not_claim_every_spare_way():
    vnf = demand("fw", "firewall", 8, (2, 10), losing=True)
    assert daemon_allocator().allocate([vnf], POOL).decisions[0].grant == (5, 50)


def test_loss_that_returns_whenever_the_spare_ways_go_becomes_rare():
    result = run([TrueVnf(lambda ways, _: ways)], [TABLE_I["router"]], [[5] * 1000], learn=False)
    assert sum(grant.ways < 5 for (grant,) in result.grants) <= 8


def test_forecast_leaves_best_effort_the_ways_that_buy_almost_nothing():
    rng = random.Random(0)
    rates = [[9.5] * 5 + [rng.uniform(1, 2) for _ in range(300)]]
    case = [demand("rt", "router", None)], rates, POOL
    assert replay(Allocator("forecast"), *case).grants[-1][0].ways == 5
    assert replay(daemon_allocator("forecast"), *case).grants[-1][0].ways == 2


@pytest.mark.parametrize("policy", ["nfvpermit", "exact", "forecast"])
def test_a_reserve_changes_shape_for_a_higher_priority(policy):
    vnfs = [
        demand("low", "firewall", 1, (3, 10), min_gbps=5),
        demand("high", "router", 10, priority=9),
    ]
    plan = Allocator(policy).allocate(vnfs, Pool(7, 90))
    assert [decision.grant for decision in plan.decisions] == [(2, 20), (5, 40)]


def test_a_stopped_vnf_keeps_its_grant_only_until_any_vnf_needs_it():
    stopped = demand("old", "firewall", None, (5, 50), priority=9, min_gbps=8, running=False)
    plans = follow(
        daemon_allocator(), [stopped, demand("new", "router", 0)], [[None, 1], [None, 10]]
    )
    assert plans == [[(5, 50), (2, 10)], [None, (5, 40)]]


@pytest.mark.parametrize(("priority", "kept"), [(1, (6, 50)), (2, (4, 40))])
def test_an_unreadable_vnf_gives_way_only_to_a_higher_priority(priority, kept):
    vnfs = [
        demand("blind", "firewall", None, (6, 50)),
        demand("busy", "router", 10, priority=priority),
    ]
    assert daemon_allocator().allocate(vnfs, POOL).decisions[0].grant == kept


@pytest.mark.parametrize("policy", ["nfvpermit", "exact", "forecast"])
def test_no_vnf_stays_short_while_lower_priorities_hold_what_would_serve_it(policy):
    rng, checked = random.Random(policy), 0
    for _ in range(150):
        pool = Pool(rng.randint(4, 12), rng.randrange(40, 101, 10), rng.choice([None, None, 2, 3]))
        vnfs = []
        for number in range(rng.randint(2, 4)):
            profile = rng.choice([random_profile(rng), *TABLE_I.values()])
            terms = {
                "priority": rng.choice([1, 2, 1000]),
                "min_gbps": rng.choice([0, 0, rng.uniform(0, profile.top_gbps)]),
            }
            vnfs.append(demand(f"v{number}", profile, None, **terms))
        if not any(
            feasible_plans([rows_for(v.profile, v.min_gbps) for v in vnfs if v.min_gbps], pool)
        ):
            continue
        allocator = daemon_allocator(policy)
        for _ in range(6):
            vnfs = [
                replace(
                    v,
                    rate_gbps=rng.choice([None, *[rng.uniform(0, 11)] * 5]),
                    running=rng.random() < 0.9,
                    losing=rng.random() < 0.1,
                )
                for v in vnfs
            ]
            grants = [decision.grant for decision in allocator.allocate(vnfs, pool).decisions]
            assert fits(grants, pool)
            for vnf, grant in zip(vnfs, grants, strict=True):
                if vnf.running and vnf.rate_gbps is not None:
                    owed = max(min(vnf.rate_gbps, vnf.profile.top_gbps), vnf.min_gbps)
                    if not serves(grant, vnf.profile, owed) and rows_for(
                        vnf.profile, vnf.rate_gbps
                    ):
                        checked += 1
                        assert not could_be_served(vnf, owed, vnfs, grants, pool), (
                            vnfs,
                            grants,
                            pool,
                        )
            vnfs = [replace(v, held=grant) for v, grant in zip(vnfs, grants, strict=True)]
    assert checked > 100


def could_be_served(short, rate, vnfs, grants, pool):
    """By brute force: equals and betters stay as they are, and the rest fall to any reserve."""
    options = [rows_for(short.profile, rate)]
    for vnf, grant in zip(vnfs, grants, strict=True):
        if vnf is not short and vnf.running:
            reserves = rows_for(vnf.profile, vnf.min_gbps) if vnf.min_gbps else [None]
            options.append(reserves if vnf.priority < short.priority else [grant])
    return any(feasible_plans(options, pool))


@pytest.mark.parametrize(
    "option", [{"release_after": -1}, {"release_after": 1.5}, {"headroom": 11}]
)
def test_options_out_of_range_are_refused(option):
    with pytest.raises(InputError, match=next(iter(option))):
        Allocator(**option)
