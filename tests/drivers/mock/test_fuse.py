"""The mock as other programs see it, and the `mock` command."""

import errno
import os
import signal
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from nfvpermit_drivers.mock import MockHost, describe_host, open_mock, serving
from nfvpermit_drivers.rdt import DEFAULT_GROUP, Setting
from nfvpermit_drivers.resctrl import open_resctrl
from tests.support.fuse import fuse_mock, logged_changes, mock_process, need_fuse
from tests.support.hosts import driver_error
from tests.support.needs import need_root


def fails(code):
    return pytest.raises(OSError, match=os.strerror(code))


def test_each_write_is_one_command_whatever_its_offset(served):
    with (served / "schemata").open("r+b", buffering=0) as file:
        file.write(b"L3:0=f\n")
        file.write(b"L3:1=3\n")
        with fails(errno.EINVAL):
            file.write(b"L3:0=f7\n")
        with fails(errno.E2BIG):
            file.write(b" " * 4097)
        assert os.pread(file.fileno(), 100, 0).endswith(b"L3:0=00f;1=003\n")
    assert "non-consecutive" in (served / "info/last_cmd_status").read_text()


def test_files_cannot_be_made_removed_renamed_or_forced(served):
    (served / "a").mkdir()
    with fails(errno.EACCES):
        (served / "info/L3/cbm_mask").open("w")
    with fails(errno.EACCES):
        (served / "a/schemata.new").touch()
    with fails(errno.EPERM):
        (served / "a/tasks").unlink()
    with fails(errno.EPERM):
        (served / "a").rename(served / "b")


def test_a_descriptor_does_not_outlive_its_group(served):
    (served / "a").mkdir()
    with (served / "a/schemata").open("wb", buffering=0) as file:
        (served / "a").rmdir()
        assert not (served / "a/schemata").exists()
        (served / "a").mkdir()
        with fails(errno.ENODEV):
            file.write(b"L3:0=f\n")


def test_zero_moves_the_process_that_writes_it(served):
    (served / "a").mkdir()
    shell = ["sh", "-c", "echo 0 > tasks; echo $$; cat tasks; exit"]
    own_id, *members = subprocess.check_output(shell, cwd=served / "a").split()
    assert (own_id in members, len(members)) == (True, 2)  # cat inherits the group


def test_a_copy_of_a_live_host_is_that_host(served_root, served):
    (served / "other").mkdir()
    (served / "other/cpus_list").write_text("3,25\n")
    (served / "other/schemata").write_text("L3:1=f\n")
    (served / "schemata").write_text("L3:0=1ff\nMB:1=50\n")
    copy = open_mock(MockHost(describe_host(served_root)))
    with closing(open_resctrl(served_root)) as live:
        assert copy.capabilities == live.capabilities
        assert copy.foreign_groups() == live.foreign_groups()
    assert copy.read(DEFAULT_GROUP) == {0: Setting(0x1FF, 100), 1: Setting(0x7FF, 50)}


def test_readers_share_the_lock(served_root, served):
    with closing(open_resctrl(served_root)) as first, closing(open_resctrl(served_root)) as second:
        with first.locked(shared=True), second.locked(shared=True):
            assert second.groups() == []
        with first.locked(shared=True), driver_error(errno.EAGAIN, "held the lock"):
            second.create("a")


def test_the_driver_follows_a_host_through_an_unmount_a_crash_and_new_mounts(tmp_path):
    place, log = tmp_path / "sys/fs/resctrl", tmp_path / "changes"
    with mock_process(tmp_path, log=log) as process:
        backend = open_resctrl(tmp_path)
        backend.claim()
        backend.create("a")
        backend.write("a", {1: Setting(0x3)})
        process.send_signal(signal.SIGINT)
        assert process.wait() == 0
    assert logged_changes(log) == [
        ("mkdir", "nfvpermit-a", ""),
        ("write", "nfvpermit-a/schemata", "L3:1=3\n"),
    ]
    assert (place.is_mount(), (tmp_path / "proc/mounts").read_text()) == (False, "")
    with driver_error(errno.ENOENT, "not mounted"):
        backend.refresh()
    with closing(backend), mock_process(tmp_path) as crashing:
        crashing.kill()
        crashing.wait()
        with fuse_mock(tmp_path, "xeon-20way"):
            assert backend.refresh()
            assert (backend.groups(), backend.capabilities.cache.ways) == ([], 20)
            with closing(open_resctrl(tmp_path)) as second, driver_error(errno.EBUSY, "another"):
                second.claim()


def test_another_user_may_read_but_not_write(served):
    need_root()
    shell = ["sh", "-c", "cat schemata; echo L3:0=f > schemata"]
    done = subprocess.run(shell, cwd=served, user=65534, capture_output=True, text=True)
    assert ("L3:0=7ff" in done.stdout, "Permission denied" in done.stderr) == (True, True)


def test_a_folder_that_is_in_use_is_refused(cli, served_root, tmp_path):
    outcome = cli("mock", served_root)
    assert (outcome.status, "already mounted" in outcome.err) == (1, True)
    (tmp_path / "sys/fs/resctrl/notes").mkdir(parents=True)
    outcome = cli("mock", tmp_path)
    assert (outcome.status, "is not empty" in outcome.err) == (1, True)


def test_the_kernels_own_sysfs_is_refused(cli, tmp_path):
    need_fuse()
    (tmp_path / "sys/kernel").mkdir(parents=True)
    (tmp_path / "sys/fs").mkdir()
    outcome = cli("mock", tmp_path)
    assert (outcome.status, "the kernel's own" in outcome.err) == (1, True)


def test_without_fuse_nothing_is_made(cli, tmp_path, monkeypatch):
    need_fuse()
    monkeypatch.setattr(serving, "_FUSE_DEVICE", Path("/nonexistent/fuse"))
    outcome = cli("mock", tmp_path / "host")
    assert (outcome.status, "modprobe fuse" in outcome.err) == (1, True)
    assert list(tmp_path.iterdir()) == []


def test_a_misspelt_host_is_bad_input(cli, tmp_path):
    outcome = cli("mock", tmp_path, "--host", "xeon-11")
    assert (outcome.status, "did you mean 'xeon-11way'" in outcome.err) == (2, True)
