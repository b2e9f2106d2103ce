"""What holds under every policy, whatever the tables, the pool and the traffic."""

import random
import subprocess
import sys
from dataclasses import replace

import pytest

import nfvpermit.allocation
from nfvpermit import InputError
from nfvpermit.allocation import POLICIES, Allocator, Category, Grant, Pool, Profile
from nfvpermit.allocation._profiles import GBPS_PER_MPPS
from tests.support.allocation import (
    TABLE_I,
    demand,
    feasible_plans,
    fits,
    random_instance,
    random_profile,
    rows_for,
    serves,
)

REACTIVE = [policy for policy in POLICIES if policy not in ("static", "forecast")]
every_policy = pytest.mark.parametrize("policy", POLICIES)


def grants_of(plan):
    return [decision.grant for decision in plan.decisions]


def holding(demands, plan):
    return [replace(d, held=grant) for d, grant in zip(demands, grants_of(plan), strict=True)]


def upset(rng, vnf, fit):
    """The VNF a tick later: any rate, and now and then new terms, a new table or a stray grant."""
    if rng.random() < 0.1:
        vnf = replace(vnf, profile=random_profile(rng, rng.choice([5, 10])).fitted(**fit))
    if rng.random() < 0.2:
        vnf = replace(
            vnf,
            priority=rng.randint(0, 2),
            min_gbps=rng.choice([0, 0, rng.uniform(0, 11)]),
            sla_gbps=rng.choice([None, rng.uniform(0, 11)]),
        )
    if rng.random() < 0.1:
        vnf = replace(vnf, held=Grant(rng.randint(0, 12), rng.randint(0, 100)))
    return replace(vnf, rate_gbps=None if rng.random() < 0.1 else rng.uniform(0, 11))


def floors_fit(demands, pool):
    floors = [d.profile.choices(min(d.min_gbps, d.profile.top_gbps)) for d in demands if d.min_gbps]
    return next(feasible_plans(floors, pool), None) is not None


def check_plan(demands, pool, plan):
    grants = grants_of(plan)
    assert [decision.name for decision in plan.decisions] == [d.name for d in demands]
    assert fits(grants, pool)
    assert plan.free.ways == pool.ways - sum(grant.ways for grant in grants if grant)
    assert plan.free.percent == pool.percent - sum(grant.percent for grant in grants if grant)
    must_reserve = floors_fit(demands, pool)
    for vnf, decision in zip(demands, plan.decisions, strict=True):
        if vnf.min_gbps and must_reserve:
            assert serves(decision.grant, vnf.profile, min(vnf.min_gbps, vnf.profile.top_gbps))
        if vnf.rate_gbps is None:
            assert not decision.guaranteed
            continue
        owed = min(vnf.rate_gbps, 99 if vnf.sla_gbps is None else vnf.sla_gbps)
        assert decision.guaranteed == serves(decision.grant, vnf.profile, owed)
        assert ("Lacks" in decision.reason or "is above" in decision.reason) != decision.guaranteed
        if decision.grant is None:  # Nobody is left with nothing while a row fits.
            lowest = vnf.profile.choices(0)
            assert not all(fits([*grants, row], pool) for row in lowest)


@every_policy
def test_any_sequence_of_ticks_gives_sound_plans(policy):
    rng = random.Random(policy)
    for _ in range(40):
        fit = rng.choice([{}, {}, {"cache": False}, {"bandwidth": False}, {"percent_step": 8}])
        allocator, demands = Allocator(policy), []
        for tick in range(12):
            if tick % 4 == 0:
                pool = Pool(
                    rng.randint(0, 16) * fit.get("cache", True),
                    rng.randint(0, 100) * fit.get("bandwidth", True),
                    rng.choice([None, rng.randint(0, 5)]),
                )
            demands = [vnf for vnf in demands if rng.random() < 0.9][-5:]
            demands.append(demand(f"vnf{tick}", rng.choice([*TABLE_I.values()]).fitted(**fit), 0))
            demands = [upset(rng, vnf, fit) for vnf in demands]
            plan = allocator.allocate(demands, pool)
            check_plan(demands, pool, plan)
            demands = holding(demands, plan)


@every_policy
def test_a_steady_load_gives_a_steady_plan(policy):
    rng = random.Random(1)
    for _ in range(60):
        demands, pool = random_instance(rng, 5)
        demands = [upset(rng, upset(rng, vnf, {}), {}) for vnf in demands]
        allocator, plans = Allocator(policy), []
        for _ in range(5):
            plan = allocator.allocate(demands, pool)
            plans.append(grants_of(plan))
            demands = holding(demands, plan)
        # The first tick may find a VNF of unknown rate without a grant, or with a stray one.
        settled = plans[any(vnf.rate_gbps is None for vnf in demands) :]
        assert settled == settled[:1] * len(settled)


@pytest.mark.parametrize("policy", REACTIVE)
def test_grants_follow_the_rate_in_the_next_call(policy):
    allocator, held, seen = Allocator(policy), None, []
    for rate in (1, 9, 9, 10, 4.5, 0):
        (decision,) = allocator.allocate([demand("r", "router", rate, held)], Pool(9, 90)).decisions
        held = decision.grant
        seen.append((held, decision.category))
    assert seen == [
        ((2, 10), "acquire"),
        ((4, 30), "acquire"),
        ((4, 30), "none"),
        ((5, 40), "acquire"),
        ((2, 20), "release"),
        ((2, 10), "release"),
    ]


@every_policy
def test_one_higher_priority_comes_before_many_lower(policy):
    small = [demand(name, "router", 1, (2, 10)) for name in "ab"]
    plan = Allocator(policy).allocate([*small, demand("c", "router", 10, priority=2)], Pool(6, 90))
    assert grants_of(plan) == [None, None, (5, 40)]


@every_policy
def test_an_overloaded_vnf_of_higher_priority_keeps_its_top_row(policy):
    demands = [demand("low", "router", 1), demand("high", "firewall", 9, priority=2)]
    assert grants_of(Allocator(policy).allocate(demands, Pool(6, 90))) == [None, (5, 50)]


@pytest.mark.parametrize("policy", [*REACTIVE, "forecast"])
def test_a_reserve_outranks_priority_even_when_idle(policy):
    demands = [demand("busy", "router", 10, priority=9), demand("idle", "router", 0, min_gbps=9)]
    assert grants_of(Allocator(policy).allocate(demands, Pool(8, 90))) == [(4, 30), (4, 30)]


@every_policy
def test_nothing_is_owed_above_the_sla(policy):
    plan = Allocator(policy).allocate([demand("r", "router", 50, sla_gbps=8)], Pool(11, 100))
    assert (plan.decisions[0].grant, plan.decisions[0].guaranteed) == ((3, 20), True)


@every_policy
def test_a_vnf_of_unknown_rate_keeps_what_it_holds(policy):
    demands = [demand("busy", "router", 10, priority=9), demand("blind", "router", None, (6, 55))]
    assert grants_of(Allocator(policy).allocate(demands, Pool(9, 90))) == [(3, 20), (6, 55)]


@pytest.mark.parametrize("policy", [*REACTIVE, "forecast"])
def test_a_vnf_of_unknown_rate_starts_at_its_lowest_row_or_its_reserve(policy):
    demands = [demand("a", "router", None), demand("b", "router", None, (2, 10), min_gbps=9)]
    assert grants_of(Allocator(policy).allocate(demands, Pool(11, 90))) == [(2, 10), (4, 30)]


@every_policy
def test_no_vnfs(policy):
    assert Allocator(policy).allocate([], Pool(11, 90)).free == (11, 90)


@pytest.mark.parametrize(
    ("policy", "grants"),
    [
        ("llc-greedy", [(2, 30), (2, 30), (2, 10)]),
        ("mb-greedy", [(3, 20), (3, 10), (2, 10)]),
        ("restrain", [(2, 30), (3, 10), (2, 20)]),  # scarcer: ways, bandwidth, ways
        ("static", [(5, 40), (3, 10), None]),
    ],
)
def test_each_baseline_has_its_own_taste(policy, grants):
    demands = [
        demand("a", "router", 7),
        demand("b", "firewall", 6),
        demand("c", "simple-forward", 7),
    ]
    assert grants_of(Allocator(policy).allocate(demands, Pool(8, 70))) == grants


def test_resq_hands_out_ways_first_and_then_finds_bandwidth_short():
    demands = [demand("a", "firewall", 7), demand("b", "router", 5), demand("c", "router", 5)]
    plan = Allocator("resq").allocate(demands, Pool(8, 60))
    assert grants_of(plan) == [(4, 20), (2, 20), (2, 20)]
    assert [decision.guaranteed for decision in plan.decisions] == [False, True, True]


def test_a_grant_is_always_a_row_of_the_table():
    rng = random.Random(2)
    for policy in set(POLICIES) - {"resq"}:
        demands, pool = random_instance(rng, 4)
        strays = [replace(vnf, held=Grant(rng.randint(1, 6), 37)) for vnf in demands]
        for vnf, grant in zip(
            demands, grants_of(Allocator(policy).allocate(strays, pool)), strict=True
        ):
            assert grant is None or grant in rows_for(vnf.profile, 0)


BY_PACKETS = Profile.from_rows("p", [(2 * GBPS_PER_MPPS, (1, 0))], by_packets=True)


@pytest.mark.parametrize(
    ("vnf", "pool", "reason"),
    [
        (
            demand("v", "router", 8.25, (2, 10)),
            Pool(11, 100),
            "Grows to 4 ways and 30% bandwidth, enough for 8.25 Gbps.",
        ),
        (
            demand("v", "router", 10),
            Pool(4, 100),
            "Lacks 1 way and 10% bandwidth for 10 Gbps; "
            "it holds 4 ways and 30% bandwidth, enough for 9 Gbps.",
        ),
        (
            demand("v", "firewall", 9),
            Pool(1, 100),
            "9 Gbps is above the profile's maximum of 8 Gbps; it shares the best-effort ways.",
        ),
        (
            demand("v", "router", 1),
            Pool(11, 100, 0),
            "Lacks 2 ways and 10% bandwidth for 1 Gbps, and the host has no group left; "
            "it shares the best-effort ways.",
        ),
        (
            demand("v", "router", 1, (5, 40), min_gbps=8),
            Pool(11, 100),
            "Shrinks to 3 ways and 20% bandwidth, enough for 1 Gbps and its reserve of 8 Gbps.",
        ),
        (
            demand("v", "router", 1, min_gbps=8),
            Pool(2, 100),
            "Gets 2 ways and 10% bandwidth, enough for 1 Gbps; "
            "its reserve of 8 Gbps does not fit the pool.",
        ),
        (
            demand("v", "router", 9, (2, 10), sla_gbps=3),
            Pool(11, 100),
            "Keeps 2 ways and 10% bandwidth, enough for its SLA of 3 Gbps.",
        ),
        (
            demand("v", "router", None, (3, 20)),
            Pool(11, 100),
            "Keeps 3 ways and 20% bandwidth, because its rate is not known.",
        ),
        (demand("v", BY_PACKETS, GBPS_PER_MPPS), Pool(11, 0), "Gets 1 way, enough for 1 Mpps."),
    ],
)
def test_reasons(vnf, pool, reason):
    assert Allocator().allocate([vnf], pool).decisions[0].reason == reason


@pytest.mark.parametrize(
    ("held", "category"),
    [
        (None, Category.ACQUIRE),
        ((2, 10), Category.ACQUIRE),
        ((2, 30), Category.NONE),
        ((3, 20), Category.NONE),
        ((3, 30), Category.RELEASE),
        ((4, 10), Category.MIXED),
        ((3, 10), Category.MIXED),
    ],
)
def test_categories(held, category):
    plan = Allocator().allocate([demand("r", "router", 7, held)], Pool(11, 100))
    assert plan.decisions[0].category is category


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Allocator("exat"), "did you mean 'exact'"),
        (lambda: Allocator(epsilon=0), "above 0"),
        (lambda: Allocator(way_price=float("nan")), "way price"),
        (lambda: Pool(-1, 100), "ways must be"),
        (lambda: demand("v", "router", float("nan")), "0 or more"),
        (lambda: demand("v", "router", 1, (-1, 10)), "0 or more"),
        (lambda: Allocator().allocate([demand("v", "router", 1)] * 2, Pool(9, 90)), "two VNFs"),
    ],
)
def test_misuse_is_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


def test_the_public_names():
    assert sorted(nfvpermit.allocation.__all__) == [
        *("Allocator", "Category", "Decision", "Demand", "Grant", "POLICIES", "Plan", "Pool"),
        *("Profile", "Score", "admit", "load_profiles", "load_trace", "replay"),
    ]


def test_no_policy_needs_a_numerical_library():
    program = """
import sys
from nfvpermit.allocation import *
vnfs = [Demand(name=n, profile=p, rate_gbps=None) for n, p in load_profiles().items()]
for policy in POLICIES:
    replay(Allocator(policy), vnfs, [[1, 6, 3]] * len(vnfs), Pool(11, 100))
print({"numpy", "scipy", "sklearn", "matplotlib"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
