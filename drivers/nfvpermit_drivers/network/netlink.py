"""Netlink sockets in any network namespace, and the messages that pass over them.

pyroute2 builds requests and decodes what is asked once. It takes 50 to 300 us for a message, so
replies that come every tick are read at their fixed offsets instead.
"""

import ctypes
import errno
import os
import socket
import struct
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from pyroute2.netlink import NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR
from pyroute2.netns import setns

from nfvpermit_drivers.errors import DriverError

T = TypeVar("T")

NAMED_NAMESPACES = Path("/run/netns")
HEADER = struct.Struct("=IH10x")  # length, type
_ERROR = struct.Struct("=16xi")
_ATTRIBUTE = struct.Struct("=HH")  # length, type
_ATTRIBUTE_TYPE_MASK = 0x3FFF
_MAX_DATAGRAM_BYTES = 32768  # the kernel cuts a dump into parts of at most this size


def open_socket(protocol: int = socket.NETLINK_ROUTE) -> socket.socket:
    """A socket in this thread's namespace. The kernel's reply is there when `send` returns."""
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, protocol)


def request(message: Any, kind: int, *, is_dump: bool = False, **fields: object) -> bytes:
    """A pyroute2 message with these fields, as bytes to send."""
    message.update(fields)
    message["header"]["type"] = kind
    message["header"]["flags"] = NLM_F_REQUEST | (NLM_F_DUMP if is_dump else 0)
    message.encode()
    return bytes(message.data)


def ask(queries: socket.socket, question: bytes, max_bytes: int = _MAX_DATAGRAM_BYTES) -> bytes:
    """The kernel's one reply. Raises OSError if it refuses."""
    queries.send(question)
    reply = queries.recv(max_bytes)
    if HEADER.unpack_from(reply)[1] == NLMSG_ERROR:
        raise _refusal(reply, 0)
    return reply


def dump(queries: socket.socket, question: bytes) -> list[bytes]:
    """Every message in the kernel's reply to a dump request."""
    queries.send(question)
    messages: list[bytes] = []
    while True:
        part, offset = queries.recv(_MAX_DATAGRAM_BYTES), 0
        while offset < len(part):
            length, kind = HEADER.unpack_from(part, offset)
            if kind == NLMSG_DONE:
                return messages
            if kind == NLMSG_ERROR:
                raise _refusal(part, offset)
            messages.append(part[offset : offset + length])
            offset += (length + 3) & ~3


def attributes(data: bytes, offset: int = 0) -> Iterator[tuple[int, bytes]]:
    """The type and value of each attribute from `offset` on."""
    while offset + _ATTRIBUTE.size <= len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, offset)
        yield kind & _ATTRIBUTE_TYPE_MASK, data[offset + _ATTRIBUTE.size : offset + length]
        offset += max((length + 3) & ~3, _ATTRIBUTE.size)


def attribute(data: bytes, offset: int, wanted: int) -> bytes:
    """The value of one attribute; empty if it is not there."""
    return next((value for kind, value in attributes(data, offset) if kind == wanted), b"")


def inside(namespace: Path, open_sockets: Callable[[], T]) -> tuple[int, T]:
    """The inode of a namespace, and the result of calling a function in it."""

    def visit() -> T:
        setns(descriptor, flags=0, libc=ctypes.CDLL(None, use_errno=True))
        return open_sockets()

    descriptor = os.open(namespace, os.O_RDONLY | os.O_NONBLOCK)
    try:
        # setns moves one thread, and sockets stay where they were made: no fork is needed.
        with ThreadPoolExecutor(max_workers=1) as visitor:
            return os.fstat(descriptor).st_ino, visitor.submit(visit).result()
    finally:
        os.close(descriptor)


def namespace_error(netns: str | None, error: OSError) -> DriverError:
    """Why no socket could be opened in a namespace, with the remedy."""
    subject = f"network namespace {netns!r}"
    if netns is None:
        message = f"cannot open a netlink socket: {error.strerror}; allow AF_NETLINK"
    elif error.errno == errno.ENOENT:
        message = f"{subject} does not exist; `ip netns list` shows those that do"
        if netns.startswith("/proc/"):
            message = f"{subject} does not exist; its process has ended"
    elif error.errno in (errno.EPERM, errno.EACCES):
        message = f"not allowed to enter {subject}; run as root, with CAP_SYS_ADMIN"
    elif error.errno == errno.EINVAL:
        path = NAMED_NAMESPACES / netns
        message = f"{path} is not a network namespace; make it with `ip netns add`"
    else:
        message = f"cannot enter {subject}: {os.strerror(error.errno or 0)}; check the name"
    return DriverError(message, error.errno)


def _refusal(reply: bytes, offset: int) -> OSError:
    code = -_ERROR.unpack_from(reply, offset)[0]
    return OSError(code, os.strerror(code))
