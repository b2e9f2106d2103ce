"""Labelled containers and pods on real runtimes."""

import signal
from contextlib import suppress

import pytest

from tests.platforms.runtimes import SLEEP, Containerd, Docker, Podman

SECRET = "hunter2-in-the-environment"


def expect_outage_to_cost_no_group(host, runtime, name, threads):
    """The runtime dies, and then the daemon is killed and starts again without it."""
    runtime.server.stop(signal.SIGKILL)
    host.wait_for_warning(f"cannot read {host.platform}")
    host.daemon.stop(signal.SIGKILL)
    host.start()
    host.wait_for_warning("known VNFs are kept")
    assert host.threads(name) == threads
    runtime.start()
    host.wait_until(lambda: "cannot read" not in str(host.status()), "the runtime to be read")
    assert host.threads(name) == threads


def two_sleepers(host, name):
    """The group's threads, once the runtime's own short-lived helpers have left it."""
    threads = host.threads(name) or ()
    with suppress(OSError):
        programs = [host.sandbox.outside(f"/proc/{each}/comm").read_text() for each in threads]
        return threads if programs == ["sleep\n"] * 2 else None


def expect_no_secret(host):
    kept = [*host.sandbox.folder.glob("env-*.log"), *host.root.glob("var/lib/nfvpermit/*.json")]
    assert any(file.name == "discovered.json" for file in kept)
    assert not any(SECRET in file.read_text() for file in kept)


@pytest.mark.parametrize("kind", [Docker, Podman])
def test_a_container_is_protected_followed_and_let_go(sandbox, host, kind):
    engine = kind(sandbox)
    host.configure("docker")
    host.start()
    engine.run("bystander")
    engine.run("typo", "--network=none", profile="nf", priority="high")
    engine.run("fw", f"--env=TOKEN={SECRET}", profile="nf", priority=3)
    host.expect_threads("fw", [first := engine.pid("fw")])
    assert host.vnf("fw")["origin"] == "docker"
    host.wait_for_warning("typo (docker) is not protected: nfvpermit.priority = 'high'")
    assert host.groups() == {"fw"}
    host.expect_traffic_to_move_schemata("fw", host.veth_of(first))

    engine("restart", "--time=0", "fw")
    host.expect_threads("fw", [second := engine.pid("fw")])
    assert second != first
    host.expect_traffic_to_move_schemata("fw", host.veth_of(second))

    engine("exec", "-d", "fw", *SLEEP)  # not a child of the container's first process
    threads = host.wait_until(lambda: two_sleepers(host, "fw"), "the process of exec")
    expect_outage_to_cost_no_group(host, engine, "fw", threads)
    expect_no_secret(host)

    engine("kill", "fw")
    host.expect_group_to_go("fw")


def test_three_commands_protect_a_container(sandbox, host):
    docker = Docker(sandbox)
    assert "Platform: docker at /run/docker.sock" in host.command("init", "--root", host.root)
    host.start()
    docker.run("mine", profile="learn")
    host.expect_threads("mine", [docker.pid("mine")])
    assert host.vnf("mine")["learning"]
    assert "mine" in host.command("status")
    assert "VNFs on docker at /run/docker.sock: mine." in host.command("check", "--root", host.root)


def test_a_pod_is_protected_followed_and_let_go(sandbox, host):
    runtime, name, ours = Containerd(sandbox), "edge.fw", {"nfvpermit/profile": "nf"}
    host.configure("cri")
    host.start()
    runtime.run_container(runtime.run_pod("edge", "bystander"), "main")
    runtime.run_container(runtime.run_pod("edge", "on-host", ours, network="NODE"), "main")
    pod = runtime.run_pod("edge", "fw", ours)
    main = runtime.run_container(pod, "main", envs=[{"key": "TOKEN", "value": SECRET}])
    sidecar = runtime.pid(runtime.run_container(pod, "sidecar"))
    host.expect_threads(name, [runtime.pid(main), sidecar])  # and not the pause process
    assert host.vnf(name)["origin"] == "cri"
    host.wait_for_warning("edge.on-host (cri) is not protected: it is on the host's network")
    assert host.groups() == {name}
    host.expect_traffic_to_move_schemata(name, host.veth_of(sidecar))

    runtime.call("StopContainer", container_id=main)
    host.expect_threads(name, [runtime.pid(runtime.run_container(pod, "main")), sidecar])
    host.expect_traffic_to_move_schemata(name, host.veth_of(sidecar))
    expect_no_secret(host)

    runtime.call("StopPodSandbox", pod_sandbox_id=pod.id)  # it stays listed beside the next
    pod = runtime.run_pod("edge", "fw", ours)
    host.expect_threads(name, [pid := runtime.pid(runtime.run_container(pod, "main"))])
    host.expect_traffic_to_move_schemata(name, host.veth_of(pid))
    expect_outage_to_cost_no_group(host, runtime, name, {pid})

    runtime.remove_pod(pod)
    host.expect_group_to_go(name)
