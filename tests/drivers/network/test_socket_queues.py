import os
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nfvpermit.daemon.scheduler.meter import Meter
from nfvpermit_drivers.network.socket_queues import SocketQueue, SocketTables, parse_table
from tests.support.network import Network
from tests.support.waiting import wait_for


def queue_of(sock):
    inode = os.fstat(sock.fileno()).st_ino
    return next((q for q in SocketTables().queues([os.getpid()]) if q.inode == inode), None)


@pytest.mark.parametrize("size", [64, 512, 1400])
def test_what_waits_and_what_was_dropped_add_up_to_what_was_sent(size):
    with socket.socket(type=socket.SOCK_DGRAM) as inbox:
        inbox.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32768)
        inbox.bind(("127.0.0.1", 0))
        inbox.settimeout(0.2)
        for _ in range(300):
            inbox.sendto(bytes(size), inbox.getsockname())
        queue, waiting = wait_for(lambda: (q := queue_of(inbox)).drops and q, "drops"), 0
        with pytest.raises(TimeoutError):  # noqa: PT012
            while inbox.recv(2048):
                waiting += 1
        assert queue.port == inbox.getsockname()[1]
        assert queue_of(inbox).drops + waiting == 300
        assert queue.payload_bytes(size) == pytest.approx(waiting * size, rel=0.6)


def test_a_stream_counts_bytes_and_a_listener_nothing():
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()) as client,
        listener.accept()[0] as served,
    ):
        client.sendall(bytes(1234))
        queue = wait_for(lambda: (q := queue_of(served)) and q.queued_bytes and q, "the bytes")
        assert (queue.payload_bytes(512), queue.drops) == (1234, None)
        assert queue_of(listener) is None


def test_a_process_that_has_ended_has_no_queues():
    assert SocketTables().queues([2**22 + 1]) == []


@given(st.integers(1, 2**32), st.integers(0, 65535), st.integers(0, 2**31), st.integers(0, 2**32))
def test_a_row_as_the_kernel_prints_it(inode, port, queued, drops):
    row = (
        f"  731: {'0' * 32}:{port:04X} {'0' * 32}:0000 07 00000000:{queued:08X} 00:00000000 "
        f"00000000     0        0 {inode} 2 0000000000000000 {drops}"
    )
    expected = SocketQueue(inode, port, queued, drops, is_stream=False)
    assert parse_table("udp6", f"heading\n{row}\n{row[:60]}") == {inode: expected}


def test_a_packet_socket():
    text = "sk RefCnt Type Proto Iface R Rmem User Inode\n0000 3 3 0003 2 1 4608 0 9001\n"
    assert parse_table("packet", text) == {9001: SocketQueue(9001, None, 4608, None, False)}


READER = """
import mmap, socket, struct, sys
reader = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
reader.bind(("fw", 0x88B5))
if sys.argv[1] == "ring":
    reader.setsockopt(263, 5, struct.pack("4I", 65536, 1, 2048, 32))  # PACKET_RX_RING
    ring = mmap.mmap(reader.fileno(), 65536)
print(flush=True)
sys.stdin.read()
"""


@pytest.mark.parametrize("kind", ["ring", "plain"])
def test_the_backlog_of_a_packet_ring_is_unknown(kind):
    element = SimpleNamespace(backlog="socket", port=None, packet_bytes=1000)
    with Network("fw") as network:
        command = network.inside(sys.executable, "-c", READER, kind)
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as reader:
            reader.stdout.readline()
            network.send("fw", 100)
            reading = Meter(element).sample(0, [reader.pid], SocketTables())
    if kind == "ring":
        assert reading.backlog_bytes is None
        assert "packet ring" in reading.gap
    else:
        assert reading.backlog_bytes > 0
