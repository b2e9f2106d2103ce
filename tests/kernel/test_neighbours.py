"""The daemon beside other tools, other users of resctrl, and its VNFs' children."""

import signal

import pytest

from tests.kernel.host import FOLDER, vnf
from tests.kernel.inside import commands, files
from tests.kernel.rig.machines import BROADWELLS, XEONS

FIREWALL = vnf("fw", 'cpus = "1"')


def succeeds(host, *command):
    status, output = host.nfvpermit(*command)
    assert status == 0, output


@pytest.mark.parametrize("machine", BROADWELLS)
def test_a_pseudo_locked_region_stops_no_command(host):
    host.write("schemata", "L3:0=ffffc\n")
    host.mkdir("locked")
    host.write("locked/mode", "pseudo-locksetup\n")
    host.write("locked/schemata", "L3:0=3\n")
    as_found = host.groups()
    host.configure(FIREWALL)
    succeeds(host, "check", "--dump-host", f"{FOLDER}/host.json")
    succeeds(host, "check", "--host", f"{FOLDER}/host.json")
    assert host.start_daemon(fw=7)["vnfs"][0]["guaranteed"]
    assert host.isolates(0, cpu=1)
    assert host.stop_daemon() == 0
    assert (host.groups(), host.read("locked/schemata")) == (as_found, "L3:0=3\n")


@pytest.mark.parametrize("machine", BROADWELLS)
@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=["stop", "reset"])
def test_a_group_that_is_about_to_be_locked_blocks_no_restore(host, how):
    as_found = host.groups()
    host.start_daemon(FIREWALL, fw=2)
    host.mkdir("locking")
    host.write("locking/mode", "pseudo-locksetup\n")
    host.after_survey()
    assert host.report(fw=7)["vnfs"][0]["guaranteed"]
    if host.stop_daemon(how) != 0:
        assert how == signal.SIGKILL
        succeeds(host, "reset")
    assert (host.groups(), host.read("locking/mode")) == (as_found, "pseudo-locksetup\n")


@pytest.mark.parametrize("machine", XEONS)
def test_an_exclusive_group_keeps_its_ways_and_no_write_is_refused(host):
    host.write("schemata", "L3:0=7fe;1=7fe\n")
    host.mkdir("other")
    host.write("other/schemata", "L3:0=1;1=1\n")
    host.write("other/mode", "exclusive\n")
    as_found = host.groups()
    host.start_daemon("".join(vnf(name, f'cpus = "{cpu}"') for cpu, name in enumerate("abc", 1)))
    for a, b, c in [(2, 2, 2), (8, 2, 2), (2, 7, 6), (8, 8, 8), (0, 4, 8)]:
        status = host.report(a=a, b=b, c=c)
        assert any(host.isolates(0, cpu=cpu) for cpu in (1, 2, 3))
    assert status["totals"]["errors"].get("apply", 0) == 0
    assert host.stop_daemon() == 0
    assert host.groups() == as_found


@pytest.mark.parametrize("machine", XEONS)
def test_changes_by_hand_are_repaired_in_every_domain(host):
    host.start_daemon(FIREWALL, fw=2)
    wanted = host.groups()
    for path, text in {"nfvpermit-fw/schemata": "L3:0=7ff\n", "cpus_list": "0-7\n"}.items():
        host.write("/proc/sys/vm/drop_caches", 2)  # which must not end the daemon's inotify watches
        host.write(path, text)
        host.after_survey()
        assert host.groups() == wanted

    again = (
        "rmdir nfvpermit-fw; mkdir nfvpermit-fw; printf 'L3:1=1\nMB:1=10\n' >nfvpermit-fw/schemata"
    )
    host.run("flock", files.RESCTRL, "sh", "-ec", f"cd {files.RESCTRL}; {again}")
    host.after_survey()
    assert host.groups() == wanted


@pytest.mark.parametrize("machine", XEONS)
def test_another_tools_monitoring_group_keeps_its_cpus(host):
    host.mkdir("mon_groups/watch")
    host.write("mon_groups/watch/cpus_list", "1\n")
    status = host.start_daemon(FIREWALL, fw=2)
    assert host.read("mon_groups/watch/cpus_list") == "1\n"
    (firewall,) = status["vnfs"]
    assert not firewall["guaranteed"]
    assert "mon_groups/watch" in " ".join([firewall["reason"], *status["warnings"]])
    host.rmdir("mon_groups/watch")
    host.after_survey()
    assert host.isolates(0, cpu=1)


@pytest.mark.parametrize("machine", XEONS)
def test_a_child_that_leaves_the_vnf_at_birth_leaves_its_group(host):
    fifo, elsewhere = f"{FOLDER}/go", host.cgroup("elsewhere")
    host.run("mkfifo", fifo)
    # Each child notes its group at birth. One then leaves the cgroup, and one loses its parent.
    note = f"read -r group </proc/self/cpu_resctrl_groups; echo $$ $group >>{FOLDER}/born"
    leaver = f"sh -c '{note}; echo $$ >{elsewhere}/cgroup.procs; exec sleep 3600' &"
    orphan = f"(sh -c '{note}; exec sleep 3600' &)"
    by_cgroup = host.start_process([1], f"read -r _ <{fifo}; {leaver} wait")
    by_pid = host.start_process([2], f"read -r _ <{fifo}; {orphan}; exec sleep 3600")
    host.cgroup("fw", by_cgroup)
    host.save(f"{FOLDER}/born", "")
    host.start_daemon(vnf("a", 'cgroup = "fw"') + vnf("b", f"pid = {by_pid}"), a=2, b=2)

    host.write(fifo, "\n")
    host.until(lambda: host.read(f"{FOLDER}/born").count("\n") == 2, "the children")
    born = dict(line.split() for line in host.read(f"{FOLDER}/born").splitlines())
    assert sorted(born.values()) == ["res:nfvpermit-a", "res:nfvpermit-b"]
    host.until(lambda: not any(map(host.group_of, born)), "the children to be sent back")
    assert [host.group_of(by_cgroup), host.group_of(by_pid)] == ["nfvpermit-a", "nfvpermit-b"]


@pytest.mark.parametrize("machine", XEONS[:1])
@pytest.mark.parametrize("backend", ["resctrl", "pqos"])
def test_a_mere_reader_causes_no_repair(host, backend):
    at_once = "policy_options.release_after = 0"  # so that every report is a write
    host.start_daemon(f'backend = "{backend}"\n{at_once}\n{FIREWALL}', fw=2)
    host.call(commands.start_reader)
    for rate in (7, 2) * 4:
        status = host.report(fw=rate)
    assert status["totals"]["ways_changed"] > 2
    assert status["totals"]["repairs"] == 0
