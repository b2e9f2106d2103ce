"""Scaling during a run, in cases worked by hand from Kubernetes' rule."""

import pytest
from msgspec.structs import replace

from nfvpermit import InputError
from nfvpermit.simulation import Autoscaler, Chain, Link, Router, Topology, simulate
from tests.support.simulation import chain_of, scenario_of, service_of


def scenario(rates, *, replicas=1, hosts=4, limit=None, request=100, **rule):
    """Requests of 10 ms, so each one a second uses 10m. Each rate lasts one period of 10 s."""
    times = [10 * n + k / rate for n, rate in enumerate(rates) for k in range(10 * rate)]
    chain = Chain(
        entry=("a", "f"), arrivals="recorded", arrival_times_s=[*times, 10 * len(rates) + 1]
    )
    rule = Autoscaler(**{"max_replicas": 20, "period_s": 10, "target_utilisation": 0.5, **rule})
    service = service_of(0.01, request=request, limit=limit, replicas=replicas, autoscaler=rule)
    return scenario_of({"a": service}, {"c": chain}, hosts=hosts)


def steps(*arguments, **settings):
    return [(e.time_s, e.replicas) for e in simulate(scenario(*arguments, **settings)).scaling]


@pytest.mark.parametrize(
    ("rates", "settings", "expected"),
    [
        ([14, 14], {}, [(10, 3)]),  # 140% of the request over a target of 50%
        ([11], {"replicas": 2}, []),  # 55% is within the tolerance
        ([11], {"replicas": 2, "tolerance": 0}, [(10, 3)]),
        ([60, 60, 60], {}, [(10, 5), (20, 10), (30, 12)]),  # four more or double, at most
        ([60, 60], {"max_replicas": 3}, [(10, 3)]),
        ([20, 9, 4, 4, 4], {"scale_down_window_s": 25}, [(10, 4), (40, 2), (50, 1)]),
        ([1], {"replicas": 5, "min_replicas": 2, "scale_down_window_s": 0}, [(10, 2)]),
        ([1, 1], {"replicas": 5}, []),  # the replicas at the start count as advice
        ([14, 14, 14], {"startup_s": 15}, [(10, 3)]),  # those that are starting are waited for
        ([14], {"request": None, "limit": 200}, [(10, 2)]),
        ([14], {"request": 100, "limit": 200}, [(10, 3)]),
    ],
)
def test_the_rule(rates, settings, expected):
    assert steps(rates, **settings) == expected


def test_a_new_replica_serves_after_its_startup_on_the_schedulers_host():
    result = simulate(scenario([10, 10], startup_s=4.95))
    [event] = result.scaling
    assert (event.hosts, event.utilisation) == (["h1", "h2"], pytest.approx(1))
    assert result.placement == {"a": ["h1"]}
    served = result.hosts["h2"].cpu_utilisation * result.duration_s / 0.01
    assert served == pytest.approx(25)  # every other one of the last 51


def test_a_removed_replica_finishes_its_requests():
    rule = Autoscaler(max_replicas=2, period_s=1, scale_down_window_s=0, target_utilisation=4)
    services = {"a": service_of(3, request=1000, replicas=2, autoscaler=rule)}
    chains = {"c": chain_of("a", interval_s=4, duration_s=8, batch=2)}
    result = simulate(scenario_of(services, chains, hosts=2))
    assert result.chains["c"].latencies_s == pytest.approx([3, 3, 6, 6])


def test_scaling_ends_an_overload():
    scaled = scenario([30] * 12, request=None, limit=200)
    fixed = replace(scaled, services={"a": replace(scaled.services["a"], autoscaler=None)})
    assert simulate(fixed).chains["c"].overloaded
    chain = simulate(scaled).chains["c"]
    assert (chain.overloaded, chain.latencies_s[-1]) == (False, pytest.approx(0.05))


def test_full_hosts_are_warned_of_once():
    result = simulate(scenario([90] * 3, request=400, hosts=1))
    assert [(event.wanted, event.replicas) for event in result.scaling] == [(5, 2)]
    assert result.warnings == [
        "at 10 s the autoscaler of 'a' wanted 5 replicas, and the hosts had room for 2"
    ]


def test_a_replica_is_not_started_out_of_reach():
    base = scenario([14], hosts=3)
    chain = replace(base.chains["c"], calls=chain_of("a", ("a", "b", 0)).calls)
    links = [Link(source="h1", target="r"), Link(source="r", target="h2")]
    services = {**base.services, "b": service_of(0, on_hosts=["h2"])}
    topology = Topology(routers={"r": Router()}, links=links)
    result = simulate(replace(base, services=services, chains={"c": chain}, topology=topology))
    assert result.scaling[0].hosts == ["h1", "h2", "h1"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"request": None}, "no CPU request or limit"),
        ({"replicas": 21}, "starts with 21 replicas"),
        ({"period_s": 1e-6}, "lengthen the period"),
        ({"target_utilisation": 80}, "target_utilisation: 80 must be at most 10"),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises(InputError, match=message):
        simulate(scenario([1], **settings))
