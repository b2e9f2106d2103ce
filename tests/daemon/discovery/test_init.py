"""`init`, `check` on platforms, and the default config. Each `--root` has its own run and etc."""

import os
import re
import sys
import tomllib

import pytest

from nfvpermit._common import endpoints
from nfvpermit.daemon.discovery import draft
from nfvpermit_drivers.platforms import bare_metal
from tests.support.daemon import running_daemon
from tests.support.dpdk import FakeTelemetry
from tests.support.fuse import fuse_mock
from tests.support.needs import REPO, need
from tests.support.platforms import FakeCri, FakeDocker, FakeLibvirt
from tests.support.rig import vnf
from tests.support.waiting import wait_for


@pytest.fixture
def root(socket_folder, monkeypatch):
    """A host without RDT, on which no other test's process looks busy."""
    for folder in ("run/libvirt", "run/crio", "run/dpdk/fw", "etc"):
        (socket_folder / folder).mkdir(parents=True)
    monkeypatch.setattr(bare_metal, "_busy_pinned_cpus", dict)
    monkeypatch.setattr(bare_metal, "_PLATFORM_CGROUPS", re.compile("never in a container"))
    monkeypatch.setenv("NFVPERMIT_CONFIG", str(socket_folder / "etc/nfvpermit/nfvpermit.toml"))
    return socket_folder


def drafted(root):
    return tomllib.loads((root / "etc/nfvpermit/nfvpermit.toml").read_text())


def test_init_finds_what_runs_and_its_draft_passes_check(cli, root, processes):
    (root / "run/docker.sock").touch()  # left by a daemon that is gone
    with (
        fuse_mock(root),
        FakeCri(root / "run/crio/crio.sock"),
        FakeLibvirt(root / "run/libvirt/qemu") as libvirt,
        FakeTelemetry(root / "run/dpdk/fw/dpdk_telemetry.v2") as telemetry,
    ):
        libvirt.run("vm", processes.start(), {"profile": "router"})
        result, checked = cli("init", "--root", root), cli("check", "--root", root)
    assert (result.status, checked.status) == (0, 0), result.err + checked.err
    config = drafted(root)
    assert [section["platform"] for section in config["discover"]] == ["cri", "libvirt"]
    assert "backend" not in config
    (found,) = config["vnf"]
    assert found["ingress"] == {"dpdk": str(telemetry.path), "port": 0}
    for expected in ("11 cache ways", "with vm labelled", "Left out: cannot read docker", "Next:"):
        assert expected in result.out
    assert "VNFs on libvirt at" in checked.out
    assert "pods of every namespace may claim cache" in checked.err


def test_on_a_bare_host_the_draft_passes_check_and_is_never_overwritten(cli, root):
    assert "draft one with `nfvpermit init`" in cli("check", "--root", root).err
    printed = cli("init", "--root", root, "--out", "-").out
    assert not (root / "etc/nfvpermit").exists()
    assert cli("init", "--root", root, "--json").json["backend"] == "none"
    assert drafted(root) == tomllib.loads(printed)
    assert cli("check", "--root", root).status == 0
    (root / "etc/nfvpermit/nfvpermit.toml").write_text("interval = 7")
    again = cli("init", "--root", root)
    assert (again.status, "overwrites nothing" in again.err) == (2, True)
    assert drafted(root) == {"interval": 7}


def test_resctrl_that_is_not_mounted_yet_is_still_the_backend(cli, root):
    (root / "sys/fs/resctrl").mkdir(parents=True)
    with FakeDocker(root / "run/docker.sock"):
        result = cli("init", "--root", root, "--json").json
    assert (result["backend"], result["warnings"]) == ("resctrl", [])
    assert result["next"][0].startswith("Mount resctrl")


def test_processes_are_chosen_by_what_lasts_and_their_names_stay_text(cli, root, monkeypatch):
    def candidate(pid, name, cpus, **others):
        plain = {"unit": None, "is_on_a_platform": False, "telemetry": None, "netns": None}
        fields = plain | {"interfaces": ("lo",)} | others
        return bare_metal.Candidate(pid=pid, name=name, cpus=frozenset(cpus), **fields)

    found = [
        candidate(11, "vpp", [2], unit="vpp.service"),
        candidate(12, 'x"\n[api]', [3, 4]),
        candidate(13, "l3fwd", [5]),
        candidate(14, "l3fwd", [5]),
        candidate(15, "unknown\n", [6], interfaces=()),
        candidate(16, "contained", [7], is_on_a_platform=True),
    ]
    monkeypatch.setattr(draft, "find_candidates", lambda run: found)
    config = tomllib.loads(cli("init", "--root", root, "--out", "-").out)
    assert [{k: v for k, v in one.items() if k != "ingress"} for one in config["vnf"]] == [
        {"name": "vpp", "unit": "vpp.service"},
        {"name": "x-api-", "cpus": "3-4"},
        {"name": "l3fwd-13", "pid": 13},
        {"name": "l3fwd-14", "pid": 14},
    ]


def test_only_a_busy_pinned_process_is_a_candidate(tmp_path, processes):
    need(len(cpus := os.sched_getaffinity(0)) > 1, "two CPUs")
    spin = (sys.executable, "-c", "while True: pass")
    busy, unpinned, idle = processes.start(*spin), processes.start(*spin), processes.start()
    for pid in (busy, idle):
        os.sched_setaffinity(pid, {max(cpus)})

    def candidates():
        found = {c.pid: c.cpus for c in bare_metal.find_candidates(tmp_path)}
        return {pid: found[pid] for pid in (busy, unpinned, idle) if pid in found}

    wait_for(lambda: candidates() == {busy: {max(cpus)}}, "the busy process alone")


def test_check_fails_for_a_platform_that_is_down_but_not_for_a_bad_label(cli, root, processes):
    with FakeDocker(root / "run/docker.sock") as docker:
        docker.run("fw", processes.start(), {"profile": "nonsense"})
        (path := root / "c.toml").write_text('backend = "none"\n' + docker.section())
        result = cli("check", "--config", path, "--root", root)
        assert (result.status, "fw (docker) is not protected" in result.err) == (0, True)
    result = cli("check", "--config", path, "--root", root)
    assert (result.status, "start docker.service" in result.err) == (1, True)


CONTAINERD = '[plugins."io.containerd.service.v1.tasks-service"]\nrdt_config_file = "{}"'
CRIO = '[crio.runtime]\nrdt_config_file = "{}"'


@pytest.mark.parametrize(
    ("files", "warns"),
    [
        ({"containerd/config.toml": CONTAINERD.format("/etc/rdt.yaml")}, True),
        ({"containerd/config.toml": CONTAINERD.format("")}, False),
        ({"containerd/config.toml": "not toml"}, False),
        ({"crio/crio.conf": CRIO.format(""), "crio/crio.conf.d/9": CRIO.format("/a")}, True),
        ({"crio/crio.conf": CRIO.format("/a"), "crio/crio.conf.d/9": CRIO.format("")}, False),
    ],
)
def test_check_warns_of_a_runtime_that_deletes_our_groups(cli, root, files, warns):
    for name, text in files.items():
        (root / "etc" / name).parent.mkdir(parents=True, exist_ok=True)
        (root / "etc" / name).write_text(text)
    (path := root / "c.toml").write_text(vnf("fw", cpus="1"))
    result = cli("check", "--config", path, "--root", root)
    assert ("deletes our resctrl groups" in result.err) == warns


def test_commands_find_the_daemon_of_the_default_config(cli, root, monkeypatch):
    monkeypatch.setattr(endpoints, "SYSTEM_SOCKET", root / "run/api.sock")
    monkeypatch.setattr(endpoints, "private_socket", lambda: root / "run/private.sock")
    with running_daemon(root, vnf("fw", cpus="1"), "--dry-run", "--host", "xeon-11way") as daemon:
        assert cli("status").status == 1
        monkeypatch.setenv("NFVPERMIT_CONFIG", str(daemon.config))
        assert cli("status", "--json").json["vnfs"][0]["name"] == "fw"


def test_the_daemonsets_config_has_no_mistake(cli):
    path = REPO / "configs/kubernetes/nfvpermit.toml"
    assert cli("check", "--config", path, "--host", "xeon-11way").status == 0
