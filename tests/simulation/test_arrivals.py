"""Random and recorded arrivals, seeds, and confidence intervals, against queueing theory."""

from collections import Counter
from itertools import pairwise
from math import exp
from statistics import fmean, variance

import pytest
from msgspec.structs import replace
from scipy import stats

from nfvpermit import InputError
from nfvpermit.simulation import (
    CacheModel,
    Chain,
    Endpoint,
    Service,
    Thread,
    load_scenarios,
    simulate,
    smallest_limits,
)
from nfvpermit.simulation._arrivals import arrival_times, traffic_of
from nfvpermit.simulation._statistics import mean_interval, student_t
from tests.support.simulation import (
    EXAMPLES,
    chain_of,
    edited_example,
    latencies,
    scenario_of,
    service_of,
    single_queues,
)


def queues(load, requests):
    return single_queues(load, duration_s=requests, arrivals="poisson")


@pytest.mark.parametrize(
    ("load", "requests", "error"), [(0.3, 20_000, 0.03), (0.6, 20_000, 0.06), (0.9, 100_000, 0.1)]
)
def test_poisson_arrivals_match_processor_sharing(load, requests, error):
    """M/D/1-PS: the mean is S / (1 - load), and (1 - load) e^-load of the requests meet nobody."""
    chain = simulate(queues(load, requests)[0]).chains["c"]
    assert chain.mean_latency_s == pytest.approx(load / (1 - load), rel=error)
    alone = fmean(latency < load * (1 + 1e-6) for latency in chain.latencies_s)
    assert alone == pytest.approx((1 - load) * exp(-load), rel=error)
    assert not chain.overloaded


@pytest.mark.parametrize("load", [0.3, 0.6, 0.9])
def test_a_limit_a_link_and_a_disk_are_the_same_queue_as_a_core(load):
    core, *others = map(latencies, queues(load, 500))
    for other in others:
        assert other == pytest.approx(core)


def test_the_variance_matches_otts_formula():
    load = 0.6
    exact = (load / (1 - load)) ** 2 - 2 * (exp(load) - 1 - load) / (1 - load)
    assert variance(latencies(queues(load, 20_000)[0])) == pytest.approx(exact, rel=0.15)


def times(seed=0, **traffic):
    chain = chain_of("a", **traffic)
    return arrival_times("c", chain, traffic_of(chain), seed)


def test_poisson_gaps_are_exponential():
    found = times(arrivals="poisson", interval_s=0.5, duration_s=2000)
    gaps = [later - earlier for earlier, later in pairwise(found)]
    assert stats.kstest(gaps, "expon", args=(0, 0.5)).pvalue > 0.01


def test_bursts_keep_the_mean_rate_and_have_the_dispersion_of_their_process():
    factor, burst_s, window_s = 5, 2, 100
    found = times(arrivals="bursty", burst_factor=factor, burst_s=burst_s, duration_s=100_000)
    counts = Counter(int(time // window_s) for time in found)
    per_window = [counts[window] for window in range(1000)]
    # An interrupted Poisson process forgets its state at the sum of its two switching rates.
    switching = 1 / burst_s + 1 / (burst_s * (factor - 1))
    dispersion = 1 + 2 * (factor - 1) / switching * (1 - 1 / (switching * window_s))
    assert fmean(per_window) == pytest.approx(window_s, rel=0.03)
    assert variance(per_window) / fmean(per_window) == pytest.approx(dispersion, rel=0.12)


def test_a_seed_gives_the_same_arrivals_in_every_release():
    assert times(7, arrivals="poisson", duration_s=9)[:2] == pytest.approx([2.7211508, 4.1746057])


def test_a_chain_keeps_its_arrivals_when_another_is_added():
    scenario = queues(0.1, 50)[0]
    both = simulate(replace(scenario, chains={"b": scenario.chains["c"], **scenario.chains})).chains
    assert both["c"].arrivals_s == simulate(scenario).chains["c"].arrivals_s != both["b"].arrivals_s


def test_a_seed_repeats_a_command_exactly(cli):
    def output(seed):
        return cli(
            "simulate", EXAMPLES / "traffic.json", "--scenario", "bursty", "--seed", seed, "--json"
        ).out

    assert output(5) == output(5) != output(6)


def test_repeats_pool_the_runs_of_successive_seeds():
    scenario = queues(0.5, 100)[2]
    pooled, runs = (
        simulate(scenario, seed=4, repeats=3),
        [simulate(scenario, seed=s) for s in (4, 5, 6)],
    )
    assert pooled.seeds == [4, 5, 6]
    assert pooled.chains["c"].latencies_s == [
        x for run in runs for x in run.chains["c"].latencies_s
    ]
    assert pooled.links[0].sent_bytes == pytest.approx(fmean(r.links[0].sent_bytes for r in runs))
    assert not runs[0].chains["c"].confidence_intervals


def test_intervals_hold_the_true_figures_about_95_times_in_100():
    scenario = queues(0.3, 120)[0]
    truth = {
        "mean_latency_s": 0.3 / 0.7,
        "p95_latency_s": simulate(queues(0.3, 30_000)[0]).chains["c"].p95_latency_s,
    }
    hits = Counter()
    for trial in range(80):
        intervals = simulate(scenario, seed=6 * trial, repeats=6).chains["c"].confidence_intervals
        hits.update(f for f, value in truth.items() if intervals[f][0] <= value <= intervals[f][1])
    assert all(68 <= hits[field] < 80 for field in truth), hits


def test_the_interval_of_equal_runs_is_students():
    runs = [[1, 9], [4, 8], [2, 12]]
    assert mean_interval(runs) == pytest.approx(stats.t.interval(0.95, 2, 6, 3**-0.5), rel=1e-4)
    for freedom in (*range(1, 12), 30, 999):
        assert student_t(freedom) == pytest.approx(stats.t.ppf(0.975, freedom), rel=2e-4)


@pytest.mark.parametrize("arrivals", ["poisson", "bursty"])
def test_chance_is_not_called_an_overload(arrivals):
    def overloaded(load, seed):
        scenario = single_queues(load, duration_s=150, arrivals=arrivals)[0]
        return simulate(scenario, seed=seed).chains["c"].overloaded

    assert sum(overloaded(0.7, seed) for seed in range(20)) == 0
    assert all(overloaded(1.0, seed) for seed in range(3))


def test_random_arrivals_that_thrash_the_cache_are_an_overload():
    thread = Thread(
        instructions=0,
        memory_accesses=7e8,
        cache_references=1,
        cache_misses=1,
        miss_penalty_cycles=1,
    )
    model = CacheModel(share_slope=0, share_intercept=0, threads_slope=1, threads_intercept=0)
    services = {"a": Service(endpoints={"f": Endpoint(threads=[thread])})}
    chains = {"c": chain_of("a", duration_s=200, arrivals="poisson")}
    assert (
        "keeps slowing down"
        in simulate(scenario_of(services, chains, cache_model=model)).warnings[0]
    )


def test_sizing_meets_the_target_under_the_same_arrivals():
    def scenario(limit=None, arrivals="poisson"):
        chains = {"c": chain_of("a", duration_s=100, arrivals=arrivals)}
        return scenario_of({"a": service_of(0.1, limit=limit)}, chains)

    goal = {"target_s": 1, "percentile": 95, "step_millicores": 20, "seed": 2}
    even, once, sure = (
        smallest_limits(scenario(arrivals="even"), **goal),
        smallest_limits(scenario(), **goal),
        smallest_limits(scenario(), repeats=4, **goal),
    )
    assert even.total_millicores < 0.7 * once.total_millicores
    assert (
        once.latency_s
        == simulate(scenario(once.total_millicores), seed=2).chains["c"].p95_latency_s
    )

    def interval(limit):
        chain = simulate(scenario(limit), seed=2, repeats=4).chains["c"]
        return chain.confidence_intervals["p95_latency_s"]

    assert sure.confidence_interval == interval(sure.total_millicores)
    assert sure.confidence_interval[1] <= 1 < interval(sure.total_millicores - 20)[1]


@pytest.mark.parametrize(("duration_s", "requests"), [(None, 4), (2, 3)])
def test_recorded_arrivals_need_no_order_and_no_interval(duration_s, requests):
    chain = Chain(
        entry=("a", "f"), arrivals="recorded", arrival_times_s=[7, 0, 1, 0], duration_s=duration_s
    )
    result = simulate(scenario_of({"a": service_of(1)}, {"c": chain})).chains["c"]
    assert result.arrivals_s == [0, 0, 1, 7][:requests]
    assert result.latencies_s == pytest.approx([2.5, 2.5, 2, 1][:requests])


def recorded(folder, text):
    (folder / "times.csv").write_text(text)
    changes = {"prototypes/traffics/steady": {"arrivals_file": "times.csv"}}
    return edited_example(folder, changes, "minimal.json")


@pytest.mark.parametrize(
    "text",
    [
        "arrival_s\n0\n0.5\n2\n",
        "Requests seen at the gateway\narrival_us\n0\n500000\n2000000\n",
        "Access log\n\nTime (ms);Path\n1700000002000;/\n1700000000500;/\n1700000000000;/a\n",
        "timestamp\n2025-01-31T12:00:00Z\n2025-01-31T13:00:00.5+01:00\n2025-01-31 12:00:02\n",
        "chain,arrival_s\negress,10\nother,11\negress,10.5\negress,12\n",
        "timeStamp,elapsed\n1930000000000,5\n1930000000500,5\n1930000002000,5\n",
        "time\n23:59:59\n23:59:59.5\n00:00:01\n",
        "Date;Time\n31.01.2031;23:59:59\n31.01.2031;23:59:59,5\n01.02.2031;00:00:01\n",
        "timestamp\n4 Mar 2031 10:00:00\n4 Mar 2031 10:00:00.5\n4 Mar 2031 10:00:02\n",
        "frame.time_relative,chain\n0,\n0.5,\n2,\n",
    ],
)
def test_files_of_arrivals(tmp_path, text):
    [scenario] = load_scenarios(recorded(tmp_path, text)).values()
    assert simulate(scenario).chains["egress"].arrivals_s == pytest.approx([0, 0.5, 2], abs=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.1\n0.2\n", "no column of times"),
        ("time\n0\n90000000000\n", "name the column arrival_ms"),
        ("time,Requests\n0,100\n1,250\n", "the counts in column 'Requests' would be lost"),
        ("metric_name,timestamp\nhttp_reqs,1\nvus,1\n", "more than one metric_name"),
        ("chain,time\negress,1\nEgress,2\n", "'Egress' is also spelt 'egress'"),
        ("chain,time\negress,1\n,2\n", "line 3, column 'chain': the cell is empty"),
        ("time\n10:00:01\nsoon\n", "line 3, column 'time': 'soon' is not a time"),
        ("time\n1\nsoon\n", "line 3"),
        ("time\n2025-13-01\n", "is not a time"),
        ("chain,time\negres,1\n", "did you mean 'egres'?"),
        ("seed,time\n1,1\n2,1\n", "more than one seed"),
    ],
)
def test_bad_files_of_arrivals(tmp_path, text, message):
    with pytest.raises(InputError, match=r"steady\.arrivals_file: ") as refusal:
        load_scenarios(recorded(tmp_path, text))
    assert message in str(refusal.value)


def test_a_run_written_as_csv_can_be_replayed(cli, tmp_path):
    file = edited_example(
        tmp_path, {"prototypes/traffics/steady/arrivals": "poisson"}, "minimal.json"
    )
    first = cli("simulate", file, "--csv", tmp_path / "run.csv", "--json").json["scenarios"]["1"]
    file = recorded(tmp_path, (tmp_path / "run.csv").read_text())
    again = cli("simulate", file, "--json").json["scenarios"]["1"]
    assert again["chains"]["egress"]["latencies_s"] == pytest.approx(
        first["chains"]["egress"]["latencies_s"]
    )
    assert "is the input" in cli("simulate", file, "--csv", tmp_path / "times.csv").err


@pytest.mark.parametrize(
    ("traffic", "options", "message"),
    [
        ({"arrival_times_s": [1]}, {}, "set it to 'recorded'"),
        ({"arrivals": "recorded", "arrival_times_s": [5]}, {}, "ends before the first"),
        ({"arrivals": "bursty", "burst_s": 1e-9}, {}, "less than one arrival"),
        ({}, {"seed": 0.5}, "the seed"),
        ({}, {"repeats": 0}, "the repeats"),
        ({"arrivals": "poisson", "duration_s": 1e6}, {"repeats": 21}, "the limit is 20,000,000"),
    ],
)
def test_mistakes(traffic, options, message):
    with pytest.raises(InputError, match=message):
        simulate(single_queues(0.1, **traffic)[0], **options)
