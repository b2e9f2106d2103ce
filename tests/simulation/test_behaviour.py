"""Hosts, networks, chains and timeouts, in cases small enough to work by hand."""

from math import log

import pytest
from msgspec.structs import replace

from nfvpermit import InputError
from nfvpermit.simulation import (
    CacheModel,
    Endpoint,
    Host,
    Link,
    Router,
    Service,
    Thread,
    Topology,
    simulate,
)
from tests.support.simulation import chain_of, latencies, scenario_of, service_of, writer_of

ONE = {"c": chain_of("a")}
TWO = {"x": chain_of("a"), "y": chain_of("b")}


def with_thread(**thread):
    return {"a": Service(endpoints={"f": Endpoint(threads=[Thread(**thread)])})}


def cables(*pairs, latency_s=0.0):
    ends = [way for pair in pairs for way in (pair, pair[::-1])]
    return [Link(source=a, target=b, latency_s=latency_s) for a, b in ends]


@pytest.mark.parametrize(
    ("service", "expected"),
    [
        (service_of(1, request=200), 1),  # a request is no ceiling
        (service_of(1, limit=250), 4),  # a limit needs no request
        (service_of(1, request=100, limit=500), 2),
        (service_of(1, limit=3000), 1),
        (service_of(1, 2), 2),  # the endpoint ends with its last thread
        (service_of(1, 2, limit=1000), 3),  # 2 s at half each, then 1 s at the whole
    ],
)
def test_requests_and_limits(service, expected):
    assert latencies(scenario_of({"a": service}, ONE, cores=4)) == pytest.approx([expected])


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ({"limit": 250}, {}, [4, 4 / 3]),
        ({"request": 300}, {"request": 100}, [4 / 3, 2]),
        ({"limit": 500}, {"request": 100}, [2, 2]),
        ({"limit": 1000}, {}, [1.002, 2]),
    ],
)
def test_two_services_share_a_core(first, second, expected):
    services = {"a": service_of(1, **first), "b": service_of(1, **second)}
    assert latencies(scenario_of(services, TWO)) == pytest.approx(expected)


def test_cache_coefficients_are_parameters():
    services = with_thread(
        instructions=1e9,
        memory_accesses=1e9,
        cache_references=10,
        cache_misses=1,
        miss_penalty_cycles=10,
    )
    model = CacheModel(
        share_slope=0.1, share_intercept=0.2, threads_slope=0.3, threads_intercept=0.4
    )
    scenario = scenario_of(services, {"c": chain_of("a", batch=2)}, cache_model=model)
    stalls = (1.2 + 0.1 * log(500)) * (1.4 + 0.3 * log(2))
    assert latencies(scenario) == pytest.approx([2 * (1 + stalls)] * 2)


def test_disk_and_idle_time_pass_off_the_core():
    services = with_thread(instructions=1e9, disk_bytes=3e8, idle_s=0.5)
    scenario = scenario_of(services, {"c": chain_of("a", batch=2)})
    scenario = replace(scenario, hosts={"h1": Host(cores=1, clock_hz=1e9, disk_bytes_s=1e8)})
    assert latencies(scenario) == pytest.approx([2 + 3 + 0.5] * 2)
    assert latencies(scenario, compat=True) == pytest.approx([2 / 1.024 + 0.5] * 2)
    assert "disk of 'h1' is asked for 109%" in simulate(scenario).warnings[0]


@pytest.mark.parametrize(
    ("calls", "expected"),
    [
        ("ab ac", 1 + 4),
        ("ab bc ca", 1 + 2 + 4 + 1),  # a cycle is walked once
        ("aa", 1 + 1),
        ("bc ab", 1 + 2 + 4),  # listed before its source is reached
        ("ac ab cd bd db", 1 + 4 + 8),  # no join, and what follows `d` runs after the last one only
    ],
)
def test_the_shapes_of_a_chain(calls, expected):
    services = {name: service_of(2**n) for n, name in enumerate("abcd")}
    chain = chain_of("a", *((a, b, 0) for a, b in calls.split()))
    assert latencies(scenario_of(services, {"c": chain}, cores=8)) == pytest.approx([expected])


def test_round_robin_is_shared_by_chains():
    scenario = scenario_of(
        {"a": service_of(1, replicas=2)}, {"x": ONE["c"], "y": ONE["c"]}, hosts=2
    )
    fast = replace(scenario.hosts["h2"], clock_hz=2e9)
    assert latencies(replace(scenario, hosts={**scenario.hosts, "h2": fast})) == pytest.approx(
        [1, 0.5]
    )


def test_chains_that_arrive_together_take_their_turns_as_listed():
    chains = {
        "x": chain_of("a", interval_s=0.1, duration_s=0.4),
        "y": chain_of("a", interval_s=0.2, duration_s=0.4),
    }
    scenario = scenario_of({"a": service_of(0.02, replicas=2)}, chains, hosts=2)
    fast = replace(scenario.hosts["h2"], clock_hz=2e9)
    found = latencies(replace(scenario, hosts={**scenario.hosts, "h2": fast}))
    assert found == pytest.approx([0.02, 0.02, 0.01, 0.01, 0.01, 0.02])  # x y, x, x y, x


def test_parallel_edges_carry_their_own_payloads():
    chain = chain_of("a", ("a", "b", 1), ("a", "b", 3))
    result = simulate(scenario_of({"a": service_of(0), "b": service_of(0)}, {"c": chain}, hosts=2))
    assert result.chains["c"].latencies_s == pytest.approx([4])
    assert [(link.sent_bytes, link.utilisation) for link in result.links] == [
        (4e9, pytest.approx(1))
    ] * 2


def test_what_capped_transfers_leave_is_handed_on_fully():
    # Of 1 GB/s: b takes its 0.1, c its 0.4 (more than a third), and d the other 0.5.
    caps = {"a": None, "b": 1e8, "c": 4e8, "d": None}
    services = {name: service_of(0, ingress_bytes_s=cap) for name, cap in caps.items()}
    chains = {name: chain_of("a", ("a", name, gb)) for name, gb in (("b", 1), ("c", 4), ("d", 1))}
    assert latencies(scenario_of(services, chains, hosts=4)) == pytest.approx([10, 10, 2])


def test_the_fewest_hops_and_their_delays():
    routers = {name: Router(latency_s=0.1, port_bytes_s=5e8) for name in ("r1", "r2", "detour")}
    pairs = [("h1", "r1"), ("r1", "detour"), ("detour", "r2"), ("r1", "r2"), ("r2", "h2")]
    topology = Topology(routers=routers, links=cables(*pairs, latency_s=0.01))
    services = {"a": service_of(0, egress_latency_s=2), "b": service_of(0, ingress_latency_s=4)}
    chains = {"c": chain_of("a", ("a", "b", 5))}
    assert latencies(scenario_of(services, chains, hosts=2, topology=topology)) == pytest.approx(
        [16.23]
    )
    assert latencies(scenario_of(services, chains)) == pytest.approx([0], abs=1e-9)


def test_a_host_does_not_forward():
    links = cables(("h1", "r1"), ("r1", "h3"), ("h3", "r2"), ("r2", "h2"))
    topology = Topology(routers={"r1": Router(), "r2": Router()}, links=links)
    services, chains = {"a": service_of(0), "b": service_of(0)}, {"c": chain_of("a", ("a", "b", 1))}
    with pytest.raises(InputError, match=r"topology\.links: host 'h2' is unreachable from 'h1'"):
        simulate(scenario_of(services, chains, hosts=3, topology=topology))


def test_an_endpoint_timeout_fails_the_request_and_frees_the_core():
    services = {"a": service_of(5, timeout_s=1), "b": service_of(2)}
    result = simulate(scenario_of(services, TWO))
    failed = result.chains["x"]
    assert (failed.requests, failed.timed_out, failed.mean_latency_s) == (1, 1, None)
    assert result.chains["y"].latencies_s == pytest.approx([2.5])
    assert "1 of 1 requests timed out" in result.warnings[0]


@pytest.mark.parametrize("delay_s", [0, 9])
def test_a_network_timeout_frees_the_link(delay_s):
    services = {
        "a": service_of(0),
        "b": service_of(0, ingress_latency_s=delay_s),
        "c": service_of(0),
        "late": Service(endpoints={"f": Endpoint(threads=[Thread(instructions=0, idle_s=1)])}),
    }
    chains = {"x": chain_of("a", ("a", "b", 9)), "y": chain_of("late", ("late", "c", 0.5))}
    result = simulate(scenario_of(services, chains, hosts=3, network_timeout_s=1.5))
    assert result.chains["x"].timed_out == 1
    assert result.chains["y"].latencies_s == pytest.approx([1.5 + 0.25])


def test_ending_on_the_deadline_is_in_time():
    chains = {"c": chain_of("a", duration_s=3)}
    assert latencies(scenario_of({"a": service_of(0.3, timeout_s=0.3)}, chains)) == pytest.approx(
        [0.3] * 3
    )


@pytest.mark.parametrize(("duration_s", "requests"), [(0.01, 1), (0.3, 3), (0.39, 3)])
def test_the_number_of_batches(duration_s, requests):
    chains = {"c": chain_of("a", interval_s=0.1, duration_s=duration_s)}
    assert len(latencies(scenario_of({"a": service_of(0.01)}, chains))) == requests


@pytest.mark.parametrize(
    ("service", "gigabytes", "cause"),
    [
        (service_of(0.9), 0.9, None),
        (service_of(1.5), 0, "150% of the cores of h1"),
        (service_of(0.5, limit=250), 0, "200% of the CPU limit of a"),
        (service_of(0), 3, "300% of link h1 -> switch"),
        (service_of(0, egress_bytes_s=1e8), 0.4, "400% of the egress limit of a"),
    ],
)
def test_an_overload_names_its_cause(service, gigabytes, cause):
    chains = {"c": chain_of("a", ("a", "b", gigabytes), duration_s=20)}
    result = simulate(scenario_of({"a": service, "b": service_of(0.1)}, chains, hosts=2))
    assert result.chains["c"].overloaded == bool(cause)
    prefix = "chain 'c' is overloaded: the traffic needs "
    assert result.warnings == ([prefix + cause] if cause else [])


def test_an_overload_through_the_cache_alone_is_noticed():
    stalls = {"memory_accesses": 2.4e8, "cache_references": 1, "cache_misses": 1}
    services = with_thread(instructions=0, miss_penalty_cycles=1, **stalls)
    chains = {"c": chain_of("a", duration_s=40, batch=4)}
    scenario = scenario_of(services, chains, cache_model=CacheModel(threads_slope=0.3))
    assert "keeps slowing down" in simulate(scenario).warnings[0]


def test_percentiles_and_utilisation():
    chains = {"x": chain_of("a", duration_s=4), "y": chain_of("a", interval_s=4, duration_s=4)}
    result = simulate(scenario_of({"a": service_of(0.25)}, chains, hosts=2))
    chain = result.chains["x"]
    assert (chain.arrivals_s, chain.latencies_s) == (
        [0, 1, 2, 3],
        pytest.approx([0.5, 0.25, 0.25, 0.25]),
    )
    assert (chain.p50_latency_s, chain.p95_latency_s) == pytest.approx((0.25, 0.4625))
    assert chain.percentile(100) == chain.max_latency_s == pytest.approx(0.5)
    assert [host.cpu_utilisation for host in result.hosts.values()] == pytest.approx([1.25 / 4, 0])


def test_objects_are_checked_like_files():
    with pytest.raises(InputError) as refusal:
        simulate(scenario_of({"a": service_of(-1, replicas="two")}, ONE))
    assert [problem.split(": ")[1] for problem in refusal.value.problems] == [
        "services.a.endpoints.f.threads[0].instructions",
        "services.a.replicas",
    ]


@pytest.mark.parametrize(
    ("service", "batch", "host_bytes_s", "expected"),
    [
        (writer_of(4, disk_bytes_s=2), 1, None, [2]),
        (writer_of(4, disk_bytes_s=2), 1, 1, [4]),  # the disk is slower than the limit
        (writer_of(4, disk_bytes_s=2), 2, 8, [4, 4]),
        (writer_of(4, disk_bytes_s=2, replicas=2), 2, 8, [2, 2]),
        (writer_of(2, 6, disk_bytes_s=2, idle_s=1), 1, 1.6, [2 + 4 / 1.6 + 1]),
    ],
)
def test_a_replicas_threads_share_its_disk_limit(service, batch, host_bytes_s, expected):
    scenario = scenario_of({"a": service}, {"c": chain_of("a", batch=batch)})
    hosts = {"h1": Host(cores=4, clock_hz=1e9, disk_bytes_s=host_bytes_s)}
    assert latencies(replace(scenario, hosts=hosts)) == pytest.approx(expected)


def test_a_timeout_frees_the_disk_limit():
    # The first request moves 1 byte alone and 0.5 more beside the second, and then times out.
    endpoints = {
        "f": writer_of(9, timeout_s=2).endpoints["f"],
        "g": writer_of(2).endpoints["f"],
    }
    late = replace(
        ONE["c"], entry=("a", "g"), arrivals="recorded", arrival_times_s=[1], duration_s=2
    )
    scenario = scenario_of({"a": Service(endpoints=endpoints, disk_bytes_s=1)}, {**ONE, "d": late})
    assert latencies(scenario) == pytest.approx([1 + 1.5])


def test_an_overloaded_disk_limit_is_named():
    scenario = scenario_of({"a": writer_of(3, disk_bytes_s=2)}, {"c": chain_of("a", duration_s=5)})
    assert "needs 150% of the disk limit of a" in simulate(scenario).warnings[0]


@pytest.mark.parametrize(
    ("host", "router", "there", "back"),
    [
        ({"egress_bytes_s": 5e8}, {}, 2, 1),
        ({"ingress_bytes_s": 2.5e8}, {}, 1, 4),
        ({"network_bytes_s": 1e8, "egress_bytes_s": 5e8}, {}, 2, 10),
        ({}, {"ingress_bytes_s": 5e8}, 2, 2),
        ({}, {"port_bytes_s": 1e8, "ingress_bytes_s": 5e8, "egress_bytes_s": 2.5e8}, 4, 4),
    ],
)
def test_each_direction_has_its_own_bandwidth(host, router, there, back):
    chains = {"x": chain_of("a", ("a", "b", 1)), "y": chain_of("b", ("b", "a", 1))}
    topology = Topology(routers={"r": Router(**router)}, links=cables(("h1", "r"), ("h2", "r")))
    scenario = scenario_of({n: service_of(0) for n in "ab"}, chains, hosts=2, topology=topology)
    hosts = {**scenario.hosts, "h1": replace(scenario.hosts["h1"], **host)}
    assert latencies(replace(scenario, hosts=hosts)) == pytest.approx([there, back])


def test_the_original_hands_spare_bandwidth_only_to_a_transfer_that_was_faster():
    # Three transfers leave h1. `a` is held to 0.1 GB/s, and `c` ends first.
    services = {name: service_of(0, on_hosts=["h1"]) for name in "abc"}
    services["a"] = replace(services["a"], egress_bytes_s=1e8)
    services["z"] = service_of(0, on_hosts=["h2"])
    sizes = {"a": 1, "b": 0.9, "c": 0.45}
    chains = {name: chain_of(name, (name, "z", size)) for name, size in sizes.items()}
    scenario = scenario_of(services, chains, hosts=2)
    assert latencies(scenario) == pytest.approx([10, 1 + 0.45 / 0.9, 1])
    assert latencies(scenario, compat=True) == pytest.approx([10, 1 + 0.45 / 0.5, 1])
