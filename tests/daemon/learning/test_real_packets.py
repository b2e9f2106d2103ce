"""The whole loop with real packets: a tap, the kernel's drop counter, the daemon and the mock."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.support import tap_vnf
from tests.support.daemon import STEADY, running_daemon
from tests.support.fuse import fuse_mock
from tests.support.needs import need
from tests.support.network import WIRE_OVERHEAD, Network, peer_of
from tests.support.waiting import wait_for

TAP = peer_of("fw")  # where `Network.traffic` sends
PACKETS_PER_S, FRAME_BYTES, QUEUE = 500, 1000, 200
GBPS = PACKETS_PER_S * (FRAME_BYTES + WIRE_OVERHEAD) * 8 / 1e9
WAYS_NEEDED = 7  # a lone VNF starts with 5
MAX_LOSS = 0.001
WINDOW = 5 * QUEUE  # packets; with a way too few, the queue overflows sooner


@contextmanager
def reading_vnf(network, root):
    """A process that reads the tap. The tap's queue drops what it leaves."""
    need(os.access("/dev/net/tun", os.W_OK), "/dev/net/tun")
    arguments = [TAP, root / "sys/fs/resctrl", 1.2 * PACKETS_PER_S, WAYS_NEEDED]
    command = network.inside(sys.executable, tap_vnf.__file__, *arguments)
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"ready\n"
            network.ip(
                f"link set dev {TAP} addrgenmode none", f"link set dev {TAP} txqueuelen {QUEUE} up"
            )
            yield process
        finally:
            process.kill()


def kernel_counts(process):
    """The packets that the tap has delivered and dropped."""
    table = Path(f"/proc/{process.pid}/net/dev").read_text()
    fields = table.partition(f"{TAP}:")[2].split()
    return int(fields[9]), int(fields[11])


def wait_until_served(process):
    """Until the kernel counts next to no drops over far more packets than the queue can hide."""
    start = kernel_counts(process)

    def is_served():
        nonlocal start
        now = kernel_counts(process)
        if now[1] - start[1] > MAX_LOSS * WINDOW:
            start = now
        return now[0] - start[0] > WINDOW

    wait_for(is_served, "the loss to fall below max_loss", timeout=80)


def test_with_no_table_the_loss_of_a_real_process_falls_below_max_loss(tmp_path, cli):
    with (
        fuse_mock(tmp_path / "host") as root,
        Network() as network,
        reading_vnf(network, root) as process,
    ):
        config = f"""{STEADY}interval = 0.25
            [[vnf]]
            name = "fw"
            pid = {process.pid}
            max_loss = {MAX_LOSS}
            ingress = {{ interface = "{TAP}", netns = "{network.name}", direction = "tx" }}"""
        with (
            running_daemon(tmp_path, config, "--root", root) as daemon,
            network.traffic("fw", GBPS, FRAME_BYTES),
        ):
            wait_for(lambda: daemon.vnf("fw")["missed_ticks"], "the daemon to see loss")
            wait_until_served(process)
            fw = wait_for(lambda: (v := daemon.vnf("fw"))["sla_met"] and v, "the SLA to be met")
            _, dropped = kernel_counts(process)
    assert fw["learning"]
    assert fw["profile"] is None
    assert fw["llc_ways"] > 5
    assert 0 < fw["lost_packets"] <= dropped
    (learnt,) = cli("learnt", "show", "fw", "--config", daemon.config, "--json").json["vnfs"]
    assert learnt["rows"]
    assert abs(learnt["packet_bytes"] - FRAME_BYTES) < 0.1 * FRAME_BYTES
