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


def lay_out(tmp_path, line, folder):
    (tmp_path / "proc/7").mkdir(parents=True)
    (tmp_path / "proc/7/cgroup").write_text(line + "\n")
    (tmp_path / "cgroup" / folder).mkdir(parents=True)
    (tmp_path / "cgroup/cgroup.procs").touch()
    return f"{tmp_path}/proc", tmp_path / "cgroup"


def test_an_id_that_is_only_part_of_a_word_names_no_cgroup(tmp_path):
    host = lay_out(tmp_path, "0::/system.slice/runtime.service", "system.slice/runtime.service")
    assert cgroup_of(7, "ce", *host) is None


def test_a_folder_of_the_same_name_below_another_workload_is_not_taken(tmp_path):
    host = lay_out(tmp_path, "0::/docker/c0ffee", "other.scope/docker/c0ffee")
    assert cgroup_of(7, "c0ffee", *host) is None
