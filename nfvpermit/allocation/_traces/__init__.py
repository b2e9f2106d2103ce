"""Traffic traces, as monitoring tools and spreadsheets export them.

`table.py` and `json_exports.py` find the wanted series in a file, each with its own times and
unit. `trace.py` puts them in time order, turns them into Gbps and lines them up, one row a tick.
An unknown sample is NaN throughout.
"""

from nfvpermit.allocation._traces.trace import load_trace, scaled

__all__ = ["load_trace", "scaled"]
