"""What lies between the config and the allocator, judged by what the host ends up holding."""

import pytest

from nfvpermit.daemon.counters.monitor import Monitor
from nfvpermit.daemon.ingress import IngressSampler, Rate
from nfvpermit.daemon.planner import Planner
from nfvpermit.daemon.report import announcer
from nfvpermit.daemon.report.reporter import Reporter
from nfvpermit.daemon.roster import Roster, Vnf, merge
from nfvpermit.daemon.scheduler import ElementScheduler
from nfvpermit_drivers.processes.threads import Selector
from tests.support.processes import one_domain, sleeper
from tests.support.rig import Rig, vnf

HEADER = "profile,rate_gbps,llc_ways,mba_percent\n"


def test_a_reload_takes_up_an_edited_table(tmp_path):
    config = 'profiles = "t.csv"\n' + vnf("a", "p", cpus="1")
    (tmp_path / "t.csv").write_text(HEADER + "p,5,2,10\n")
    with Rig(tmp_path, config) as rig:
        rig.tick(a=4)
        (tmp_path / "t.csv").write_text(HEADER + "p,5,6,40\n")
        rig.reload(config)
        rig.tick()
        assert rig.held("a") == (6, 40)


def test_a_reload_takes_up_another_policy(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus="1")) as rig:
        rig.tick(fw=1)
        assert rig.held("fw") == (2, 10)
        rig.reload('policy = "static"\n' + vnf("fw", cpus="1"))
        rig.tick()
        assert rig.held("fw") == (5, 50)


def test_resources_are_reserved_for_at_most_sla_gbps(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus="1", sla_gbps=2.5)) as rig:
        assert rig.tick(fw=8)["fw"].guaranteed
        assert rig.held("fw") == (2, 10)


def test_a_packet_table_is_looked_up_by_packets(tmp_path, monkeypatch):
    async def large_frames(_):
        return {"a": Rate(6.0, 0.5)}

    (tmp_path / "t.csv").write_text("profile,rate_mpps,llc_ways,mba_percent\np,1,1,10\np,9,5,50\n")
    monkeypatch.setattr(IngressSampler, "sample", large_frames)
    with Rig(tmp_path, 'profiles = "t.csv"\n' + vnf("a", "p", cpus="1")) as rig:
        rig.tick()
        assert rig.held("a") == (1, 10)


def test_threads_in_another_tools_group_stay_there(tmp_path):
    with sleeper() as pid, Rig(tmp_path, vnf("fw", pid=pid), one_domain()) as rig:
        rig.host.mkdir("theirs")
        rig.host.write("theirs/tasks", f"{pid}\n")
        status = rig.tick(fw=1)["fw"]
        assert rig.host.read("theirs/tasks") == f"{pid}\n"
        assert not status.guaranteed
        assert "theirs" in status.reason


def test_a_thread_that_two_vnfs_claim_stays_with_the_first(tmp_path):
    with sleeper() as pid:
        (tmp_path / "b.pid").write_text(f"{pid}\n")
        with Rig(tmp_path, vnf("a", pid=pid) + vnf("b", pidfile="b.pid"), one_domain()) as rig:
            statuses = rig.tick(a=1, b=1)
            assert (rig.tasks("a"), rig.tasks("b")) == ({pid}, set())
            assert (statuses["a"].guaranteed, statuses["b"].guaranteed) == (True, False)
            rig.writes.clear()
            rig.tick()
            assert rig.writes == []


def test_migrate_is_repeated_while_the_shortage_lasts(tmp_path, monkeypatch):
    monkeypatch.setattr(announcer, "MIGRATION_REMINDER_S", 0)
    with Rig(tmp_path, vnf("fw", cpus="2") + vnf("rt", "router", cpus="4")) as rig:
        rig.tick(fw=8, rt=1)
        for _ in range(8):
            rig.tick(rt=10)
        assert [event.name for event in rig.events if event.event == "migrate"][:2] == ["rt", "rt"]


@pytest.mark.parametrize(
    ("step", "owner", "method"),
    [
        ("sample", IngressSampler, "sample"),
        ("apply", Planner, "plan"),
        ("counters", Monitor, "sample"),
        ("schedule", ElementScheduler, "tick"),
    ],
)
def test_a_step_fails_alone(tmp_path, monkeypatch, step, owner, method):
    scheduled = []
    monkeypatch.setattr(ElementScheduler, "tick", lambda _, now: scheduled.append(now) or [])
    with Rig(tmp_path, vnf("fw", cpus="2")) as rig:
        rig.tick(fw=8)
        rig.expects_a_bug = True
        rig.events.clear()
        monkeypatch.setattr(owner, method, lambda *_: 1 / 0)
        status = rig.tick()["fw"]
        assert (status.llc_ways, status.mba_percent) == rig.held("fw") == (5, 50)
        assert status.guaranteed == (step in ("counters", "schedule"))
        assert all(event.details["llc_ways"] == 5 for event in rig.events)
        assert len(scheduled) == (1 if step == "schedule" else 2)
        assert rig.status.totals.errors[step] == 1
        assert "ZeroDivisionError" in rig.status.warnings[0]


def test_grants_go_on_while_the_report_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(Reporter, "report", lambda *_: 1 / 0)
    with Rig(tmp_path, vnf("fw", cpus="2")) as rig:
        rig.expects_a_bug = True
        rig.tick(fw=8)
        assert rig.held("fw") == (5, 50)
        assert "ZeroDivisionError" in rig.status.warnings[0]


def test_a_vnf_whose_name_is_taken_is_refused_alone():
    def listed(origin, *names):
        common = {"selector": Selector(), "ingress": None, "profile": None, "origin": origin}
        return Roster(tuple(Vnf(name=name, **common) for name in names))

    roster = merge([listed("config", "a"), listed("docker", "a", "b")])
    assert [(vnf.name, vnf.origin) for vnf in roster.vnfs] == [("a", "config"), ("b", "docker")]
    assert [refusal.split(":")[0] for refusal in roster.refusals] == ["a (docker) is not protected"]
