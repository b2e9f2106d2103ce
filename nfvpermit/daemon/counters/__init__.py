"""Each VNF's hardware counters and working set. Optional: nothing is allocated by them."""
