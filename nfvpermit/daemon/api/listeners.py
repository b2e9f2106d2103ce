"""Listening sockets, made here and then handed to libzmq.

Left to itself, libzmq deletes whatever is at an ipc path, even a live daemon's socket, and listens
before the mode and the group can be set.
"""

import errno
import fcntl
import os
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from nfvpermit._common import endpoints
from nfvpermit._common.endpoints import Address, Ipc, Tcp
from nfvpermit._common.errors import HostError

SOCKET_MODE = 0o660
_BACKLOG = 128
_LOCK_TRIES = 100
_LOCK_PAUSE_S = 0.01


def usable_address(address: Address) -> Address:
    """`address`, moved to a private folder if it is in a system folder that we may not write."""
    system = endpoints.SYSTEM_SOCKET.parent
    if not isinstance(address, Ipc) or address.path.parent != system:
        return address
    if os.access(system if system.exists() else system.parent, os.W_OK | os.X_OK):
        return address
    return Ipc(endpoints.private_socket().with_name(address.path.name))


@contextmanager
def listen(address: Address, group_id: int | None) -> Iterator[tuple[socket.socket, Address]]:
    """A socket that listens, and its address with the port that it really got."""
    with ExitStack() as cleanup:
        if isinstance(address, Tcp):
            listener = cleanup.enter_context(listen_tcp(address, "[api]"))
            address = address._replace(port=listener.getsockname()[1])
        else:
            listener = _listen_ipc(address.path, group_id, cleanup)
        listener.setblocking(False)
        yield listener, address


def listen_tcp(address: Tcp, section: str) -> socket.socket:
    """A listening socket, or a HostError that sends the user to `section` of the config."""
    host = {"*": "0.0.0.0", "localhost": "127.0.0.1"}.get(address.host, address.host)
    family = socket.AF_INET6 if address.is_ipv6 else socket.AF_INET
    try:
        return socket.create_server((host, address.port), family=family, backlog=_BACKLOG)
    except OSError as error:
        remedy = {
            errno.EADDRINUSE: "stop the program that has the port, or choose another",
            errno.EACCES: "choose a port above 1023",
        }.get(error.errno or 0, "choose an address that this host has")
        reason = os.strerror(error.errno or errno.EINVAL)
        raise HostError(
            f"cannot listen on {address.authority}: {reason}; {remedy} in {section}"
        ) from None


def _listen_ipc(path: Path, group_id: int | None, cleanup: ExitStack) -> socket.socket:
    try:
        _make_folder(path.parent, cleanup)
        listener = cleanup.enter_context(socket.socket(socket.AF_UNIX))
        with _locked(path.parent):
            _remove_if_stale(path)
            # Linux gives the file the socket's mode, less the umask, which chmod then undoes.
            os.fchmod(listener.fileno(), SOCKET_MODE)
            listener.bind(os.fspath(path))
            cleanup.callback(_remove_if_ours, path, path.lstat())
            _set_group(path, group_id)
            path.chmod(SOCKET_MODE)
            listener.listen(_BACKLOG)
    except OSError as error:
        raise HostError(
            f"cannot listen on {Ipc(path)}: {error.strerror or error}; set endpoint in [api] to a "
            "short path in a folder that this user may write"
        ) from None
    return listener


def _make_folder(folder: Path, cleanup: ExitStack) -> None:
    is_private = folder == endpoints.private_socket().parent
    if not folder.is_dir():
        _make_folder(folder.parent, cleanup)
        with suppress(FileExistsError):
            mode = 0o700 if is_private else 0o755
            folder.mkdir(mode)
            folder.chmod(mode)  # whatever the umask, the socket's group must get through
            cleanup.callback(_remove_if_empty, folder)
    if is_private and not endpoints.is_private_folder(folder):
        raise HostError(
            f"{folder} is not a folder that this user alone may open; remove it, "
            "or set endpoint in [api]"
        )


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keeps a daemon that starts with us from taking our socket for stale before it listens."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        # A daemon holds the lock for microseconds; any other holder must not stop us starting.
        for _ in range(_LOCK_TRIES):
            with suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(_LOCK_PAUSE_S)
        yield
    finally:
        os.close(descriptor)


def _remove_if_stale(path: Path) -> None:
    if not os.path.lexists(path):
        return
    if not path.is_socket():
        raise HostError(f"{path} exists and is not a socket; move it, or set endpoint in [api]")
    failure = endpoints.probe(path)
    if not failure:
        raise HostError(
            f"another daemon already serves {Ipc(path)}; stop it, or give this one its own "
            "endpoint in [api]"
        )
    if failure != errno.ECONNREFUSED:
        raise OSError(failure, os.strerror(failure))
    path.unlink()


def _set_group(path: Path, group_id: int | None) -> None:
    if group_id is None:
        return
    try:
        os.chown(path, -1, group_id, follow_symlinks=False)
    except OSError as error:
        raise HostError(
            f"cannot give {path} to group {group_id}: {error.strerror}; run the daemon as a member "
            "of it (under systemd, with SupplementaryGroups=), or remove group from [api]"
        ) from None


def _remove_if_ours(path: Path, ours: os.stat_result) -> None:
    with suppress(OSError):
        if os.path.samestat(path.lstat(), ours):
            path.unlink()


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
