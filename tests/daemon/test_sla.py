"""The SLA that packets really got, as status and events give it."""

import random
import time

import pytest

from nfvpermit._common.csv_file import write_csv
from nfvpermit.allocation import Demand, Grant, Profile
from nfvpermit.daemon import tick
from nfvpermit.daemon.config import loading
from nfvpermit.daemon.planner import Allocation, Planner, in_force
from nfvpermit.host.cache.enforcer import CacheEnforcer
from tests.support.allocation import SHAPES, synthetic_series
from tests.support.daemon import STEADY
from tests.support.processes import one_domain, sleeper
from tests.support.rig import Rig, vnf

PROFILES = {"a": "router", "b": "firewall", "c": "simple-forward"}


@pytest.mark.parametrize("policy", ["nfvpermit", "static", "forecast"])
@pytest.mark.parametrize("shape", SHAPES[:4])
def test_the_share_of_ticks_with_sla_met_is_replays_ansv(tmp_path, cli, shape, policy):
    rng = random.Random(shape)
    series = [[round(11 * rate, 2) for rate in synthetic_series(rng, shape, 60)] for _ in PROFILES]
    write_csv(trace := tmp_path / "t.csv", list(PROFILES), zip(*series, strict=True))
    options = [word for column in PROFILES.items() for word in ("--vnf", "=".join(column))]
    options += ["--ways", 9, "--bandwidth", 90, "--policy", policy, "--json"]
    ansv = cli("replay", trace, *options).json["policies"][policy]["ansv"]
    config = f'{STEADY}policy = "{policy}"\n' + "".join(
        vnf(name, profile, cpus=cpu).replace("push = true", f'trace = "t.csv", column = "{name}"')
        for cpu, (name, profile) in enumerate(PROFILES.items())
    )
    with Rig(tmp_path, config) as rig:
        verdicts = [status.sla_met for _ in range(60) for status in rig.tick().values()]
        assert sum(verdicts) / len(verdicts) == pytest.approx(ansv)
        assert sum(status.missed_ticks for status in rig.status.vnfs) == verdicts.count(False)


def test_a_rise_is_missed_although_its_new_grant_is_guaranteed(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus="2")) as rig:
        statuses = [rig.tick(fw=rate)["fw"] for rate in (1, 1, 8, 8)]
    assert [(s.guaranteed, s.sla_met) for s in statuses] == [
        (True, v) for v in (None, True, False, True)
    ]


def test_loss_breaks_the_sla_whatever_the_table_says_and_wins_the_spare_ways(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus="2", max_loss=0.01) + vnf("rt", "router", cpus="3")) as rig:
        rig.tick(fw=1, rt=1)
        assert rig.tick(fw=(1, 0.01))["fw"].sla_met
        status = rig.tick(fw=(1, 0.16))["fw"]
        assert (status.guaranteed, status.sla_met, status.loss_ratio) == (True, False, 0.16)
        assert rig.held("fw") == (7, 80)
        assert rig.events[-1].details.items() >= {"loss_ratio": 0.16, "sla_met": False}.items()


def test_loss_above_sla_gbps_breaks_no_promise(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus="2", sla_gbps=3)) as rig:
        rig.tick(fw=8)
        assert rig.tick(fw=(8, 0.5))["fw"].sla_met
        assert rig.held("fw") == (2, 10)
        assert rig.tick(fw=(8, 0.7))["fw"].sla_met is False


def test_a_mistyped_interface_is_warned_of_and_throttles_nothing(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus="2").replace("push = true", 'interface = "l0"')) as rig:
        rig.tick()
        assert rig.tick()["fw"].sla_met is None
        assert (rig.groups(), rig.held()) == ([], (11, 100))
        assert any(
            "fw: its traffic cannot be measured" in w and "l0" in w for w in rig.status.warnings
        )


def test_only_a_bundled_profile_that_is_trusted_is_warned_of(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus="2") + vnf("rt", "router", cpus="3", learn=True)) as rig:
        rig.tick(fw=1, rt=(1, 0))
        assert [warning.split(";")[0] for warning in rig.status.warnings] == [
            "fw: the bundled profiles are from another machine"
        ]


def test_a_stopped_vnf_lets_go_after_gone_after(tmp_path, monkeypatch):
    plan, later = Planner.plan, 0
    monkeypatch.setattr(Planner, "plan", lambda self, now, *rest: plan(self, now + later, *rest))
    with sleeper() as pid, Rig(tmp_path, vnf("fw", pidfile="fw.pid"), one_domain()) as rig:
        (pidfile := tmp_path / "fw.pid").write_text(f"{pid}\n")
        rig.tick(fw=8)
        pidfile.unlink()
        assert rig.tick()["fw"].sla_met is False
        later = 29
        assert rig.tick()["fw"].llc_ways == 5
        later = 31
        assert (rig.tick()["fw"].llc_ways, rig.groups(), rig.held()) == (0, [], (11, 100))


def test_at_a_short_interval_the_host_is_read_on_a_slower_clock(tmp_path, monkeypatch):
    now = time.monotonic()
    monkeypatch.setattr(tick, "monotonic", lambda: now)
    with Rig(tmp_path, "interval = 0.01\n" + vnf("fw", cpus="2")) as rig:
        rig.tick(fw=8)
        rig.host.write("nfvpermit-fw/schemata", "MB:0=10\n")
        survey, surveys = CacheEnforcer.survey, []
        monkeypatch.setattr(CacheEnforcer, "survey", lambda self: surveys.append(1) or survey(self))
        for _ in range(99):
            now += 0.01
            rig.tick()
        assert (len(surveys), rig.held("fw")) == (1, (5, 50))


def test_a_config_reads_its_trace_once(tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text("fw\n8\n")
    config = vnf("fw", cpus="2").replace("push = true", 'trace = "t.csv", column = "fw"')
    load_columns = loading.load_columns

    def load_and_delete(*arguments):
        traces = load_columns(*arguments)
        (tmp_path / "t.csv").unlink()
        return traces

    monkeypatch.setattr(loading, "load_columns", load_and_delete)
    with Rig(tmp_path, config) as rig:
        assert rig.tick()["fw"].rate_gbps == 8


def test_loss_from_before_a_grant_grew_does_not_earn_the_spare_ways(tmp_path):
    with Rig(tmp_path, STEADY + vnf("fw", cpus="2")) as rig:
        rig.tick(fw=(0.5, 0))
        rig.tick(fw=(4, 0.4))
        grown = rig.held("fw")
        rig.tick()  # reports come less often than ticks, so this one is repeated
        rig.tick(fw=(4, 0.1))  # and this one began under the old grant
        assert rig.held("fw") == grown
        rig.tick(fw=(4, 0.1))
        assert rig.held("fw") == (9, 90) != grown


def test_a_vnf_in_two_domains_is_judged_by_the_grant_that_serves_least():
    profile = Profile.from_rows("p", [(1, (4, 20)), (5, (3, 50))])
    demand = Demand(name="v", profile=profile, rate_gbps=5)
    grants = {0: {"v": Grant(3, 50)}, 1: {"v": Grant(4, 20)}}
    assert in_force(Allocation({}, grants, {0: [demand], 1: [demand]}), ()) == {"v": Grant(4, 20)}


def test_a_reason_that_ends_in_a_question_gets_no_full_stop(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus="2").replace("push = true", 'interface = "loo"')) as rig:
        assert rig.tick()["fw"].reason.endswith("did you mean 'lo'?")
