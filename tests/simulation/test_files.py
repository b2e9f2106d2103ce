"""Scenario files: what each key means, and the JSON path of each mistake."""

from pathlib import Path

import pytest

from nfvpermit import InputError
from nfvpermit import simulation as sim
from nfvpermit.simulation import load_scenarios
from tests.support.simulation import edited_example

STORED = Path(__file__).parent / "stored" / "scenario-v1.json"
BASE = "simulation_scenarios/base"
IDS = "simulation_scenarios.base.scaling_scenarios[1].microservice.ids"


def test_every_key_of_the_stored_format():
    [scenario] = load_scenarios(STORED).values()
    front = scenario.services["front"]
    assert front.endpoints["get"].timeout_s == pytest.approx(9)
    assert front.endpoints["get"].threads[1] == sim.Thread(
        instructions=2e9,
        cpi=0.6,
        memory_accesses=40,
        cache_references=60,
        cache_misses=8,
        miss_penalty_cycles=10,
        disk_bytes=1000,
        idle_s=2,
        cpu_usage=0.5,
    )
    assert front == sim.Service(
        endpoints=front.endpoints,
        cpu_request_millicores=500,
        cpu_limit_millicores=1500,
        memory_bytes=2 * 2**30,
        storage_bytes=3e9,
        egress_bytes_s=5e7,
        ingress_latency_s=1,
        egress_latency_s=3,
        with_services=[],
        apart_from_services=["back"],
        on_hosts=["1"],
        off_hosts=["2"],
    )
    assert scenario.hosts["2"] == sim.Host(
        cores=2,
        clock_hz=1e9,
        network_bytes_s=1e8,
        disk_bytes_s=2e8,
        memory_bytes=16 * 2**30,
        storage_bytes=500 * 2**30,
    )
    assert scenario.topology == sim.Topology(
        routers={"0": sim.Router(latency_s=1e-3, port_bytes_s=1e9, ports=2)},
        links=[sim.Link(source=a, target=b, latency_s=5e-4) for a, b in ("10", "02")],
        egress_error=0.1,
        ingress_error=0.2,
    )
    call = sim.Call(source=("front", "get"), target=("back", "put"), size_bytes=4096)
    assert scenario.chains == {
        "main": sim.Chain(entry=call.source, calls=[call], interval_s=4, duration_s=8, batch=2)
    }
    assert scenario.scheduler == sim.Scheduler(
        algorithm="first-fit-decreasing",
        memory_weight=2,
        ingress_weight=3,
        egress_weight=4,
        storage_weight=5,
    )
    assert (scenario.cache_model.share_slope, scenario.network_timeout_s) == (-0.5, 6)
    assert sim.simulate(scenario).placement == {"front": ["1"], "back": ["2", "2"]}


@pytest.mark.parametrize(
    ("path", "value", "expected"),
    [
        ("equipments/hosts/edge1", "egde", "equipments.hosts.edge1: unknown host type 'egde'; did"),
        (f"{BASE}/topology", "ring", "simulation_scenarios.base.topology: unknown topology"),
        (f"{BASE}/placement_algorithm", "x", "base.placement_algorithm: unknown placement"),
        (
            "service_chains/upload/nodes/log/endpoint",
            "apend",
            "service_chains.upload.nodes.log.endpoint: unknown endpoint 'apend'; did you mean",
        ),
        (
            "service_chains/upload/edges/to-log/connection",
            ["in", "lg"],
            "service_chains.upload.edges.to-log.connection[1]: unknown node 'lg'",
        ),
        (
            "service_chains/upload/edges/to-log/connection",
            ["log", "log"],
            "service_chains.upload.edges: nothing calls any of 'in', 'log', and a chain has one",
        ),
        (
            "service_chains/upload/entry",
            "log",
            "connection: no request gets to 'gateway.upload' from the entry, 'logger.append'",
        ),
        (
            "topologies/rack/edges/1-up/connection",
            ["edge1", "top"],
            "topologies.rack.edges.1-up.connection: unknown node 'top'",
        ),
        (
            "topologies/rack/edges/2-down",
            ...,
            "topologies.rack.edges: host 'edge2' is unreachable from 'edge1'",
        ),
        (
            "affinity_rulesets/alone/affinity",
            {"host": ["edge9"]},
            "affinity_rulesets.alone.affinity.host: unknown host 'edge9'",
        ),
        ("resource_allocation_scenarios/ids/cpu_limits", 4001, f"{IDS}: replica 1 of 'ids'"),
        ("resource_allocation_scenarios/ids/memory_capacity", 17, "memory is short on 3 of"),
        ("resource_allocation_scenarios/ids/memory_capacity", 18e9, "memory is short on 3 of"),
        ("resource_allocation_scenarios/ids/cpu_limits", 0, "ids.cpu_limits: 0 must be 1 or more"),
        ("resource_allocation_scenarios/ids/ingress_bw", "100M", "ingress_bw: '100M' is text"),
        (
            "resource_allocation_scenarios/ids/egress_bw",
            -1,
            'must be 1 or more, or "" for no limit',
        ),
        (
            f"{BASE}/scaling_scenarios/#2",
            ...,
            "base.scaling_scenarios: chain 'upload' uses 'logger'",
        ),
        (
            "prototypes/traffics/uploads/duration",
            1e7,
            "prototypes.traffics.uploads.duration: the run has 200,000,125 requests, and the limit",
        ),
        ("prototypes/hosts/edge/cores_count", 10**6, "edge.cores_count: 1000000 must be at most"),
        ("prototypes/routers/switch/ports_count", 2, "switch.ports_count: router 'tor' has 3"),
        ("prototypes/microservices/ids/inspect/avg_cpi", [1], "inspect.avg_cpi: has 1 items"),
        (
            "placement_algorithms",
            {"p": {"classpath": "os.system"}},
            "p.classpath: unknown algorithm",
        ),
        ("version", 2, "upgrade nfvpermit"),
    ],
)
def test_a_mistake_is_refused_with_its_path(tmp_path, path, value, expected):
    file = edited_example(tmp_path, {path: value})
    with pytest.raises(InputError) as refusal:
        load_scenarios(file)
    assert str(refusal.value).startswith(f"{file}: ")
    assert expected in str(refusal.value)


def test_too_many_thread_runs_are_refused(tmp_path):
    changes = {
        "prototypes/microservices/logger/append": {"instructions": [1] * 997},
        "prototypes/traffics/uploads/duration": 1000,
    }
    with pytest.raises(InputError, match=r"uploads\.duration: the run has 20,000,125 thread runs"):
        load_scenarios(edited_example(tmp_path, changes))


def test_mistakes_come_together_and_once(tmp_path):
    changes = {"equipments/routers/tor": "hub", "service_chains/lookup/nodes/in/endpoint": "x"}
    with pytest.raises(InputError) as refusal:
        load_scenarios(edited_example(tmp_path, changes))
    assert len(refusal.value.problems) == 2


def test_a_mistake_in_another_scenario_does_no_harm(tmp_path):
    file = edited_example(tmp_path, {f"{BASE}/topology": "ring"})
    assert list(load_scenarios(file, ids=["peak"])) == ["peak"]


def test_a_classpath_is_only_a_name(tmp_path):
    algorithms = {"p": {"classpath": "perfsim.placement.first_fit_decreasing"}}
    file = edited_example(tmp_path, {"placement_algorithms": algorithms})
    assert load_scenarios(file)["base"].scheduler.algorithm == "first-fit-decreasing"


@pytest.mark.parametrize(
    ("path", "value", "note"),
    [
        ("storage_driver", {"classpath": "x"}, "storage_driver: ignored"),
        ("resource_allocation_scenarios/ids/cpu_limit", 5, "ignored; did you mean 'cpu_limits'?"),
        ("topologies/rack/nodes/edge2/name", "edge1", "each is taken as its own host"),
        ("service_chains/upload/edges/to-log", ..., "nodes.log: no edge leads here"),
    ],
)
def test_what_has_no_effect_is_noted_once(cli, tmp_path, path, value, note):
    outcome = cli("simulate", edited_example(tmp_path, {path: value}), "--json")
    assert len(outcome.json["scenarios"]) == 3
    assert outcome.err.count(note) == 1
