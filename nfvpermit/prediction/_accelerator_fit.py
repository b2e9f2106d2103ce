"""Fits an Accelerator from solo rates (Tomur Eq. 5), or infers it from co-runs (Eq. 6).

Importing this module needs the `plan` extra.
"""

from collections.abc import Sequence

import numpy as np

from nfvpermit._common.errors import InputError
from nfvpermit.prediction._accelerator import Accelerator
from nfvpermit.prediction._inputs import MAX_KPPS, MAX_QUEUES
from nfvpermit.prediction._measurements import AcceleratorRuns, Run, load_column
from nfvpermit.prediction._selection import as_columns, interval_margin, ranges_of
from nfvpermit.prediction._surface_fit import Array

# A line through a few points says little of its own error. In Tomur's Table 12, 94% of the
# regex model's predictions for FlowMonitor are within 5%.
_LEAST_MARGIN = 0.05
_SLOWED = 0.95  # of the rate with no load


def fit_accelerator(name: str, measured: AcceleratorRuns) -> Accelerator:
    """The queue count and the time per request that explain the runs best."""
    runs = measured.runs if measured.queues else _slowed_by(name, measured)
    columns = as_columns([run.values for run in runs])
    varying = [attribute for attribute, values in columns.items() if np.ptp(values) > 0]
    design = np.column_stack([np.ones(len(runs)), *(columns[attribute] for attribute in varying)])
    times_ms = np.array([1 / run.throughput_kpps for run in runs])
    if measured.queues:
        queues, waits_ms = measured.queues, np.zeros(len(runs))
        times_ms *= queues
    else:
        # Tomur Eq. 6 as a line: 1 / T = time per request + load / queues.
        loads_ms = np.array([run.loads_ms[name] for run in runs])
        queues = _infer_queues(name, measured.source, design, loads_ms, times_ms)
        waits_ms = loads_ms / queues
    if _rank(design) < design.shape[1]:
        raise InputError(
            f"{measured.source}: mtbr and packet_size always change together, so their effects "
            "cannot be told apart; add a run that changes only one, or drop a column"
        )
    line = _relative_fit(design, times_ms - waits_ms, times_ms)
    service_ms = design @ line
    if service_ms.min() <= 0:
        raise InputError(
            f"{measured.source}: the runs give a time per request of 0 or less; check that "
            f"throughputs are in kpps and {load_column(name)} is in ms"
        )
    slopes = dict(zip(varying, line[1:].tolist(), strict=True))
    return Accelerator(
        queues=queues,
        base_ms=float(line[0]),
        per_mtbr_ms=slopes.get("mtbr", 0.0),
        per_byte_ms=slopes.get("packet_size", 0.0),
        least_ms=max(float(service_ms.min()) / 10, 1 / MAX_KPPS),
        margin=max(interval_margin(np.log((service_ms + waits_ms) / times_ms)), _LEAST_MARGIN),
        ranges=ranges_of(columns),
    )


def _slowed_by(name: str, measured: AcceleratorRuns) -> Sequence[Run]:
    """The runs in which the accelerator set the pace; in the others, another stage may have."""
    unloaded = {
        tuple(run.values.values()): run.throughput_kpps
        for run in measured.runs
        if not run.loads_ms[name]
    }
    runs = [
        run
        for run in measured.runs
        if run.loads_ms[name]
        and run.throughput_kpps < _SLOWED * unloaded.get(tuple(run.values.values()), np.inf)
    ]
    if not runs:
        raise InputError(
            f"{measured.source}: {load_column(name)}: no load slows the function; "
            "load the accelerator harder, or leave it out of the model"
        )
    return runs


def _infer_queues(name: str, source: str, design: Array, loads_ms: Array, times_ms: Array) -> int:
    with_load = np.column_stack([design, loads_ms])
    if _rank(with_load) == _rank(design):
        raise InputError(
            f"{source}: {load_column(name)}: the queue count needs the same traffic under two "
            "loads that both slow the function; add such runs"
        )
    slope = _relative_fit(with_load, times_ms, times_ms)[-1]
    if not 1 / MAX_QUEUES <= slope <= 2:
        raise InputError(
            f"{source}: throughput does not fall with {load_column(name)} as it would under round "
            "robin; check that the load is in ms and the throughput in kpps"
        )
    return max(1, round(1 / float(slope)))


def _rank(design: Array) -> int:
    return int(np.linalg.matrix_rank(design / np.abs(design).max(axis=0)))


def _relative_fit(design: Array, target: Array, scale: Array) -> Array:
    """Least squares on relative errors, since noise grows with the time measured."""
    sizes: Array = np.abs(design).max(axis=0)
    solution = np.linalg.lstsq(design / sizes / scale[:, None], target / scale)[0]
    return np.asarray(solution / sizes)
