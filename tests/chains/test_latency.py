"""Plans in the simulator, against hand-worked cases and queueing theory."""

from collections import Counter

import pytest

from nfvpermit.chains import place_chains
from nfvpermit.chains.internal import routes_of
from nfvpermit.cli.chain.latency import Traffic, latencies
from tests.support.chains import graph_of
from tests.support.needs import REPO

TWO = {"a": (0, 0.006), "b": (0, 0.005)}


def test_even_packets_take_their_work_and_their_hops():
    graph = graph_of(2, TWO, [("ab", 100), ("a", 0)], hop_delay_ms=0.25)
    found = latencies(graph, place_chains(graph), Traffic("even", 100, packet_bytes=1000))
    assert found.keys() == {"c0"}
    assert found["c0"].mean_latency_s == pytest.approx(6e-6 + 250e-6 + 5e-6)


@pytest.mark.parametrize(("base", "work_s"), [(0, 5e-6), (0.2, 5e-6), (-0.1, 4e-6)])
def test_poisson_packets_match_processor_sharing(base, work_s):
    graph = graph_of(1, {"a": (base, 0.005)}, [("a", 100)])
    found = latencies(graph, place_chains(graph), Traffic(packet_bytes=1000))["c0"]
    assert found.mean_latency_s == pytest.approx(work_s / (1 - 0.5 - base), rel=0.08)


@pytest.mark.parametrize("steps", [2, 6])
def test_routes_give_each_replica_its_planned_rate(steps):
    curves = {f"e{n}": (0, 0.011 + 0.007 * n) for n in range(steps)}
    graph = graph_of(100, curves, [(list(curves), 100), (["e1"], 20)])
    plan, shares = place_chains(graph, method="greedy"), Counter()
    routes = routes_of(graph, plan)
    for route in routes:
        for name in route.path:
            shares[name] += route.rate_mbyte_s * curves[plan.elements[name]][1]
    assert shares == pytest.approx(plan.shares)
    assert len({route.name for route in routes}) == len(routes) <= len(plan.placement)


def test_simulate_runs_the_saved_scenario_to_the_same_figures(cli, tmp_path):
    saved = tmp_path / "plan.json"
    options = ("--simulate", "--packets", 500, "--seed", 3, "--save-scenario", saved, "--json")
    plan = cli("chain", "place", REPO / "configs/chain.toml", *options).json
    again = cli("simulate", saved, "--seed", 3, "--json")
    result = again.json["scenarios"]["plan"]
    assert "ignored" not in again.err
    assert result["placement"] == {name: [f"core{n}"] for name, n in plan["placement"].items()}
    for name in "web", "vpn", "video":
        for figure in "mean_latency_s", "p99_latency_s":
            assert plan["latency"][name][figure] == pytest.approx(result["chains"][name][figure])


def test_a_push_aside_saves_the_two_hops_to_a_replica(cli):
    options = ("--rate", "inspect=76.8", "--headroom", 0.1, "--simulate", "--packets", 2000)
    plan = cli("chain", "scale", REPO / "configs/chain-scale.toml", *options, "--json").json
    assert 1e-3 < plan["latency"]["inspect"]["p99_latency_s"] < 2e-3
    assert 3e-3 < plan["traditional"]["latency"]["inspect"]["p99_latency_s"] < 4e-3
