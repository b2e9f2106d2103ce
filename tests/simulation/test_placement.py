import random
from collections import Counter
from itertools import product

import pytest
from msgspec.structs import replace

from nfvpermit import InputError
from nfvpermit.simulation import Host, Scheduler, _placement, simulate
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


@pytest.mark.parametrize("algorithm", ["least-allocated", "first-fit", "first-fit-decreasing"])
def test_it_backtracks_where_every_greedy_order_fails(algorithm):
    limits = dict(zip("abcdef", [400, 400, 300, 300, 300, 300], strict=True))
    found = placed({n: {"limit": m} for n, m in limits.items()}, hosts=2, algorithm=algorithm)
    assert Counter(place[-1] for place in found.split()) == {"1": 3, "2": 3}
    assert found[2] != found[6]


def test_it_backtracks_to_make_room_beside_a_partner():
    services = {
        "a": {"limit": 500},
        "b": {"limit": 500},
        "c": {"limit": 500, "with_services": ["a"]},
    }
    assert placed(services, hosts=2, algorithm="first-fit") == "a:1 b:2 c:1"


def random_services(rng):
    names = "abcd"
    return {
        name: {
            "replicas": rng.choice([1, 1, 2]),
            "limit": rng.choice([200, 300, 400, 500, 700]),
            "memory_bytes": rng.choice([0, 1, 2]),
            "on_hosts": rng.choice([[], [], [], ["h1", "h3"]]),
            "off_hosts": rng.choice([[], [], [], ["h2"]]),
            "apart_from_services": rng.choice([[], [], [], [rng.choice(names)]]),
            "with_services": rng.choice([[], [], [], [rng.choice(names[: index + 1])]]),
        }
        for index, name in enumerate(names)
    }


def is_valid(services, replicas):
    """Every rule of the docs, for a list of (service, host)."""
    for name, host in replicas:
        rules, here = services[name], [s for s, h in replicas if h == host]
        others = Counter(here) - Counter([name])
        if (
            sum(services[s]["limit"] for s in here) > 1000
            or sum(services[s]["memory_bytes"] for s in here) > 4
            or host in rules["off_hosts"]
            or host not in (rules["on_hosts"] or [host])
            or any(others[s] for s in rules["apart_from_services"])
            or any(s not in here for s in rules["with_services"])
            or (name in rules["with_services"] and here.count(name) < rules["replicas"])
        ):
            return False
    return True


def test_a_placement_is_found_exactly_when_brute_force_finds_one():
    rng, outcomes = random.Random(0), Counter()
    machines = {f"h{n}": Host(cores=1, clock_hz=1e9, memory_bytes=4) for n in "123"}
    for services in (random_services(rng) for _ in range(250)):
        names = [name for name, rules in services.items() for _ in range(rules["replicas"])]
        everywhere = product(machines, repeat=len(names))
        exists = any(
            is_valid(services, list(zip(names, hosts, strict=True))) for hosts in everywhere
        )
        outcomes[exists] += 1
        if exists:
            found = placed(services, machines=machines).split()
            assert is_valid(services, [(p[0], f"h{n}") for p in found for n in p[2:]])
        else:
            with pytest.raises(InputError, match="no other arrangement fits"):
                placed(services, machines=machines)
    assert min(outcomes[True], outcomes[False]) > 50


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(_placement, "MAX_HOSTS_TRIED", 0)
    # Multiples of 6 fill 996m of a host at most, and these add up to 2,994m.
    limits = [*range(96, 385, 36), 414, 420]
    services = {name: {"limit": limit} for name, limit in zip("abcdefghijk", limits, strict=True)}
    with pytest.raises(InputError, match="the search for another arrangement gave up"):
        placed(services)


def test_a_cluster_too_large_to_search_is_still_packed():
    services = {"a": {"limit": 300, "replicas": 500}, "b": {"limit": 700, "replicas": 200}}
    scenario = scenario_of(
        {n: service_of(0, **s) for n, s in services.items()}, {"c": chain_of("a")}, hosts=300
    )
    used = Counter()
    for name, hosts in simulate(scenario).placement.items():
        for host in hosts:
            used[host] += services[name]["limit"]
    assert (max(used.values()), used.total()) == (1000, 290_000)
