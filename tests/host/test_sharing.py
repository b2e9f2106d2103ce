"""Groups that VNFs of different L3 domains share, judged by what each CPU really gets."""

import errno
import os
import subprocess
from itertools import combinations, count
from pathlib import Path

import pytest

from nfvpermit.allocation import Grant
from nfvpermit.daemon.counters import monitor
from nfvpermit.host.cache.enforcer import CacheEnforcer
from nfvpermit.host.cache.state import open_cache_undo
from nfvpermit.host.members import MemberFinder
from nfvpermit.host.settings import PoolSettings
from nfvpermit_drivers.cpu_lists import parse_cpu_list
from nfvpermit_drivers.mock import MockHost, open_mock, synthetic_host
from nfvpermit_drivers.processes.threads import Selector
from tests.support.needs import need
from tests.support.rig import Rig, snapshot, vnf

CPUS_PER_DOMAIN = 8
FLOOR = 0x400
GRANT = Grant(2, 10)
TWELVE = {f"v{n}": n % 2 * CPUS_PER_DOMAIN + n // 2 for n in range(12)}
# Each is a change of the VNFs' CPUs on a host with two groups.
CHANGES = {
    "groups run short": ({"a": [0], "b": [1]}, {"a": [0], "b": [1], "c": [8], "d": [9]}),
    "groups suffice again": ({"a": [0], "b": [1], "c": [8]}, {"c": [8], "e": [2]}),
    "only a name is wrong": ({"a": [0], "b": [1], "c": [8], "d": [9]}, {"c": [8], "d": [9]}),
    "no group to spare": ({"a": [0], "b": [1], "c": [8]}, {"b": [1], "c": [8]}),
    "one moves": ({"a": [0], "b": [1], "c": [8]}, {"a": [9], "b": [1], "c": [8]}),
    "one spans": ({"a": [0], "b": [8]}, {"a": [0], "b": [8], "c": [1, 9]}),
    "one spreads": ({"a": [0], "b": [1], "c": [8]}, {"a": [0, 9], "b": [1], "c": [8]}),
}


class Killed(BaseException):
    pass


def effective(host, cpu):
    """The group of a CPU, and that group's mask and bandwidth in the CPU's domain."""
    domain = cpu // CPUS_PER_DOMAIN
    for group, (lines, cpus) in snapshot(host).items():
        if cpu in parse_cpu_list(cpus):
            return group, lines["L3"][domain], lines["MB"][domain]
    raise AssertionError(f"CPU {cpu} is in no group")


def assert_apart(host, cpus):
    """No CPU with ways of its own shares one with another of these, or with best effort."""
    for domain in (0, 1):
        here = {cpu for cpu in cpus if cpu // CPUS_PER_DOMAIN == domain}
        masks = [effective(host, cpu)[1] for cpu in (*here, (domain + 1) * CPUS_PER_DOMAIN - 1)]
        assert all(not a & b or a & b & FLOOR for a, b in combinations(masks, 2)), masks


def has_its_grant(host, cpu):
    _, mask, percent = effective(host, cpu)
    return not mask & FLOOR and (mask.bit_count(), percent) == GRANT


def start(host, folder):
    undo = open_cache_undo(folder, Path("/"), "resctrl")
    return CacheEnforcer(open_mock(host), undo, PoolSettings())


def enforce(enforcer, vnfs):
    finder = MemberFinder(Path("/"))
    finder.configure({name: Selector(cpus=frozenset(cpus)) for name, cpus in vnfs.items()})
    members, grants = finder.find(enforcer.survey().capacity.host.domains), {}
    for name, mine in members.items():
        for domain in mine.domains:
            grants.setdefault(domain, {})[name] = GRANT
    return enforcer.apply(grants, members)


@pytest.mark.parametrize("fault", [Killed(), OSError(errno.EINVAL, "refused")], ids=["kill", "no"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_fault_at_each_write_of_a_regrouping(tmp_path, change, fault):
    before, after = CHANGES[change]
    cpus = {cpu for vnfs in (before, after) for own in vnfs.values() for cpu in own}
    unchanged = [after[name][0] for name in after if after[name] == before.get(name)]
    for number in count():
        host = MockHost(synthetic_host(closids=3))
        found, enforcer = snapshot(host), start(host, tmp_path)
        enforce(enforcer, before)
        changes, failed = count(), []

        def fail_once(*_, changes=changes, number=number, failed=failed):
            if next(changes) == number:
                failed.append(number)
                raise fault

        def check(*_, host=host):
            assert_apart(host, cpus)
            if isinstance(fault, Killed):  # after a refusal, a move may go through best effort
                assert all(has_its_grant(host, cpu) for cpu in unchanged)

        host.on_change, host.after_change = fail_once, check
        try:
            unmet = enforce(enforcer, after).unmet
            assert all(has_its_grant(host, c) for n in after.keys() - unmet for c in after[n])
        except Killed:
            enforcer = start(host, tmp_path)
        outcome = enforce(enforcer, after)
        assert (outcome.unmet, outcome.errors, outcome.repairs) == ({}, [], [])
        assert all(has_its_grant(host, cpu) for own in after.values() for cpu in own)
        if len(after) == 2 and "d" not in after:  # c and d could get their names only by a gap
            assert all(effective(host, after[name][0])[0] == f"nfvpermit-{name}" for name in after)
        assert enforce(enforcer, after).writes == 0
        host.on_change = host.after_change = None
        enforcer.restore()
        assert snapshot(host) == found
        if not failed:
            break
    assert number >= 3


def twelve_vnfs(folder):
    config = "".join(vnf(name, cpus=cpu) for name, cpu in TWELVE.items())
    return Rig(folder, config, synthetic_host(ways=20, closids=8))


def test_twelve_vnfs_are_isolated_in_seven_groups_and_adopted_without_a_write(tmp_path):
    with twelve_vnfs(tmp_path) as rig:
        statuses = rig.tick(**dict.fromkeys(TWELVE, 1))
        assert all(status.guaranteed for status in statuses.values())
        assert not any("left out" in warning for warning in rig.status.warnings)
        assert len(rig.groups()) == 7
        held = {name: effective(rig.host, cpu) for name, cpu in TWELVE.items()}
        assert {name: s.group for name, s in statuses.items()} == {n: held[n][0] for n in held}
        for domain in (0, 1):
            masks = [held[name][1] for name in list(TWELVE)[domain::2]]
            assert sum(masks) == 0xFFF == ~rig.schemata()["L3"][domain] & 0xFFFFF
        assert rig.call("admit", profile="firewall", rate_gbps=1).fits
        rig.kill()
        rig.writes.clear()
        rig.start()
        assert all(status.llc_ways == 2 for status in rig.tick().values())  # no rate is known yet
        assert rig.writes == []


def test_each_vnf_of_a_shared_group_has_its_own_counters(tmp_path, monkeypatch):
    monkeypatch.setattr(monitor, "_SHORTEST_PERIOD_S", 0)
    config = "counters.monitoring_interval = 0\n" + vnf("a", cpus=0) + vnf("b", cpus=8)
    with Rig(tmp_path, config, synthetic_host(closids=2)) as rig:
        rig.tick(a=1, b=1)
        for domain, mbyte in enumerate((3, 5)):
            path = f"nfvpermit-a/mon_data/mon_L3_0{domain}/llc_occupancy"
            rig.host.set_counter(path, mbyte * 10**6)
        assert [s.counters["llc_occupancy_mbyte"] for s in rig.tick().values()] == [3, 5]


def test_threads_that_move_to_the_domain_of_their_groups_other_vnf_are_regrouped(tmp_path):
    need({0, 1} <= os.sched_getaffinity(0), "CPUs 0 and 1")
    host = synthetic_host(domains=3, cpus_per_domain=1, closids=3)
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process:
        os.sched_setaffinity(process.pid, [0])
        config = vnf("a", cpus=2) + vnf("moves", "router", pid=process.pid)
        with Rig(tmp_path, config, host) as rig:
            rig.tick(a=1, moves=1)
            rig.reload(config + vnf("b", cpus=1))
            statuses = rig.tick(b=8)
            shared = statuses["b"].group
            assert statuses["moves"].group == shared
            os.sched_setaffinity(process.pid, [1])
            statuses = rig.tick()
            assert all(status.guaranteed for status in statuses.values())
            assert statuses["b"].group == shared != statuses["moves"].group
            moved_to = statuses["moves"].group.removeprefix("nfvpermit-")
            assert (rig.tasks(moved_to), rig.held(moved_to, 1)) == ({process.pid}, (2, 10))
            assert not rig.schemata("moves")["L3"][1] & rig.schemata(moved_to)["L3"][1]
            assert rig.schemata()["L3"][0] == 0x7FF


def test_check_counts_groups_by_domain(tmp_path, cli):
    (config := tmp_path / "c.toml").write_text(
        "".join(vnf(f"v{n}", cpus=n % 2 * 20 + n // 2) for n in range(14))
    )
    result = cli("check", "--config", config, "--host", "xeon-11way")
    assert (result.status, "will share groups" in result.out) == (0, True)


def test_the_groups_that_release_0_1_left_are_adopted_and_then_shared(tmp_path):
    """It gave seven of the twelve a group each, and parked that in the other domain."""
    with twelve_vnfs(tmp_path) as rig:
        kept = list(TWELVE)[:7]
        rig.host.write("schemata", "L3:0=fff00;1=fffc0\nMB:0=60;1=70\n")
        for number, name in enumerate(kept):
            here, mask = number % 2, 3 << number // 2 * 2
            rig.host.mkdir(group := f"nfvpermit-{name}")
            rig.host.write(f"{group}/schemata", f"L3:{here}={mask:x};{1 - here}=80000\n")
            rig.host.write(f"{group}/schemata", "MB:0=10;1=10\n")
            rig.host.write(f"{group}/cpus_list", f"{TWELVE[name]}\n")

        def holdings():
            return [effective(rig.host, TWELVE[name]) for name in kept]

        before, seen = holdings(), []
        rig.after_write = lambda: seen.append(holdings())
        rig.kill()
        rig.writes.clear()
        rig.start()
        assert all(status.guaranteed for status in rig.tick(**dict.fromkeys(TWELVE, 1)).values())
        assert seen == [before] * len(rig.writes) != []
