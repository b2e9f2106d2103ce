"""Reads the traces that a config names."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from nfvpermit._common.errors import InputError
from nfvpermit.allocation.internal import Column, TraceOptions, read_trace
from nfvpermit.daemon.ingress.settings import IngressSettings


def load_traces(sources: Mapping[str, IngressSettings], folder: Path) -> dict[str, Sequence[float]]:
    """The Gbps of each VNF that has a trace."""
    return {vnf: column.gbps for vnf, column in load_columns(sources, folder).items()}


def load_columns(sources: Mapping[str, IngressSettings], folder: Path) -> dict[str, Column]:
    """The series of each VNF that has a trace. VNFs that read a file alike share one reading."""
    readings: dict[tuple[str, TraceOptions], dict[str, str]] = {}
    for vnf, given in sources.items():
        if given.trace:
            options = TraceOptions(
                unit=given.unit, totals=bool(given.totals), value=given.value, are_config_keys=True
            )
            readings.setdefault((given.trace, options), {})[vnf] = given.column or vnf
    traces: dict[str, Column] = {}
    for (file, options), column_of in readings.items():
        trace = read_trace(folder / file, column_of.values(), options)
        if doubts := trace.doubts():
            raise InputError(*doubts)
        traces |= {vnf: trace.columns[column] for vnf, column in column_of.items()}
    return traces
