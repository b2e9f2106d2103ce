"""`nfvpermit chain`: place chain elements on cores, and scale them when traffic grows."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from msgspec import structs

from nfvpermit._common.errors import HostError, InputError, quoted
from nfvpermit._common.plots import check_plot_path
from nfvpermit.chains import ChainGraph, ChainPlan, load_chains, place_chains, scale_chains
from nfvpermit.chains.internal import (
    DEFAULT_TIME_LIMIT_S,
    MAX_CORES,
    MAX_TIME_LIMIT_S,
    Method,
    draw_plans,
)
from nfvpermit.cli import _options, _output
from nfvpermit.cli.chain.view import plan_json, scaling_json, show_plan, show_scaling

app = _options.command_app(
    """Place and scale chain elements on cores.

    \b
    Example:
      nfvpermit chain place configs/chain.toml
    """
)

ChainFile = Annotated[Path, typer.Argument(metavar="FILE", help="Elements and chains, in TOML.")]
Cores = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, max=MAX_CORES, help="In place of the file's cores."),
]
TimeLimit = Annotated[
    float,
    typer.Option(
        metavar="SECONDS", min=0, max=MAX_TIME_LIMIT_S, help="Then settle for the best plan so far."
    ),
]


@app.command()
def place(
    file: ChainFile,
    method: Annotated[Method, typer.Option(help="The exact placer, or a baseline.")] = "optimal",
    cores: Cores = None,
    fewest_cores: Annotated[
        bool, typer.Option("--fewest-cores", help="Use the least number of cores that fits.")
    ] = False,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT_S,
    seed: _options.Seed = 0,
    plot: _options.Plot = None,
    as_json: _options.Json = False,
) -> None:
    """Put elements on cores, with the fewest delayed bytes and no core overloaded.

    Exits with 1 if they do not fit.

    \b
    Example:
      nfvpermit chain place configs/chain.toml --plot placement.png
      nfvpermit chain place configs/chain.toml --fewest-cores --json
    """
    if fewest_cores and cores:
        raise InputError("--fewest-cores finds the number that --cores gives; keep one of them")
    graph = _load(file, cores, plot)
    with _solving("Placing"):
        plan = place_chains(
            graph, method=method, fewest_cores=fewest_cores, time_limit_s=time_limit, seed=seed
        )
    if as_json:
        _output.show_json(plan_json(plan))
    if not plan.feasible:
        raise HostError(f"{file}: {plan.reason}")
    if not as_json:
        given = structs.replace(graph, cores=plan.cores_used) if fewest_cores else graph
        others: tuple[Method, ...] = ("greedy", "random") if method == "optimal" else ()
        with _solving("Comparing"):
            baselines = {other: place_chains(given, method=other, seed=seed) for other in others}
        show_plan(graph, plan, baselines)
    if plan.reason:
        _output.warn(f"{plan.reason}; a longer --time-limit may settle it")
    if plot:
        title = "Best placement found" if plan.reason else f"{method.title()} placement"
        draw_plans(plot, {title: plan}, graph.cores_per_group)


@app.command()
def scale(
    file: ChainFile,
    rate: Annotated[
        list[str] | None,
        typer.Option(metavar="CHAIN=MBYTE_S", help="A chain's new rate; repeat it for others."),
    ] = None,
    cores: Cores = None,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT_S,
    plot: _options.Plot = None,
    as_json: _options.Json = False,
) -> None:
    """Relieve the cores that new rates overload: push neighbours aside, or else replicate.

    Starts from the file's [placement], or without one from what `chain place` gives. Exits with
    1 if the plan takes more cores than there are.

    \b
    Example:
      nfvpermit chain scale configs/chain-scale.toml --rate inspect=76.8
    """
    rates = _parse_rates(rate or [])
    graph = _load(file, cores, plot)
    if not rates and not graph.placement:
        raise InputError(f"nothing has changed; give --rate CHAIN=MBYTE_S, or {file} a [placement]")
    try:
        with _solving("Scaling"):
            scaling = scale_chains(graph, rates, time_limit_s=time_limit)
    except InputError as error:
        raise InputError(*(f"{file}: {problem}" for problem in error.problems)) from None
    except HostError as error:
        if as_json:
            _output.show_json(plan_json(ChainPlan(feasible=False, reason=str(error))))
        raise
    if as_json:
        _output.show_json(scaling_json(scaling))
    else:
        show_scaling(graph, scaling)
    if plot:
        plans = {"Unchanged": scaling.before}
        if scaling.steps:
            plans |= {"This plan": scaling.after, "A new core (traditional)": scaling.traditional}
        draw_plans(plot, plans, graph.cores_per_group)
    if not scaling.after.feasible:
        raise HostError(f"{file}: the plan does not fit: {scaling.after.reason}; add --cores")


def _load(file: Path, cores: int | None, plot: Path | None) -> ChainGraph:
    if plot:
        check_plot_path(plot)
    graph = load_chains(file)
    if cores is None:
        return graph
    if cores % graph.cores_per_group:
        raise InputError(f"--cores: {cores} does not fill groups of {graph.cores_per_group} cores")
    return structs.replace(graph, cores=cores)


def _parse_rates(items: list[str]) -> dict[str, float]:
    rates: dict[str, float] = {}
    problems = []
    for item in items:
        name, _, number = item.rpartition("=")
        if name in rates:
            problems.append(f"--rate: chain {quoted(name)} is given twice; keep one")
        try:
            rates[name] = float(number if name else "")
        except ValueError:
            problems.append(f"--rate: {quoted(item)} must be a chain and its MB/s, as in web=80")
    if problems:
        raise InputError(*problems)
    return rates


@contextmanager
def _solving(description: str) -> Iterator[None]:
    """Show that we are busy, and drop what HiGHS prints from C++, which no option silences."""
    sys.stdout.flush()
    stdout = os.dup(1)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        with _output.progress(description):
            yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(stdout, 1)
        os.close(stdout)
