"""What the daemon costs: a real process, sampling real veth traffic, on the FUSE mock."""

import os
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.report import figure, heading
from nfvpermit._common.csv_file import write_csv
from nfvpermit.host.host_files import save_host
from nfvpermit_drivers.mock import synthetic_host
from tests.support.daemon import running_daemon
from tests.support.fuse import fuse_mock
from tests.support.network import Network
from tests.support.waiting import wait_for

MIB = 2**20
# Rates that a Python sender can offer to every VNF at once.
TABLE = [("nf", 0.01, 1, 10), ("nf", 0.02, 2, 10), ("nf", 0.04, 3, 20)]
SOAK_TICKS = 100_000


def cpu_seconds(pid):
    """All threads' CPU time, to the nanosecond."""
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def resident_mib(daemon):
    return psutil.Process(daemon.process.pid).memory_info().rss / MIB


@contextmanager
def veth_daemon(vnfs, domains, interval, policy="nfvpermit"):
    """VNFs spread over the domains, seven of them with traffic."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        network = stack.enter_context(Network())
        names = [f"v{number}" for number in range(vnfs)]
        network.add_pair(*names)
        for name in names[:7]:
            stack.enter_context(network.traffic(name, gbps=0.003))
        host = synthetic_host(domains=max(domains, 2), closids=vnfs + 1, io_mask=0x600)
        save_host(host, folder / "host.json")
        root = stack.enter_context(fuse_mock(folder / "root", folder / "host.json"))
        write_csv(folder / "t.csv", ["profile", "rate_gbps", "llc_ways", "mba_percent"], TABLE)
        config = f'interval = {interval}\npolicy = "{policy}"\nprofiles = "t.csv"\n' + "".join(
            f'[[vnf]]\nname = "{name}"\nprofile = "nf"\ncpus = {n % domains * 8 + n // domains}\n'
            f'ingress = {{ interface = "{name}", netns = "{network.name}" }}\n'
            for n, name in enumerate(names)
        )
        yield stack.enter_context(running_daemon(folder, config, "--root", root))


def watch(daemon, seconds):
    """Leave it alone for a while: its statuses before and after, CPU seconds and wall seconds."""
    first = daemon.after_ticks(3)
    cpu, began = cpu_seconds(daemon.process.pid), time.monotonic()
    time.sleep(seconds)
    cpu, wall = cpu_seconds(daemon.process.pid) - cpu, time.monotonic() - began
    return first, daemon.status(), cpu, wall


def cost(daemon, seconds, *, has_targets):
    first, last, cpu, wall = watch(daemon, seconds)
    targets = (3, 0.5, 60, 0) if has_targets else (None,) * 4
    figure("CPU a tick", 1e3 * cpu / (last["tick"] - first["tick"]), "ms", at_most=targets[0])
    figure("share of a core", 100 * cpu / wall, "%", at_most=targets[1])
    figure("resident memory", resident_mib(daemon), "MiB", at_most=targets[2])
    writes = last["totals"]["writes"] - first["totals"]["writes"]
    figure("writes while the traffic was steady", writes, at_most=targets[3])
    figure("VNFs guaranteed", sum(vnf["guaranteed"] for vnf in last["vnfs"]))


def short_interval():
    heading("7 VNFs on veth, every 50 ms")
    with veth_daemon(7, 1, 0.05) as daemon:
        first, last, cpu, wall = watch(daemon, 10)
    ticks = last["tick"] - first["tick"]
    figure("mean interval", 1e3 * wall / ticks, "ms", at_most=50.5)
    figure(
        "ticks that overran",
        last["totals"]["late_ticks"] - first["totals"]["late_ticks"],
        at_most=0,
    )
    figure("latest start of a tick", 1e3 * last["max_late_s"], "ms")
    figure("CPU a tick", 1e3 * cpu / ticks, "ms", at_most=3)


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
    heading("7 VNFs on veth, every second")
    with veth_daemon(7, 1, 1.0) as daemon:
        cost(daemon, 20, has_targets=True)
    short_interval()
    heading("70 VNFs on veth over 16 domains, every second (a host with 71 CLOSIDs)")
    with veth_daemon(70, 16, 1.0) as daemon:
        cost(daemon, 10, has_targets=False)


def main():
    parts = {"start-up": start_up, "veth": on_veth, "soak": soak}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
