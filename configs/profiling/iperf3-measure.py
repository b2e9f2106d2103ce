#!/usr/bin/env python3
"""A measuring command: sends traffic with iperf3 and prints the rate that arrived.

Start `iperf3 --server` on the far side of the VNF, and name it with --server. Without that
option the traffic stays on this host's loopback. Copy this file and change what you need.
"""

import argparse
import json
import os
import subprocess
import sys

HEADER_BYTES = 14 + 20 + 8 + 4  # Ethernet, IPv4, UDP and the checksum
WIRE_BYTES = 20  # the preamble and the gap after a frame

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--server", default="127.0.0.1")
parser.add_argument("--port", type=int, default=5201)
parser.add_argument("--seconds", type=int, default=5)
parser.add_argument("--bitrate", default="0", help="what to offer, as 10G; 0 is all it can")
parser.add_argument(
    "--packet-size",
    type=int,
    default=os.environ.get("NFVPERMIT_PACKET_SIZE", "1500"),  # set by `profile model`
    help="bytes in a frame, 64 or more",
)
parser.add_argument("--unit", choices=["gbps", "mpps", "kpps"], default="gbps")
options = parser.parse_args()

command = [
    *("iperf3", "--client", options.server, "--port", str(options.port), "--udp", "--json"),
    *("--time", str(options.seconds), "--bitrate", options.bitrate),
    *("--length", str(options.packet_size - HEADER_BYTES), "--connect-timeout", "5000"),
]
try:
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    report = json.loads(run.stdout)
except FileNotFoundError:
    sys.exit("iperf3 is not installed")
except ValueError:
    sys.exit(run.stderr or "iperf3 printed no report")
if "error" in report:
    sys.exit(f"iperf3: {report['error']}; is `iperf3 --server` running on {options.server}?")

# Older releases of iperf3 give one sum, and newer ones the receiver's beside it.
received = report["end"].get("sum_received") or report["end"]["sum"]
packets_per_second = (received["packets"] - received["lost_packets"]) / received["seconds"]
gbps = packets_per_second * (options.packet_size + WIRE_BYTES) * 8 / 1e9
rates = {"gbps": gbps, "mpps": packets_per_second / 1e6, "kpps": packets_per_second / 1e3}
print(rates[options.unit])
