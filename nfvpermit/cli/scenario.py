"""`nfvpermit scenario`: parts of a scenario file from measurements, and CPU limits for one."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from nfvpermit._common.documents import check_version, read_json, write_json
from nfvpermit._common.errors import InputError
from nfvpermit._common.schema import KeyPath, Problem, format_path
from nfvpermit._common.text import check_output
from nfvpermit.cli._options import Json, Seed, command_app
from nfvpermit.cli._output import progress, show, show_json, table, warn
from nfvpermit.cli.simulate.options import NOTHING_RANDOM, Compat, Repeats, ScenarioFile
from nfvpermit.cli.simulate.report import duration
from nfvpermit.simulation import Scenario, Sizing, fit_cache_model, smallest_limits
from nfvpermit.simulation.internal import (
    VERSION,
    cache_fragment,
    chain_fragment,
    endpoint_fragment,
    is_random,
    load_plans,
    read_cache_measurements,
    read_perf_stat,
    read_trace,
    scenario_ids,
    with_value,
)

app = command_app(
    """Build and tune scenarios for simulate.

    \b
    Example:
      nfvpermit scenario limits configs/simulation/minimal.json --target-ms 25
    """
)

_Into = Annotated[
    Path | None,
    typer.Option("--into", metavar="FILE", help="Put it in this scenario file; default: print it."),
]


@app.command()
def endpoint(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The output of perf stat.")],
    service: Annotated[str, typer.Option("--service", metavar="NAME", help="The microservice.")],
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="Its endpoint.")],
    requests: Annotated[
        int,
        typer.Option(
            "--requests", metavar="N", min=1, max=10**15, help="How many requests perf watched."
        ),
    ] = 1,
    miss_penalty: Annotated[
        float,
        typer.Option(
            "--miss-penalty", metavar="CYCLES", min=0, help="Cycles lost to a cache miss."
        ),
    ] = 5.0,
    into: _Into = None,
) -> None:
    """Build an endpoint's thread profile from `perf stat` output.

    Count instructions, cycles, cache-references, cache-misses, L1-dcache-loads and
    L1-dcache-stores, with --per-thread for a service of several threads.

    \b
    Example:
      nfvpermit scenario endpoint configs/simulation/ids-perf.csv --service ids --name inspect
    """
    threads, notes = read_perf_stat(file, requests, miss_penalty)
    path = ("prototypes", "microservices", service, name)
    _deliver(path, endpoint_fragment(threads), notes, into, file)


@app.command()
def chain(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A trace, as JSON or JSON lines.")],
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="The chain's name.")],
    trace_id: Annotated[
        str | None,
        typer.Option("--trace-id", metavar="ID", help="Which of the traces; default: the largest."),
    ] = None,
    request_size: Annotated[
        float,
        typer.Option("--request-size", metavar="BYTES", min=0, help="For calls that give no size."),
    ] = 0,
    into: _Into = None,
) -> None:
    """Build a service chain from a trace of Jaeger, Zipkin, OpenTelemetry or Tempo.

    \b
    Example:
      nfvpermit scenario chain configs/simulation/upload-jaeger.json --name upload
    """
    entry, calls, notes = read_trace(file, trace_id, request_size)
    _deliver(("service_chains", name), chain_fragment(entry, calls), notes, into, file)


@app.command()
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
    _deliver(("cache_model",), cache_fragment(fit.model), fit.warnings, into, file)
    summary = (
        f"Fitted {len(measurements):,} measurements; the error is {fit.error_percent:.1f}% (RMS)."
    )
    print(summary, file=sys.stdout if into else sys.stderr)


@app.command()
def limits(
    file: ScenarioFile,
    target_ms: Annotated[
        float, typer.Option("--target-ms", metavar="MS", help="The latency to stay within.")
    ],
    scenario: Annotated[
        str | None,
        typer.Option("--scenario", metavar="ID", help="Which one, if the file has several."),
    ] = None,
    percentile: Annotated[
        float | None,
        typer.Option("--percentile", metavar="P", min=0, max=100, help="Default: the mean."),
    ] = None,
    service: Annotated[
        list[str] | None,
        typer.Option("--service", metavar="NAME", help="Size only this one; may be repeated."),
    ] = None,
    chain: Annotated[
        list[str] | None,
        typer.Option("--chain", metavar="NAME", help="Hold only this chain; may be repeated."),
    ] = None,
    step: Annotated[
        int,
        typer.Option("--step", metavar="MILLICORES", min=1, max=1000, help="Limits' granularity."),
    ] = 10,
    seed: Seed = 0,
    repeats: Repeats = 1,
    compat: Compat = False,
    as_json: Json = False,
) -> None:
    """Find the smallest CPU limits that meet a latency target.

    Exits with status 1 if it finds none that fit the hosts.

    \b
    Example:
      nfvpermit scenario limits configs/simulation/minimal.json --target-ms 25 --percentile 95
    """
    chosen = _one_scenario(file, scenario)
    with progress("Trying limits") as advance:
        sizing = smallest_limits(
            chosen,
            target_s=target_ms / 1000,
            percentile=percentile,
            services=service,
            chains=chain,
            step_millicores=step,
            compat=compat,
            seed=seed,
            repeats=repeats,
            progress=lambda done: advance(done, done + 50),  # the total is not known in advance
        )
    if as_json:
        show_json(sizing)
    else:
        _show_sizing(sizing, chosen, target_ms / 1000, percentile)
    has_random_arrivals = any(map(is_random, chosen.chains.values()))
    if has_random_arrivals and repeats == 1:
        warn(
            f"these limits suit the arrivals of seed {seed} only; add --repeats 10 to cover others"
        )
    elif repeats > 1 and not has_random_arrivals:
        warn(NOTHING_RANDOM)
    if not sizing.feasible:
        raise typer.Exit(1)


def _deliver(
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


def _one_scenario(file: Path, wanted: str | None) -> Scenario:
    data = read_json(file)
    ids = scenario_ids(data, str(file), None if wanted is None else [wanted])
    if len(ids) > 1:
        problem = Problem(("simulation_scenarios",), f"has {len(ids)}; choose one with --scenario")
        raise InputError(problem.describe(file))
    loaded = load_plans(data, str(file), ids)
    for note in loaded.notes:
        warn(note)
    return loaded.plans[ids[0]].scenario


def _show_sizing(
    sizing: Sizing, scenario: Scenario, target_s: float, percentile: float | None
) -> None:
    def row(name: str, limit: int) -> list[str]:
        service = scenario.services[name]
        before = service.cpu_limit_millicores
        return [name, str(service.replicas), f"{before:g}m" if before else "none", f"{limit}m"]

    columns = ["Service", ">Replicas", ">Limit now", ">Limit found"]
    measure = "mean" if percentile is None else f"p{percentile:g}"
    reached = f"a {measure} latency of {duration(sizing.latency_s)}"
    upper_s = sizing.latency_s
    if sizing.confidence_interval:
        lower_s, upper_s = sizing.confidence_interval
        reached += f" (95% interval {duration(lower_s)} to {duration(upper_s)})"
    target = f"the target of {duration(target_s)}"
    if sizing.feasible:
        verdict = f"{sizing.total_millicores:,}m in all gives {reached}, within {target}."
    elif upper_s is not None and upper_s <= target_s:
        verdict = "Even the best limits found leave a chain overloaded or timing out; add replicas."
    else:
        verdict = f"Found no limits that fit the hosts and meet {target}; the best give {reached}."
    show(table(columns, (row(*item) for item in sizing.limits_millicores.items())), "", verdict)
