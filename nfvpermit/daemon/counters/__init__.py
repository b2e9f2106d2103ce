"""Each VNF's counters and working set, and the predictions made from them.

Optional: nothing is allocated by them.
"""
