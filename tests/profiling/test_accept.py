import os
import random
import signal
from types import SimpleNamespace

import psutil
import pytest

from nfvpermit import HostError
from nfvpermit.allocation import Pool
from nfvpermit.profiling import acceptance
from nfvpermit.profiling.acceptance import Pinning, choose_cpus, make_plan
from nfvpermit.profiling.verdict import Outcome, Round, judge
from nfvpermit_drivers.rdt import CacheControl
from tests.support.experiments import has_ended, resctrl_state, started
from tests.support.fuse import fuse_mock
from tests.support.waiting import wait_for

QUICK = ("--rounds", 1, "--seconds", 0.01, "--cache-mbyte", 1)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    with fuse_mock(tmp_path_factory.mktemp("host")) as served:
        yield served


def outcomes(alone, noisy, isolated, noise):
    draw = random.Random(0)
    return [
        judge(
            [
                Round(*(r * draw.gauss(1, noise) for r in (alone, noisy, isolated)))
                for _ in range(9)
            ],
            on_mock=False,
        ).outcome
        for _ in range(200)
    ]


def test_on_the_mock_it_gives_three_figures_and_expects_no_effect(cli, root):
    found = resctrl_state(root)
    done = cli("accept", "--root", root, *QUICK)
    assert done.status == 0
    for words in ("Alone", "Beside the neighbour", "isolated", "no effect is to be expected"):
        assert words in done.out
    assert resctrl_state(root) == found


def test_a_dry_run_needs_no_mount(cli):
    result = cli("accept", "--dry-run", "--json", *QUICK).json
    assert result["verdict"] == "mock"
    assert result["mlookups_s"].keys() == {"alone", "noisy", "isolated"}
    assert min(result["mlookups_s"].values()) > 0


def test_each_figure_is_measured_under_its_own_conditions(cli, root, monkeypatch):
    found, order = resctrl_state(root), []
    group = root / "sys/fs/resctrl/nfvpermit-acceptance"

    def victim(_command, _settings, *, timeout_s, cpus):
        children = psutil.Process().children()
        neighbours = [child for child in children if "neighbour" in child.cmdline()]
        if len(os.sched_getaffinity(0)) > 1:
            assert all(cpus.isdisjoint(child.cpu_affinity()) for child in neighbours)
        if group.exists():
            own, rest = (
                int((g / "schemata").read_text().split("L3:0=")[1][:3], 16)
                for g in (group, group.parent)
            )
            assert (own.bit_count(), own & rest) == (8, 0)
        else:
            assert resctrl_state(root) == found
        order.append(1 + bool(neighbours) + 2 * group.exists())
        return order[-1]

    monkeypatch.setattr(acceptance, "measure", victim)
    result = cli("accept", "--root", root, "--json", "--rounds", 2, "--cache-mbyte", 1).json
    assert result["mlookups_s"] == {"alone": 1, "noisy": 2, "isolated": 4}
    assert order == [1, 2, 4, 2, 4, 1]


def test_each_resource_is_also_divided_alone(cli, root, monkeypatch):
    found, top = resctrl_state(root), root / "sys/fs/resctrl"

    def values(group):
        lines = dict(
            line.strip().split(":") for line in (group / "schemata").read_text().split("\n")[:-1]
        )
        return [lines[name].split(";")[0].split("=")[1].strip() for name in ("L3", "MB")]

    def victim(*_, **__):
        """1, plus 2 if the cache is divided, plus 4 if bandwidth is."""
        if not (top / "nfvpermit-acceptance").exists():
            assert resctrl_state(root) == found
            return 1
        (own_mask, own_percent), (mask, percent) = values(top / "nfvpermit-acceptance"), values(top)
        assert own_mask == mask == "7ff" or not int(own_mask, 16) & int(mask, 16)
        assert (own_percent, percent) in (("100", "100"), ("90", "10"))
        return 1 + 2 * (own_mask != mask) + 4 * (own_percent != percent)

    monkeypatch.setattr(acceptance, "_victim_rate", victim)
    result = cli("accept", "--root", root, "--json", "--rounds", 5, "--each-resource").json
    expected = {"alone": 1, "noisy": 1, "cache_only": 3, "bandwidth_only": 5, "isolated": 7}
    assert result["rounds"] == [expected] * 5
    assert resctrl_state(root) == found


def test_each_resource_needs_a_host_with_both():
    cache = SimpleNamespace(cache=CacheControl(11, 1, 0))
    trial = SimpleNamespace(capabilities=cache, pool=Pool(9, 0))
    with pytest.raises(HostError, match="leave out --each-resource"):
        make_plan(trial, Pinning(1, (2,)), 10**7, each_resource=True)


def test_sigterm_restores_the_host_and_stops_the_programs(root):
    found = resctrl_state(root)
    with started("accept", "--root", root, "--rounds", 500, "--cache-mbyte", 1) as run:
        wait_for(lambda: resctrl_state(root) != found, "the isolated run", timeout=60)
        children = wait_for(psutil.Process(run.pid).children, "the programs")
        run.send_signal(signal.SIGTERM)
        assert "stopped by SIGTERM" in run.communicate(timeout=60)[1]
    assert resctrl_state(root) == found
    wait_for(lambda: all(has_ended(child.pid) for child in children), "the programs to end")


@pytest.mark.parametrize(
    ("rates", "noise", "expected"),
    [
        ((30, 12, 28), 0.05, Outcome.PASSED),
        ((30, 12, 13), 0.05, Outcome.FAILED),
        ((30, 30, 30), 0.05, Outcome.INCONCLUSIVE),
        ((30, 29.5, 30), 0.001, Outcome.INCONCLUSIVE),
        ((30, 12, 21), 0.05, Outcome.INCONCLUSIVE),
    ],
)
def test_the_verdict_follows_the_truth(rates, noise, expected):
    assert outcomes(*rates, noise).count(expected) >= 190


def test_noise_does_not_pass_isolation_that_does_nothing():
    assert Outcome.PASSED not in outcomes(30, 24, 24, noise=0.15)


def test_one_round_proves_nothing():
    assert judge([Round(30, 10, 30)], on_mock=False).outcome is Outcome.INCONCLUSIVE


def test_the_cpus_share_an_l3_cache_but_no_core(tmp_path):
    # Two sockets with alternating numbers, and CPU n + 8 the sibling of CPU n.
    cpus = tmp_path / "sys/devices/system/cpu"
    for cpu in range(16):
        files = {
            "cache/index3/level": 3,
            "cache/index3/id": cpu % 2,
            "topology/thread_siblings_list": f"{cpu % 8},{cpu % 8 + 8}",
        }
        for name, text in files.items():
            (cpus / f"cpu{cpu}" / name).parent.mkdir(parents=True, exist_ok=True)
            (cpus / f"cpu{cpu}" / name).write_text(f"{text}\n")
    (cpus / "online").write_text("0-15\n")
    assert choose_cpus(range(16), tmp_path) == Pinning(2, (4, 6, 0))
    assert choose_cpus({0, 8, 3, 13}, tmp_path) == Pinning(13, (3,))
    with pytest.raises(HostError, match="no two online physical cores"):
        choose_cpus({0, 8, 1}, tmp_path)


@pytest.mark.parametrize(("ways", "pool_ways", "mbyte"), [(11, 9, 19), (15, 13, 300), (20, 4, 55)])
def test_the_victim_fits_its_ways_and_the_neighbours_overflow_the_cache(ways, pool_ways, mbyte):
    cache = SimpleNamespace(cache=CacheControl(ways, 1, 0))
    trial = SimpleNamespace(capabilities=cache, pool=Pool(pool_ways, 90))
    plan = make_plan(trial, Pinning(1, (2, 3)), mbyte * 10**6)
    granted = mbyte * 10**6 * plan.grant.ways / ways
    assert plan.grant.ways <= pool_ways
    assert granted / 2 < plan.victim_bytes < granted
    assert 2 * plan.neighbour_bytes > 2 * mbyte * 10**6
