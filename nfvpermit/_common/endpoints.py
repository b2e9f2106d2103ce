"""What the daemon and its clients must agree on: where the API is, and how much it takes."""

import errno
import os
import re
import socket
import stat
from pathlib import Path
from typing import NamedTuple

from nfvpermit._common.errors import InputError, quoted

API_VERSION = 1
MAX_REQUEST_BYTES = 32 * 2**10
MAX_BATCH_BYTES = 256 * 2**10
MAX_BATCH_REQUESTS = 1000
MAX_SOCKET_PATH_BYTES = 107  # sockaddr_un, less the closing NUL

SYSTEM_SOCKET = Path("/run/nfvpermit/api.sock")
_HOST_AND_PORT = re.compile(r"(?:\[([\w:.%-]+)\]|([\w.-]+|\*)):(\d{1,5})", re.ASCII)


class Ipc(NamedTuple):
    """A Unix socket."""

    path: Path

    def __str__(self) -> str:
        return f"ipc://{self.path}"


class Tcp(NamedTuple):
    """A host and a port."""

    host: str
    port: int

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def authority(self) -> str:
        """`host:port`, as in a URL."""
        return f"[{self.host}]:{self.port}" if self.is_ipv6 else f"{self.host}:{self.port}"

    def __str__(self) -> str:
        return f"tcp://{self.authority}"


Address = Ipc | Tcp


def parse_endpoint(text: str, folder: Path = Path()) -> Address:
    """An endpoint, with a relative ipc path starting at `folder`."""
    scheme, _, rest = text.partition("://")
    if scheme == "tcp":
        return parse_host_and_port(rest)
    if scheme != "ipc" or not rest or not rest.isprintable():
        raise InputError(
            f"{quoted(text)} is not an endpoint; write ipc:///PATH for this host, "
            "or tcp://HOST:PORT"
        )
    if rest.startswith(("@", "*")):
        raise InputError(f"{quoted(text)} has no file whose mode could guard it; give a path")
    return checked_ipc(folder / rest)


def parse_host_and_port(text: str) -> Tcp:
    """`HOST:PORT`, with an IPv6 address in brackets."""
    match = _HOST_AND_PORT.fullmatch(text)
    if not match or int(match[3]) > 65535:
        raise InputError(
            f"{quoted(text)} is not a host and a port up to 65535; write it like "
            "127.0.0.1:5555 or [::1]:5555"
        )
    return Tcp(match[1] or match[2], int(match[3]))


def checked_ipc(path: Path) -> Ipc:
    """The socket at `path`, if the kernel can hold so long a name."""
    path = path.absolute()
    length = len(os.fsencode(path))
    if length > MAX_SOCKET_PATH_BYTES:
        raise InputError(
            f"the socket path {path} has {length} bytes, and the kernel's limit is "
            f"{MAX_SOCKET_PATH_BYTES}; choose a shorter one"
        )
    return Ipc(path)


def private_socket() -> Path:
    """Where a daemon listens when it may not use the system's folder."""
    runtime = Path(os.environ.get("XDG_RUNTIME_DIR", ""))
    if runtime.is_absolute() and is_private_folder(runtime):
        return runtime / "nfvpermit" / SYSTEM_SOCKET.name
    temporary = Path(os.environ.get("TMPDIR") or "/tmp").absolute()
    return temporary / f"nfvpermit-{os.geteuid()}" / SYSTEM_SOCKET.name


def is_private_folder(folder: Path) -> bool:
    """Whether `folder` is ours alone, so that nobody else can have put a socket there."""
    try:
        found = folder.lstat()
    except OSError:
        return False
    is_ours = stat.S_ISDIR(found.st_mode) and found.st_uid == os.geteuid()
    return is_ours and not found.st_mode & 0o077


def find_local_daemon() -> Ipc:
    """The system's daemon, unless only one of this user's own can be reached."""
    private = private_socket()
    if probe(SYSTEM_SOCKET) and is_private_folder(private.parent) and not probe(private):
        return Ipc(private)
    return Ipc(SYSTEM_SOCKET)


def probe(path: Path) -> int:
    """0 if something listens on the Unix socket at `path`, else the errno of trying."""
    with socket.socket(socket.AF_UNIX) as caller:
        caller.setblocking(False)
        try:
            caller.connect(os.fspath(path))
        except BlockingIOError:  # its backlog is full
            return 0
        except OSError as error:
            return error.errno or errno.ENAMETOOLONG
    return 0
