from itertools import product

import pytest
from msgspec.structs import replace

from nfvpermit import InputError
from nfvpermit.simulation import simulate, smallest_limits
from tests.support.simulation import chain_of, scenario_of, service_of

SLOW = {"interval_s": 100, "duration_s": 100}


def test_one_service_needs_its_work_over_the_target():
    scenario = scenario_of({"a": service_of(0.1)}, {"c": chain_of("a", **SLOW)})
    sizing = smallest_limits(scenario, target_s=0.3, step_millicores=1)
    assert (sizing.feasible, sizing.limits_millicores) == (True, {"a": 334})
    assert sizing.latency_s == pytest.approx(0.1 / 0.334)


@pytest.mark.parametrize("target_s", [0.8, 1.1, 1.7, 3.1])
@pytest.mark.parametrize(
    ("calls", "latency"),
    [("ab bc", lambda a, b, c: a + b + c), ("ab ac", lambda a, b, c: a + max(b, c))],
)
def test_the_total_is_near_that_of_brute_force(calls, latency, target_s):
    work, replicas = {"a": 0.05, "b": 0.4, "c": 0.2}, {"a": 3, "b": 1, "c": 1}
    services = {name: service_of(work[name], replicas=replicas[name]) for name in work}
    chain = chain_of("a", *((a, b, 0) for a, b in calls.split()), **SLOW)
    scenario = scenario_of(services, {"c": chain}, cores=16)
    sizing = smallest_limits(scenario, target_s=target_s, step_millicores=40)

    def meets(a, b, c):
        return min(a, b, c) > 0 and latency(50 / a, 400 / b, 200 / c) <= target_s

    best = min(
        3 * a + b + c for a, b, c in product(range(40, 1001, 40), repeat=3) if meets(a, b, c)
    )
    a, b, c = sizing.limits_millicores.values()
    assert meets(a, b, c)
    assert not any([meets(a - 40, b, c), meets(a, b - 40, c), meets(a, b, c - 40)])
    assert sizing.total_millicores <= best * 1.05


def test_a_tight_host_is_shared_unevenly():
    services = {"a": service_of(0.8), "b": service_of(0.008)}
    scenario = scenario_of(services, {"c": chain_of("a", ("a", "b", 0), **SLOW)})
    assert smallest_limits(scenario, target_s=1.0).feasible  # the best is 0.968 s, at 910m and 90m
    beyond = smallest_limits(scenario, target_s=0.9)
    assert not beyond.feasible
    assert beyond.latency_s < 1.0


def test_an_overload_is_a_miss_however_lax_the_target():
    scenario = scenario_of({"a": service_of(0.45)}, {"c": chain_of("a", duration_s=5)})
    assert smallest_limits(scenario, target_s=1e3, step_millicores=100).limits_millicores == {
        "a": 500
    }


def test_a_timeout_is_a_miss():
    scenario = scenario_of({"a": service_of(0.9, timeout_s=1.01)}, {"c": chain_of("a", **SLOW)})
    assert smallest_limits(scenario, target_s=50).limits_millicores == {"a": 900}


def test_a_percentile_asks_for_more_than_the_mean():
    chains = {"x": chain_of("a", duration_s=8), "y": chain_of("a", interval_s=8, duration_s=8)}
    scenario = scenario_of({"a": service_of(0.1)}, chains)
    mean, worst = (
        smallest_limits(scenario, target_s=0.41, chains=["x"], percentile=p) for p in (None, 100)
    )
    assert (mean.limits_millicores, worst.limits_millicores) == ({"a": 280}, {"a": 490})
    sized = replace(scenario, services={"a": service_of(0.1, limit=490)})
    assert simulate(sized).chains["x"].max_latency_s == worst.latency_s


def test_bad_options_come_together():
    scenario = scenario_of({"a": service_of(1)}, {"c": chain_of("a")})
    with pytest.raises(InputError) as refusal:
        smallest_limits(scenario, target_s=float("nan"), services=["b"], percentile=101)
    assert len(refusal.value.problems) == 3
