"""Two real UDP elements of unequal cost overload one core: who loses, with and without us?"""

import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.report import figure, heading
from nfvpermit_drivers.processes.cpu import cpu_seconds
from tests.support.daemon import running_daemon
from tests.support.elements import PACKET_BYTES, loss_of, real_cpu_controller, udp_element

ROUNDS = {"light": 300, "heavy": 1200}
# The cores' worth of work that each is sent.
LOADS = [{"light": 0.4, "heavy": 1.1}, {"light": 1.2, "heavy": 0.6}]
INTERVAL_S = 0.25
WARM_UP_S = 1.5
MEASURE_S = 6


def main():
    heading("Scheduler: two UDP elements on one overloaded core")
    controller, cores = real_cpu_controller(), sorted(os.sched_getaffinity(0))
    if controller is None or len(cores) < 2:
        print("skipped: needs root, the cgroup v1 CPU controller and two CPUs")
        return
    core = cores[-1]
    os.sched_setaffinity(0, cores[:-1])  # the senders and the daemon stay off the elements' core
    try:
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            elements = {
                label: stack.enter_context(udp_element(folder, label, rounds))
                for label, rounds in ROUNDS.items()
            }
            compare(Path(folder), controller, elements, core)
    finally:
        os.sched_setaffinity(0, cores)


def compare(folder, controller, elements, core):
    curves = {label: measure_curve(element, core) for label, element in elements.items()}
    for label, curve in curves.items():
        figure(f"{label}: CPU for 1 MB/s, by profile cpu", 100 * curve["per_mbyte_s"], "%")
        figure(f"{label}: R² of its curve", curve["r_squared"])
    config = f'backend = "none"\ninterval = {INTERVAL_S}\n' + "".join(
        elements[label].config(core, curve["per_mbyte_s"], curve["base"])
        for label, curve in curves.items()
    )
    for load in LOADS:
        rates = {
            label: share / curves[label]["per_mbyte_s"] * 1e6 / PACKET_BYTES
            for label, share in load.items()
        }
        case = " + ".join(f"{share:g}" for share in load.values()) + " cores sent"
        with equal_shares(controller, elements.values(), core):
            report(f"{case}, equal shares", losses(elements, rates))
        with running_daemon(folder, config) as daemon:
            before, start = cpu_seconds(daemon.process.pid), time.monotonic()
            lost = losses(elements, rates)
            used = (cpu_seconds(daemon.process.pid) - before) / (time.monotonic() - start)
        report(f"{case}, scheduler", lost, at_most=5)
    figure(f"the daemon's CPU, at {1 / INTERVAL_S:g} ticks a second", 100 * used, "%")


def measure_curve(element, core):
    config = Path(f"{element.stem}.toml")
    config.write_text('backend = "none"\nstate_dir = "profiler-state"\n')
    options = {
        "--config": config,
        "--name": element.name,
        "--pidfile": element.pidfile,
        "--core": core,
        "--shares": "0.2,0.4,0.6,0.8",
        "--measure": shlex.join(element.send_command(pps=8e6 / element.rounds, seconds=2)),
        "--out": f"{element.stem}.csv",
    }
    words = [str(word) for option in options.items() for word in option]
    command = [sys.executable, "-m", "nfvpermit", "profile", "cpu", "--json", *words]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


@contextmanager
def equal_shares(controller, elements, core):
    """The same core and the same weight against the rest of the host, but halved evenly."""

    def restore(element, group, origin, cpus):
        controller.write(origin, "cgroup.procs", str(element.pid))
        os.sched_setaffinity(element.pid, cpus)
        controller.remove(group)

    with ExitStack() as stack:
        for element in elements:
            group, origin = f"/{element.name}", controller.group_of(element.pid)
            controller.create(group)
            stack.callback(restore, element, group, origin, os.sched_getaffinity(element.pid))
            for control, value in controller.weight_for(0.5).items():
                controller.write(group, control, value)
            controller.write(group, "cgroup.procs", str(element.pid))
            os.sched_setaffinity(element.pid, {core})
        yield


def losses(elements, rates):
    """What each element loses, by its own count and its sender's, and not by the daemon's."""
    for seconds in (WARM_UP_S, MEASURE_S):
        with ExitStack() as stack:
            senders = {
                label: stack.enter_context(element.loaded(rates[label], seconds))
                for label, element in elements.items()
            }
            lost = {label: max(0.0, loss_of(sender)) for label, sender in senders.items()}
    return lost


def report(case, lost, at_most=None):
    for label, loss in lost.items():
        figure(f"{case}: {label} loses", 100 * loss, "%")
    gap = max(lost.values()) - min(lost.values())
    figure(f"{case}: difference", 100 * gap, "points", at_most=at_most)


if __name__ == "__main__":
    main()
