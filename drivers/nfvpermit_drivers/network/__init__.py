"""Traffic counters of interfaces, DPDK ports and sockets."""
