"""Processes that must not be taken for a VNF, state that is damaged, and what `check` says."""

import errno
import os
import subprocess
from pathlib import Path

import pytest

from nfvpermit import HostError
from nfvpermit.host.cache.state import open_cache_undo
from nfvpermit.host.members import MemberFinder
from nfvpermit.host.undo import own_folder
from nfvpermit_drivers.processes.threads import Selector
from tests.support.hosts import write_plain_tree
from tests.support.rig import Rig, snapshot, vnf

PLAIN_HOST = {
    "sys/fs/resctrl/schemata": "L3:0=7ff\n",
    "sys/fs/resctrl/cpus_list": "0-255\n",
    "sys/fs/resctrl/tasks": "",
    "sys/fs/resctrl/info/L3/cbm_mask": "7ff\n",
    "sys/fs/resctrl/info/L3/num_closids": "8\n",
}


@pytest.fixture
def command(tmp_path, cli):
    """Runs a command with this config on a plain tree; gives its status and all that it said."""
    write_plain_tree(root := tmp_path / "root", PLAIN_HOST)

    def run(name, config):
        (path := tmp_path / "c.toml").write_text(f'state_dir = "."\n{config}')
        result = cli(name, "--config", path, "--root", root)
        return result.status, " ".join((result.out + result.err).split())

    return run


def members_of(selector, root=Path("/")):
    finder = MemberFinder(root)
    finder.configure({"fw": selector})
    return finder.find({})["fw"]


@pytest.mark.parametrize("pid", [lambda: 1, os.getppid], ids=["init", "parent"])
def test_init_and_our_ancestors_are_refused(tmp_path, command, pid):
    (tmp_path / "fw.pid").write_text(f"{pid() or 1}\n")
    with Rig(tmp_path, vnf("fw", pidfile="fw.pid")) as rig:
        assert "is refused" in rig.tick(fw=1)["fw"].reason
        assert rig.writes == []
    status, said = command("check", vnf("fw", pidfile="fw.pid"))
    assert (status, "choose it by cgroup or unit" in said) == (1, True)


def test_a_cgroup_with_init_in_it_is_refused(tmp_path):
    write_plain_tree(tmp_path, {"sys/fs/cgroup/cgroup.threads": "1\n50\n"})
    members = members_of(Selector(cgroup="/"), tmp_path)
    assert (members.threads, "holds pid 1" in members.problem) == (set(), True)


def test_a_process_that_is_younger_than_the_config_has_only_reused_the_pid(tmp_path):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process:
        (config := tmp_path / "c.toml").touch()
        now = config.stat().st_mtime
        assert members_of(Selector(pid=process.pid, written_at=now)).threads == {process.pid}
        stale = members_of(Selector(pid=process.pid, written_at=now - 60))
        assert (stale.threads, "reused" in stale.problem) == (set(), True)


def test_the_stored_form_of_a_selector_is_the_released_one():
    stored = "Selector(cpus=None, pid=7, pidfile=None, cgroup=None, unit=None)"
    assert repr(Selector(pid=7, written_at=1.0)) == stored


@pytest.mark.parametrize("name", ["state.json", "elements.json"])
@pytest.mark.parametrize("text", [b"", b'{"version": 1, "boot', b"\0" * 99, b"[]", b"{}"])
def test_a_damaged_state_file_is_seen_by_check_and_set_aside(tmp_path, command, name, text):
    (tmp_path / name).write_bytes(text)
    assert f"{name} is damaged" in command("check", vnf("fw", cpus=1))[1]
    assert command("reset", "")[0] == 0
    assert not (tmp_path / name).exists()
    assert (tmp_path / f"{name}.damaged").read_bytes() == text


def test_a_restart_with_cut_state_adopts_the_groups_and_can_restore(tmp_path):
    with Rig(tmp_path, vnf("fw", cpus=1)) as rig:
        rig.tick(fw=8)
        rig.kill()
        (tmp_path / "state.json").write_text("")
        rig.writes.clear()
        rig.start()
        assert (rig.tick(fw=8)["fw"].guaranteed, rig.writes) == (True, [])
        rig.stop()
        assert snapshot(rig.host) == rig.found


def test_a_full_disk_stops_only_the_first_change_of_a_domain(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    with Rig(tmp_path, vnf("old", cpus=1)) as rig:
        rig.tick(old=1)
        monkeypatch.setattr("nfvpermit.host.undo.write_json", refuse)
        rig.reload(vnf("old", cpus=1) + vnf("beside", cpus=2) + vnf("elsewhere", cpus=21))
        statuses = rig.tick(old=8, beside=1, elsewhere=1)
        assert [status.guaranteed for status in statuses.values()] == [True, True, False]
        assert "No space left" in statuses["elsewhere"].reason
        assert rig.held(None, 1) == (11, 100)
        rig.stop()
        assert snapshot(rig.host) == rig.found


def test_check_warns_of_a_bundled_profile_unless_the_vnf_learns(command):
    assert "from another machine" in command("check", vnf("fw", cpus=1))[1]
    status, said = command("check", vnf("fw", None, cpus=1))
    assert (status, "another machine" in said, "include loss_ratio" in said) == (0, False, True)


def test_check_says_that_a_source_without_drops_cannot_teach(tmp_path, command):
    (tmp_path / "t.csv").write_text("rate\n1\n")
    config = vnf("fw", None, cpus=1).replace("push = true", 'trace = "t.csv", column = "rate"')
    status, said = command("check", config)
    assert status == 1
    assert all(words in said for words in ("cannot learn", "drop counter", "loss_ratio", "profile"))


def test_a_state_folder_that_cannot_be_made_waits_for_room(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    with monkeypatch.context() as read_only:
        read_only.setattr(Path, "mkdir", refuse)
        with own_folder(folder := tmp_path / "state"):
            undo = open_cache_undo(folder, Path("/"), "resctrl")
            with pytest.raises(HostError, match="Read-only file system"):
                undo.update(bandwidth_unit="percent")
    undo.update(bandwidth_unit="percent")
    assert open_cache_undo(folder, Path("/"), "resctrl").found
