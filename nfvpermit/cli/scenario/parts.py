"""The commands that build a part of a scenario file from measurements."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from nfvpermit._common.documents import check_version, read_json, write_json
from nfvpermit._common.errors import InputError
from nfvpermit._common.schema import KeyPath, format_path
from nfvpermit._common.text import check_output
from nfvpermit.cli._output import show, warn
from nfvpermit.simulation import fit_cache_model
from nfvpermit.simulation.internal import (
    VERSION,
    cache_fragment,
    chain_fragment,
    endpoint_fragment,
    read_cache_measurements,
    read_perf_stat,
    read_trace,
    with_value,
)

_Into = Annotated[
    Path | None,
    typer.Option(
        "--into",
        metavar="FILE",
        help="Write the result into this scenario file, instead of printing it.",
    ),
]


def endpoint(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The output of perf stat.")],
    service: Annotated[str, typer.Option("--service", metavar="NAME", help="The service's name.")],
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="The endpoint's name.")],
    requests: Annotated[
        int,
        typer.Option(
            "--requests",
            metavar="N",
            min=1,
            max=10**15,
            help="How many requests were served while perf ran.",
        ),
    ] = 1,
    miss_penalty: Annotated[
        float,
        typer.Option(
            "--miss-penalty", metavar="CYCLES", min=0, help="The cycles that one cache miss costs."
        ),
    ] = 5.0,
    into: _Into = None,
) -> None:
    """Describe the work that a service does for one request, from `perf stat` output.

    Have perf count instructions, cycles, cache-references, cache-misses, L1-dcache-loads and
    L1-dcache-stores, with --per-thread for a service of several threads.

    \b
    Example:
      nfvpermit scenario endpoint configs/simulation/ids-perf.csv --service ids --name inspect
    """
    threads, notes = read_perf_stat(file, requests, miss_penalty)
    path = ("prototypes", "microservices", service, name)
    _print_or_save(path, endpoint_fragment(threads), notes, into, file)


def chain(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A request trace, as JSON or JSON lines.")
    ],
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="The chain's name.")],
    trace_id: Annotated[
        str | None,
        typer.Option(
            "--trace-id",
            metavar="ID",
            help="Which trace to use, if the file has several. Default: the largest.",
        ),
    ] = None,
    request_size: Annotated[
        float,
        typer.Option(
            "--request-size",
            metavar="BYTES",
            min=0,
            help="The size of a call whose size the trace does not give.",
        ),
    ] = 0,
    into: _Into = None,
) -> None:
    """Build a service chain from a request trace of Jaeger, Zipkin, OpenTelemetry or Tempo.

    \b
    Example:
      nfvpermit scenario chain configs/simulation/upload-jaeger.json --name upload
    """
    entry, calls, notes = read_trace(file, trace_id, request_size)
    _print_or_save(("service_chains", name), chain_fragment(entry, calls), notes, into, file)


def cache(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A CSV file of miss rates.")],
    into: _Into = None,
) -> None:
    """Fit the cache model's coefficients to measured miss rates.

    Each row has millicores (the thread's share), threads (on its core), cache_references and
    cache_misses. Include a row with 1000 millicores and 1 thread.

    \b
    Example:
      nfvpermit scenario cache configs/simulation/ids-misses.csv
    """
    measurements = read_cache_measurements(file)
    try:
        fit = fit_cache_model(measurements)
    except InputError as error:
        raise InputError(*(f"{file}: {why}" for why in error.problems)) from None
    _print_or_save(("cache_model",), cache_fragment(fit.model), fit.warnings, into, file)
    summary = (
        f"Fitted {len(measurements):,} measurements; the error is {fit.error_percent:.1f}% (RMS)."
    )
    print(summary, file=sys.stdout if into else sys.stderr)


def _print_or_save(
    path: KeyPath, part: object, notes: list[str], into: Path | None, source: Path
) -> None:
    for note in notes:
        warn(note)
    if into is None:
        print(json.dumps(with_value({}, path, part, ""), indent=2))
        return
    check_output(into, inputs=[source])
    data, mode = (read_json(into), into.stat().st_mode & 0o777) if into.exists() else ({}, 0o644)
    check_version(data, into, newest=VERSION, kind="scenario file")
    write_json(into, with_value(data, path, part, str(into)), mode=mode)
    show(f"Wrote {format_path(path)} in {into}.")
