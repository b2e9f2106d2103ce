"""What must hold in any scenario, checked after every instant of random ones."""

import random
from collections import Counter
from heapq import heappush

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from nfvpermit.simulation import (
    Autoscaler,
    Endpoint,
    Host,
    Link,
    Router,
    Scenario,
    Service,
    Thread,
    Topology,
    _agenda,
    _cpu,
    _network,
    simulate,
)
from nfvpermit.simulation._engine import Engine
from nfvpermit.simulation._results import collect
from nfvpermit.simulation._run import checked_plan
from tests.support.simulation import chain_of, latencies, scenario_of, service_of, single_queues

SLACK = 1 + 1e-6
pick = st.sampled_from


@st.composite
def scenarios(draw, timeouts=(None, None, 0.4, 3.0), intervals=(0.05, 0.3, 1.0)):
    """Up to five hosts on a line of routers; limits that always fit; any calls, cycles too."""
    routers = {f"r{n}": Router(latency_s=1e-3, port_bytes_s=draw(pick([4e8, 2e9]))) for n in "012"}
    hosts = {
        f"h{n}": Host(
            cores=draw(pick([1, 2, 3, 4, 6])) + 3 * (n == 0),
            clock_hz=draw(pick([1e9, 2.5e9])),
            network_bytes_s=draw(pick([3e8, 1e9])),
            disk_bytes_s=1e8,
        )
        for n in range(draw(st.integers(1, 5)))
    }
    cables = [("r0", "r1"), ("r1", "r2"), *((host, draw(pick(list(routers)))) for host in hosts)]
    links = [Link(source=a, target=b) for ends in cables for a, b in (ends, ends[::-1])]
    threads = st.builds(
        Thread,
        instructions=pick([0, 3e7, 2e8, 7e8]),
        memory_accesses=pick([0, 5e7]),
        cache_references=pick([0, 10]),
        cache_misses=st.just(3),
        miss_penalty_cycles=st.just(5),
        disk_bytes=pick([0, 1e6]),
        cpu_usage=pick([1, 1, 0.3, 0]),
    )
    services = {
        name: Service(
            endpoints={
                "f": Endpoint(
                    threads=draw(st.lists(threads, min_size=1, max_size=3)),
                    timeout_s=draw(pick(timeouts)),
                )
            },
            replicas=draw(st.integers(1, 2)),
            cpu_request_millicores=draw(pick([None, 200])),
            cpu_limit_millicores=draw(pick([None, None, 300, 500])),
            egress_bytes_s=draw(pick([None, 2e8])),
            ingress_bytes_s=draw(pick([None, None, 1e8])),
            disk_bytes_s=draw(pick([None, 5e6])),
        )
        for name in "abcd"
    }
    chains = {}
    for name in "xyz"[: draw(st.integers(1, 3))]:
        reached, calls = [draw(pick("abcd"))], []
        for _ in range(draw(st.integers(0, 4))):
            calls.append(
                (draw(pick(reached)), draw(pick("abcd")), draw(pick([0, 0.01, 0.07, 0.2])))
            )
            reached.append(calls[-1][1])
        interval = draw(pick(intervals))
        duration, batch = interval * draw(st.integers(1, 7)), draw(st.integers(1, 3))
        chains[name] = chain_of(
            reached[0], *calls, interval_s=interval, duration_s=duration, batch=batch
        )
    return Scenario(
        hosts=hosts,
        services=services,
        chains=chains,
        topology=Topology(routers=routers, links=links, egress_error=0.05),
        network_timeout_s=draw(pick(timeouts)),
    )


@st.composite
def lively_scenarios(draw):
    """The same with random arrivals, and an autoscaler on each service that can have one."""
    scenario = draw(scenarios())
    rule = Autoscaler(max_replicas=3, period_s=0.2, scale_down_window_s=0.3, startup_s=0.1)
    services = {
        name: replace(service, autoscaler=rule if service.cpu_limit_millicores else None)
        for name, service in scenario.services.items()
    }
    chains = {
        name: replace(chain, arrivals=draw(pick(["poisson", "bursty"])))
        for name, chain in scenario.chains.items()
    }
    return replace(scenario, services=services, chains=chains)


def instants(engine):
    while engine.agenda.events:
        engine.agenda.run(until=engine.agenda.events[0][0])
        yield


def check_cores(engine):
    by_replica = Counter()
    for machine in engine.deployment.machines.values():
        counts = [sum(len(lane.jobs) for lane in lanes) for lanes in machine.cores]
        assert min(counts) > 0 or max(counts) <= 1, "a core idles while another is shared"
        for lanes in machine.cores:
            assert sum(lane.millicores * len(lane.jobs) for lane in lanes) <= 1000 * SLACK
            for lane in lanes:
                assert (
                    lane.rate * lane.kind.busy_cycles
                    <= lane.millicores * machine.core_model.millicore_hz * SLACK
                )
                by_replica[lane.kind.quota] += lane.millicores * len(lane.jobs)
    assert all(used <= q.millicores * SLACK for q, used in by_replica.items() if q.is_limit)


def check_pipes(engine, is_fair=True):
    """Within capacity; and max-min fair, which is to say that every route has a bottleneck."""
    routes = [route for route in engine.deployment.routes.values() if route.transfers]
    carried, fastest = Counter(), Counter()
    for route in routes:
        for pipe in route.pipes:
            carried[pipe] += route.rate * route.transfers
            fastest[pipe] = max(fastest[pipe], route.rate)
    assert all(total <= pipe.bytes_s * SLACK for pipe, total in carried.items())
    for route in routes if is_fair else ():
        full = [pipe for pipe in route.pipes if carried[pipe] * SLACK >= pipe.bytes_s]
        assert any(route.rate * SLACK >= fastest[pipe] for pipe in full)


@settings(max_examples=80)
@given(scenarios())
def test_nothing_exceeds_its_capacity_and_every_request_ends(scenario):
    engine = Engine(checked_plan(scenario), compat=False)
    for _ in instants(engine):
        check_cores(engine)
        check_pipes(engine)
    result = collect(engine).result
    for name, chain in scenario.chains.items():
        assert (
            result.chains[name].requests == round(chain.duration_s / chain.interval_s) * chain.batch
        )
    assert engine.completed == sum(len(chain.latencies_s) for chain in result.chains.values())
    assert engine.completed + engine.timed_out == sum(c.requests for c in result.chains.values())
    assert not any(route.transfers for route in engine.deployment.routes.values())
    assert not any(
        lanes for machine in engine.deployment.machines.values() for lanes in machine.cores
    )
    assert all(0 <= host.cpu_utilisation <= SLACK for host in result.hosts.values())
    assert all(link.utilisation <= SLACK for link in result.links)


@settings(max_examples=30)
@given(lively_scenarios(), st.booleans())
def test_capacities_hold_under_random_arrivals_and_scaling(scenario, compat):
    engine = Engine(checked_plan(scenario), compat=compat)
    for _ in instants(engine):
        check_cores(engine)
        check_pipes(engine, is_fair=not compat)
    chains = collect(engine).result.chains.values()
    assert engine.completed + engine.timed_out == sum(chain.requests for chain in chains)


@settings(max_examples=20)
@given(lively_scenarios())
def test_a_run_is_repeatable(scenario):
    assert simulate(scenario, seed=3) == simulate(scenario, seed=3)


@settings(max_examples=40)
@given(scenarios(intervals=(1.13, 2.71, 3.37)))
def test_replaying_known_transitions_changes_nothing(scenario):
    chains = {n: replace(c, duration_s=3 * c.duration_s) for n, c in scenario.chains.items()}
    scenario = replace(scenario, chains=chains)
    replayed = latencies(scenario)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_cpu, "_MAX_THREADS_IN_A_KNOWN_LAYOUT", -1)
        patch.setattr(_network, "_MAX_TRANSFERS_IN_A_KNOWN_GROUP", -1)
        assert latencies(scenario) == pytest.approx(replayed, abs=1e-9)


@settings(max_examples=60)
@given(scenarios(timeouts=(None, 50.0), intervals=(20.0, 40.0, 60.0)))
def test_skipping_repeats_changes_nothing(scenario):
    engine = Engine(checked_plan(scenario), compat=False)
    engine.agenda.run()
    whole, skipped = collect(engine).result, simulate(scenario)
    assert skipped.duration_s == pytest.approx(whole.duration_s)
    for name, chain in whole.chains.items():
        assert skipped.chains[name].latencies_s == pytest.approx(chain.latencies_s, abs=1e-9)
    for name, host in whole.hosts.items():
        assert skipped.hosts[name].cpu_utilisation == pytest.approx(host.cpu_utilisation)
        assert skipped.hosts[name].disk_utilisation == pytest.approx(host.disk_utilisation)
    assert [k.sent_bytes for k in skipped.links] == pytest.approx(
        [k.sent_bytes for k in whole.links]
    )


def full_of_ties(rng):
    """Round numbers and empty threads, so that many events fall in one instant."""
    services = {
        name: service_of(
            *rng.choices([0, 0.01, 0.02, 0.05], k=rng.randint(1, 3)),
            limit=rng.choice([None, 300, 500]),
            replicas=rng.randint(1, 2),
        )
        for name in "abc"
    }
    chains = {}
    for name in "xy":
        reached, calls = [rng.choice("abc")], []
        for _ in range(rng.randint(0, 3)):
            calls.append((rng.choice(reached), rng.choice("abc"), rng.choice([0, 0.01])))
            reached.append(calls[-1][1])
        traffic = {"interval_s": rng.choice([1.1, 2.2]), "batch": rng.randint(1, 3)}
        chains[name] = chain_of(reached[0], *calls, duration_s=14.3, **traffic)
    return scenario_of(services, chains, hosts=2, cores=2)


def test_ties_fall_alike_in_every_repeat():
    rng = random.Random(0)
    for scenario in (full_of_ties(rng) for _ in range(60)):
        engine = Engine(checked_plan(scenario), compat=False)
        engine.agenda.run()
        whole = [latency for source in engine.sources.values() for latency in source.latencies_s]
        assert latencies(scenario) == pytest.approx(whole, abs=1e-9)


def processor_sharing(arrivals, work):
    """The textbook queue, job by job."""
    now, left, ends, waiting = 0.0, {}, {}, list(enumerate(arrivals))
    while waiting or left:
        next_end = now + min(left.values()) * len(left) if left else float("inf")
        until = min(next_end, waiting[0][1]) if waiting else next_end
        left = {job: rest - (until - now) / len(left) for job, rest in left.items()}
        now = until
        ends |= {job: now for job, rest in left.items() if rest < 1e-12}
        left = {job: rest for job, rest in left.items() if job not in ends}
        while waiting and waiting[0][1] <= now:
            left[waiting.pop(0)[0]] = work
    return [ends[job] - arrival for job, arrival in enumerate(arrivals)]


@settings(max_examples=40)
@given(st.floats(0.01, 3), st.integers(1, 4), st.integers(1, 12))
def test_a_single_queue_is_processor_sharing(work, batch, batches):
    expected = processor_sharing([n for n in range(batches) for _ in range(batch)], work)
    for scenario in single_queues(work, duration_s=batches, batch=batch):
        assert latencies(scenario) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("work", "traffic", "closed_form"),
    [
        (0.3, {"duration_s": 9}, [0.3] * 9),  # no queue: the service time
        (0.2, {"duration_s": 3, "batch": 4}, [0.8] * 12),  # a batch of n ends together, at nS
        (1.5, {"duration_s": 2}, [2.0, 2.0]),  # two that overlap each take 2S - T
    ],
)
def test_closed_forms(work, traffic, closed_form):
    for scenario in single_queues(work, **traffic):
        assert latencies(scenario) == pytest.approx(closed_form)


def test_an_overloaded_queue_never_idles():
    for scenario in single_queues(2.5, duration_s=200):
        assert simulate(scenario).duration_s == pytest.approx(200 * 2.5)


def test_work_follows_the_events_while_a_backlog_grows(monkeypatch):
    """Counts heap pushes: every alarm set and every thread moved makes one."""
    pushes = Counter()

    def counting(heap, item):
        pushes[duration] += 1
        heappush(heap, item)

    monkeypatch.setattr(_agenda, "heappush", counting)
    services = {"a": service_of(0.2, limit=500), "b": service_of(0.05)}
    for duration in (10, 100):
        backlog = chain_of("a", interval_s=0.1, duration_s=duration)
        visitors = replace(backlog, entry=("b", "f"), interval_s=0.13)
        simulate(scenario_of(services, {"x": backlog, "y": visitors}, cores=4))
    assert pushes[100] < 12 * pushes[10]


def test_a_thread_that_moves_to_and_fro_leaves_no_marks_behind():
    """They would never be cleared, and each later move would go through them all."""
    lane = _agenda.Lane(_agenda.Agenda(lambda: None))
    for job in "ab":
        lane.add(job, 1.0)
    for _ in range(1000):
        lane.add(*lane.remove_newest())
    assert len(lane._marks) < 50
