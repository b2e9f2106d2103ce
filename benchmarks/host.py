"""What it costs to watch a quiet host: the survey, the search for threads, and `apply`.

It runs on the FUSE mock. Each look comes after a pause, as in the daemon, so it meets cold caches.
"""

import os
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.report import figure, heading
from nfvpermit.allocation import Grant
from nfvpermit.host.host_files import save_host
from nfvpermit.host.members import MemberFinder
from nfvpermit.host.settings import PoolSettings
from nfvpermit.host.site import Site, take_charge
from nfvpermit_drivers.mock import synthetic_host
from nfvpermit_drivers.processes.threads import Selector
from tests.support.fuse import fuse_mock

LOOKS = 60  # so that one of them is a full read
PAUSE_S = 0.05
CPUS_PER_DOMAIN = 8
IDLE_THREADS = """
import sys, threading
for _ in range(int(sys.argv[1]) - 1):
    threading.Thread(target=threading.Event().wait, daemon=True).start()
print(flush=True)
sys.stdin.read()
"""


def start_process(stack, threads):
    command = [sys.executable, "-Sc", IDLE_THREADS, str(threads)]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    stack.enter_context(process).stdout.readline()
    os.sched_setaffinity(process.pid, [min(os.sched_getaffinity(0))])
    return process.pid


def selector_of(kind, number, pid, root):
    """Cgroups are plain files under `root`."""
    if kind == "pid":
        return Selector(pid=pid)
    if kind == "pidfile":
        (pidfile := root / f"{number}.pid").write_text(f"{pid}\n")
        return Selector(pidfile=pidfile)
    (folder := root / f"sys/fs/cgroup/system.slice/v{number}.service").mkdir(parents=True)
    (folder / "cgroup.procs").write_text(f"{pid}\n")
    threads = (f"{task.name}\n" for task in Path(f"/proc/{pid}/task").iterdir())
    (folder / "cgroup.threads").write_text("".join(threads))
    if kind == "unit":
        return Selector(unit=f"v{number}")
    return Selector(cgroup=f"system.slice/v{number}.service")


@contextmanager
def quiet_host(kind, vnfs, *, domains=2, closids=8, threads=4):
    """Yields one look at the host, and a tick's `apply` without one."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        save_host(synthetic_host(domains=domains, closids=closids), folder / "host.json")
        root = stack.enter_context(fuse_mock(folder / "root", folder / "host.json"))
        finder = MemberFinder(root)
        finder.configure(
            {
                f"v{n}": Selector(cpus=frozenset({n % domains * CPUS_PER_DOMAIN + n // domains}))
                if kind == "cpus"
                else selector_of(kind, n, start_process(stack, threads), root)
                for n in range(vnfs)
            }
        )
        enforcer = stack.enter_context(take_charge(Site(root), "resctrl", folder, PoolSettings()))
        members, grants = finder.find(enforcer.survey().capacity.host.domains), {}
        for name, mine in members.items():
            for domain in mine.domains:
                grants.setdefault(domain, {})[name] = Grant(1, 10)

        def apply():
            return enforcer.apply(grants, members)

        def look():
            found = finder.find(enforcer.survey().capacity.host.domains)
            enforcer.adopt(found)
            return enforcer.apply(grants, found)

        outcome = look()
        assert not outcome.unmet, outcome
        look()
        yield look, apply, enforcer


def milliseconds(action, pause_s=PAUSE_S):
    costs = []
    for _ in range(LOOKS):
        time.sleep(pause_s)
        began = time.thread_time()
        outcome = action()
        costs.append(time.thread_time() - began)
        assert outcome.writes == 0
    return 1e3 * statistics.mean(costs)


def main():
    heading(f"CPU for one look at a quiet host, mean of {LOOKS}")
    for kind in ("cpus", "pid", "pidfile", "cgroup", "unit"):
        with quiet_host(kind, 7) as (look, apply, enforcer):
            figure(f"7 VNFs by {kind}", milliseconds(look), "ms")
            if kind == "cpus":
                figure("  apply between two looks", 1e3 * milliseconds(apply, 0), "us")
                enforcer.backend.may_have_changed = lambda: True
                figure("  the same look without inotify", milliseconds(look), "ms")
    with quiet_host("cpus", 70, domains=16, closids=16) as (look, _, _):
        figure("70 VNFs in 15 groups over 16 domains", milliseconds(look), "ms")
    for kind in ("pid", "cgroup"):
        with quiet_host(kind, 1, threads=500) as (look, _, _):
            figure(f"one VNF of 500 threads by {kind}", milliseconds(look), "ms", at_most=3)


if __name__ == "__main__":
    main()
