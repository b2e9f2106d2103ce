"""A container's cgroup, in layouts that the real runtimes of tests/platforms do not make."""

import pytest

from nfvpermit_drivers.platforms.containers import cgroup_of

POD = "kubepods.slice/kubepods-pod1.slice"


@pytest.mark.parametrize(
    ("lines", "folder"),
    [
        (f"0::/{POD}/cri-containerd-c0ffee.scope", f"{POD}/cri-containerd-c0ffee.scope"),
        ("0::/machine.slice/libpod-c0ffee.scope/init.scope", "machine.slice/libpod-c0ffee.scope"),
        ("0::/../../kubepods-pod1.slice/crio-c0ffee.scope", f"{POD}/crio-c0ffee.scope"),
        ("3:cpu,cpuacct:/docker/c0ffee\n0::/", "cpu,cpuacct/docker/c0ffee"),
        ("4:rdma:/\n1:name=systemd:/docker/c0ffee/c0ffee", "systemd/docker/c0ffee"),
        ("0::/system.slice/podman.service", None),  # it would bring in strangers
    ],
)
def test_the_folder_is_the_containers_own(tmp_path, lines, folder):
    (tmp_path / "proc/7").mkdir(parents=True)
    (tmp_path / "proc/7/cgroup").write_text(lines + "\n")
    (mount := tmp_path / "cgroup").mkdir()
    for made in (folder or "system.slice/podman.service", f"{POD}/crio-conmon-c0ffee.scope"):
        (mount / made / "init.scope").mkdir(parents=True)
    if lines.startswith("0::"):
        (mount / "cgroup.procs").touch()
    assert cgroup_of(7, "c0ffee", f"{tmp_path}/proc", mount) == (folder and str(mount / folder))
