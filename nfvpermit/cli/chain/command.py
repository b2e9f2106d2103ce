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

from nfvpermit._common.documents import write_json
from nfvpermit._common.errors import HostError, InputError
from nfvpermit._common.plots import check_plot_path
from nfvpermit._common.text import check_output
from nfvpermit.chains import ChainGraph, ChainPlan, place_chains, scale_chains
from nfvpermit.chains.internal import DEFAULT_TIME_LIMIT_S, Method, draw_plans
from nfvpermit.cli import _options, _output
from nfvpermit.cli.chain import options
from nfvpermit.cli.chain.daemon_config import write_config
from nfvpermit.cli.chain.latency import DEFAULT_PACKETS, Latencies, Traffic, latencies, scenario_of
from nfvpermit.cli.chain.source import Source, read_source
from nfvpermit.cli.chain.view import plan_json, scaling_json, show_latency, show_plan, show_scaling

app = _options.command_app(
    """Place and scale chain elements on cores.

    A chain is a series of small functions, its elements, that each packet passes in turn.

    \b
    Example:
      nfvpermit chain place configs/chain.toml
    """
)


@app.command()
def place(
    file: options.File,
    method: Annotated[
        Method, typer.Option(help="How to search. greedy and random are for comparison.")
    ] = "optimal",
    rate: options.Rates = None,
    cores: options.Cores = None,
    cpus: options.Cpus = None,
    fewest_cores: Annotated[
        bool, typer.Option("--fewest-cores", help="Use as few cores as possible.")
    ] = False,
    headroom: options.Headroom = None,
    time_limit: options.TimeLimit = DEFAULT_TIME_LIMIT_S,
    out: options.Out = None,
    process: options.Processes = None,
    simulate: options.Simulate = False,
    save_scenario: options.SaveScenario = None,
    arrivals: options.Arrivals = "poisson",
    packets: options.Packets = DEFAULT_PACKETS,
    packet_bytes: options.PacketBytes = None,
    seed: _options.Seed = 0,
    plot: _options.Plot = None,
    as_json: _options.Json = False,
) -> None:
    """Put elements on cores, with the fewest delayed bytes and no core overloaded.

    Delayed bytes are those on their way from one core to another: the rate of each such hop
    times the file's hop_delay_ms. The exit status is 1 if the elements do not fit.

    \b
    Example:
      nfvpermit chain place configs/chain.toml --plot placement.png
      nfvpermit chain place configs/chain.toml --fewest-cores --json
      nfvpermit chain place configs/chain.toml --headroom 0.1 --simulate --out daemon.toml
    """
    if fewest_cores and cores:
        raise InputError("--fewest-cores finds the number that --cores gives; keep one of them")
    _check_outputs(file, out, save_scenario, plot)
    source = read_source(file, cores, cpus, headroom, options.parse_processes(process))
    graph = source.at_rates(options.parse_rates(rate))
    with _solving("Placing"):
        plan = place_chains(
            graph, method=method, fewest_cores=fewest_cores, time_limit_s=time_limit, seed=seed
        )
    if not plan.feasible:
        if as_json:
            _output.show_json(plan_json(plan))
        raise HostError(f"{file}: {plan.reason}")
    plan = source.with_fewest_moves(plan)
    traffic = Traffic(arrivals, packets, packet_bytes, seed)
    scenario = scenario_of(graph, plan, traffic) if save_scenario else {}
    latency = _simulated(source, graph, plan, traffic) if simulate else {}
    if out:
        write_config(out, source, graph, plan)
    if save_scenario:
        write_json(save_scenario, scenario)
    if as_json:
        _output.show_json(plan_json(plan, latency))
    else:
        given = (
            structs.replace(graph, cores=plan.cores_used, core_ids=()) if fewest_cores else graph
        )
        others: tuple[Method, ...] = ("greedy", "random") if method == "optimal" else ()
        with _solving("Comparing"):
            baselines = {other: place_chains(given, method=other, seed=seed) for other in others}
        show_plan(graph, plan, baselines)
        if latency:
            show_latency(f"Simulated latency, with {arrivals} arrivals", latency)
    if plan.reason:
        _output.warn(f"{plan.reason}; a longer --time-limit may settle it")
    if plot:
        title = "Best placement found" if plan.reason else f"{method.title()} placement"
        draw_plans(plot, {title: plan}, graph.cores_per_group)


@app.command()
def scale(
    file: options.File,
    rate: options.Rates = None,
    cores: options.Cores = None,
    cpus: options.Cpus = None,
    headroom: options.Headroom = None,
    time_limit: options.TimeLimit = DEFAULT_TIME_LIMIT_S,
    out: options.Out = None,
    process: options.Processes = None,
    simulate: options.Simulate = False,
    save_scenario: options.SaveScenario = None,
    arrivals: options.Arrivals = "poisson",
    packets: options.Packets = DEFAULT_PACKETS,
    packet_bytes: options.PacketBytes = None,
    seed: _options.Seed = 0,
    plot: _options.Plot = None,
    as_json: _options.Json = False,
) -> None:
    """Plan how to relieve the cores that new rates overload.

    It first tries to move neighbouring elements to other cores, and otherwise adds a replica. It
    starts from the file's placement, or from that of `chain place` if the file has none.

    The exit status is 1 if the plan needs more cores than there are.

    \b
    Example:
      nfvpermit chain scale configs/chain-scale.toml --rate inspect=76.8
    """
    rates = options.parse_rates(rate)
    _check_outputs(file, out, save_scenario, plot)
    source = read_source(file, cores, cpus, headroom, options.parse_processes(process))
    if not rates and not source.graph.placement:
        raise InputError(f"nothing has changed; give --rate CHAIN=MBYTE_S, or {file} a [placement]")
    graph = source.at_rates(rates)
    try:
        with _solving("Scaling"):
            scaling = scale_chains(source.graph, rates, time_limit_s=time_limit)
    except InputError as error:
        raise InputError(*(f"{file}: {problem}" for problem in error.problems)) from None
    except HostError as error:
        if as_json:
            _output.show_json(plan_json(ChainPlan(feasible=False, reason=str(error))))
        raise
    traffic = Traffic(arrivals, packets, packet_bytes, seed)
    scenario = scenario_of(graph, scaling.after, traffic) if save_scenario else {}
    latency = baseline = _simulated(source, graph, scaling.after, traffic) if simulate else {}
    if simulate and scaling.steps:
        baseline = _simulated(source, graph, scaling.traditional, traffic)
    if out and scaling.after.feasible:
        write_config(out, source, graph, scaling.after)
    if save_scenario:
        write_json(save_scenario, scenario)
    if as_json:
        _output.show_json(scaling_json(scaling, latency, baseline))
    else:
        show_scaling(graph, scaling)
        if simulate:
            show_latency(f"This plan: simulated latency, with {arrivals} arrivals", latency)
        if simulate and scaling.steps:
            show_latency("Replicas on new cores", baseline)
    if plot:
        plans = {"Unchanged": scaling.before}
        if scaling.steps:
            plans |= {"This plan": scaling.after, "Replicas on new cores": scaling.traditional}
        draw_plans(plot, plans, graph.cores_per_group)
    if not scaling.after.feasible:
        option = "--cpus" if graph.core_ids else "--cores"
        raise HostError(f"{file}: the plan does not fit: {scaling.after.reason}; add {option}")


def _check_outputs(file: Path, out: Path | None, scenario: Path | None, plot: Path | None) -> None:
    if out:
        check_output(out)
    if scenario:
        check_output(scenario, inputs=[file, out])
    if plot:
        check_plot_path(plot)


def _simulated(source: Source, graph: ChainGraph, plan: ChainPlan, traffic: Traffic) -> Latencies:
    with _output.progress("Simulating") as report:
        return latencies(graph, plan, traffic, f"{source.path}: its simulation", report)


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
