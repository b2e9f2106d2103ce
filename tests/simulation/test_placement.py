import pytest
from msgspec.structs import replace

from nfvpermit import InputError
from nfvpermit.simulation import Host, Scheduler, simulate
from tests.support.simulation import chain_of, scenario_of, service_of


def placed(services, *, hosts=3, machines=None, **scheduler):
    """Each service's hosts by number, as in "a:12 b:3"."""
    services = {name: service_of(0, **settings) for name, settings in services.items()}
    chains = {"c": chain_of("a")}
    scenario = scenario_of(services, chains, hosts=hosts, scheduler=Scheduler(**scheduler))
    placement = simulate(replace(scenario, hosts=machines or scenario.hosts)).placement
    return " ".join(f"{name}:{''.join(h[1] for h in where)}" for name, where in placement.items())


SIZES = {"a": {"limit": 300}, "b": {"limit": 400}, "c": {"request": 600}, "d": {"limit": 700}}


@pytest.mark.parametrize(
    ("algorithm", "expected"),
    [
        ("least-allocated", "a:1 b:2 c:3 d:1"),
        ("first-fit", "a:1 b:1 c:2 d:3"),
        ("first-fit-decreasing", "a:1 b:2 c:2 d:1"),
    ],
)
def test_algorithms(algorithm, expected):
    assert placed(SIZES, algorithm=algorithm) == expected


def test_ties_go_to_the_host_with_fewer_replicas():
    assert placed({"a": {"replicas": 2}, "b": {"replicas": 3}}) == "a:12 b:312"


@pytest.mark.parametrize(
    ("weights", "expected"),
    [({"cpu_weight": 9}, "a:1"), ({"memory_weight": 9}, "a:2"), ({"egress_weight": 99}, "a:3")],
)
def test_weights(weights, expected):
    machines = {
        "h1": Host(cores=8, clock_hz=1e9, memory_bytes=2, network_bytes_s=10),
        "h2": Host(cores=2, clock_hz=1e9, memory_bytes=8, network_bytes_s=10),
        "h3": Host(cores=2, clock_hz=1e9, memory_bytes=2, network_bytes_s=20),
    }
    service = {"limit": 1000, "memory_bytes": 1, "egress_bytes_s": 50}
    assert placed({"a": service}, machines=machines, **weights) == expected


@pytest.mark.parametrize(
    ("services", "expected"),
    [
        ({"a": {"replicas": 3, "on_hosts": ["h3", "h2"]}}, "a:222"),
        ({"a": {"replicas": 3, "off_hosts": ["h1", "h2"]}}, "a:333"),
        ({"a": {"with_services": ["b"]}, "b": {"on_hosts": ["h3"]}}, "a:3 b:3"),
        ({"a": {"with_services": ["b"]}, "b": {"with_services": ["a"]}}, "a:1 b:1"),
        ({"a": {"apart_from_services": ["b"]}, "b": {"replicas": 2}}, "a:1 b:22"),
        ({"a": {"replicas": 3, "apart_from_services": ["a"]}}, "a:123"),
    ],
)
def test_affinity(services, expected):
    assert placed(services, algorithm="first-fit") == expected


def test_affinity_to_itself_gathers_the_replicas():
    assert placed({"a": {"replicas": 3, "with_services": ["a"]}}) == "a:111"


def test_a_replica_that_fits_nowhere_says_why():
    with pytest.raises(InputError) as refusal:
        placed({"a": {"replicas": 3, "limit": 600, "off_hosts": ["h3"]}})
    assert str(refusal.value).startswith(
        "scenario: services.a.replicas: replica 3 of 'a' (600m of CPU) fits nowhere: "
        "CPU is short on 2, affinity rules bar 1 of the 3 hosts"
    )
