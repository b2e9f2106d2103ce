"""Scenario files: what each key means, and the JSON path of each mistake."""

from pathlib import Path

import pytest

from nfvpermit import InputError
from nfvpermit import simulation as sim
from nfvpermit.simulation import load_scenarios
from tests.support.needs import need_shared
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
        ("prototypes/traffics/uploads/arrivals", "poison", "did you mean 'poisson'?"),
        ("prototypes/traffics/uploads/arrivals", "recorded", "uploads: recorded arrivals need"),
        (
            "prototypes/traffics/uploads/arrival_times_s",
            [1.7e9],
            "arrival_times_s: 1.7e+09 is past",
        ),
        ("prototypes/traffics/uploads/arrival_times_s", [], "uploads.arrival_times_s: missing"),
        ("prototypes/traffics/uploads/arrivals_file", "no.csv", "no.csv: cannot be read"),
        ("prototypes/traffics/uploads/duration", ..., "uploads.duration: missing"),
        ("prototypes/traffics/uploads/arrival_interval_ns", ..., "arrival_interval_ns: missing"),
        (
            f"{BASE}/scaling_scenarios/#1/microservice/ids/autoscaler",
            {"max_replicas": 3, "min_replicas": 2},
            f"{IDS}.autoscaler: 'ids' starts with 1 replicas",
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
        ("prototypes/hosts/edge/cores", 5, "ignored; did you mean 'cores_count'?"),
        (
            "prototypes/routers/switch/mtu",
            9000,
            "mtu: unknown key, ignored; the keys here are 'lat",
        ),
        ("prototypes/traffics/uploads/burst_s", 2, "burst_s: ignored, as arrivals is 'even'"),
        ("topologies/rack/nodes/edge2/name", "edge1", "each is taken as its own host"),
        ("service_chains/upload/edges/to-log", ..., "nodes.log: no edge leads here"),
    ],
)
def test_what_has_no_effect_is_noted_once(cli, tmp_path, path, value, note):
    outcome = cli("simulate", edited_example(tmp_path, {path: value}), "--json")
    assert len(outcome.json["scenarios"]) == 3
    assert outcome.err.count(note) == 1


def test_keys_beyond_the_original_format(tmp_path):
    rule = {"max_replicas": 4, "min_replicas": 2, "period_s": 1}
    changes = {
        "prototypes/hosts/edge/ingress_bw": 1e7,
        "prototypes/hosts/edge/egress_bw": 2e7,
        "prototypes/routers/switch/ingress_bw": 3e7,
        "prototypes/routers/switch/egress_bw": 4e7,
        "prototypes/traffics/uploads/arrivals": "bursty",
        "prototypes/traffics/uploads/burst_factor": 3,
        "prototypes/traffics/uploads/burst_s": 0.5,
        "resource_allocation_scenarios/ids/blkio_bw": 5e7,
        f"{BASE}/scaling_scenarios/#1/microservice/ids/replica_count": ...,
        f"{BASE}/scaling_scenarios/#1/microservice/ids/autoscaler": rule,
    }
    scenario = load_scenarios(edited_example(tmp_path, changes), ids=["base"])["base"]
    host, router = scenario.hosts["edge1"], scenario.topology.routers["tor"]
    assert (host.ingress_bytes_s, host.egress_bytes_s) == (1e7, 2e7)
    assert (router.ingress_bytes_s, router.egress_bytes_s) == (3e7, 4e7)
    chain, ids = scenario.chains["upload"], scenario.services["ids"]
    assert (chain.arrivals, chain.burst_factor, chain.burst_s) == ("bursty", 3, 0.5)
    assert (ids.disk_bytes_s, ids.replicas, ids.autoscaler) == (5e7, 2, sim.Autoscaler(**rule))


def test_comments_are_not_noted(cli, tmp_path):
    changes = {"$schema": "x", "prototypes/hosts/edge/_why": "x", f"{BASE}/Description": "x"}
    assert cli("simulate", edited_example(tmp_path, changes), "--scenario", "base").err == ""


def test_a_bandwidth_under_the_routers_key_is_noted(cli):
    outcome = cli("simulate", need_shared("field/scenario-host-bandwidth.json"))
    assert (
        "server.bandwidth: unknown key, ignored; did you mean 'network_bandwidth'?" in outcome.err
    )


def test_the_order_of_keys_does_not_choose_the_entry(cli):
    outcome = cli("simulate", need_shared("field/scenario-key-order.json"), "--json")
    chain = outcome.json["scenarios"]["1"]["chains"]["egress"]
    assert (chain["mean_latency_s"], outcome.err) == (pytest.approx(0.006), "")


@pytest.mark.parametrize(
    ("edges", "entry"),
    [
        ("", "a"),
        ("cb ba", "c"),
        ("cc cb", "c"),  # a call to itself is no reason to pass a node over
        ("bc cb ca", "b"),  # on a cycle: the first node that reaches the others
        ("ca ab bc", "a"),
        ("aa bc cb ca", "b"),
    ],
)
def test_the_entry_follows_from_the_edges(tmp_path, edges, entry):
    changes = {
        "prototypes/microservices/nat": {name: {"instructions": [1]} for name in "abc"},
        "service_chains/egress": {
            "nodes": {name: {"microservice": "nat", "endpoint": name} for name in "abc"},
            "edges": {edge: {"connection": list(edge)} for edge in edges.split()},
        },
    }
    [scenario] = load_scenarios(edited_example(tmp_path, changes, "minimal.json")).values()
    assert scenario.chains["egress"].entry == ("nat", entry)


@pytest.mark.parametrize("name", ["left", "firewall", "egress"])
def test_a_lone_surrogate_is_no_traceback(cli, tmp_path, name):
    file = edited_example(tmp_path, {}, "minimal.json")
    file.write_text(file.read_text().replace(f'"{name}"', f'"{name}\\ud800"'))
    outcome = cli("simulate", file, "--json", "--csv", tmp_path / "requests.csv")
    assert outcome.status == 0
    assert "ud800" in outcome.out


def test_control_characters_reach_no_output_raw(cli, tmp_path):
    file = edited_example(tmp_path, {}, "minimal.json")
    file.write_text(file.read_text().replace('"egress"', '"e\\u001b[2J\\u0007"'))
    tables = [tmp_path / "requests.csv", tmp_path / "summary.csv"]
    outcome = cli("simulate", file, "--csv", tables[0], "--summary-csv", tables[1])
    for text in (outcome.out, *(table.read_text() for table in tables)):
        assert "[2J" in text
        assert not {"\x1b", "\x07"} & set(text)
