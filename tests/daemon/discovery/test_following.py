"""Every platform's workloads, through their restarts and the platform's."""

import pytest

from nfvpermit.daemon.discovery import watcher
from nfvpermit_drivers.platforms import cri, docker
from nfvpermit_drivers.processes.threads import ThreadFinder
from tests.support.platforms import SECRET, FakeCri, FakeDocker

OURS = {"profile": "firewall"}
on_runtimes = pytest.mark.parametrize("fake", [FakeCri, FakeDocker], indirect=True)


def threads(vnf):
    return ThreadFinder(vnf.selector).threads()


@pytest.fixture
def impatient(monkeypatch):
    """Call it once only hung requests are left to time."""

    def shorten(seconds=0.05):
        for driver in (cri, docker):
            monkeypatch.setattr(driver, "ANSWER_TIMEOUT_S", seconds)

    return shorten


async def test_only_labelled_workloads_are_listed_and_the_roster_stays(fake, watch, processes):
    fake.run("other", processes.start(), {})
    fake.run("fw", pid := processes.start(), OURS)
    watching = watch(fake.section())
    (vnf,), refusals = roster = await watching.poll()
    assert (vnf.name, vnf.origin, refusals) == (fake.vnf_name("fw"), fake.platform, ())
    assert (threads(vnf), vnf.profile.name, vnf.profile_is_bundled) == ({pid}, "firewall", True)
    assert SECRET not in repr(watching.watcher.protected)
    fake.asked.clear()
    assert await watching.poll(2) is roster
    assert len(fake.asked) <= 1


async def test_a_restart_keeps_the_name_and_an_end_frees_it_later(fake, watch, processes):
    fake.run("fw", first := processes.start(), OURS)
    watching = watch("gone_after = 30\n" + fake.section())
    (before,) = (await watching.poll()).vnfs
    processes.end(first)
    fake.remove("fw")
    (stopped,) = (await watching.poll(1)).vnfs
    assert (stopped.name, threads(stopped), stopped.ingress) == (before.name, set(), None)

    fake.run("fw", second := processes.start(), OURS)
    (after,) = (await watching.poll(29)).vnfs
    assert (after.name, after.workload, threads(after)) == (before.name, before.workload, {second})
    assert after.ingress.netns in (None, f"/proc/{second}/ns/net")

    processes.end(second)
    fake.remove("fw")
    assert (await watching.poll(1)).vnfs
    assert (await watching.poll(29)).vnfs
    assert await watching.poll(1) == ((), ())


async def test_polls_are_rare_until_a_process_exits(fake, watch, processes):
    fake.run("fw", pid := processes.start(), OURS)
    watching = watch(fake.section())

    async def polls_in(seconds):
        count = 0
        for _ in range(2 * seconds):
            watching.now += 0.5
            if watching.watcher.is_due():
                count += bool(await watching.poll())
        return count

    assert await polls_in(8) == 4
    processes.end(pid)
    fake.remove("fw")
    assert await polls_in(10) == 20
    assert await polls_in(8) == 4


async def test_a_platform_that_is_down_ends_nothing(fake, watch, processes):
    fake.run("fw", processes.start(), OURS)
    watching = watch(fake.section())
    known = (await watching.poll()).vnfs
    fake.stop()
    for _ in range(3):
        vnfs, (warning,) = await watching.poll(3600)
        assert vnfs == known
    assert warning.startswith(f"cannot read {fake.platform} at {fake.path}: ")
    assert "unexpected" not in warning
    fake.start()
    assert await watching.poll(2) == (known, ())


@on_runtimes
async def test_a_platform_that_hangs_ends_nothing(fake, watch, processes, impatient):
    fake.run("fw", processes.start(), OURS)
    watching = watch(fake.section())
    known = (await watching.poll()).vnfs
    fake.answering.clear()
    impatient()
    vnfs, (warning,) = await watching.poll(3600)
    assert (vnfs, "no answer within" in warning) == (known, True)
    fake.answering.set()
    impatient(60)
    assert await watching.poll(2) == (known, ())


@on_runtimes
@pytest.mark.parametrize(
    "garbage", [b"\x0a\xff", b"\xff" * 11, b"HTTP/1.1 200 OK\r\n\r\n[{", b"HTTP/1.1 500 x\r\n\r\n"]
)
async def test_garbage_ends_nothing_and_is_not_repeated(fake, watch, processes, garbage):
    fake.run("fw", processes.start(), OURS)
    watching = watch(fake.section())
    known = (await watching.poll()).vnfs
    fake.garbage = garbage + SECRET.encode()
    vnfs, (warning,) = await watching.poll(3600)
    assert (vnfs, "answer" in warning, SECRET in warning) == (known, True, False)


@on_runtimes
async def test_a_hung_container_holds_up_the_others_only_once(fake, watch, processes, impatient):
    fake.run("stuck", processes.start(), OURS)
    fake.hung.add("stuck")
    watching = watch(fake.section())
    impatient(0.2)
    for _ in range(100):  # on a busy machine, the list too can be late
        if "is not protected: no answer" in str(await watching.poll(2)):
            break
    impatient(60)
    fake.hung.clear()  # asking about it again would now list it
    fake.run("fw", processes.start(), OURS)
    (vnf,), (warning,) = await watching.poll(2)
    assert (vnf.name, warning.split()[0]) == (fake.vnf_name("fw"), fake.vnf_name("stuck"))


@on_runtimes
async def test_a_pid_that_cannot_be_seen_names_the_cause(fake, watch, processes):
    processes.end(pid := processes.start())
    fake.run("fw", pid, OURS)
    (warning,) = (await watch(fake.section()).poll()).refusals
    assert "hostPID" in warning


@pytest.mark.parametrize("fake", [FakeDocker], indirect=True)
async def test_a_renamed_container_does_not_keep_its_old_name(fake, watch, processes):
    fake.run("old", processes.start(), OURS)
    await (watching := watch(fake.section())).poll()
    fake.running["new"] = fake.running.pop("old")
    assert [vnf.name for vnf in (await watching.poll(2)).vnfs] == ["new"]


@pytest.mark.parametrize("fake", [FakeCri], indirect=True)
async def test_a_pod_keeps_its_place_while_its_chosen_container_restarts(fake, watch, processes):
    main, sidecar = processes.start(), processes.start()
    fake.run("fw", main, OURS | {"containers": "sidecar"}, sidecar=sidecar)
    watching = watch(fake.section())
    assert threads(*(await watching.poll()).vnfs) == {sidecar}
    processes.end(sidecar)
    fake.running["fw"].extra["sidecar"] = None
    assert watching.watcher.is_due()
    (vnf,), refusals = await watching.poll(1)
    assert (threads(vnf), refusals) == (set(), ())
    fake.running["fw"].extra["sidecar"] = sidecar = processes.start()
    assert threads(*(await watching.poll(1)).vnfs) == {sidecar}


@on_runtimes
async def test_a_container_is_taken_up_once_it_has_an_interface(fake, watch, processes, interfaces):
    interfaces.clear()
    fake.run("fw", processes.start(), OURS)
    watching = watch(fake.section())
    assert "it has no interface" in (await watching.poll()).refusals[0]
    interfaces.append("data0")
    assert (await watching.poll(2)).vnfs[0].ingress.interface == "data0"
    interfaces.clear()  # as while it exits
    assert (await watching.poll(2)).vnfs


async def test_a_flood_of_bad_workloads_gives_few_warnings(fake, watch, processes):
    pid = processes.start()
    for number in range(watcher.MAX_WARNINGS + 5):
        fake.run(f"bad{number}", pid, {"profile": "nonsense"})
    fake.run("fw", pid, OURS)
    (vnf,), warnings = await watch(fake.section()).poll()
    assert (vnf.name, len(warnings)) == (fake.vnf_name("fw"), watcher.MAX_WARNINGS + 1)
    assert warnings[-1] == f"{fake.platform} has 5 more warnings"


async def test_past_the_limit_a_workload_is_refused_alone(fake, watch, processes, monkeypatch):
    monkeypatch.setattr(f"nfvpermit_drivers.platforms.{fake.platform}.MAX_WORKLOADS", 2)
    for name in "abc":
        fake.run(name, processes.start(), OURS)
    vnfs, (warning,) = await watch(fake.section()).poll()
    assert [vnf.name[-1] for vnf in vnfs] == ["a", "b"]
    assert "labelled workloads are followed" in warning


@pytest.mark.parametrize("fake", [FakeCri], indirect=True)
async def test_no_namespace_is_entered_through_a_pid_that_has_exited(fake, watch, processes):
    fake.run("fw", main := processes.start(), OURS, sidecar=(sidecar := processes.start()))
    watching = watch(fake.section())
    assert (await watching.poll()).vnfs[0].ingress.netns == f"/proc/{main}/ns/net"
    fake.stop()
    processes.end(main)
    (vnf,) = (await watching.poll(2)).vnfs
    assert (threads(vnf), vnf.ingress.netns) == ({sidecar}, f"/proc/{sidecar}/ns/net")
