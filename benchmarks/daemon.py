"""What the daemon costs: a real process, sampling real veth traffic, on the FUSE mock."""

import os
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.report import figure, heading
from nfvpermit._common.csv_file import write_csv
from nfvpermit.host.host_files import save_host
from nfvpermit_drivers.mock import synthetic_host
from tests.support.daemon import STEADY, running_daemon
from tests.support.fuse import fuse_mock
from tests.support.network import Network
from tests.support.waiting import wait_for

MIB = 2**20
# The traffic stays in the first row, however it bunches within a short tick.
TABLE = [("nf", 0.2, 1, 10), ("nf", 0.4, 2, 10), ("nf", 0.8, 3, 20)]
SOAK_TICKS = 100_000
EMPTY_LOOP = """
import asyncio, sys
async def main():
    for _ in range(10**5):
        await asyncio.sleep(float(sys.argv[1]))
asyncio.run(main())
"""
THREADED = """
import sys, threading
for _ in range(int(sys.argv[1]) - 1):
    threading.Thread(target=threading.Event().wait).start()
print(flush=True)
threading.Event().wait()
"""


def cpu_seconds(pid):
    """All threads' CPU time, to the nanosecond."""
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def resident_mib(daemon):
    return psutil.Process(daemon.process.pid).memory_info().rss / MIB


def selection(stack, root, kind, name, cpu, threads):
    """The config key that chooses a VNF, and for most kinds a real process to be it."""
    if kind == "cpus":
        return f"cpus = {cpu}"
    command = [sys.executable, "-IS", "-c", THREADED, str(threads)]
    process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
    stack.callback(process.kill)
    process.stdout.readline()
    if kind == "pid":
        return f"pid = {process.pid}"
    if kind == "pidfile":
        (root / name).write_text(f"{process.pid}\n")
        return f'pidfile = "{root / name}"'
    (cgroup := root / f"sys/fs/cgroup/system.slice/{name}.service").mkdir(parents=True)
    (cgroup / "cgroup.procs").write_text(f"{process.pid}\n")
    tasks = Path(f"/proc/{process.pid}/task").iterdir()
    (cgroup / "cgroup.threads").write_text("".join(f"{task.name}\n" for task in tasks))
    return f'unit = "{name}"' if kind == "unit" else f'cgroup = "system.slice/{name}.service"'


@contextmanager
def veth_daemon(vnfs, interval, *, domains=1, kind="cpus", threads=4, learn=False):
    """VNFs spread over the domains of a host with 16 CLOSIDs, up to seven of them with traffic."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        network = stack.enter_context(Network())
        names = [f"v{number}" for number in range(vnfs)]
        network.add_pair(*names)
        for name in names[:7]:
            stack.enter_context(network.traffic(name, gbps=0.003))
        cpus = max(os.cpu_count(), 8)
        host = synthetic_host(
            domains=max(domains, 2), closids=16, io_mask=0x600, cpus_per_domain=cpus
        )
        save_host(host, folder / "host.json")
        root = stack.enter_context(fuse_mock(folder / "root", folder / "host.json"))
        write_csv(folder / "t.csv", ["profile", "rate_gbps", "llc_ways", "mba_percent"], TABLE)
        config = (
            f'{STEADY}interval = {interval}\nprofiles = "t.csv"\nlearn = {str(learn).lower()}\n'
        )
        for n, name in enumerate(names):
            chosen = selection(stack, root, kind, name, n % domains * cpus + n // domains, threads)
            ingress = f'ingress = {{ interface = "{name}", netns = "{network.name}" }}'
            config += f'[[vnf]]\nname = "{name}"\nprofile = "nf"\n{chosen}\n{ingress}\n'
        yield stack.enter_context(running_daemon(folder, config, "--root", root))


def cpu_each_second(pid, seconds):
    """The milliseconds of CPU that a process takes in each of so many seconds."""
    began, readings = time.monotonic(), [cpu_seconds(pid)]
    for second in range(1, seconds + 1):
        time.sleep(max(began + second - time.monotonic(), 0))
        readings.append(cpu_seconds(pid))
    return [1e3 * (after - before) for before, after in pairwise(readings)]


def empty_loop(interval, seconds):
    """What waking up costs by itself, since an idle CPU's caches are cold."""
    with subprocess.Popen([sys.executable, "-c", EMPTY_LOOP, str(interval)]) as process:
        time.sleep(1.5)
        costs = cpu_each_second(process.pid, seconds)
        process.kill()
    figure("an asyncio loop that only sleeps", statistics.median(costs) * interval, "ms")


def quiet_tick(title, seconds, vnfs, interval, *, at_most=None, **shape):
    """Leave a daemon alone for a while; print and return its median CPU time a tick, in ms."""
    with veth_daemon(vnfs, interval, **shape) as daemon:
        first = daemon.after_ticks(3 if interval >= 1 else 200)
        time.sleep(interval / 2)  # so that answering us is not counted
        costs = [cost * interval for cost in cpu_each_second(daemon.process.pid, seconds)]
        last = daemon.status()
        milliseconds = statistics.median(costs)
        figure(f"{title} (mean {statistics.fmean(costs):.2f})", milliseconds, "ms", at_most=at_most)
        totals = {
            key: last["totals"][key] - first["totals"][key] for key in ("writes", "late_ticks")
        }
        isolated = sum(vnf["llc_ways"] > 0 for vnf in last["vnfs"])
        print(f"  {isolated} isolated, {totals}, {resident_mib(daemon):.0f} MiB", flush=True)
    return milliseconds


def soak():
    heading(f"Memory over {SOAK_TICKS:,} ticks: a dry run under `forecast`, with changing traffic")
    configs = Path(__file__).parents[1] / "configs"
    profiles = {"fw": "firewall", "router": "router", "monitor": "basic-monitor"}
    config = 'interval = 0.001\npolicy = "forecast"\n' + "".join(
        f'[[vnf]]\nname = "{column}"\nprofile = "{profile}"\ncpus = {cpu}\n'
        f'ingress = {{ trace = "{configs}/day.csv", column = "{column}", repeat = true }}\n'
        for cpu, (column, profile) in enumerate(profiles.items())
    )
    options = ["--dry-run", "--host", "xeon-11way"]
    with TemporaryDirectory() as folder, running_daemon(folder, config, *options) as daemon:

        def resident_at(tick):
            wait_for(lambda: time.sleep(0.5) or daemon.status()["tick"] >= tick, "ticks", 600)
            return resident_mib(daemon)

        early, late = resident_at(SOAK_TICKS // 20), resident_at(SOAK_TICKS)
        figure("writes to the mock", daemon.status()["totals"]["writes"] / 1e3, "thousand")
    figure(f"resident at tick {SOAK_TICKS // 20:,}", early, "MiB")
    figure(f"growth by tick {SOAK_TICKS:,}", late - early, "MiB", at_most=1)


def start_up():
    heading("Start-up of the command, median of 15")
    program = Path(sys.executable).with_name("nfvpermit")

    def milliseconds(*arguments):
        began = time.perf_counter()
        subprocess.run([program, *arguments], check=True, capture_output=True)
        return 1e3 * (time.perf_counter() - began)

    config = '[[vnf]]\nname = "a"\nprofile = "router"\ncpus = 1\ningress = { push = true }\n'
    options = ["--dry-run", "--host", "xeon-11way"]
    with TemporaryDirectory() as folder, running_daemon(folder, config, *options) as daemon:
        for arguments in (["--help"], ["status", "--endpoint", daemon.endpoint]):
            median = statistics.median(milliseconds(*arguments) for _ in range(15))
            figure(f"nfvpermit {arguments[0]}", median, "ms", at_most=300)


def on_veth():
    if os.geteuid() != 0:
        print("skipped: the figures on veth need root")
        return
    for interval, seconds, target in [(1.0, 15, 1), (0.01, 5, 0.7)]:
        heading(f"CPU a quiet tick: 7 VNFs on veth, every {interval:g} s")
        empty_loop(interval, seconds)
        costs = [
            quiet_tick(f"chosen by {kind}", seconds, 7, interval, kind=kind, at_most=target)
            for kind in ("cpus", "pid", "pidfile", "cgroup", "unit")
        ]
        learning = quiet_tick("chosen by cpus, all learning", seconds, 7, interval, learn=True)
        figure("learning adds, for each VNF", (learning - costs[0]) / 7, "ms", at_most=0.1)
    heading("CPU a quiet tick, every second")
    quiet_tick("70 VNFs on 16 L3 domains, with 15 groups", 10, 70, 1.0, domains=16, at_most=5)
    quiet_tick(
        "one VNF of 500 threads, chosen by pid", 10, 1, 1.0, kind="pid", threads=500, at_most=3
    )


def main():
    parts = {"start-up": start_up, "veth": on_veth, "soak": soak}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
