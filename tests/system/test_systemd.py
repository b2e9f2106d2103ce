"""The shipped units, under a real manager."""

import grp
import json
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.dpdk import FakeTelemetry
from tests.support.needs import REPO, need_program
from tests.support.pqos_rig import need_pqos
from tests.support.systemd import CONFIG, UNIT, need_systemd, separate_manager
from tests.support.waiting import wait_for

NOBODY = 65534
FIREWALL = """
interval = 0.1
[[vnf]]
name = "fw"
profile = "firewall"
cpus = "2"
min_gbps = 2  # so that it has a group before its rate is known
ingress = { interface = "lo" }
"""
NAT = """
[[vnf]]
name = "nat"
profile = "firewall"
cpus = "3"
min_gbps = 2
ingress = { push = true }
"""


@pytest.fixture
def manager(tmp_path):
    with separate_manager(tmp_path) as manager:
        yield manager


def groups(manager):
    return sorted(path.name for path in manager.path("/sys/fs/resctrl").glob("nfvpermit-*"))


def other_users_process(manager):
    as_nobody = (f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups")
    pid = manager.spawn("setpriv", *as_nobody, "sleep", "600")
    wait_for(lambda: manager.path(f"/proc/{pid}/comm").read_text() == "sleep\n", "the process")
    return pid


def analyze(*arguments):
    need_systemd()
    command = [need_program("systemd-analyze", "systemd"), *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def test_the_units_verify_cleanly(tmp_path):
    for unit in (UNIT, "sys-fs-resctrl.mount"):
        text = (REPO / "systemd" / unit).read_text()
        (tmp_path / unit).write_text(text.replace("/usr/local/bin/nfvpermit", "/bin/true"))
    units = sorted(tmp_path.iterdir())
    (tmp_path / f"{UNIT}.d").mkdir()
    for drop_in in (REPO / "systemd").glob("*.conf"):
        shutil.copy(drop_in, tmp_path / f"{UNIT}.d")
    assert analyze("verify", "--recursive-errors=no", *units) == (0, "")


def test_the_exposure_is_at_most_three():
    status, report = analyze(
        "security", "--offline=true", "--threshold=30", REPO / "systemd" / UNIT
    )
    assert status == 0, report


def test_systemd_starts_reloads_revives_and_stops_the_daemon(manager):
    mock = manager.mount_mock("xeon-11way")
    as_found = manager.path("/sys/fs/resctrl/schemata").read_text()
    manager.write(CONFIG, FIREWALL)
    note_result = "ExecStopPost=+/bin/sh -c 'echo $SERVICE_RESULT >> /run/results'"
    manager.drop_in("watchdog.conf", f"[Service]\nWatchdogSec=3\n{note_result}\n")
    manager.systemctl("start", UNIT)
    assert groups(manager) == ["nfvpermit-fw"]  # so it was ready only after its first tick
    assert manager.show("StatusText").endswith("of 1 VNFs within their SLA")
    first_pid = manager.show("MainPID")

    manager.write(CONFIG, FIREWALL + NAT)
    manager.systemctl("reload", UNIT)
    wait_for(lambda: groups(manager) == ["nfvpermit-fw", "nfvpermit-nat"], "the new VNF")
    manager.write(CONFIG, "intreval = 1\n" + FIREWALL)
    assert manager.systemctl("reload", UNIT, check=False).returncode != 0
    assert "did you mean 'interval'" in manager.logs()
    assert len(manager.status()["vnfs"]) == 2
    manager.write(CONFIG, FIREWALL + NAT)
    wait_for(lambda: manager.status()["tick"] > 35, "a watchdog period to pass")
    assert (manager.show("MainPID"), manager.show("ActiveState")) == (first_pid, "active")

    manager.run("kill", "-STOP", mock)  # the loop hangs in its next read, and the process lives
    try:
        wait_for(lambda: manager.show("SubState") != "running", "the watchdog")
    finally:
        manager.run("kill", "-CONT", mock)
    assert groups(manager) == ["nfvpermit-fw", "nfvpermit-nat"]
    wait_for(lambda: manager.show("NRestarts") == "1", "the restart")
    manager.systemctl("start", UNIT)  # waits until it is ready
    assert manager.show("MainPID") != first_pid

    manager.systemctl("stop", UNIT)
    assert manager.path("/run/results").read_text().split() == ["watchdog", "success"]
    assert groups(manager) == []
    assert manager.path("/sys/fs/resctrl/schemata").read_text() == as_found


def test_the_sandbox_lets_the_daemon_do_its_job(manager):
    manager.mount_mock("xeon-11way")
    pid = other_users_process(manager)
    private = manager.path("/run/dpdk/router")
    private.mkdir(mode=0o700, parents=True)
    os.chown(private, NOBODY, NOBODY)
    manager.write(
        CONFIG,
        f"""
        interval = 0.1
        api.group = "{grp.getgrgid(NOBODY).gr_name}"
        counters.working_set = true
        metrics.listen = "127.0.0.1:9999"
        [[vnf]]
        name = "router"
        profile = "router"
        pid = {pid}
        ingress = {{ dpdk = "/run/dpdk/router/telemetry" }}
        [[vnf]]
        name = "fw"
        profile = "firewall"
        cpus = "2"
        ingress = {{ interface = "lo", netns = "later" }}
        """,
    )

    def vnf(name):
        return next(vnf for vnf in manager.status()["vnfs"] if vnf["name"] == name)

    with FakeTelemetry(private / "telemetry"):
        manager.systemctl("start", UNIT)
        wait_for(lambda: vnf("router")["rate_gbps"] == 0, "the DPDK port")
    assert manager.path("/sys/fs/resctrl/nfvpermit-router/tasks").read_text() == f"{pid}\n"
    wait_for(lambda: vnf("router")["counters"].get("wss") is not None, "the working set")

    assert "'later' does not exist" in vnf("fw")["reason"]
    manager.run("ip", "netns", "add", "later")
    manager.run("ip", "-netns", "later", "link", "set", "lo", "up")
    wait_for(lambda: vnf("fw")["rate_gbps"] == 0, "the namespace made after the start")

    api = manager.path("/run/nfvpermit/api.sock").stat()
    assert (api.st_gid, stat.S_IMODE(api.st_mode)) == (NOBODY, 0o660)
    fetch = (
        "exec 3<>/dev/tcp/127.0.0.1/9999; printf 'GET /metrics HTTP/1.0\\r\\n\\r\\n' >&3; cat <&3"
    )
    assert 'vnf="router"' in manager.run("bash", "-c", fetch).stdout

    manager.run("umount", "--lazy", "/sys/fs/resctrl")
    manager.mount_mock("xeon-11way")
    wait_for(lambda: len(groups(manager)) == 2, "a remounted resctrl to be programmed")


def test_real_libpqos_works_in_the_sandbox(manager):
    need_pqos()
    manager.mount_mock("xeon-11way")
    manager.write("/run/filesystems", "nodev\tresctrl\n")
    manager.write("/run/cpuinfo", "processor\t: 0\nflags\t\t: fpu cqm cqm_llc cat_l3 mba\n")
    fakes = "/run/filesystems:/proc/filesystems /run/cpuinfo:/proc/cpuinfo"
    manager.drop_in("rdt.conf", f"[Service]\nBindReadOnlyPaths={fakes}\n")
    manager.write(CONFIG, 'backend = "pqos"\n' + FIREWALL)
    manager.systemctl("start", UNIT)
    classes = manager.path("/sys/fs/resctrl").glob("COS*/cpus_list")
    assert [path.read_text() for path in classes].count("2\n") == 1


def test_what_the_sandbox_allows_with_and_without_the_drop_in_for_chain_elements(manager):
    probe = f'"{sys.executable}" "{Path(__file__).with_name("sandbox_probe.py")}"'
    command = f"{probe} {other_users_process(manager)} /var/lib/nfvpermit/outcomes"
    manager.write(CONFIG, "")
    manager.drop_in("probe.conf", f"[Service]\nType=oneshot\nExecStart=\nExecStart={command}\n")

    def outcomes():
        manager.systemctl("start", UNIT)
        return json.loads(manager.path("/var/lib/nfvpermit/outcomes").read_text())

    shipped = {
        "count events": "ok",
        "read socket queues": "ok",
        "lock libpqos": "ok",
        "move to a cgroup": "EROFS",
        "pin": "EPERM",
        "write the config": "EROFS",
        "write elsewhere in /run": "EROFS",
        "reach systemd": "ECONNREFUSED",
        "signal": "EPERM",
        "capture packets": "EAFNOSUPPORT",
    }
    assert outcomes() == shipped
    manager.drop_in("chain-elements.conf", (REPO / "systemd/chain-elements.conf").read_text())
    assert outcomes() == shipped | {"move to a cgroup": "ok", "pin": "ok"}


def test_without_resctrl_it_runs_and_reloads_by_signal_but_a_bad_config_is_not_retried(manager):
    config = 'backend = "none"\napi.endpoint = "ipc:///run/nfvpermit/other.sock"\n' + FIREWALL
    manager.write(CONFIG, config)
    manager.systemctl("start", UNIT)
    manager.write(CONFIG, config + NAT)
    manager.systemctl("reload", UNIT)
    wait_for(lambda: "watching 2 VNFs" in manager.show("StatusText"), "the reload")

    manager.write(CONFIG, "intreval = 1\n" + config)
    assert manager.systemctl("restart", UNIT, check=False).returncode != 0
    assert (manager.show("ExecMainStatus"), manager.show("SubState")) == ("2", "failed")
