import random
from itertools import combinations, pairwise

import pytest
from msgspec.structs import replace

from nfvpermit import HostError, InputError
from nfvpermit.chains import load_chains, place_chains, scale_chains
from nfvpermit.chains._relief import Layout, push_aside, tightest_core
from tests.support.chains import graph_of, small_graph
from tests.support.needs import REPO


def line(*elements):
    """One chain of (name, share, core)."""
    return Layout(
        cores={name: core for name, _, core in elements},
        shares={name: share for name, share, _ in elements},
        paths=[[name for name, _, _ in elements]],
    )


def hops(path, cores):
    return sum(cores[a] != cores[b] for a, b in pairwise(path))


def test_figure_4_pushes_the_logger_aside():
    graph = load_chains(REPO / "configs/chain-scale.toml")
    scaling = scale_chains(graph, {"inspect": 150e3 * 512 / 1e6})
    path = graph.chains[0].path

    assert not scaling.before.feasible
    [step] = scaling.steps
    assert (step.action, step.overloaded, step.element) == ("push-aside", "analyzer", "logger")
    assert scaling.after.placement == graph.placement | {"logger": 0}
    assert (scaling.after.feasible, scaling.after.cores_used) == (True, 2)
    assert hops(path, scaling.after.placement) == hops(path, graph.placement) == 1
    assert scaling.after.delayed_bytes == pytest.approx(76_800)

    # Traditionally a third core takes the 23.984% too much, and that traffic makes two more hops.
    assert scaling.traditional.cores_used == 3
    assert scaling.traditional.placement["analyzer#2"] == 2
    assert scaling.traditional.delayed_bytes == pytest.approx(76_800 + 2000 * 0.23984 / 0.0105)


@pytest.mark.parametrize(
    ("layout", "obstacle"),
    [
        (line(("a", 0.1, 0), ("b", 0.3, 1), ("hot", 1.1, 1)), "110% of a core by itself"),
        (line(("b", 0.3, 1), ("hot", 0.9, 1), ("c", 0.1, 0)), "borders on another core"),
        (line(("a", 0.8, 0), ("b", 0.3, 1), ("hot", 0.9, 1)), "no room"),
        (line(("a", 0.1, 0), ("b", 0.1, 1), ("c", 0.2, 1), ("hot", 0.9, 1)), "too little"),
    ],
)
def test_each_of_the_four_steps_can_stop_a_push(layout, obstacle):
    outcome = push_aside(layout, "hot", needed=0.2)
    assert not outcome.pushes
    assert obstacle in outcome.obstacle


@pytest.mark.parametrize(
    ("needed", "moved"), [(0.1, {"b": 0}), (0.25, {"c": 2}), (0.4, {"b": 0, "c": 2})]
)
def test_the_fewest_and_lightest_borders_move(needed, moved):
    layout = line(("a", 0.1, 0), ("b", 0.2, 1), ("hot", 0.9, 1), ("c", 0.3, 1), ("d", 0.1, 2))
    assert dict(push_aside(layout, "hot", needed).pushes) == moved


def test_two_borders_do_not_overload_the_neighbour_together():
    layout = line(("a", 0.3, 0), ("b", 0.3, 1), ("hot", 0.9, 1), ("c", 0.3, 1), ("d", 0.3, 0))
    assert not push_aside(layout, "hot", needed=0.5).pushes


def test_a_push_does_not_cut_another_chain():
    layout = line(("a", 0.1, 0), ("b", 0.3, 1), ("hot", 0.8, 1))
    assert push_aside(layout, "hot", 0.1).pushes
    shared = Layout(layout.cores, layout.shares, [*layout.paths, ["b", "hot"]])
    assert "add a hop" in push_aside(shared, "hot", 0.1).obstacle


def test_an_element_that_borders_two_cores_does_not_hide_the_others():
    layout = Layout(
        cores={"p": 1, "q": 2, "both": 0, "hot": 0, "y": 0, "z": 0, "r": 3},
        shares={"p": 0.1, "q": 0.1, "both": 0.25, "hot": 0.65, "y": 0.2, "z": 0.2, "r": 0.1},
        paths=[["p", "both", "hot", "y", "r"], ["q", "both", "hot", "z", "r"]],
    )
    assert dict(push_aside(layout, "hot", 0.3).pushes) == {"y": 3, "z": 3}


def test_as_few_move_as_in_a_search_of_every_subset():
    chance, sizes = random.Random(0), set()
    for _ in range(200):
        shares = [chance.uniform(0.02, 0.3) for _ in range(6)]
        neighbour = [chance.uniform(0.6, 1) for _ in shares]
        layout = Layout(
            cores={"hot": 9, **{f"b{i}": 9 for i in range(6)}, **{f"n{i}": i for i in range(6)}},
            shares={"hot": 0.5}
            | {f"b{i}": share for i, share in enumerate(shares)}
            | {f"n{i}": share for i, share in enumerate(neighbour)},
            paths=[[f"n{i}", f"b{i}", "hot"] for i in range(6)],
        )
        needed = chance.uniform(0.01, 0.6)
        movable = [b for b, n in zip(shares, neighbour, strict=True) if b + n <= 1]
        enough = (k for k in range(7) if any(sum(c) >= needed for c in combinations(movable, k)))
        sizes.add(fewest := next(enough, 0))
        assert len(push_aside(layout, "hot", needed).pushes) == fewest
    assert sizes >= {0, 1, 2, 3}


def test_a_replica_goes_to_the_fullest_core_with_room():
    assert tightest_core({0: 0.2, 1: 0.75, 2: 0.9}, 0.2, 1) == 1
    assert tightest_core({0: 0.9}, 0.2, 1) is None


def test_scaling_out_uses_a_working_core_where_tradition_takes_a_new_one():
    curves = {"hot": (0.05, 0.01), "x": (0.2, 0), "y": (0.7, 0)}
    graph = graph_of(4, curves, [(["hot"], 50)], placement={"hot": 0, "x": 1, "y": 2})
    scaling = scale_chains(graph, {"c0": 115})
    assert [(s.action, s.element, s.core) for s in scaling.steps] == [("scale-out", "hot#2", 2)]
    assert scaling.after.shares["hot#2"] == pytest.approx(0.25)
    assert (scaling.after.cores_used, scaling.traditional.cores_used) == (3, 4)


def test_any_rise_ends_with_no_core_overloaded_and_all_traffic_served():
    actions = set()
    for seed in range(120):
        graph, chance = small_graph(seed), random.Random(seed)
        if not (start := place_chains(graph, method="greedy")).feasible:
            continue
        rates = {chain.name: chain.rate_mbyte_s * chance.uniform(0.5, 3) for chain in graph.chains}
        scaling = scale_chains(replace(graph, cores=99, placement=start.placement), rates)
        actions |= {step.action for step in scaling.steps}
        for plan in (scaling.after, scaling.traditional):
            assert plan.feasible
            for core in plan.placement.values():
                assert (
                    sum(plan.shares[n] for n, c in plan.placement.items() if c == core) < 1 + 1e-8
                )
            carried = sum(rates[chain.name] * (len(chain.path) - 1) for chain in graph.chains)
            assert sum(plan.hops.values()) == pytest.approx(carried)
    assert actions == {"push-aside", "scale-out", "move"}


def test_a_plan_past_the_cores_is_not_feasible():
    scaling = scale_chains(graph_of(2, {"hot": (0, 0.01)}, [(["hot"], 50)]), {"c0": 250})
    assert not scaling.after.feasible
    assert scaling.after.reason == "it takes 3 cores, and the file has 2"


def test_a_placement_may_list_the_placers_replicas():
    graph = graph_of(3, {"hot": (0, 0.01)}, [(["hot"], 150)], placement={"hot#1": 2, "hot#2": 0})
    assert scale_chains(graph, {"c0": 190}).after.placement == graph.placement


def test_mistakes_are_named():
    graph = graph_of(2, {"a": (0.9, 0), "b": (0.9, 0)}, [(["a", "b"], 1)])
    with pytest.raises(InputError, match=r"(?s)unknown chain 'web'.*'c0': -1 must be from 0"):
        scale_chains(graph, {"web": 1, "c0": -1})
    with pytest.raises(InputError, match=r"(?s)'a' is on 2.*unknown element 'z'.*'b' is missing"):
        scale_chains(replace(graph, placement={"a": 2, "z": 0}), {})
    with pytest.raises(HostError, match=r"at the rates in the file, the elements need 1\.8"):
        scale_chains(replace(graph, cores=1), {"c0": 2})
