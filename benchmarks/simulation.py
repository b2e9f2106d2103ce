"""The simulator: CPU and memory, growth with duration, and error against theory and references."""

import cProfile
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import fmean, median
from tempfile import TemporaryDirectory

from msgspec.structs import replace

from benchmarks.report import figure, heading
from nfvpermit.simulation import Call, Chain, Host, load_scenarios, simulate
from nfvpermit.simulation._engine import Engine
from nfvpermit.simulation._run import checked_plan
from tests.support.needs import REPO
from tests.support.simulation import chain_of, scenario_of, service_of, single_queues

DATA = REPO.parent / "shared" / "data" / "perfsim"
LARGE = DATA / "cases" / "large_100services.json"
# A child starts with its parent's peak memory, so a small process does the launching.
LAUNCHER = """
import os, subprocess, sys
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
sys.exit(os.waitstatus_to_exitcode(status))
"""


def main():
    growth_with_duration()
    against_queueing_theory()
    if not DATA.is_dir():
        print("\nSkipped the speeds and both errors: they need ../shared/data/perfsim.")
        return
    nothing_repeats()
    error_against_the_original()
    error_against_the_cluster()


def cpu_seconds(work, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def every_event(scenario):
    """The event loop alone, with no repeating stretch skipped."""
    plan = checked_plan(scenario)
    return lambda: Engine(plan, compat=True).agenda.run()


def workloads(seconds):
    """Ten requests a second, each 0.2 s of work: twice what a core or a link can do."""
    alone = {"c": chain_of("a", interval_s=0.1, duration_s=seconds)}
    call = Call(source=("a", "f"), target=("b", "f"), size_bytes=2e8)
    sending = {"c": replace(alone["c"], calls=[call])}
    visitor = Chain(entry=("b", "f"), interval_s=0.13, duration_s=seconds)
    return {
        "no overload": scenario_of({"a": service_of(0.2)}, alone, cores=4),
        "overloaded CPU limit": scenario_of({"a": service_of(0.2, limit=500)}, alone, cores=4),
        "overloaded cores": scenario_of({"a": service_of(0.8)}, alone, cores=4),
        "overloaded link": scenario_of(
            {"a": service_of(0.01), "b": service_of(0.01)}, sending, hosts=2
        ),
        "a backlog beside short threads": scenario_of(
            {"a": service_of(0.2, limit=500), "b": service_of(0.05)},
            {**alone, "d": visitor},
            cores=4,
        ),
    }


def time_ratio(brief, lasting):
    """Five brief runs on either side of the long one, so both meet the same noise for as long."""
    before = sum(cpu_seconds(brief, 1) for _ in range(5))
    between = cpu_seconds(lasting, 1)
    return between / (before + sum(cpu_seconds(brief, 1) for _ in range(5))) * 10


def calls(work):
    """The work done, which no other load on the machine changes."""
    with cProfile.Profile() as profile:
        work()
    return sum(entry.callcount for entry in profile.getstats())


def growth_with_duration():
    heading("Simulation: ten times the duration (1,000 and 10,000 arrivals)")
    short, long = workloads(100), workloads(1000)
    for name in short:
        brief, lasting = every_event(short[name]), every_event(long[name])
        figure(
            f"{name}, time", median(time_ratio(brief, lasting) for _ in range(3)), "x", at_most=12
        )
        figure(f"{name}, function calls", calls(lasting) / calls(brief), "x", at_most=12)
    wide = replace(short["overloaded cores"], hosts={"h1": Host(cores=64, clock_hz=2e8)})
    figure("a request on a busy 64-core host", cpu_seconds(every_event(wide), 1) * 1e3, "us")


def against_queueing_theory():
    heading("Simulation: Poisson arrivals at one core, against S / (1 - load)")
    for load in (0.3, 0.6, 0.9):
        scenario = single_queues(load, duration_s=30_000, arrivals="poisson")[0]
        chain, exact = simulate(scenario, repeats=10).chains["c"], load / (1 - load)
        low, high = (
            100 * (end / exact - 1) for end in chain.confidence_intervals["mean_latency_s"]
        )
        label = f"load {load}, error of the mean (95% interval {low:+.1f} to {high:+.1f}%)"
        figure(label, 100 * (chain.mean_latency_s / exact - 1), "%")


def with_traffic(path, *, longer=1.0, busier=1.0, **fields):
    [scenario] = load_scenarios(path).values()
    chains = {
        name: replace(
            c, interval_s=c.interval_s / busier, duration_s=c.duration_s * longer, **fields
        )
        for name, c in scenario.chains.items()
    }
    return replace(scenario, chains=chains)


def requests_a_second(scenario):
    requests = sum(chain.requests for chain in simulate(scenario).chains.values())
    return requests / cpu_seconds(lambda: simulate(scenario))


def whole_command(path):
    command = [sys.executable, "-m", "nfvpermit", "simulate", os.fspath(path), "--compat"]
    launch = [sys.executable, "-S", "-c", LAUNCHER, *command]
    runs = [list(map(float, subprocess.check_output(launch).split())) for _ in range(5)]
    return median(cpu for cpu, _ in runs), max(mib for _, mib in runs)


def nothing_repeats():
    heading("Simulation: 100 services and 60 requests (the original takes 14.6 s and 263 MiB)")
    document = json.loads(LARGE.read_text())
    for traffic in document["prototypes"]["traffics"].values():
        traffic["arrivals"] = "poisson"
    with TemporaryDirectory() as folder:
        (path := Path(folder) / "poisson.json").write_text(json.dumps(document))
        cpu_s, mib = whole_command(path)
    figure("Poisson arrivals, the whole command, CPU", cpu_s, "s", at_most=0.4)
    figure("Poisson arrivals, the whole command, memory", mib, "MiB", at_most=60)
    poisson = with_traffic(LARGE, arrivals="poisson")
    figure("Poisson arrivals, the event loop", cpu_seconds(every_event(poisson)), "s")
    figure("even arrivals, the event loop", cpu_seconds(every_event(with_traffic(LARGE))), "s")
    figure("even arrivals, repeats skipped, the whole command", whole_command(LARGE)[0], "s")
    heading("Simulation: the irregular scenarios, in requests a CPU second")
    for path in sorted((DATA / "irregular").glob("*.expected.json")):
        name = path.name.removesuffix(".expected.json")
        for label, traffic in (
            ("as it is", {}),
            ("Poisson, ten times as long", {"longer": 10, "arrivals": "poisson"}),
            ("five times the traffic", {"busier": 5}),
        ):
            figure(
                f"{name}, {label}",
                requests_a_second(with_traffic(path.with_name(f"{name}.json"), **traffic)),
                "/s",
            )


def mean_latencies(path, *, compat):
    [scenario] = load_scenarios(path).values()
    return {name: c.mean_latency_s for name, c in simulate(scenario, compat=compat).chains.items()}


def error_against_the_original():
    heading("Simulation: --compat against the original's answers, with its clock corrected")
    for folder in ("cases", "irregular"):
        errors = {}
        for path in sorted((DATA / folder).glob("*.expected.json")):
            name = path.name.removesuffix(".expected.json")
            if expected := json.loads(path.read_text()).get("chains"):
                ours = mean_latencies(path.with_name(f"{name}.json"), compat=True)
                errors[name] = max(abs(ours[c] / expected[c]["mean_latency_s"] - 1) for c in ours)
        worst = max(errors, key=errors.get)
        figure(f"{folder}, worst of {len(errors)}: {worst}", 100 * errors[worst], "%", at_most=2)
        figure(f"{folder}, within 0.001%", sum(error < 1e-5 for error in errors.values()))


def error_against_the_cluster():
    heading("Simulation: against the PerfSim paper's Kubernetes cluster")
    ours, theirs = [], []
    for name, group in json.loads((DATA / "cluster" / "index.json").read_text()).items():
        paths = [DATA / "cluster" / file for file in group["files"]]
        mean = fmean(mean_latencies(path, compat=False)["c"] for path in paths)
        ours.append(100 * (mean / group["actual_s"] - 1))
        theirs.append(100 * (group["paper_perfsim_s"] / group["actual_s"] - 1))
        label = f"{name}: {mean:.4g} s for {group['actual_s']} s (published {theirs[-1]:+.1f}%)"
        figure(label, ours[-1], "%")
    published = fmean(map(abs, theirs))
    figure("mean absolute error of the published simulator", published, "%")
    figure("mean absolute error", fmean(map(abs, ours)), "%")


if __name__ == "__main__":
    main()
