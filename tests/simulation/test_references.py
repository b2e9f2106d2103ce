"""Against the original simulator's answers, the real cluster, and sums worked by hand."""

import json
from math import log
from statistics import fmean

import pytest

from nfvpermit.simulation import load_scenarios, simulate
from tests.support.needs import need_shared


def run(path, *, compat=True):
    [scenario] = load_scenarios(path).values()
    return simulate(scenario, compat=compat)


def case(name, **options):
    return run(need_shared(f"perfsim/cases/{name}.json"), **options)


def seconds(work, millicores=1000, threads=1):
    """The original's thread time, from the paper's Table III, on its 1.59 GHz hosts."""
    cycles, stalls = work
    by_share = 1.17859156 - 0.02509033 * log(millicores)
    by_threads = 1.003341528 + 0.033420389 * log(threads)
    return (cycles + stalls * by_share * by_threads) / (1.59e9 * 1.024 * millicores / 1000)


S1 = (1.4e9 * 0.7432, 3.1e8 * 0.1 * 4)
S2 = (1.7e9 * 0.52, 3.4e8 * 2.0 / 2.9 * 5)


def test_every_reference_answer_is_met():
    misses, compared = {}, 0
    for path in need_shared("perfsim/cases").glob("*.expected.json"):
        name = path.name.removesuffix(".expected.json")
        for chain, expected in json.loads(path.read_text()).get("chains", {}).items():
            ours = case(name).chains[chain]
            compared += 1
            wanted = expected["requests"], pytest.approx(expected["mean_latency_s"], rel=0.02)
            if (ours.requests, ours.mean_latency_s) != wanted:
                misses[name, chain] = ours.mean_latency_s, expected["mean_latency_s"]
    assert compared >= 36
    assert not misses


@pytest.mark.parametrize(
    "name", ["mixed_qos_shared_hosts", "multihop_shaped", "three_chains_limits"]
)
def test_scenarios_in_which_nothing_repeats(name):
    path = need_shared(f"perfsim/irregular/{name}.json")
    ours = run(path).chains
    for chain, expected in json.loads(path.with_suffix(".expected.json").read_text())[
        "chains"
    ].items():
        assert ours[chain].requests == expected["requests"]
        assert ours[chain].mean_latency_s == pytest.approx(expected["mean_latency_s"], rel=0.001)


def test_balancing_follows_the_original_request_by_request():
    path = need_shared("perfsim/cases/stream_overcommit_2cores.expected.json")
    expected = json.loads(path.read_text())["chains"]["c"]["latencies_s"]
    assert case("stream_overcommit_2cores").chains["c"].latencies_s == pytest.approx(expected)


def test_one_thread_cannot_use_more_than_a_core():
    assert case("crash_cpu_1500m_single_thread").chains["c"].latencies_s == pytest.approx(
        [seconds(S1)]
    )


def test_service_affinity_saves_the_transfer():
    result = case("crash_service_affinity")
    assert result.placement["s1"] == result.placement["s2"]
    assert result.chains["c"].latencies_s == pytest.approx([seconds(S1) + seconds(S2)])


def test_service_anti_affinity_pays_for_the_transfer():
    result = case("crash_service_antiaffinity")
    transfer = 50e6 / 125e6 + 2 * 420e-6 + 730e-6
    assert result.placement["s1"] != result.placement["s2"]
    assert result.chains["c"].latencies_s == pytest.approx([seconds(S1) + transfer + seconds(S2)])


def test_replicas_on_every_host_keep_to_their_limit():
    # Each replica gets two requests, on two cores, at half of its 500m each.
    assert case("replicas3_500m_batch6").chains["c"].latencies_s == pytest.approx(
        [seconds(S1, 250)] * 6
    )


def test_a_request_beside_best_effort_shares_one_core():
    # The weights are 400 to 2 until the first ends; then the second has the core to itself.
    first = seconds(S1, 1000 * 400 / 402, threads=2)
    left = 1 - first / seconds(S2, 1000 * 2 / 402, threads=2)
    chains = case("request_only_vs_besteffort_1core").chains
    assert chains["a"].latencies_s == pytest.approx([first])
    assert chains["b"].latencies_s == pytest.approx([first + left * seconds(S2)])


def test_the_default_drops_the_speed_factor_and_adds_disk_time():
    original = case("storage_500m").chains["c"].mean_latency_s
    ours = case("storage_500m", compat=False).chains["c"].mean_latency_s
    assert ours == pytest.approx(original * 1.024 + 51e6 / 657e6)


@pytest.mark.parametrize(
    ("compat", "figure", "error"), [(True, "peer_s", 0.0), (False, "actual_s", 0.123)]
)
def test_the_cluster_groups(compat, figure, error):
    folder = need_shared("perfsim/cluster")
    errors = []
    for group in json.loads((folder / "index.json").read_text()).values():
        means = [run(folder / f, compat=compat).chains["c"].mean_latency_s for f in group["files"]]
        errors.append(abs(fmean(means) / group[figure] - 1))
    assert len(errors) == 7
    assert fmean(errors) == pytest.approx(error, abs=0.001)
