"""The scheduler on real, idle processes and a cgroup v2 tree of files. Backlogs are pushed."""

import json
import os
import sys
from contextlib import ExitStack

import msgspec
import pytest
import structlog
from structlog.testing import capture_logs

from nfvpermit import InputError
from nfvpermit.daemon.scheduler import (
    ElementScheduler,
    SchedulerSettings,
    host_problems,
)
from nfvpermit.host.cpu.enforcer import reset_elements
from nfvpermit_drivers.processes.cpu import boot_id
from nfvpermit_drivers.processes.tree import ProcessTable
from tests.support.elements import FilesV2, need_two_cores, started
from tests.support.needs import REPO
from tests.support.waiting import wait_for

ALL_CPUS = os.sched_getaffinity(0)
CORE = min(ALL_CPUS)


class Rig:
    """A dropped packet a second stands for 0.1% of a core."""

    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        self.host = FilesV2(folder / "root")
        self.state = folder / "state/elements.json"
        self.processes, self.elements, self.dropped = {}, {}, {}
        self.events, self.now = [], 0.0

    def add(self, name, core=CORE, group=None, **keys):
        self.processes[name] = self.stack.enter_context(started("sleep", 600))
        self.host.put(
            self.pid(name), group or f"/system.slice/{name}.service", keys.pop("weight", "100")
        )
        chosen = {} if keys.keys() & {"unit", "cgroup", "pidfile"} else {"pid": self.pid(name)}
        curve = {"per_mbyte_s": 1.0, "packet_bytes": 1000, "backlog": "push"}
        self.elements[name] = {"name": name, "core": core, **curve, **chosen, **keys}

    def settings(self, **keys):
        return msgspec.convert({"element": [*self.elements.values()], **keys}, SchedulerSettings)

    def start(self, dry_run=False, **keys):
        if not dry_run and not self.state.parent.exists():  # as the daemon does
            self.state.parent.mkdir()
        self.scheduler = ElementScheduler(
            root=self.host.root,
            state_dir=None if dry_run else self.state.parent,
            dry_run=dry_run,
            announce=lambda *event: self.events.append(event),
        )
        self.stack.callback(self.scheduler.close, False)
        self.scheduler.configure(self.settings(**keys), self.folder)
        return self.tick()

    def push(self, **fields):
        operation = self.scheduler.operations()["backlog"]
        return operation.handler(operation.request(**fields))

    def tick(self, **drops):
        self.now += 1
        for name in self.elements:
            self.dropped[name] = self.dropped.get(name, 0) + drops.get(name, 0)
            self.push(element=name, backlog_bytes=0, dropped_packets=self.dropped[name])
        return {status.name: status for status in self.scheduler.tick(self.now)}

    def pid(self, name):
        return self.processes[name].pid

    def cpus(self, name):
        return os.sched_getaffinity(self.pid(name))

    def weights(self):
        return [int(self.host.read(f"system.slice/{n}.service/cpu.weight")) for n in self.elements]


@pytest.fixture
def rig(tmp_path):
    with ExitStack() as stack:
        yield Rig(tmp_path, stack)


@pytest.fixture
def pair(rig):
    rig.add("a", unit="a")
    rig.add("b", weight="250")
    return rig


def about(*weights):
    return pytest.approx(list(weights), abs=8)


def test_units_are_weighted_where_they_are_and_restored(pair):
    pair.start()
    assert pair.weights() == [500, 500]
    status = pair.tick(a=900, b=300)
    assert pair.weights() == about(750, 250)
    assert (status["a"].dropped_packets, status["a"].overloaded) == (900, True)
    assert pair.cpus("a") == {CORE}
    pair.tick(a=0, b=2000)
    assert pair.weights() == [50, 950]

    pair.scheduler.close(restore=True)
    assert pair.weights() == [100, 250]
    assert pair.cpus("a") == pair.cpus("b") == ALL_CPUS
    assert not list(pair.host.top.glob("nfvpermit*"))
    assert not pair.state.exists()


def test_a_loose_process_gets_a_group_of_ours(rig):
    session = "/user.slice/user-0.slice/session-1.scope"
    rig.add("a", group=session)
    rig.start()
    assert rig.host.read("cgroup.subtree_control") == "+cpu"
    assert rig.host.read("nfvpermit-a/cgroup.procs") == str(rig.pid("a"))
    assert rig.host.read("nfvpermit-a/cpu.weight") == "1000"

    (rig.host.top / session[1:] / "cgroup.procs").write_text("")
    for control in (rig.host.top / "nfvpermit-a").iterdir():
        control.unlink()  # the kernel's own files do not keep a group from being removed
    rig.scheduler.close(restore=True)
    assert rig.host.read(f"{session[1:]}/cgroup.procs") == str(rig.pid("a"))
    assert not (rig.host.top / "nfvpermit-a").exists()


def test_nothing_is_written_until_something_changes(pair):
    pair.start()
    pair.tick(a=1000, b=1000)
    pair.tick(a=1000, b=1000)
    before = pair.host.snapshot(), pair.state.stat().st_ino
    pair.tick(a=1010, b=995)
    pair.tick()
    assert (pair.host.snapshot(), pair.state.stat().st_ino) == before


def test_a_weight_that_someone_else_changed_is_repaired(pair):
    pair.start()
    (pair.host.top / "system.slice/a.service/cpu.weight").write_text("100\n")
    pair.tick()
    assert pair.weights() == [500, 500]


def test_a_dry_run_changes_nothing_and_says_each_write_once(pair):
    before, command = pair.host.snapshot(), ["touch", "ran"]
    structlog.reset_defaults()  # a command that ran in this process may have silenced the log
    with capture_logs() as logs:
        pair.start(dry_run=True, overload_after=0, scale_out_command=command)
        for _ in range(3):
            pair.tick(a=3000, b=0)
    pair.scheduler.close(restore=True)
    said = [log["text"] for log in logs if log["event"] == "would write"]
    assert said == ["500", "500", "950", "50"]
    assert [log["command"] for log in logs if log["event"] == "would run"] == [command]
    assert pair.host.snapshot() == before
    assert pair.cpus("a") == ALL_CPUS
    assert sorted(path.name for path in pair.folder.iterdir()) == ["root"]


def test_a_restart_after_a_kill_still_knows_the_first_values(pair):
    pair.start()
    pair.start()
    pair.scheduler.close(restore=True)
    assert (pair.weights(), pair.cpus("b")) == ([100, 250], ALL_CPUS)


def test_reset_undoes_what_was_kept(pair):
    pair.start()
    pair.scheduler.close(restore=False)
    assert pair.weights() == [500, 500]
    undone = reset_elements(pair.host.root, pair.state.parent)
    assert (
        undone[1] == "Element b: put back 1 process, and restored cgroup /system.slice/b.service."
    )
    assert (pair.weights(), pair.cpus("b")) == ([100, 250], ALL_CPUS)
    assert reset_elements(pair.host.root, pair.state.parent) == []


@pytest.mark.parametrize(
    ("same_boot", "same_process"), [(True, True), (True, False), (False, True)]
)
def test_a_stored_state_touches_no_stranger(rig, same_boot, same_process):
    need_two_cores()
    rig.add("parser", weight="700")
    state = json.loads((REPO / "tests/chains/stored/elements-v1.json").read_text())
    state["root"] = str(rig.host.root.resolve())
    if same_boot:
        state["boot_id"] = boot_id()
    pid, started_at = ProcessTable().find(rig.pid("parser"))
    [process] = state["elements"]["parser"]["processes"]
    process.update(pid=pid, start_ticks=started_at - (not same_process))
    process["origin"]["cpus"] = [CORE]
    rig.state.parent.mkdir()
    rig.state.write_text(json.dumps(state))

    reset_elements(rig.host.root, rig.state.parent)
    assert rig.weights() == [100 if same_boot else 700]
    assert rig.cpus("parser") == ({CORE} if same_boot and same_process else ALL_CPUS)
    assert not rig.state.exists()


def test_nothing_changes_while_the_state_cannot_be_saved(pair):
    pair.state.parent.write_text("a file where the folder should be")
    before = pair.host.snapshot()
    assert "cannot save" in pair.start()["a"].reason
    assert (pair.host.snapshot(), pair.cpus("a")) == (before, ALL_CPUS)


def test_an_element_that_leaves_the_config_is_restored(pair):
    pair.start()
    pair.scheduler.configure(pair.settings(element=[pair.elements["a"]]), pair.folder)
    pair.scheduler.tick(99)
    assert (pair.weights(), pair.cpus("b")) == ([1000, 250], ALL_CPUS)


def test_an_element_that_ends_and_comes_back(rig):
    rig.add("a")
    rig.add("b", pidfile="b.pid")
    (rig.folder / "b.pid").write_text(str(rig.pid("b")))
    rig.start()
    rig.processes["b"].kill()
    rig.processes["b"].wait()
    status = rig.tick()
    assert (status["b"].reason, status["b"].cpu_use, status["a"].share) == ("not running", None, 1)
    assert rig.scheduler.take_errors() == 1

    rig.add("b", pidfile="b.pid", weight=None)
    (rig.folder / "b.pid").write_text(str(rig.pid("b")))
    assert rig.tick()["b"].share == 0.5
    assert rig.cpus("b") == {CORE}
    rig.scheduler.close(restore=True)
    assert (rig.weights(), rig.cpus("b")) == ([100, 100], ALL_CPUS)


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"group": "/other.slice/b.service"}, "run a core's elements in one slice"),
        ({"group": "/system.slice/a.service"}, "both in cgroup /system.slice/a.service"),
        ({"weight": None}, "has no cpu.weight; set CPUWeight=100"),
        ({"core": 8000}, "online"),
    ],
)
def test_what_cannot_be_scheduled_is_reported_by_tick_and_by_check(rig, keys, problem):
    rig.add("a")
    rig.add("b", **keys)
    assert problem in " ".join(host_problems(rig.settings(), rig.folder, rig.host.root))
    assert problem in rig.start()["b"].reason
    assert rig.scheduler.take_errors()


def test_a_process_serves_one_element_and_the_whole_host_none(rig):
    rig.add("a")
    rig.add("b", cgroup="/")
    [problem] = host_problems(rig.settings(), rig.folder, rig.host.root)
    assert "the top cgroup holds the whole host" in problem
    assert "belongs to element a" in rig.start()["b"].reason
    assert rig.cpus("b") == ALL_CPUS


def test_a_host_without_the_controller(pair):
    assert host_problems(pair.settings(), pair.folder, pair.host.root) == []
    (pair.host.top / "cgroup.controllers").write_text("memory\n")
    assert "no cgroup hierarchy with the cpu controller" in pair.start()["a"].reason


def test_pushes_are_checked_and_go_stale(pair):
    pair.start()
    with pytest.raises(InputError, match="unknown 'aa'; did you mean 'a'"):
        pair.push(element="aa", backlog_bytes=0)
    pair.push(element="a", backlog_bytes=300_000)
    pair.push(element="b", backlog_bytes=100_000)
    assert pair.scheduler.tick(2)[0].backlog_bytes == 300_000
    assert pair.weights() == about(750, 250)
    stale = pair.scheduler.tick(60)[0]
    assert stale.backlog_bytes is None
    assert "no backlog was pushed" in stale.reason


def test_a_drop_count_that_restarts_gives_no_negative_rate(pair):
    pair.start()
    pair.tick(a=5000, b=100)
    pair.dropped["a"] = 0
    assert pair.tick(a=100, b=100)["a"].dropped_packets == 5100
    assert pair.weights() == about(500, 500)


@pytest.fixture
def figure_4(rig):
    first, second = need_two_cores()
    rig.add("classifier", first)
    rig.add("logger", second)
    rig.add("analyzer", second)
    return rig, {"chain": [{"name": "c", "path": list(rig.elements)}]}, first, second


def test_sustained_overload_pushes_the_border_aside_once(figure_4, monkeypatch):
    rig, chain, first, second = figure_4
    used = {"classifier": 0.3, "logger": 0.3, "analyzer": 0.7}
    rates = {rig.pid(name): share for name, share in used.items()}
    monkeypatch.setattr(
        "nfvpermit.daemon.scheduler.meter.cpu_seconds", lambda p: rates[p] * rig.now
    )
    rig.start(**chain, overload_after=3, cool_down=10)
    for drops in (1, 1, 1, 0, 1, 1, 1):
        rig.tick(logger=60 * drops, analyzer=140 * drops)
    assert not rig.events

    status = rig.tick(logger=60, analyzer=140)
    [(event, name, _, details)] = rig.events
    assert (event, name, details["moved"]) == ("push-aside", "analyzer", {"logger": first})
    assert (rig.cpus("logger"), status["logger"].core) == ({first}, first)
    assert status["analyzer"].share == 1

    for _ in range(9):
        rig.tick(analyzer=140)
    assert len(rig.events) == 1
    rig.tick(analyzer=140)
    assert (rig.events[1][0], rig.events[1][3]["replica_core"]) == ("scale-out", first)

    assert rig.start(**chain)["logger"].core == first  # as after a SIGKILL
    rig.scheduler.close(restore=True)
    assert rig.cpus("logger") >= {first, second}


def test_the_scale_out_command_gets_its_arguments_as_text(pair):
    script = (
        "import os, sys; open('ran', 'w').write(str([*sys.argv[1:], os.environ['NFVPERMIT_CORE']]))"
    )
    command = [sys.executable, "-c", script, "{element};$(id)", "{core}", "{share}"]
    pair.start(overload_after=0, scale_out_command=command)
    pair.tick(a=1500)
    assert pair.events[0][:2] == ("scale-out", "a")
    ran = pair.folder / "ran"
    said = wait_for(lambda: ran.exists() and ran.read_text(), "the command")
    assert said == str(["a;$(id)", "new", "1.000", "new"])


def test_a_command_that_hangs_is_killed_and_not_started_twice(pair):
    pair.start(
        overload_after=0, cool_down=0, scale_out_command=["sleep", "600"], scale_out_timeout=5
    )
    for _ in range(5):
        pair.tick(a=1500)
    assert (len(pair.events), pair.scheduler.take_errors()) == (1, 0)
    wait_for(lambda: pair.tick() and pair.scheduler.take_errors() == 1, "the command to be killed")


def test_a_missing_command_is_reported(pair):
    keys = {"overload_after": 0, "scale_out_command": ["./absent"]}
    assert (
        "'./absent' cannot be run"
        in host_problems(pair.settings(**keys), pair.folder, pair.host.root)[0]
    )
    pair.start(**keys)
    assert "cannot run ./absent" in pair.tick(a=1500)["a"].reason


def test_every_mistake_of_the_section_at_once(tmp_path):
    element = {"core": 0, "per_mbyte_s": 1}
    settings = {
        "element": [
            {"name": "../up", "pid": 1, "unit": "x", **element},
            {"name": "b", "pidfile": "b.pid", "backlog": "push", "port": 53, **element},
            {"name": "b", "pidfile": "./b.pid", **element},
            {"name": "d", "cpus": "1", "pid": 2, **element},
        ],
        "chain": [{"name": "c", "path": ["b", "e", "b"]}],
        "scale_out_command": ["start", "{elemnt}", "{print}"],
    }
    problems = msgspec.convert(settings, SchedulerSettings).problems(tmp_path)
    assert [problem.path for problem in problems] == [
        ("element", 0, "name"),
        ("element", 0),
        ("element", 1, "port"),
        ("element", 3, "cpus"),
        ("element", 2, "name"),
        ("element", 2, "pidfile"),
        ("chain", 0, "path", 1),
        ("chain", 0, "path"),
        ("scale_out_command", 1),
    ]
