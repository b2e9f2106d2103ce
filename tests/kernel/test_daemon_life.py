"""The daemon from its start to its stop, and through what only a real kernel does to it."""

import signal

import pytest

from tests.kernel.host import FOLDER, vnf
from tests.kernel.inside import files
from tests.kernel.rig.machines import CPUS, EPYCS, XEONS

POOL = "[pool]\nbandwidth_gbyte_s = 40\n"
# By Table I, a firewall at 8 Gbps needs 5 ways and 50%, which is 20 GB/s of that pool.
HALF_THE_BANDWIDTH = {"percent": 50, "MiB/s": 20e9 / 2**20, "1/8 GB/s": 160}
SETUPS = [
    *((machine, options, "resctrl") for machine in XEONS for options in ("", "cdp", "mba_MBps")),
    *((machine, options, "resctrl") for machine in EPYCS for options in ("", "cdp")),
    *((machine, "", "pqos") for machine in (*XEONS, EPYCS[0])),
    (XEONS[0], "cdp", "pqos"),
    (XEONS[0], "mba_MBps", "pqos"),
]


def unit_of(machine, options):
    return "1/8 GB/s" if machine in EPYCS else "MiB/s" if options == "mba_MBps" else "percent"


def in_use(groups):
    """libpqos leaves its idle classes behind."""
    return {n: g for n, g in groups.items() if not n.startswith("COS") or g.cpus or g.threads}


def group_with_cpu(host, cpu):
    return next(group for group in host.groups().values() if cpu in group.cpus)


@pytest.mark.parametrize(("machine", "options", "backend"), SETUPS)
def test_start_change_kill_restart_stop_and_reset(host, machine, options, backend):
    host.remount(options)
    as_found, unit = host.groups(), unit_of(machine, options)
    router, monitor = host.start_process(cpus=[4, 5]), host.start_process(cpus=[6])
    host.cgroup("monitor", monitor)
    config = (
        f'backend = "{backend}"\n{"" if unit == "percent" else POOL}'
        + vnf("fw", 'cpus = "2-3"')
        + vnf("router", f"pid = {router}", "router")
        + vnf("monitor", 'cgroup = "monitor"', "basic-monitor")
    )
    host.configure(config)
    status, output = host.nfvpermit("check")
    assert status == 0, output
    assert host.groups() == as_found

    status = host.start_daemon(fw=2, router=2, monitor=2)
    assert [each["guaranteed"] for each in status["vnfs"]] == [True] * 3
    assert host.isolates(0, cpu=2)
    assert host.isolates(1, thread=router)
    assert host.isolates(1, thread=monitor)
    groups = host.groups()
    assert groups[host.group_of(router)].ways(1) & groups[host.group_of(monitor)].ways(1) == 0

    status = host.report(fw=8)
    firewall = group_with_cpu(host, 2)
    assert (firewall.cpus, firewall.ways(0).bit_count()) == ({2, 3}, status["vnfs"][0]["llc_ways"])
    assert firewall.ways(0).bit_count() >= 5
    assert firewall.values["MB"][0] == pytest.approx(HALF_THE_BANDWIDTH[unit], abs=1)
    assert host.isolates(0, cpu=2)
    assert (status["totals"]["repairs"], status["totals"]["errors"].get("apply", 0)) == (0, 0)
    assert host.after_ticks(3)["totals"]["writes"] == status["totals"]["writes"]

    held = host.groups()
    assert host.stop_daemon(signal.SIGKILL) == -signal.SIGKILL
    assert host.groups() == held
    host.start_daemon(fw=8, router=2, monitor=2)
    assert host.groups().keys() == held.keys()
    assert host.isolates(1, thread=router)
    assert host.stop_daemon() == 0
    assert in_use(host.groups()) == as_found

    host.start_daemon(f'on_exit = "keep"\n{config}', fw=2)
    assert host.stop_daemon() == 0
    assert host.isolates(0, cpu=2)
    status, output = host.nfvpermit("reset")
    assert status == 0, output
    assert in_use(host.groups()) == as_found


@pytest.mark.parametrize("machine", XEONS + EPYCS)
def test_cpus_and_a_whole_domain_go_offline_and_return(host):
    as_found = host.groups()
    host.start_daemon(vnf("near", 'cpus = "2-3"') + vnf("far", 'cpus = "5"'), near=2, far=2)
    host.call(files.set_online, [0, 1, 2])
    host.after_survey()
    assert host.groups()[""].values["L3"].keys() == {0}
    assert host.isolates(0, cpu=2)

    host.call(files.set_online, list(range(CPUS)))
    host.until(lambda: host.isolates(0, cpu=3) and host.isolates(1, cpu=5), "the CPUs' groups")
    assert host.stop_daemon() == 0
    assert host.groups() == as_found


@pytest.mark.parametrize("machine", XEONS + EPYCS)
def test_resctrl_is_mounted_again_with_other_options(host, machine):
    host.start_daemon(vnf("fw", 'cpus = "2"'), fw=2)
    for options in ["cdp", *["mba_MBps"] * (machine in XEONS), ""]:
        host.remount(options)
        host.until(lambda: host.isolates(0, cpu=2), f"a group under the options {options!r}")
    host.unmount()
    status = host.after_survey()
    assert "not mounted" in " ".join(status["warnings"])
    assert not status["vnfs"][0]["guaranteed"]
    host.remount()
    host.until(lambda: host.isolates(0, cpu=2), "a group after the mount")
    assert host.stop_daemon() == 0
    after_stop = host.groups()
    host.remount()
    assert after_stop == host.groups()


@pytest.mark.parametrize("machine", XEONS)
def test_twelve_vnfs_on_two_sockets_are_isolated_by_seven_groups(host):
    as_found = host.groups()
    host.save(f"{FOLDER}/small.csv", "profile,rate_gbps,llc_ways,mba_percent\nsmall,9,1,10\n")
    domains = {host.start_process(cpus=[1 + n % 2 * 4]): n % 2 for n in range(12)}
    config = "".join(vnf(f"v{pid}", f"pid = {pid}", "small") for pid in domains)
    status = host.start_daemon(f'profiles = "small.csv"\n{config}', **{f"v{p}": 1 for p in domains})

    def all_isolated():
        groups = host.groups()
        for domain in (0, 1):
            names = ["", *(host.group_of(pid) for pid in domains if domains[pid] == domain)]
            masks = [groups[name].ways(domain) for name in names]
            if not all(masks) or sum(masks).bit_count() != sum(m.bit_count() for m in masks):
                return False  # adding masks that overlap loses a bit
        return True

    assert [each["guaranteed"] for each in status["vnfs"]] == [True] * 12
    assert all_isolated()

    mover = next(iter(domains))
    host.run("taskset", "--cpu-list", "--pid", 5, mover)
    domains[mover] = 1
    host.until(all_isolated, "the VNF that moved to be regrouped")
    assert host.stop_daemon() == 0
    assert host.groups() == as_found
