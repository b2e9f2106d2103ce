"""Each VNF's counters and working set, and the predictions made from them.

No grant depends on them.
"""
