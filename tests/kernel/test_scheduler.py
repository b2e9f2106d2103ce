"""The scheduler of chain elements, on real cgroup v2."""

import signal

import pytest

from tests.kernel.host import FOLDER
from tests.kernel.inside import commands
from tests.kernel.inside.files import CGROUPS
from tests.kernel.rig.machines import CPUS, XEONS

pytestmark = pytest.mark.parametrize("machine", XEONS)
SPIN = "while :; do :; done"


def config(**elements):
    """Each element's line that chooses it. All are on core 1."""
    table = (
        '[[scheduler.element]]\nname = "{}"\n{}\ncore = 1\nper_mbyte_s = 0.01\nbacklog = "push"\n'
    )
    return 'backend = "none"\n' + "".join(table.format(*item) for item in elements.items())


def placement(host, pid):
    return host.read(f"/proc/{pid}/cgroup").strip(), host.call(commands.allowed_cpus, pid)


def reasons(host):
    return {element["name"]: element["reason"] for element in host.after_ticks()["elements"]}


def test_loose_processes_are_weighted_by_their_load_and_put_back_after_a_kill(host):
    busy, idle = host.start_process(script=SPIN), host.start_process()
    host.start_daemon(config(busy=f"pid = {busy}", idle=f"pid = {idle}"))
    assert placement(host, busy) == ("0::/nfvpermit-busy", [1])

    def weighted():
        try:
            weights = [host.read(f"{CGROUPS}/nfvpermit-{n}/cpu.weight") for n in ("busy", "idle")]
        except FileNotFoundError:
            return False
        return weights == ["950\n", "50\n"]  # the idle one keeps min_share

    host.until(weighted, "the weights")
    host.write(f"{CGROUPS}/cgroup.subtree_control", "-cpu")  # as systemd does when it reloads
    host.until(weighted, "the controller to be turned on again")

    host.stop_daemon(signal.SIGKILL)
    status, output = host.nfvpermit("reset")
    assert status == 0, output
    assert [placement(host, pid) for pid in (busy, idle)] == [("0::/", list(range(CPUS)))] * 2
    with pytest.raises(FileNotFoundError):
        host.read(f"{CGROUPS}/nfvpermit-busy/cgroup.procs")


def test_a_core_outside_the_elements_cpuset_is_reported(host):
    host.write(f"{CGROUPS}/cgroup.subtree_control", "+cpu +cpuset")
    folder = host.cgroup("fenced", host.start_process())
    host.write(f"{folder}/cpuset.cpus", 0)
    host.start_daemon(config(fenced='cgroup = "fenced"'))
    assert "within the process's cpuset" in reasons(host)["fenced"]


def test_an_element_in_a_threaded_cgroup_is_scheduled_if_all_its_threads_are_there(host):
    pid = host.call(commands.start_threads, 1)
    threads = host.wait_for(lambda: (t := host.call(commands.threads, pid))[1:] and t, "a thread")
    host.write(f"{CGROUPS}/cgroup.subtree_control", "+cpu")
    parent, folder = host.cgroup("vm", pid), host.cgroup("vm/worker")
    host.write(f"{folder}/cgroup.type", "threaded")
    host.write(f"{parent}/cgroup.subtree_control", "+cpu")
    host.write(f"{folder}/cgroup.threads", threads[1])
    host.start_daemon(config(worker='cgroup = "vm/worker"'))
    assert f"only some threads of process {pid}" in reasons(host)["worker"]
    assert host.call(commands.allowed_cpus, pid) == list(range(CPUS))

    host.write(f"{folder}/cgroup.threads", threads[0])
    host.after_ticks()
    assert host.read(f"{folder}/cpu.weight") == "1000\n"
    assert [host.call(commands.allowed_cpus, thread) for thread in threads] == [[1], [1]]
    assert host.stop_daemon() == 0
    assert host.read(f"{folder}/cpu.weight") == "100\n"
    assert host.call(commands.allowed_cpus, threads[1]) == list(range(CPUS))


def test_profile_cpu_sets_each_quota_and_puts_the_old_one_back(host):
    host.write(f"{CGROUPS}/cgroup.subtree_control", "+cpu")
    folder = host.cgroup("capped", host.start_process(script=SPIN))
    host.write(f"{folder}/cpu.max", "50000 100000")
    measure = (
        f"read -r quota _ <{folder}/cpu.max; echo $quota >>{FOLDER}/quotas; sleep 1; echo $quota"
    )
    host.save(f"{FOLDER}/measure", f"#!/bin/sh\n{measure}\n", 0o755)
    host.configure(config(capped='cgroup = "capped"'))
    status, output = host.nfvpermit(
        *("profile", "cpu", "--name", "capped", "--cgroup", "capped", "--core", "1"),
        *("--measure", f"{FOLDER}/measure", "--shares", "0.05,0.1,0.15", "--repeats", "1"),
        *("--out", f"{FOLDER}/curve.csv"),
    )
    assert status == 0, output
    assert sorted(host.read(f"{FOLDER}/quotas").split()) == ["1000", "2000", "3000"]
    assert host.read(f"{folder}/cpu.max") == "50000 100000\n"
