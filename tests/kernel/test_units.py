"""The shipped units under systemd as pid 1, on the kernel's resctrl and cgroup v2."""

import sys
from pathlib import Path

import pytest

from tests.kernel.host import vnf
from tests.kernel.inside import commands, files
from tests.kernel.rig.guest import PATIENCE_S, PYTHON_ENVIRONMENT
from tests.kernel.rig.machines import UNDER_SYSTEMD
from tests.support.needs import REPO

pytestmark = pytest.mark.parametrize("machine", [UNDER_SYSTEMD])

UNITS = "/etc/systemd/system"
DROP_INS = f"{UNITS}/nfvpermit.service.d"
CAP_SYS_ADMIN = 21
MOUNT = "sys-fs-resctrl.mount"
CONFIG = "/etc/nfvpermit/nfvpermit.toml"
# What differs from an installed service: patience, bytecode, and a checkout that may be in /tmp.
EMULATED = f"""[Service]
TimeoutSec={PATIENCE_S}
WatchdogSec={PATIENCE_S}
Environment="PYTHONPYCACHEPREFIX={PYTHON_ENVIRONMENT["PYTHONPYCACHEPREFIX"]}"
BindReadOnlyPaths="{REPO}" "{sys.prefix}"
"""
IDLE_SERVICE = "[Service]\nUser=nobody\nCPUAffinity=4-5\nCPUWeight=100\nExecStart=/bin/sleep 3600\n"


def shipped(name):
    return (REPO / "systemd" / name).read_text()


@pytest.fixture
def systemctl(host):
    """Installs the units, with resctrl unmounted and the service `idle` running."""

    def systemctl(*arguments):
        return host.run("systemctl", *arguments).strip()

    host.unmount()
    for unit in ("nfvpermit.service", MOUNT):
        host.save(f"{UNITS}/{unit}", shipped(unit))
    host.save(f"{UNITS}/idle.service", IDLE_SERVICE)
    host.save(f"{DROP_INS}/emulated.conf", EMULATED)
    host.run("ln", "-sf", Path(sys.executable).with_name("nfvpermit"), "/usr/local/bin/")
    systemctl("daemon-reload")
    systemctl("start", "idle")
    yield systemctl
    print(journal(host))
    systemctl("stop", "nfvpermit", "idle", MOUNT)
    host.call(files.remove_trees, DROP_INS, f"{UNITS}/{MOUNT}.d")


def journal(host):
    return host.run("journalctl", "--quiet", "--output=cat", "--unit=nfvpermit")


def test_the_service_mounts_resctrl_follows_a_unit_and_restores_the_host(host, systemctl):
    def idle_is_isolated():
        return host.isolates(1, thread=int(systemctl("show", "-P", "MainPID", "idle")))

    host.save(CONFIG, "interval = 0.5\n" + vnf("fw", 'cpus = "1"') + vnf("idle", 'unit = "idle"'))
    systemctl("start", "nfvpermit")
    host.report(fw=2, idle=2)
    assert host.isolates(0, cpu=1)
    assert idle_is_isolated()
    assert host.run("stat", "--format=%U %a", "/run/nfvpermit/host.lock") == "root 600\n"

    systemctl("restart", "idle")
    host.until(idle_is_isolated, "the VNF that restarted")

    host.save(f"{UNITS}/{MOUNT}.d/cdp.conf", "[Mount]\nOptions=cdp\n")
    systemctl("daemon-reload")
    # Unmounting fails if the daemon has a file open just then.
    host.until(lambda: host.call(commands.run, "systemctl", "stop", MOUNT)[0] == 0, "the unmount")
    systemctl("start", MOUNT)
    host.until(lambda: host.isolates(0, cpu=1), "a group on the new mount")
    assert "L3CODE" in host.groups()["nfvpermit-fw"].values

    systemctl("stop", "nfvpermit")
    assert systemctl("show", "-P", "Result", "nfvpermit") == "success"
    assert [(name, group.ways(0)) for name, group in host.groups().items()] == [("", 0x7FF)]


def start_overloaded(host, systemctl, command, *drop_ins):
    """Start the service with one element, whose backlog makes it run `command`."""
    for name in drop_ins:
        host.save(f"{DROP_INS}/{name}", shipped(name))
    host.save(
        CONFIG,
        f"""backend = "none"
        interval = 0.5
        [scheduler]
        overload_after = 1
        cool_down = 3600
        scale_out_command = {command}
        scale_out_timeout = {PATIENCE_S}
        [[scheduler.element]]
        name = "idle"
        unit = "idle"
        core = 4
        per_mbyte_s = 0.01
        backlog = "push"
        max_backlog_bytes = 1
        """,
    )
    systemctl("daemon-reload")
    systemctl("start", "nfvpermit")


def overload_until(host, message):
    """The journal, once it has the message."""

    def said():
        host.call(commands.ask, "backlog", element="idle", backlog_bytes=1000)
        return message in (text := journal(host)) and text

    return host.wait_for(said, repr(message))


def test_the_example_scale_out_command_starts_a_replica_that_outlives_the_daemon(host, systemctl):
    command = [f"{REPO}/configs/elements/start-replica.sh", "6", "0.01", "sleep", "3600"]
    start_overloaded(host, systemctl, command, "chain-elements.conf", "scale-out.conf")
    overload_until(host, "scale-out command finished")
    _, replica = host.after_ticks()["elements"]
    pid = int(systemctl("show", "-P", "MainPID", replica["name"]))
    assert host.call(commands.allowed_cpus, pid) == [6]
    assert (
        host.read(f"{files.CGROUPS}/system.slice/{replica['name']}.service/cpu.weight") == "1000\n"
    )

    systemctl("stop", "nfvpermit")
    assert systemctl("show", "-P", "MainPID", replica["name"]) == str(pid)
    systemctl("stop", replica["name"])


def test_a_scale_out_command_that_the_sandbox_defeats_is_explained(host, systemctl):
    command = ["sh", "-c", "sleep 3600 & echo >>nfvpermit.toml"]
    start_overloaded(host, systemctl, command, "chain-elements.conf")
    said = overload_until(host, "scale-out command failed")
    assert "add the drop-in scale-out.conf" in said
    assert "left processes in nfvpermit's own service" in said


def test_debians_kernel_refuses_perf_events_without_cap_sys_admin(host):
    assert host.read("/proc/sys/kernel/perf_event_paranoid") == "3\n"
    assert host.call(commands.perf_problem, without=[]) is None
    assert "CAP_SYS_ADMIN" in host.call(commands.perf_problem, without=[CAP_SYS_ADMIN])

    host.write("/proc/sys/kernel/perf_event_paranoid", 2)  # the remedy: CAP_PERFMON is then enough
    try:
        assert host.call(commands.perf_problem, without=[CAP_SYS_ADMIN]) is None
    finally:
        host.write("/proc/sys/kernel/perf_event_paranoid", 3)
