from collections import Counter

import pytest
from msgspec import structs

from nfvpermit.chains import CpuCurve, place_chains, scale_chains
from tests.support.chains import brute_force, graph_of, small_graph


def busiest(plan):
    loads = Counter()
    for name, core in plan.placement.items():
        loads[core] += plan.shares[name]
    return max(loads.values())


@pytest.mark.parametrize("seed", range(25))
def test_half_a_core_free_is_as_if_each_element_cost_double(seed):
    doubled = small_graph(seed, most_elements=6)
    halves = {
        name: CpuCurve(base=curve.base / 2, per_mbyte_s=curve.per_mbyte_s / 2)
        for name, curve in doubled.elements.items()
    }
    plan = place_chains(structs.replace(doubled, elements=halves, headroom=0.5))
    best = brute_force(doubled)
    assert plan.delayed_bytes == (None if best is None else pytest.approx(best))


def test_replicas_and_scaling_leave_the_headroom_too():
    graph = graph_of(4, {"a": (0, 0.009)}, [("a", 100)], headroom=0.2, core_ids=(9, 7, 5, 3))
    assert place_chains(graph).placement == {"a#1": 9, "a#2": 7}
    after = scale_chains(graph, {"c0": 200}).after
    assert after.feasible
    assert busiest(after) == pytest.approx(0.8)
    assert set(after.placement.values()) == {9, 7, 5}


def test_a_refusal_counts_the_headroom():
    graph = graph_of(1, {"a": (0.45, 0), "b": (0.45, 0)}, [], headroom=0.2)
    assert "0.1 more than the 1 core given with a headroom of 0.2" in place_chains(graph).reason
