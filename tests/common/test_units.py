import pytest

from nfvpermit._common.units import parse_unit, unit_in_heading


@pytest.mark.parametrize(
    ("text", "bits"),
    [
        ("bit/s", 1),
        ("bps", 1),
        ("Bps", 8),
        ("mbps", 1e6),
        ("GBPS", 1e9),
        ("MBps", 8e6),
        ("kB/s", 8000),
        ("KiB/s", 8192),
        ("Gib/s", 2**30),
        ("Mbits/sec", 1e6),
        ("megabytes per second", 8e6),
    ],
)
def test_rates_of_bits(text, bits):
    assert parse_unit(text)[:3] == (bits, False, True)


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        ("fw (Mbps)", "Mbps"),
        ("Mbit/s in", "Mbps"),
        ("eth0_rx_kbps", "kbps"),
        ("rate (kbit/s)", "kbps"),
        ("INOCTETS", "B"),
        ("p1 rxkB/s", "kB/s"),
        ("InMbps", "Mbps"),
        ("rxBytesPerSec", "B/s"),
        ("rx_bytes_per_second", "B/s"),
        (r"\\host\Network Interface(p1)\Bytes Received/sec", "B/s"),
        ("rxkB/s", "KiB/s"),
        ("txpck/s", "pps"),
        ("rate [kp/s]", "kpps"),
        ("ifHCInOctets", "B"),
        ("ifInUcastPkts", "packets"),
        ('rate(node_network_receive_bytes_total{device="p1"}[1m])', "B/s"),
        ("sum(irate(ifHCInOctets[5m])) * 8", "bit/s"),
        ("rate(node_network_receive_bytes_total[1m]) * 8 / 1e9", None),
        ("uplink 10 Gbps", None),
        ("uplink-10Gbps", None),
        ("site-b", None),
        ("packet-filter", None),
        ("apps", None),
        ("rabbits", None),
    ],
)
def test_units_in_headings(heading, unit):
    found = unit_in_heading(heading)
    assert (found and found[:3]) == (unit and parse_unit(unit)[:3])
