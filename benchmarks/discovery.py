"""What discovery costs beside 200 workloads, and how soon a restart is followed.

`cost` uses fake servers whose entries are as large as a kubelet's. `real-cost` starts 200 real
pods, which takes minutes, so it runs only when named. All need root.
"""

import asyncio
import multiprocessing
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
import pytest

from benchmarks.report import figure, heading
from nfvpermit.daemon.config.loading import load_config
from nfvpermit.daemon.discovery import Discovery, load_drivers
from tests.platforms.host import CONFIG, Host
from tests.platforms.machines import Libvirt
from tests.platforms.runtimes import Containerd, Docker
from tests.platforms.sandbox import Sandbox
from tests.support.daemon import running_daemon
from tests.support.network import Network
from tests.support.platforms import FAKES

WORKLOADS, VNFS, SECONDS, RESTARTS = 200, 14, 16, 3
NO_TICKS = "interval = 3600\n"  # so that all of the daemon's time is discovery's
OURS = {"profile": "firewall"}
KUBELET_ANNOTATIONS = {f"io.kubernetes.container.key{n}": "v" * 40 for n in range(8)}
DRY_RUN = ("--dry-run", "--host", "xeon-11way")


def usage(process):
    """CPU seconds of all threads, to the nanosecond, and resident MiB."""
    tasks = Path(f"/proc/{process.pid}/task").iterdir()
    seconds = sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9
    return seconds, psutil.Process(process.pid).memory_info().rss / 2**20


def report_cost(processes, baseline):
    time.sleep(1)
    before, began = {name: usage(p)[0] for name, p in processes.items()}, time.monotonic()
    time.sleep(SECONDS)
    for name, process in processes.items():
        seconds, mib = usage(process)
        share = 100 * (seconds - before[name]) / (time.monotonic() - began)
        figure(f"{name}: share of a core", share, "%", at_most=0.3)
        figure(f"{name}: memory beyond the same VNFs by [[vnf]]", mib - baseline, "MiB", at_most=6)


def longest_turn_ms(config_path):
    """The most CPU time in one turn of the event loop, which is what a tick can be kept waiting."""
    config, turns = load_config(config_path), []
    load_drivers(config)

    class TimedLoop(asyncio.SelectorEventLoop):
        def _run_once(self):
            began = time.thread_time()
            super()._run_once()
            turns.append(time.thread_time() - began)

    async def discover():
        discovery = Discovery(Path("/"), config_path.parent)
        discovery.configure(config)
        await asyncio.sleep(5)
        assert len(discovery.providers[0].roster.vnfs) == VNFS
        await discovery.close()

    with asyncio.Runner(loop_factory=TimedLoop) as runner:
        runner.run(discover())
    return 1e3 * max(turns)


def by_hand(pids):
    return NO_TICKS + "".join(
        f'[[vnf]]\nname = "v{pid}"\nprofile = "firewall"\npid = {pid}\n'
        f'ingress = {{ interface = "eth0", netns = "/proc/{pid}/ns/net" }}\n'
        for pid in pids
    )


def cost():
    heading(f"Discovery of {VNFS} VNFs among {WORKLOADS} workloads, on fake servers")
    with ExitStack() as stack:

        def daemon(config):
            folder = stack.enter_context(TemporaryDirectory())
            return stack.enter_context(running_daemon(folder, config, *DRY_RUN))

        pids, daemons = [], {}
        for _ in range(VNFS):
            network = stack.enter_context(Network("eth0"))
            pids.append((process := subprocess.Popen(network.inside("sleep", 300))).pid)
            stack.callback(process.wait)
            stack.callback(process.kill)
        for kind in FAKES:
            fake = stack.enter_context(kind(Path(stack.enter_context(TemporaryDirectory()), "s")))
            for number in range(WORKLOADS):
                labels = OURS if number < VNFS else {}
                fake.run(f"w{number}", pids[number % VNFS], labels, others=KUBELET_ANNOTATIONS)
            daemons[fake.platform] = daemon(NO_TICKS + fake.section())
        baseline = usage(daemon(by_hand(pids)).process)[1]
        report_cost({name: running.process for name, running in daemons.items()}, baseline)
        with multiprocessing.get_context("spawn").Pool(len(daemons)) as pool:
            turns = pool.map(longest_turn_ms, [running.config for running in daemons.values()])
        for name, turn in zip(daemons, turns, strict=True):
            figure(f"{name}: longest turn of the loop, first poll included", turn, "ms", at_most=5)


def real_cost():
    heading(f"Discovery of {VNFS} VNFs among {WORKLOADS} pods, on containerd")
    with Sandbox() as sandbox:
        host, runtime, pids = Host(sandbox), Containerd(sandbox), []
        for number in range(WORKLOADS):
            ours = {"nfvpermit/profile": "firewall"} if number < VNFS else {}
            pod = runtime.run_pod("edge", f"w{number}", KUBELET_ANNOTATIONS | ours)
            container = runtime.run_container(pod, "main", annotations=KUBELET_ANNOTATIONS)
            pids += [runtime.pid(container)] if ours else []
        sandbox.outside(CONFIG).write_text(by_hand(pids))
        host.start()
        baseline = usage(host.daemon.process)[1]
        host.daemon.stop()
        sandbox.outside(CONFIG).write_text(NO_TICKS + '[[discover]]\nplatform = "cri"\n')
        assert len(host.start()["vnfs"]) == VNFS
        report_cost({"cri": host.daemon.process}, baseline)


def _pod_restarts(sandbox):
    runtime, pod = Containerd(sandbox), None
    while True:
        if pod:
            runtime.remove_pod(pod)
        pod = runtime.run_pod("edge", "fw", {"nfvpermit/profile": "firewall"})
        yield "edge.fw", {runtime.pid(runtime.run_container(pod, "main"))}


def _container_restarts(sandbox):
    docker = Docker(sandbox)
    docker.run("fw", **OURS)
    while True:
        yield "fw", {docker.pid("fw")}
        docker("restart", "--time=0", "fw")


def _domain_restarts(sandbox):
    virsh = Libvirt(sandbox)
    virsh.run("fw", "<n:vnf xmlns:n='urn:nfvpermit:1' profile='firewall'/>")
    while True:
        yield "fw", virsh.vcpus("fw")
        virsh("destroy", "fw")
        virsh("start", "fw")


def follow():
    heading(f"From a restart to its being followed: real platforms, worst of {RESTARTS}")
    stories = {"cri": _pod_restarts, "docker": _container_restarts, "libvirt": _domain_restarts}
    for platform, story in stories.items():
        with Sandbox() as sandbox:
            host, restarts, grouped, measured = Host(sandbox), story(sandbox), [], []
            next(restarts)
            sandbox.outside(CONFIG).write_text(f'[[discover]]\nplatform = "{platform}"\n')
            host.start()
            for number in range(RESTARTS):
                time.sleep(number / RESTARTS)  # at another moment of the one-second tick
                name, threads = next(restarts)
                began = time.monotonic()
                host.expect_threads(name, threads)
                grouped.append(time.monotonic() - began)
                host.wait_until(lambda: host.vnf(name)["rate_gbps"] is not None, "a rate")  # noqa: B023
                measured.append(time.monotonic() - began)
        figure(f"{platform}: its threads are in its group", max(grouped), "s", at_most=3)
        figure(f"{platform}: its rate is known", max(measured), "s", at_most=3)


def main():
    if os.geteuid() != 0:
        print("skipped: the figures on discovery need root")
        return
    parts = {"cost": cost, "follow": follow, "real-cost": real_cost}
    for name in sys.argv[1:] or ("cost", "follow"):
        try:
            parts[name]()
        except pytest.skip.Exception as lack:
            print(f"skipped: {name} {lack}; run .ci/platforms")


if __name__ == "__main__":
    main()
