"""`nfvpermit place`."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from nfvpermit._common.errors import HostError, InputError, quoted, suggestion
from nfvpermit.cli._connect import connect
from nfvpermit.cli._options import Endpoints, Json, Key, Models, ServerKey, Timeout, command_app
from nfvpermit.cli._output import progress, show, show_json, table, warn
from nfvpermit.client import Client
from nfvpermit.daemon.api.predictions import Colocation
from nfvpermit.prediction.internal import (
    Arrivals,
    Function,
    Nic,
    Outlook,
    Plan,
    Strategy,
    place,
    read_arrivals,
    spare_nics,
    with_bundled,
)

_MAX_WARNINGS_SHOWN = 10

app = command_app()


@app.command()
def place_functions(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The VNFs to place, and their SLAs (TOML).")
    ],
    strategy: Annotated[
        Strategy,
        typer.Option(
            "--strategy",
            help="Which strategy's plan to show. The totals of all three are compared.",
        ),
    ] = Strategy.CONTENTION_AWARE,
    models: Models = None,
    endpoints: Endpoints = None,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Timeout = 5.0,
    as_json: Json = False,
) -> None:
    """Plan how to put VNFs on the fewest SmartNICs within their SLAs. Changes nothing.

    Each --endpoint is the daemon of one NIC, and the VNFs that run there are taken into account.
    Without --endpoint, the NICs start empty.

    The exit status is 1 if a VNF fits on no NIC.

    \b
    Example:
      nfvpermit place configs/prediction/arrivals.toml
    """
    arrivals = read_arrivals(file)
    with ExitStack() as stack:
        nics, spares = [], []
        if endpoints and models:
            raise InputError("--model: daemons answer with their own models; leave it out")
        for endpoint in dict.fromkeys(endpoints or ()):
            client = stack.enter_context(connect(endpoint, key, server_key, timeout))
            _check_models(file, arrivals, endpoint, client)
            nics.append(_daemon_nic(endpoint, client, arrivals.cores))
        if not nics:
            known = with_bundled([*(models or ()), *(file.parent / m for m in arrivals.models)])
            spares = spare_nics(arrivals, known, file)
        advance = stack.enter_context(progress("Placing"))
        functions, headroom = arrivals.functions(), arrivals.headroom_percent
        plans = {
            each: place(
                functions, each, nics, spares, headroom_percent=headroom, on_progress=advance
            )
            for each in Strategy
        }
    plan = plans[strategy]
    if as_json:
        show_json(
            {"strategy": strategy, **msgspec.structs.asdict(plan), "strategies": _totals(plans)}
        )
    else:
        _show(plan, plans)
    if plan.unplaced:
        names = ", ".join(plan.unplaced[:10]) + (", ..." if len(plan.unplaced) > 10 else "")
        raise HostError(f"no NIC can take {names}; add NICs, or loosen an SLA")


def _check_models(file: Path, arrivals: Arrivals, endpoint: str, client: Client) -> None:
    known = [model["name"] for model in client.call("models")["models"]]
    problems = [
        f"{file}: function[{index}].nf: the daemon at {endpoint} has no model named "
        f"{quoted(arrival.nf)}; {suggestion(arrival.nf, known)}"
        for index, arrival in enumerate(arrivals.function)
        if arrival.nf not in known
    ]
    if problems:
        raise InputError(*problems)


def _daemon_nic(endpoint: str, client: Client, cores: int) -> Nic:
    def colocate(functions: Sequence[Function]) -> Colocation:
        reply = client.call("colocate", functions=msgspec.to_builtins(list(functions)))
        return msgspec.convert(reply, Colocation)

    def judge(functions: Sequence[Function]) -> list[Outlook]:
        return colocate(functions).outlooks

    now = colocate(())
    for warning in now.warnings:
        warn(f"{endpoint}: {warning}")
    return Nic(endpoint, cores - now.resident_cores, now.residents, judge)


def _totals(plans: dict[Strategy, Plan]) -> dict[str, dict[str, int]]:
    return {
        strategy.value: {
            "nics_used": plan.nics_used,
            "violations": plan.violations,
            "unplaced": len(plan.unplaced),
        }
        for strategy, plan in plans.items()
    }


def _show(plan: Plan, plans: dict[Strategy, Plan]) -> None:
    rows = [
        (
            nic.name if index == 0 else "",
            outlook.name if outlook.name in nic.placed else f"{outlook.name} (running)",
            f"{outlook.throughput_kpps:,.1f}",
            f"{outlook.drop_percent:.1f}%",
            "any" if outlook.max_drop_percent is None else f"{outlook.max_drop_percent:g}%",
            outlook.bottleneck,
            "" if outlook.within_sla else "SLA missed",
        )
        for nic in plan.nics
        for index, outlook in enumerate(nic.outlooks)
    ]
    totals = [(name, *map(str, figures.values())) for name, figures in _totals(plans).items()]
    show(
        table(
            ["NIC", "VNF", ">Throughput (kpps)", ">Slowdown", ">Allowed", "Bottleneck", ""], rows
        ),
        "",
        table(["Strategy", ">NICs", ">Predicted SLA misses", ">Unplaced"], totals),
    )
    affected: dict[str, list[str]] = {}
    for outlook in (outlook for nic in plan.nics for outlook in nic.outlooks):
        for warning in outlook.warnings:
            affected.setdefault(warning, []).append(outlook.name)
    for warning, (first, *rest) in list(affected.items())[:_MAX_WARNINGS_SHOWN]:
        warn(f"{first}{f' and {len(rest)} more' if rest else ''}: {warning}")
    if len(affected) > _MAX_WARNINGS_SHOWN:
        warn(f"and {len(affected) - _MAX_WARNINGS_SHOWN} more; --json lists them all")
