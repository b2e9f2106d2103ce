"""Discovery within a daemon: its start, its reloads and its saved list."""

import json
import subprocess
import sys
from contextlib import AsyncExitStack
from pathlib import Path

import pytest

from nfvpermit import InputError
from nfvpermit.daemon.config.loading import load_config
from nfvpermit.daemon.discovery import Discovery, memory, provider
from nfvpermit_drivers.processes.threads import Part
from tests.support.daemon import running_daemon
from tests.support.platforms import FakeDocker, FakeLibvirt
from tests.support.rig import vnf
from tests.support.waiting import wait_for

OURS = {"profile": "firewall"}
STORED = Path(__file__).parent / "stored"
DRY_RUN = ("--dry-run", "--host", "xeon-11way")


def config_of(folder, text):
    (path := folder / "c.toml").write_text(text)
    return load_config(path)


async def first_vnfs(folder, text):
    """What a daemon that starts now would have in its first tick."""
    async with AsyncExitStack() as stack:
        stack.push_async_callback((discovery := Discovery(folder, folder)).close)
        discovery.configure(config_of(folder, text))
        await discovery.first_answers()
        return discovery.providers[0].roster.vnfs


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    monkeypatch.setattr(provider, "FIRST_ANSWER_S", 60)


@pytest.mark.usefixtures("interfaces")
async def test_a_start_keeps_the_vnfs_of_a_platform_that_is_down(fake, processes, tmp_path):
    fake.run("fw", processes.start(), OURS)
    fake.run("ended", ended := processes.start(), OURS)
    known = [v for v in await first_vnfs(tmp_path, fake.section()) if v.name.endswith("fw")]
    fake.stop()
    processes.end(ended)
    assert list(await first_vnfs(tmp_path, fake.section())) == known != []
    assert list(await first_vnfs(tmp_path, fake.section(path="moved"))) == known

    saved = json.loads((file := tmp_path / "discovered.json").read_text())
    for text in (
        json.dumps(saved | {"boot_id": "earlier"}),
        json.dumps(saved | {"version": 2}),
        "{",
    ):
        file.write_text(text)
        assert await first_vnfs(tmp_path, fake.section()) == ()


@pytest.mark.usefixtures("interfaces")
@pytest.mark.parametrize("fake", [FakeDocker], indirect=True)
async def test_a_start_does_not_wait_for_a_hung_platform(fake, processes, tmp_path, monkeypatch):
    fake.run("fw", processes.start(), OURS)
    known = await first_vnfs(tmp_path, fake.section())
    fake.answering.clear()
    monkeypatch.setattr(provider, "FIRST_ANSWER_S", 0.01)
    assert await first_vnfs(tmp_path, fake.section()) == known != ()


def test_a_list_of_format_1_still_loads(monkeypatch):
    monkeypatch.setattr(memory, "boot_id", lambda: "a-boot")
    pods, domains = memory.load_seen(STORED)
    assert pods.workloads[0].parts == {"main": Part((4100, 900), "/sys/fs/cgroup/kubepods/pod1/c1")}
    assert domains.workloads[0].parts["fw"].threads == {5203, 5204}
    assert domains.workloads[0].ports[0].aliases == ("net0",)


@pytest.mark.parametrize("fake", [FakeLibvirt], indirect=True)
def test_reloads_add_change_and_remove_a_platform(fake, processes, tmp_path):
    fake.run("vm", processes.start(), {"profile": "learn", "priority": "3"})
    fake.run("own", processes.start(), OURS)
    own = "interval = 0.05\ngone_after = 600\n" + vnf("own", cpus="5")
    with running_daemon(tmp_path, own, *DRY_RUN) as daemon:

        def status_after(text, condition):
            daemon.write_config(text)
            daemon.client.reload()
            return wait_for(lambda: condition(s := daemon.status()) and s, "the reload")

        status = status_after(own + fake.section(), lambda s: len(s["vnfs"]) == 2)
        assert [(v["name"], v["origin"]) for v in status["vnfs"]] == [
            ("own", "config"),
            ("vm", "libvirt"),
        ]
        assert "own (libvirt) is not protected: a VNF from config has" in str(status["warnings"])
        status_after(own + fake.section(max_priority=2), lambda s: "lowers it to 2" in str(s))

        processes.end()
        wait_for(lambda: "not running" in daemon.vnf("vm")["reason"], "the stop")
        assert "a step of the tick failed" not in str(daemon.after_ticks()["warnings"])
        assert "libvirt" not in str(status_after(own, lambda s: len(s["vnfs"]) == 1)["warnings"])


def test_a_daemon_that_discovers_nothing_loads_none_of_it(tmp_path):
    path = config_of(tmp_path, f'{vnf("a", cpus="1")}[api]\nendpoint = "ipc://api"\n').path
    script = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules));"
        "from nfvpermit.cli.app import main; main()"
    )
    command = [sys.executable, "-c", script, "run", "--config", path, "--ticks", "1", *DRY_RUN]
    modules = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()
    ours = ("nfvpermit.daemon.discovery", "nfvpermit_drivers.platforms.", "grpclib", "h2", "xml")
    assert [m for m in modules if m.startswith(ours)] == ["nfvpermit_drivers.platforms.sd_notify"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('platform = "podman"', "discover[0].platform: 'podman' is not known; use one of 'cri'"),
        ('path = "x"', "discover[0].platform: missing"),
        ('platform = "docker"\npath = "tcp://h:2375"', "is not a path on this host"),
        (f'platform = "cri"\npath = "/{"x" * 120}"', "is over 107 bytes"),
        ('platform = "docker"\nnamespaces = ["a"]', "Docker and Podman have none"),
        ('platform = "cri"\nnamespaces = []', "namespaces: [] must not be empty"),
        ('platform = "cri"\nflavors = { a = "learn" }', 'goes with platform = "libvirt"'),
        ('platform = "libvirt"\nflavors = { a = "cgnat" }', "flavors.a: No profile 'cgnat'"),
        ('platform = "cri"\n[[discover]]\nplatform = "cri"', "discover[1]: discover[0] may watch"),
    ],
)
def test_one_mistake_in_a_section_gives_one_message(tmp_path, keys, message):
    with pytest.raises(InputError) as refusal:
        config_of(tmp_path, f"[[discover]]\n{keys}\n")
    (problem,) = refusal.value.problems
    assert message in problem
