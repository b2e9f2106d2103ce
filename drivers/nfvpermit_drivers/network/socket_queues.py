"""What waits in a process's sockets, and what the kernel dropped there, from /proc."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from nfvpermit_drivers.errors import DriverError

_TABLE_OF_PROTOCOL = {
    b"UDP": "udp",
    b"UDPv6": "udp6",
    b"RAW": "raw",
    b"RAWv6": "raw6",
    b"TCP": "tcp",
    b"TCPv6": "tcp6",
    b"PACKET": "packet",
}
_TCP_LISTENING = "0A"
# Linux keeps a datagram in a power-of-two buffer, behind headers and ahead of a trailer.
_BUFFER_EXTRA_BYTES = 380
_SMALLEST_BUFFER_BYTES = 576
_LARGEST_BUFFER_BYTES = 16384
_SK_BUFF_BYTES = 256


class SocketQueue(NamedTuple):
    """One socket's receive queue. `drops` is None where the kernel shows no count."""

    inode: int
    port: int | None
    queued_bytes: int
    drops: int | None
    is_stream: bool
    has_ring: bool = False  # its packets wait in mapped memory, so `queued_bytes` says nothing

    def payload_bytes(self, packet_bytes: float) -> float:
        """About how much data waits: a queue of packets is charged for their whole buffers."""
        if self.is_stream:
            return self.queued_bytes
        buffer = round(packet_bytes) + _BUFFER_EXTRA_BYTES
        if buffer <= _SMALLEST_BUFFER_BYTES:
            buffer = _SMALLEST_BUFFER_BYTES
        elif buffer <= _LARGEST_BUFFER_BYTES:
            buffer = 1 << (buffer - 1).bit_length()
        return self.queued_bytes * packet_bytes / (buffer + _SK_BUFF_BYTES)


def parse_table(table: str, text: str) -> dict[int, SocketQueue]:
    """The sockets of one file under /proc/net, by inode. A line cut short is left out."""
    queues = {}
    for line in text.splitlines()[1:]:
        try:
            queue = _parse_row(table, line.split())
        except (IndexError, ValueError):
            continue
        if queue:
            queues[queue.inode] = queue
    return queues


def _parse_row(table: str, cells: list[str]) -> SocketQueue | None:
    if table == "packet":
        return SocketQueue(int(cells[8]), None, int(cells[6]), None, is_stream=False)
    is_stream = table.startswith("tcp")
    if is_stream and cells[3] == _TCP_LISTENING:  # its queue counts connections, not bytes
        return None
    return SocketQueue(
        inode=int(cells[9]),
        port=None if table.startswith("raw") else int(cells[1].rpartition(":")[2], 16),
        queued_bytes=int(cells[4].partition(":")[2], 16),
        drops=None if is_stream else int(cells[12]),
        is_stream=is_stream,
    )


class SocketTables:
    """One look at the host's sockets: each table of each network namespace is read once."""

    def __init__(self) -> None:
        self._tables: dict[tuple[int, str], dict[int, SocketQueue]] = {}

    def queues(self, pids: Iterable[int]) -> list[SocketQueue]:
        """The queues of these processes; a socket that several of them hold counts once."""
        found: dict[int, SocketQueue] = {}
        for pid in pids:
            try:
                found.update((queue.inode, queue) for queue in self._queues_of(pid))
            except (FileNotFoundError, ProcessLookupError):
                continue
            except OSError as error:
                raise DriverError(
                    f"cannot read the sockets of process {pid}: {error.strerror}; run as root "
                    "with CAP_SYS_PTRACE and CAP_DAC_READ_SEARCH, or push the backlog",
                    error.errno,
                ) from None
        return list(found.values())

    def _queues_of(self, pid: int) -> list[SocketQueue]:
        process = Path(f"/proc/{pid}")
        namespace = (process / "ns/net").stat().st_ino
        queues = []
        sockets = _sockets(process)
        rings = _mapped_sockets(process) if "packet" in sockets.values() else set()
        for inode, table in sockets.items():
            if (namespace, table) not in self._tables:
                text = (process / "net" / table).read_text()
                self._tables[namespace, table] = parse_table(table, text)
            if queue := self._tables[namespace, table].get(inode):
                queues.append(queue._replace(has_ring=table == "packet" and inode in rings))
        return queues


def _mapped_sockets(process: Path) -> set[int]:
    """The inodes of the sockets whose rings a process has mapped, as libpcap does."""
    maps = (process / "maps").read_bytes()
    return {int(inode) for inode in re.findall(rb" socket:\[(\d+)\]$", maps, re.MULTILINE)}


def _sockets(process: Path) -> dict[int, str]:
    """The table that lists each of a process's sockets, by inode."""
    tables = {}
    for descriptor in (process / "fd").iterdir():
        try:
            target = str(descriptor.readlink())
            if not target.startswith("socket:["):
                continue
            protocol = os.getxattr(descriptor, "system.sockprotoname").rstrip(b"\0")
        except PermissionError:
            raise
        except OSError:  # closed since the listing
            continue
        if table := _TABLE_OF_PROTOCOL.get(protocol):
            tables[int(target.removeprefix("socket:[").removesuffix("]"))] = table
    return tables
