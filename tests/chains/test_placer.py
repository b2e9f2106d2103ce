import itertools
import math
import random
import time

import pytest
from msgspec.structs import replace

from nfvpermit import InputError
from nfvpermit.chains import _solver, place_chains
from nfvpermit.chains._packing import Deadline, Packing
from nfvpermit.chains._tree_cuts import violated_cuts
from tests.support.chains import (
    brute_force,
    cost_of,
    graph_of,
    is_within_capacity,
    large_graph,
    small_graph,
)


def place(graph, **options):
    """With all the time that a busy machine may need."""
    return place_chains(graph, time_limit_s=600, **options)


def fixed(*shares):
    return {f"e{index}": (share, 0.0) for index, share in enumerate(shares)}


def check_against_brute_force(graph):
    plan, least = place(graph), brute_force(graph)
    assert plan.proven
    assert plan.feasible == (least is not None)
    if plan.feasible:
        assert is_within_capacity(graph, plan.placement)
        assert plan.delayed_bytes == pytest.approx(least, rel=1e-9)
        assert cost_of(graph, plan.placement) == pytest.approx(least, rel=1e-9)
        assert plan.gap_percent == 0
    return plan


@pytest.fixture
def solver_alone(monkeypatch):
    """Annealing would find most small optima by itself, and hide a wrong program."""
    monkeypatch.setattr(_solver, "anneal", lambda *_, **__: None)


def test_equals_brute_force_on_small_graphs():
    plans = [check_against_brute_force(small_graph(seed)) for seed in range(400)]
    assert sum(not plan.feasible for plan in plans) > 50
    assert sum("cannot be divided" in plan.reason for plan in plans) > 20
    assert sum(bool(plan.delayed_bytes) for plan in plans) > 100


@pytest.mark.usefixtures("solver_alone")
@pytest.mark.parametrize("program", ["patterns", "shortlists", "cuts and bins", "bins"])
def test_each_program_equals_brute_force(program, monkeypatch):
    if program == "shortlists":
        monkeypatch.setattr(_solver, "_FIRST_SHORTLIST", 2)
    if "bins" in program:
        monkeypatch.setattr(_solver, "all_patterns", lambda _: None)
    if program == "bins":
        monkeypatch.setattr(_solver, "violated_cuts", lambda *_: [])
    for seed in range(1000, 1060):
        check_against_brute_force(small_graph(seed, most_elements=9))


@pytest.mark.usefixtures("solver_alone")
@pytest.mark.parametrize("patterns", [True, False])
@pytest.mark.parametrize("excess", [0, 1e-8, 1e-7, 1e-6])
def test_solver_tolerances_let_no_overload_through(excess, patterns, monkeypatch):
    if not patterns:
        monkeypatch.setattr(_solver, "all_patterns", lambda _: None)
        monkeypatch.setattr(_solver, "violated_cuts", lambda *_: [])
    curves = fixed(0.1, 0.2, 0.3, 0.4 + excess, 0.3, 0.3)
    plan = check_against_brute_force(graph_of(2, curves, [(["e0", "e1", "e2", "e3"], 10)]))
    assert plan.delayed_bytes == (10_000 if excess else 0)


def test_tree_cuts_hold_for_every_packing():
    chance, checked = random.Random(1), 0
    for _ in range(30):
        pairs = chance.sample(list(itertools.combinations(range(6), 2)), 7)
        loads = [chance.uniform(0.1, 0.7) for _ in range(6)]
        packing = Packing(loads, [(a, b, 1.0) for a, b in pairs], 3, 1.0)
        point = [chance.uniform(0, 0.3) for _ in pairs]
        cuts = violated_cuts(packing, point, Deadline(lambda: 0, 1))
        for bins in itertools.product(range(3), repeat=6):
            if all(sum(x for x, b in zip(loads, bins, strict=True) if b == k) <= 1 for k in bins):
                is_cut = [bins[a] != bins[b] for a, b in pairs]
                for cut in cuts:
                    assert sum(is_cut[e] * factor for e, factor in cut.terms.items()) >= 1 - 1e-9
                    checked += 1
    assert checked > 1000


def test_delayed_bytes_are_bytes():
    graph = graph_of(2, fixed(0.6, 0.6), [(["e0", "e1"], 50)], hop_delay_ms=2.5)
    assert place(graph).delayed_bytes == 50e6 * 0.0025


def test_a_negative_curve_frees_no_cpu():
    curves = {"sender": (-0.5, 0.001), "e0": (0.6, 0), "e1": (0.6, 0)}
    assert not place(graph_of(1, curves, [(["e0", "e1", "sender"], 1)])).feasible


@pytest.mark.parametrize(
    ("curves", "cause"),
    [
        (fixed(0.9, 0.8, 0.7), "need 2.4 cores of CPU, 0.4 more than the 2 cores given"),
        (fixed(0.6, 0.6, 0.7), "cannot be divided among 2 cores; the largest are 'e2' (70.0%)"),
        (fixed(0.1, 1.2), "element 'e1' needs 1.2 cores before it serves any traffic"),
        ({"e0": (0, 1e6), "e1": (0, 0)}, "element 'e0' alone needs 10,000,000 cores"),
    ],
)
def test_an_infeasible_graph_says_why(curves, cause):
    plan = place(graph_of(2, curves, [(["e0", "e1"], 10)]))
    assert (plan.feasible, plan.proven, plan.delayed_bytes) == (False, True, None)
    assert cause in plan.reason


def test_an_element_of_one_chain_is_split_evenly():
    plan = place(graph_of(4, {"a": (0.1, 0), "big": (0.1, 0.01)}, [(["a", "big"], 210)]))
    # One copy serves 90 MB/s, so 210 takes three; `a` fits beside one of them.
    assert plan.shares == pytest.approx({"a": 0.1, "big#1": 0.8, "big#2": 0.8, "big#3": 0.8})
    assert plan.delayed_bytes == pytest.approx(140_000)


def test_an_element_of_several_chains_gets_the_fewest_replicas():
    rates = [45, 45, 35, 35, 20, 20]  # first fit decreasing would take three
    plan = place(graph_of(2, {"big": (0, 0.01)}, [(["big"], rate) for rate in rates]))
    assert plan.shares == pytest.approx({"big#1": 1, "big#2": 1})


def test_whole_chains_keep_their_own_replica():
    curves = {"a": (0.1, 0), "b": (0.1, 0), "big": (0, 0.01)}
    plan = place(graph_of(2, curves, [(["a", "big"], 70), (["b", "big"], 60)]))
    assert plan.hops == {("a", "big#1"): 70, ("b", "big#2"): 60}
    assert plan.delayed_bytes == 0


def test_a_chain_too_big_for_a_core_shares_an_element_with_a_small_one():
    plan = place(graph_of(2, {"big": (0, 0.01)}, [(["big"], 150), (["big"], 20)]))
    assert sorted(plan.shares.values()) == pytest.approx([0.75, 0.95])


def test_groups_of_cores():
    curves = fixed(1.3, 0.6, 0.7, 0.9)
    graph = graph_of(4, curves, [(list(curves), 10)], cores_per_group=2)
    plan = check_against_brute_force(graph)
    assert plan.placement == {"e0": 0, "e1": 0, "e2": 1, "e3": 1}
    assert plan.cores_used == 4


def test_fewest_cores_equals_brute_force():
    for seed in range(60):
        graph = small_graph(seed, most_elements=7)
        tries = (replace(graph, cores=cores) for cores in itertools.count(1))
        smallest = next(each for each in tries if brute_force(each) is not None)
        plan = place(graph, fewest_cores=True)
        assert (plan.cores_used, plan.proven) == (smallest.cores, True)
        assert plan.delayed_bytes == pytest.approx(brute_force(smallest))


def test_greedy_goes_chain_by_chain():
    graph = graph_of(2, fixed(0.5, 0.4, 0.4, 0.1), [(["e0", "e1"], 1), (["e1", "e2", "e3"], 9)])
    assert place(graph, method="greedy").placement == {"e0": 0, "e1": 0, "e2": 1, "e3": 1}
    assert place(graph).placement == {"e0": 0, "e1": 1, "e2": 1, "e3": 1}


def test_a_baseline_that_fails_claims_no_proof():
    graph = graph_of(2, fixed(0.4, 0.4, 0.6, 0.6), [])
    plan = place(graph, method="greedy")
    assert (plan.feasible, plan.proven) == (False, False)
    assert place(graph).feasible


def test_random_is_seeded_and_overloads_nothing():
    graph = large_graph(0, elements=12, cores=4, fill=0.6)
    plans = [place(graph, method="random", seed=seed) for seed in (1, 1, 2)]
    assert plans[0] == plans[1] != plans[2]
    assert all(is_within_capacity(graph, plan.placement) for plan in plans)


@pytest.mark.parametrize("limit", [0, 0.5])
def test_a_time_limit_gives_the_best_plan_so_far(limit):
    graph = large_graph(4, cores=20, fill=0.8, shared=0.6)
    plan = place_chains(graph, time_limit_s=limit, clock=time.process_time)
    assert is_within_capacity(graph, plan.placement)
    assert plan.bound_bytes < plan.delayed_bytes <= place(graph, method="greedy").delayed_bytes
    assert not plan.proven
    assert "time limit" in plan.reason


def test_a_bound_cut_short_at_any_point_is_still_a_bound():
    graph = large_graph(3, elements=9, cores=4, fill=0.85, shared=0.5)
    least = brute_force(graph)
    for readings in range(0, 120, 6):
        plan = place_chains(graph, time_limit_s=readings, clock=itertools.count().__next__)
        assert plan.bound_bytes <= least * (1 + 1e-9) <= plan.delayed_bytes * (1 + 2e-9)


def test_no_plan_in_time_is_not_called_impossible():
    graph = graph_of(2, fixed(0.45, 0.45, 0.35, 0.35, 0.2, 0.2), [])
    plan = place_chains(graph, time_limit_s=0)
    assert (plan.feasible, plan.proven) == (False, False)
    assert "one may exist" in plan.reason
    assert place(graph).feasible


def test_too_many_replicas_or_hops_are_refused():
    curves = {"a": (0, 0.01), "b": (0, 0.01)}
    with pytest.raises(InputError, match="limit of 2,000 replicas"):
        place(graph_of(9000, curves, [(["a", "b"], 300_000)]))
    with pytest.raises(InputError, match="limit of 200,000"):
        place(graph_of(9000, curves, [(["a", "b"], 50_000)]))


def test_a_graph_built_in_python_is_checked():
    with pytest.raises(InputError, match="rate_mbyte_s: nan must be a finite number"):
        place(graph_of(1, fixed(0.1), [(["e0"], math.nan)]))
    with pytest.raises(InputError, match="did you mean 'greedy'"):
        place(graph_of(1, fixed(0.1), []), method="gredy")
