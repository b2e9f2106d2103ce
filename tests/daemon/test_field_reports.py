"""What went wrong for people who manage RDT with other tools, as the whole daemon meets it.

The libpqos lock file is in the backends' own tests.
"""

import os
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

from nfvpermit import InputError
from nfvpermit.daemon.counters import monitor
from nfvpermit.host.host_files import load_host
from nfvpermit_drivers.mock import bundled_host, synthetic_host
from tests.support.hosts import amended
from tests.support.needs import need, need_root, need_shared
from tests.support.rig import Rig, assert_isolated, snapshot, vnf
from tests.support.waiting import wait_for

PAIR = vnf("fw", cpus="2") + vnf("rt", "router", cpus="3")
WORKING_HOSTS = [
    "20way-min2bits-no-mba",
    "amd-epyc-smba-even-ids",
    "arm-mpam-vendor",
    "cascadelake-11way-mba8",
    "cascadelake-mba-only",
    "cdp-20way",
    "l2-l3-20way-mb-padded",
    "l2cdp-12way-4clos",
    "sapphirerapids-15way-l2",
    "sapphirerapids-15way-l2-mbps",
]
# Starts a thread for each line that it reads.
THREADED = """
import sys, threading
for line in sys.stdin:
    for _ in range(int(line)):
        threading.Thread(target=threading.Event().wait, daemon=True).start()
    print(flush=True)
"""


def sample(name):
    return need_shared(f"hosts/{name}.json")


def written(rig):
    return "".join(text for _, path, text in rig.writes if path.endswith("schemata"))


@contextmanager
def threaded_process():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", THREADED], text=True, **pipes) as process:

        def start_threads(count):
            print(count, file=process.stdin, flush=True)
            process.stdout.readline()
            return {int(task.name) for task in Path(f"/proc/{process.pid}/task").iterdir()}

        yield process, start_threads


def tasks(rig, name):
    return set(map(int, rig.host.read(f"nfvpermit-{name}/tasks").split()))


def one_domain():
    return synthetic_host(domains=1, cpus_per_domain=max(os.sched_getaffinity(0)) + 1)


@pytest.mark.parametrize("name", WORKING_HOSTS)
def test_every_sample_host_is_served_and_restored(tmp_path, name):
    with Rig(tmp_path, PAIR, sample(name)) as rig:
        for rates in [{"fw": 1, "rt": 9}, {"fw": 8, "rt": 5}, {"fw": 3, "rt": 0}]:
            assert all(status.guaranteed for status in rig.tick(**rates).values())
            top_ways = {d.id: 1 << d.ways >> 1 for d in rig.status.domains}
            assert_isolated(rig.host, top_ways)
        assert not any(line in written(rig) for line in ("L2", "SMBA"))
        rig.stop()
        assert snapshot(rig.host) == rig.found


@pytest.mark.parametrize(
    ("name", "cpu", "domain", "maximum"),
    [("amd-epyc-smba-even-ids", 12, 2, 2048), ("sapphirerapids-15way-l2-mbps", 3, 1, 2**32 - 1)],
)
def test_real_ids_are_written_and_unthrottled_is_the_hosts_own(
    tmp_path, name, cpu, domain, maximum
):
    with Rig(tmp_path, vnf("fw", cpus=str(cpu)), sample(name)) as rig:
        assert rig.tick(fw=8)["fw"].domains == [domain]
        assert rig.held("fw", domain) == (5, maximum)
        assert set(rig.schemata()["MB"].values()) == {maximum}
        assert any("pool.bandwidth_gbyte_s" in warning for warning in rig.status.warnings)
        rig.stop()
        assert set(rig.schemata()["MB"].values()) == {maximum}


def test_an_amd_maximum_that_the_default_group_hides_is_never_undercut(tmp_path):
    host = amended(bundled_host("epyc-16way"), mb_max=4096)
    with Rig(tmp_path, vnf("fw", cpus="1"), host) as rig:
        assert set(rig.schemata()["MB"].values()) == {2048}
        for rate in (1, 8):
            rig.tick(fw=rate)
        assert set(rig.schemata("fw")["MB"].values()) == {4096}
        assert "MB" not in written(rig)


def test_without_cache_control_no_l3_line_is_written_and_the_boot_option_is_named(tmp_path):
    with Rig(tmp_path, PAIR, sample("cascadelake-mba-only")) as rig:
        rig.tick(fw=8, rt=1)
        assert rig.schemata("fw")["MB"][0] == 50
        assert "L3" not in written(rig)
        assert any("rdt=l3cat" in warning for warning in rig.status.warnings)


def test_without_mba_cache_alone_is_managed_in_masks_of_two_bits(tmp_path):
    (tmp_path / "t.csv").write_text("profile,rate_gbps,llc_ways,mba_percent\ntiny,1,1,10\n")
    config = 'profiles = "t.csv"\n' + vnf("a", "tiny", cpus="2")
    with Rig(tmp_path, config, sample("20way-min2bits-no-mba")) as rig:
        assert rig.tick(a=1)["a"].guaranteed
        assert rig.schemata("a")["L3"][0] == 0b11
        assert all(line.startswith("L3:0=") for line in written(rig).splitlines())


def test_code_and_data_get_the_same_mask(tmp_path):
    with Rig(tmp_path, PAIR, sample("cdp-20way")) as rig:
        rig.tick(fw=8, rt=1)
        lines = rig.schemata("fw")
        assert lines["L3CODE"] == lines["L3DATA"]
        assert lines["L3CODE"][0].bit_count() == 5


def test_a_host_that_cannot_partition_is_refused_and_nothing_is_created(tmp_path, cli):
    (config := tmp_path / "c.toml").write_text(PAIR)
    (empty := tmp_path / "root/sys/fs/resctrl").mkdir(parents=True)
    files = set(tmp_path.rglob("*"))
    result = cli("run", "--config", config, "--root", tmp_path / "root")
    assert (result.status, set(tmp_path.rglob("*"))) == (1, files)
    assert "mount" in result.err
    assert str(empty) in result.err
    result = cli("run", "--config", config, "--dry-run", "--host", sample("monitoring-only"))
    assert result.status == 1
    assert "monitor" in result.err


def test_with_too_few_groups_as_many_as_can_be_are_served(tmp_path):
    config = "".join(vnf(f"v{n}", cpus=str(n), priority=n + 1) for n in range(5))
    host = synthetic_host(ways=20, closids=4)
    with Rig(tmp_path, config, host) as rig:
        statuses = rig.tick(**{f"v{n}": 1 for n in range(5)})
        assert rig.groups() == ["nfvpermit-v2", "nfvpermit-v3", "nfvpermit-v4"]
        assert [name for name in statuses if not statuses[name].guaranteed] == ["v0", "v1"]
        assert "group" in statuses["v0"].reason
        rig.writes.clear()
        rig.tick()
        assert rig.writes == []


def test_check_says_beforehand_that_groups_will_run_out(tmp_path, cli):
    (config := tmp_path / "c.toml").write_text("".join(vnf(f"v{n}", cpus=n) for n in range(8)))
    result = cli("check", "--config", config, "--host", "xeon-11way")
    assert result.status == 1
    assert "8 VNFs are configured but the host has groups for 7" in result.err


def test_other_tools_groups_are_named_and_never_changed(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus="2") + vnf("rt", "router", cpus="3-4")) as rig:
        rig.host.mkdir("early")
        rig.host.write("early/schemata", "L3:0=600\n")
        rig.tick(fw=1, rt=1)
        rig.host.mkdir("late")
        rig.host.write("late/schemata", "L3:0=001\n")
        rig.host.write("late/cpus_list", "4\n")
        theirs = {name: snapshot(rig.host)[name] for name in ("early", "late")}
        router = rig.tick()["rt"]
        assert not router.guaranteed
        assert "late, holds CPU 4" in router.reason
        shared = {g.name: [(o.vnf, o.mask) for o in g.shared] for g in rig.status.foreign_groups}
        assert shared == {"early": [], "late": [("fw", 1)]}
        rig.stop()
        assert {name: lines for name, lines in snapshot(rig.host).items() if name} == theirs


def test_another_tools_exclusive_ways_are_left_out_of_the_pool(tmp_path):
    with Rig(tmp_path, PAIR) as rig:
        rig.host.write("schemata", "L3:0=7fc;1=7fc\n")
        rig.host.mkdir("theirs")
        rig.host.write("theirs/schemata", "L3:0=3;1=3\n")
        rig.host.write("theirs/mode", "exclusive\n")
        found = snapshot(rig.host)
        assert all(status.guaranteed for status in rig.tick(fw=8, rt=1).values())
        assert rig.schemata("fw")["L3"][0] | rig.schemata("rt")["L3"][0] == 0x1FC
        rig.stop()
        assert snapshot(rig.host) == found


def test_the_two_io_ways_are_never_split(tmp_path):
    config = "pool.best_effort_ways = 1\n" + PAIR
    with Rig(tmp_path, config, sample("cascadelake-11way-mba8")) as rig:
        rig.after_write = lambda: assert_isolated(rig.host, {0: 0x600})
        rig.tick(fw=8, rt=10)
        assert rig.schemata()["L3"][0] == 0x600


def test_all_threads_join_also_later_and_after_a_restart(tmp_path):
    pidfile = tmp_path / "fw.pid"
    with Rig(tmp_path, vnf("fw", pidfile=pidfile.name), one_domain()) as rig:
        assert "not running" in rig.tick(fw=1)["fw"].reason
        for _ in range(2):
            with threaded_process() as (process, start_threads):
                pidfile.write_text(f"{process.pid}\n")
                for count in (50, 1):
                    threads = start_threads(count)
                    assert rig.tick()["fw"].guaranteed
                    assert tasks(rig, "fw") == threads
            assert not rig.tick()["fw"].guaranteed
            assert rig.held("fw") == (2, 10)


def test_a_process_that_is_no_longer_the_vnf_leaves_its_group(tmp_path):
    pidfile = tmp_path / "fw.pid"
    with Rig(tmp_path, vnf("fw", pidfile=pidfile.name), one_domain()) as rig:
        with threaded_process() as (old, _), threaded_process() as (new, _):
            for process in (old, new):
                pidfile.write_text(f"{process.pid}\n")
                rig.tick(fw=1)
                assert tasks(rig, "fw") == {process.pid}
        assert rig.status.totals.repairs == 0


def test_the_threads_of_a_nested_cgroup_join(tmp_path):
    need_root()
    mounts = [Path("/sys/fs/cgroup/unified"), Path("/sys/fs/cgroup")]
    top = next((m for m in mounts if (m / "cgroup.controllers").exists()), None)
    need(top and os.access(top, os.W_OK), "a writable cgroup v2 mount")
    inner = top / f"nfvpermit-test-{os.getpid()}" / "inner"
    inner.mkdir(parents=True)
    try:
        config = vnf("fw", cgroup=inner.parent.name)
        with threaded_process() as (process, start), Rig(tmp_path, config, one_domain()) as rig:
            (inner / "cgroup.procs").write_text(str(process.pid))
            threads = start(3)
            rig.tick(fw=1)
            assert tasks(rig, "fw") == threads
    finally:
        inner.rmdir()
        inner.parent.rmdir()


def test_a_thread_that_exits_between_listing_and_writing_does_not_end_the_tick(tmp_path):
    may_exit = threading.Event()
    (doomed := threading.Thread(target=may_exit.wait)).start()

    def exit_before_the_write(_, path, text):
        if path.endswith("tasks") and int(text) == doomed.native_id:
            may_exit.set()
            wait_for(lambda: not Path(f"/proc/self/task/{doomed.native_id}").exists(), "its exit")

    with Rig(tmp_path, vnf("fw", pid=os.getpid()), one_domain()) as rig:
        rig.host.on_change = exit_before_the_write
        assert rig.tick(fw=1)["fw"].guaranteed
        assert may_exit.is_set()
        assert os.getpid() in tasks(rig, "fw")


def test_a_counter_that_is_unavailable_and_then_smaller_gives_no_negative_rate(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(monitor, "_SHORTEST_PERIOD_S", 0)
    with Rig(tmp_path, "counters.monitoring_interval = 0\n" + vnf("fw", cpus="2")) as rig:
        rig.tick(fw=1)
        rates = []
        for reading in (5000, "Unavailable", 100, 50, 900):
            rig.host.set_counter("nfvpermit-fw/mon_data/mon_L3_00/mbm_total_bytes", reading)
            rates.append(rig.tick()["fw"].counters["memory_bandwidth_mbyte_s"])
        assert rates[1:4] == [None, None, None]
        assert rates[4] > 0


def test_mon_data_stands_between_two_readings(tmp_path, monkeypatch):
    monkeypatch.setattr(monitor, "_SHORTEST_PERIOD_S", 0)
    config = "counters.monitoring_interval = 3600\n" + vnf("fw", cpus="2")
    with Rig(tmp_path, config) as rig:
        rig.tick(fw=1)
        rig.host.set_counter("nfvpermit-fw/mon_data/mon_L3_00/llc_occupancy", 2_000_000)
        assert rig.tick()["fw"].counters["llc_occupancy_mbyte"] == 0
        rig.reload(config)
        assert rig.tick()["fw"].counters["llc_occupancy_mbyte"] == 2


def test_after_a_kill_only_our_own_orphan_group_is_removed(tmp_path):
    with Rig(tmp_path, PAIR) as rig:
        rig.host.mkdir("theirs")
        rig.tick(fw=1, rt=1)
        rig.kill()
        rig.writes.clear()
        rig.start(vnf("fw", cpus="2"))
        rig.tick(fw=1)
        assert rig.groups() == ["nfvpermit-fw", "theirs"]
        assert [path for action, path, _ in rig.writes if action != "write"] == ["nfvpermit-rt"]


def test_more_than_32_cpus_round_trip(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus="31-33,64"), synthetic_host(cpus_per_domain=48)) as rig:
        rig.tick(fw=1)
        assert rig.host.read("nfvpermit-fw/cpus_list") == "31-33,64\n"
        assert rig.host.read("nfvpermit-fw/cpus") == "00000001,00000003,80000000\n"


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("pool.best_effort_ways = 11\n" + PAIR, "11 ways - 11 for best effort = 0 for VNFs"),
        ("pool.best_effort_percent = 100\n" + PAIR, "100% - 100% for best effort = 0% for VNFs"),
        (
            vnf("a", cpus="1", min_gbps=8) + vnf("b", cpus="2", min_gbps=8),
            "a (5, 50%) + b (5, 50%) = 10 ways and 100%",
        ),
    ],
    ids=["ways", "bandwidth", "min_gbps"],
)
def test_reservations_that_leave_nothing_are_a_config_error_with_the_sum(tmp_path, config, message):
    with pytest.raises(InputError) as refusal, Rig(tmp_path, config):
        pass
    assert message in str(refusal.value)


@pytest.mark.parametrize("domains", [1, 16])
def test_one_socket_or_sixteen_domains(tmp_path, domains):
    config = "".join(vnf(f"v{d}", cpus=str(8 * d)) for d in range(domains))
    with Rig(tmp_path, config, synthetic_host(domains=domains, closids=32)) as rig:
        rig.tick(**{f"v{d}": 8 for d in range(domains)})
        assert [rig.held(f"v{d}", d) for d in range(domains)] == [(5, 50)] * domains


def test_an_unknown_info_file_and_schemata_line_are_left_alone(tmp_path):
    host = load_host("xeon-11way")
    host.files["info/L3/novelty"] = "1\n"
    host.files["schemata"] += "  L3PRI:0=7;1=7\n"
    with Rig(tmp_path, PAIR, host) as rig:
        assert rig.tick(fw=8, rt=1)["fw"].guaranteed
        rig.stop()
        assert "L3PRI" not in written(rig)
        assert snapshot(rig.host) == rig.found
