"""Cache ways and memory bandwidth, through resctrl or libpqos."""
