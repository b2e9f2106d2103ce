"""`exact`, `approx` and `admit`, against HiGHS and against brute force."""

import random
from dataclasses import replace

import pytest

from nfvpermit import InputError
from nfvpermit.allocation import Allocator, Grant, Pool, admit
from nfvpermit.allocation._approx import approximate
from nfvpermit.allocation._knapsack import solve
from nfvpermit.allocation._relaxation import relax
from tests.support.allocation import (
    TABLE_I,
    demand,
    feasible_plans,
    fits,
    highs_optimum,
    random_instance,
    rows_for,
    serves,
)


def rows_of(demands):
    return [rows_for(vnf.profile, vnf.rate_gbps) for vnf in demands]


def count_guaranteed(allocator, demands, pool):
    return sum(decision.guaranteed for decision in allocator.allocate(demands, pool).decisions)


@pytest.mark.parametrize("seed", range(4))
def test_exact_equals_highs_and_approx_keeps_its_bound(seed):
    pytest.importorskip("scipy")
    rng = random.Random(seed)
    for _ in range(500):
        demands, pool = random_instance(rng, rng.randint(1, 8))
        best = highs_optimum(rows_of(demands), pool)
        assert count_guaranteed(Allocator("exact"), demands, pool) == best
        epsilon = rng.choice([0.3, 0.5, 0.9])
        found = count_guaranteed(Allocator("approx", epsilon=epsilon), demands, pool)
        assert (1 - epsilon) * best <= found <= best


def test_exact_equals_highs_on_large_pools_with_priorities():
    pytest.importorskip("scipy")
    rng = random.Random(0)
    for _ in range(20):
        demands, _ = random_instance(rng, 30)
        demands = [replace(vnf, priority=rng.randint(0, 2)) for vnf in demands]
        pool = Pool(rng.randint(20, 60), rng.randint(200, 500), rng.choice([None, 15]))
        weights = [31**vnf.priority for vnf in demands]
        plan = Allocator("exact").allocate(demands, pool)
        value = sum(w * d.guaranteed for w, d in zip(weights, plan.decisions, strict=True))
        assert value == highs_optimum(rows_of(demands), pool, weights)


def test_the_solver_equals_brute_force_for_any_values():
    rng = random.Random(0)
    for _ in range(600):
        pool = Pool(rng.randint(0, 9), rng.choice([0, 35, 50, 100]), rng.choice([None, 0, 1, 2, 3]))
        most = rng.choice([3, 15, 16, 10**12])
        values = [
            {
                Grant(rng.randint(0, 5), rng.choice([0, 10, 20, 45])): rng.randint(-2, most)
                for _ in range(rng.randint(0, 3))
            }
            | {None: 0}
            for _ in range(4)
        ]
        picks = solve([[(v, g) for g, v in menu.items() if g] for menu in values], pool)
        best = max(sum(map(dict.get, values, plan)) for plan in feasible_plans(values, pool))
        assert fits(picks, pool)
        assert sum(map(dict.get, values, picks)) == best


def merit(demands, grants):
    """Guarantees by priority from the top, then how many of today's stay."""
    met = [
        (vnf, serves(vnf.held, vnf.profile, owed))
        for vnf, grant in zip(demands, grants, strict=True)
        if serves(grant, vnf.profile, owed := min(vnf.rate_gbps, vnf.sla_gbps or 99))
    ]
    by_priority = [sum(vnf.priority == priority for vnf, _ in met) for priority in (2, 1)]
    return *by_priority, sum(stayed for _, stayed in met)


def test_exact_honours_every_term_and_keeps_todays_guarantees():
    rng, checked = random.Random(0), 0
    for _ in range(150):
        demands = [
            demand(
                name,
                profile,
                rng.uniform(0, profile.top_gbps),
                rng.choice([None, *rows_for(profile, 0)]),
                priority=rng.randint(1, 2),
                min_gbps=rng.choice([0, 0, 0, 5]),
                sla_gbps=rng.choice([None, None, 5.5]),
            )
            for name, profile in rng.sample(sorted(TABLE_I.items()), 4)
        ]
        pool = Pool(rng.randint(5, 12), rng.randint(5, 10) * 10, rng.choice([None, 3]))
        options = [rows_for(d.profile, d.min_gbps) + [None] * (not d.min_gbps) for d in demands]
        if best := max((merit(demands, p) for p in feasible_plans(options, pool)), default=None):
            plan = Allocator("exact").allocate(demands, pool)
            assert merit(demands, [decision.grant for decision in plan.decisions]) == best
            checked += 1
    assert checked > 100


def test_among_equal_plans_exact_changes_the_fewest_ways():
    rng, checked = random.Random(0), 0
    for _ in range(300):
        demands, pool = random_instance(rng, 3)
        demands = [replace(d, held=rng.choice(rows_for(d.profile, 0))) for d in demands]

        def changes(grants, demands=demands):
            return sum(abs(g.ways - d.held.ways) for g, d in zip(grants, demands, strict=True))

        if plans := list(feasible_plans([d.profile.choices(d.rate_gbps) for d in demands], pool)):
            plan = Allocator("exact").allocate(demands, pool)
            assert changes([d.grant for d in plan.decisions]) == min(map(changes, plans))
            checked += 1
    assert checked > 50


def test_exact_displaces_nobody_for_a_vnf_that_is_past_its_table():
    demands = [
        demand("today", "router", 10, (5, 40)),
        demand("cheaper", "router", 1),
        demand("overloaded", "basic-monitor", 11),
    ]
    plan = Allocator("exact").allocate(demands, Pool(6, 100))
    assert [decision.grant for decision in plan.decisions] == [(5, 40), None, None]


def test_exact_refuses_a_table_that_would_not_fit_in_memory():
    odd = TABLE_I["router"].fitted(percent_step=7), TABLE_I["router"]
    demands = [demand(f"v{i}", odd[i % 2], 10) for i in range(300)]
    with pytest.raises(InputError, match="limit of 256 MiB"):
        Allocator("exact").allocate(demands, Pool(1000, 10_000))


def test_the_relaxation_equals_highs_and_is_nearly_whole():
    pytest.importorskip("scipy")
    rng = random.Random(0)
    for _ in range(300):
        demands, pool = random_instance(rng, rng.randint(1, 12))
        pool = Pool(pool.ways * (rng.random() < 0.9), pool.percent)
        fractions = relax(rows_of(demands), Grant(pool.ways, pool.percent))
        best = highs_optimum(rows_of(demands), pool, relaxed=True)
        assert sum(map(sum, fractions)) == pytest.approx(best, abs=1e-6)
        assert sum(any(1e-9 < x < 1 - 1e-9 for x in parts) for parts in fractions) <= 2


def test_guessing_recovers_what_rounding_loses():
    rng, recovered = random.Random(0), 0
    for _ in range(200):
        demands, pool = random_instance(rng, 5)
        costs, pool = [d.profile.choices(d.rate_gbps) for d in demands], replace(pool, groups=None)
        plans = feasible_plans([[*choices, None] for choices in costs], pool)
        best = max(len(plan) - plan.count(None) for plan in plans)
        budget = Grant(pool.ways, pool.percent)
        picks = approximate(costs, budget, depth=5)
        assert fits([costs[vnf][choice] for vnf, choice in picks.items()], pool)
        assert len(picks) == best
        recovered += len(approximate(costs, budget, depth=0)) < best
    assert recovered


def test_approx_refuses_sizes_it_cannot_finish():
    many = [demand(f"v{i}", "firewall", 1) for i in range(64)]
    Allocator("approx").check_size(many[:7], Pool(11, 100))
    for refuse in (Allocator("approx").check_size, Allocator("approx").allocate):
        with pytest.raises(InputError, match=r"cannot finish with 64 VNFs.*use 'exact'"):
            refuse(many, Pool(20, 100))


def test_admit_equals_brute_force():
    rng, answers = random.Random(0), set()
    for _ in range(400):
        (*demands, new), pool = random_instance(rng, rng.randint(1, 5))
        plan = Allocator().allocate(demands, pool)
        today = [
            (replace(d, held=x.grant), x) for d, x in zip(demands, plan.decisions, strict=True)
        ]
        guaranteed = rows_of(vnf for vnf, decision in today if decision.guaranteed)
        grant = admit([vnf for vnf, _ in today], pool, new.profile, new.rate_gbps)
        assert (grant is not None) == any(feasible_plans([*guaranteed, *rows_of([new])], pool))
        if grant is not None:
            assert serves(grant, new.profile, new.rate_gbps)
            assert any(feasible_plans([*guaranteed, [grant]], pool))
        answers.add(grant is None)
    assert answers == {True, False}


@pytest.mark.parametrize(
    ("present", "grant"),
    [
        (demand("v", "router", 7, (3, 20)), (3, 20)),  # it moves to (2,30)
        (demand("v", "router", 8, (3, 20)), None),
        (demand("v", "router", 1, (3, 20), min_gbps=8), None),
        (demand("v", "router", None, (3, 20)), None),
        (demand("v", "router", 99, (3, 20)), (3, 20)),  # it is not guaranteed today
    ],
)
def test_admit_protects_guarantees_reserves_and_unknown_rates(present, grant):
    assert admit([present], Pool(5, 50), TABLE_I["router"], 8) == grant


def test_admit_refuses_a_rate_past_the_table():
    assert admit([], Pool(11, 100), TABLE_I["router"], 10.5) is None
