"""`nfvpermit scenario limits`: the smallest CPU limits that meet a latency target."""

import math
from pathlib import Path
from typing import Annotated

import typer

from nfvpermit._common.documents import read_json
from nfvpermit._common.errors import InputError
from nfvpermit._common.schema import Problem
from nfvpermit.cli._options import Json, Seed
from nfvpermit.cli._output import progress, show, show_json, table, warn
from nfvpermit.cli.simulate.options import NOTHING_RANDOM, Compat, Repeats, ScenarioFile
from nfvpermit.cli.simulate.report import duration
from nfvpermit.simulation import Scenario, Sizing, smallest_limits
from nfvpermit.simulation.internal import (
    is_random,
    load_plans,
    scenario_ids,
)


def limits(
    file: ScenarioFile,
    target_ms: Annotated[
        float,
        typer.Option(
            "--target-ms", metavar="MS", help="The highest acceptable latency, in milliseconds."
        ),
    ],
    scenario: Annotated[
        str | None,
        typer.Option(
            "--scenario", metavar="ID", help="Which scenario to use, if the file has several."
        ),
    ] = None,
    percentile: Annotated[
        float | None,
        typer.Option(
            "--percentile",
            metavar="P",
            min=0,
            max=100,
            help="Apply the target to this percentile of latency, instead of the mean.",
        ),
    ] = None,
    service: Annotated[
        list[str] | None,
        typer.Option("--service", metavar="NAME", help="Change only this service's limit."),
    ] = None,
    chain: Annotated[
        list[str] | None,
        typer.Option("--chain", metavar="NAME", help="Apply the target only to this chain."),
    ] = None,
    step: Annotated[
        int,
        typer.Option(
            "--step",
            metavar="MILLICORES",
            min=1,
            max=1000,
            help="Make each limit a multiple of this. 1000 millicores (1000m) are one core.",
        ),
    ] = 10,
    seed: Seed = 0,
    repeats: Repeats = 1,
    compat: Compat = False,
    as_json: Json = False,
) -> None:
    """Find the smallest CPU limits that meet a latency target.

    The exit status is 1 if it finds no such limits that fit the hosts.

    \b
    Example:
      nfvpermit scenario limits configs/simulation/minimal.json --target-ms 25 --percentile 95
    """
    if not 0 < target_ms < math.inf:
        raise InputError(f"--target-ms: {target_ms:g} is not a latency; give a number above 0")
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
