"""The ipc socket's file: its mode, its group, and never taking another daemon's."""

import grp
import os
import socket
import stat
from pathlib import Path

import pytest

from nfvpermit import HostError
from nfvpermit._common import endpoints
from nfvpermit.client import Client
from tests.support.api import ask, plain_socket, serving
from tests.support.needs import need_root


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def answers(endpoint):
    with plain_socket(endpoint) as req:
        return ask(req, {"op": "status"})["ok"]


@pytest.fixture(params=[0o000, 0o077])
def _any_umask(request):
    before = os.umask(request.param)
    yield
    os.umask(before)


@pytest.fixture
def _system_folder_is_not_ours(monkeypatch):
    access = os.access
    system = endpoints.SYSTEM_SOCKET.parent.parent
    monkeypatch.setattr(os, "access", lambda path, how: path != system and access(path, how))


@pytest.mark.usefixtures("_any_umask")
def test_the_folders_are_made_and_everything_is_removed_again(folder):
    with serving(folder, endpoint="ipc://a/b/api.sock") as served:
        assert served.endpoint == f"ipc://{folder}/a/b/api.sock"
        modes = {str(path.relative_to(folder)): mode(path) for path in folder.rglob("*")}
    assert modes == {"a": 0o755, "a/b": 0o755, "a/b/api.sock": 0o660, "a/b/api.events": 0o660}
    assert not list(folder.iterdir())


@pytest.mark.usefixtures("_any_umask")
def test_the_socket_is_never_open_to_others_nor_listens_before_it_has_its_group(
    folder, monkeypatch
):
    seen = []

    def chown(path, *_, **__):
        seen.append((mode(path) & ~0o660, endpoints.probe(path) != 0))

    monkeypatch.setattr(os, "chown", chown)
    with serving(folder, group=os.getegid()):
        assert seen == [(0, True), (0, True)]


def test_the_sockets_get_the_group(folder):
    need_root()
    group = next(entry for entry in grp.getgrall() if entry.gr_gid != os.getegid())
    with serving(folder, group=group.gr_name):
        assert [path.stat().st_gid for path in folder.iterdir()] == [group.gr_gid] * 2


def test_a_refused_group_leaves_no_socket(folder, monkeypatch):
    def chown(*_, **__):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr(os, "chown", chown)
    with pytest.raises(HostError, match="SupplementaryGroups"), serving(folder, group=4242):
        pass
    assert not list(folder.iterdir())


def test_a_live_socket_is_not_stolen(folder, served):
    with pytest.raises(HostError, match="another daemon already serves"), serving(folder):
        pass
    assert answers(served.endpoint)
    assert (folder / "api.events").is_socket()


def test_a_stale_socket_is_replaced(folder):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(folder / "api.sock"))
    with serving(folder) as served:
        assert answers(served.endpoint)


def test_a_file_in_the_way_is_kept(folder):
    (folder / "api.events").write_text("notes")
    with pytest.raises(HostError, match="is not a socket"), serving(folder):
        pass
    assert [path.read_text() for path in folder.iterdir()] == ["notes"]


def test_a_successors_socket_is_not_removed(folder):
    with serving(folder):
        (folder / "api.sock").rename(folder / "old")
        (folder / "api.sock").write_text("not ours")
    assert (folder / "api.sock").exists()


def test_a_folder_that_cannot_be_made_is_explained(folder):
    (folder / "file").touch()
    with pytest.raises(HostError, match=r"set endpoint in \[api\]"):
        serving(folder, endpoint="ipc://file/api.sock").__enter__()


def test_a_taken_port_is_explained(folder, remote_section):
    with socket.create_server(("127.0.0.1", 0)) as other:
        remote_section["remote_endpoint"] = f"tcp://127.0.0.1:{other.getsockname()[1]}"
        with pytest.raises(HostError, match="stop the program that has the port"):
            serving(folder, **remote_section).__enter__()
    assert not (folder / "api.sock").exists()


def test_no_descriptor_is_left_open(folder, remote_section):
    def descriptors():
        return len(list(Path("/proc/self/fd").iterdir()))

    before = descriptors()
    with serving(folder, **remote_section):
        assert descriptors() > before
    assert descriptors() <= before


def test_the_default_is_the_system_socket(folder):
    (folder / "run").mkdir()
    with serving(folder, endpoint=None) as served, Client() as client:
        assert served.endpoint == client.endpoint == f"ipc://{folder}/run/nfvpermit/api.sock"
        assert client.status() == {"tick": 7}


@pytest.mark.usefixtures("_system_folder_is_not_ours")
@pytest.mark.parametrize("has_runtime_folder", [False, True])
def test_without_root_both_sides_use_a_private_folder(folder, monkeypatch, has_runtime_folder):
    private = folder / f"nfvpermit-{os.geteuid()}"
    if has_runtime_folder:
        monkeypatch.setenv("XDG_RUNTIME_DIR", str(folder))
        private = folder / "nfvpermit"
    with serving(folder, endpoint=None) as served, Client() as client:
        assert served.endpoint == client.endpoint == f"ipc://{private}/api.sock"
        assert mode(private) == 0o700
        assert client.status() == {"tick": 7}


@pytest.mark.usefixtures("_system_folder_is_not_ours")
def test_a_private_folder_that_others_may_write_is_trusted_by_neither_side(folder):
    with serving(folder, endpoint=None):
        endpoints.private_socket().parent.chmod(0o777)
        assert Client().endpoint == f"ipc://{endpoints.SYSTEM_SOCKET}"
        with pytest.raises(HostError, match="this user alone"), serving(folder, endpoint=None):
            pass
