"""What sampling costs, how fast a rate reaches a grant, and what a stalled DPDK socket does."""

import asyncio
import os
import statistics
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

from benchmarks.report import figure, heading
from nfvpermit.daemon.ingress import IngressSampler, IngressSettings
from tests.support.daemon import running_daemon
from tests.support.dpdk import FakeTelemetry
from tests.support.network import Network
from tests.support.waiting import wait_for

VNFS = 7
DRY_RUN = ("--dry-run", "--host", "xeon-11way")
NO_HOLD = "[policy_options]\nrelease_after = 0\nheadroom = 0\n"
TABLE = "profile,rate_gbps,llc_ways,mba_percent\nslow,0.05,1,10\nslow,0.2,4,40\n"


async def cpu_ms_a_tick(sources):
    """The median, with ticks 10 ms apart so that the caches are as cold as a daemon's."""
    with closing(IngressSampler()) as sampler:
        sampler.configure(dict(enumerate(sources)), Path())
        await sampler.prime()
        costs = []
        for _ in range(200):
            await asyncio.sleep(0.01)
            started = time.thread_time()
            rates = await sampler.sample()
            costs.append(time.thread_time() - started)
        assert all(rate.gbps is not None for rate in rates.values()), rates
    return 1000 * statistics.median(costs)


def interface_cost():
    with Network() as network:
        names = [f"vnf{index}" for index in range(256)]
        sources = [IngressSettings(interface=name, netns=network.name) for name in names]
        network.add_pair(*names[:VNFS])
        cost = asyncio.run(cpu_ms_a_tick(sources[:VNFS]))
        figure(f"CPU a tick, {VNFS} VNFs on veth", cost, "ms")
        network.add_pair(*names[VNFS:70])
        cost = asyncio.run(cpu_ms_a_tick(sources[:70]))
        figure("CPU a tick, 70 VNFs on veth", cost, "ms")
        network.add_pair(*names[70:])
        cost = asyncio.run(cpu_ms_a_tick(sources[:VNFS]))
        figure(f"CPU a tick, {VNFS} VNFs among 512 interfaces", cost, "ms")


def tap_loss():
    """Loss against what a reader really missed, on a tap that it empties too slowly."""

    async def worst_error(network, tap):
        with closing(IngressSampler()) as sampler:
            source = IngressSettings(interface="vm", netns=network.name, direction="tx")
            sampler.configure({"vm": source}, Path())
            await sampler.prime()
            errors = []
            for burst in (50, 101, 150, 400, 2000):
                network.send_out("vm", burst)
                taken = sum(1 for _ in iter(lambda: tap.read(2048), None))
                await asyncio.sleep(0.2)
                errors.append(abs((await sampler.sample())["vm"].loss_ratio - (1 - taken / burst)))
        return 100 * max(errors)

    with Network() as network, network.tap("vm", queue=100) as tap:
        error = asyncio.run(worst_error(network, tap))
    figure("Largest error of loss on a tap with a slow reader", error, "points", at_most=2)


def reaction(folder):
    """From a step in real traffic to the grant that serves it, and the rate's accuracy."""
    (folder / "table.csv").write_text(TABLE)
    with Network("fw") as network:
        ingress = f'interface = "fw", netns = "{network.name}"'
        config = 'interval = 0.25\nprofiles = "table.csv"\n' + NO_HOLD + vnf(0, "slow", ingress)
        with running_daemon(folder, config, *DRY_RUN) as daemon, network.traffic("fw", 0) as load:
            ticks, errors = [], []
            for step, (gbps, ways) in enumerate([(0.06, 4), (0.04, 1), (0.18, 4), (0, 1)] * 3):
                time.sleep(0.02 * step)  # so that steps fall all over the interval
                load.set_rate(gbps)
                before = daemon.status()["tick"]
                wait_for(lambda ways=ways: daemon.vnf("fw0")["llc_ways"] == ways, "the grant")
                ticks.append(daemon.status()["tick"] - before)
                measured = daemon.after_ticks(2)["vnfs"][0]["rate_gbps"]
                errors += [100 * abs(measured / gbps - 1)] if gbps else []
    figure("Most ticks from a step in traffic to its grant", max(ticks), "ticks", at_most=2)
    figure("Median error of the measured rate", statistics.median(errors), "%")


def stalled_dpdk(folder):
    """Seven applications stop answering for long enough to be timed out and dialled again."""
    with ExitStack() as stack:
        servers = [stack.enter_context(FakeTelemetry(folder / f"dpdk{i}")) for i in range(VNFS)]
        sources = [IngressSettings(dpdk=str(server.path), refresh=0) for server in servers]
        figure(f"CPU a tick, {VNFS} DPDK applications", asyncio.run(cpu_ms_a_tick(sources)), "ms")
        vnfs = (vnf(i, "firewall", f'dpdk = "{s.path}"') for i, s in enumerate(servers))
        config = "interval = 0.05\n" + "".join(vnfs)
        daemon = stack.enter_context(running_daemon(folder, config, *DRY_RUN))
        usual_s = statistics.median(tick_times(daemon, 40))
        for server in servers:
            server.answering.clear()
        stalled_s = max(tick_times(daemon, 120))
        status = daemon.status()
        assert all(entry["rate_gbps"] is None for entry in status["vnfs"])
    figure("Median tick while they answer", 1000 * usual_s, "ms")
    figure("Longest tick while all are stalled", 1000 * stalled_s, "ms", at_most=10)
    figure("Latest start of any tick", 1000 * status["max_late_s"], "ms", at_most=10)


def tick_times(daemon, count):
    """How long each of the next ticks took."""
    seen = {}
    while len(seen) < count:
        status = daemon.status()
        seen[status["tick"]] = status["tick_s"]
        time.sleep(0.015)
    return list(seen.values())


def vnf(index, profile, ingress):
    return (
        f'[[vnf]]\nname = "fw{index}"\nprofile = "{profile}"\ncpus = "{index + 1}"\n'
        f"ingress = {{ {ingress} }}\n"
    )


def main():
    heading("Ingress")
    with tempfile.TemporaryDirectory() as folder:
        if os.geteuid() == 0:
            interface_cost()
            tap_loss()
            reaction(Path(folder))
        else:
            print("Skipped the figures for interfaces, which need root.")
        stalled_dpdk(Path(folder))


if __name__ == "__main__":
    main()
