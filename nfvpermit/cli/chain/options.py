"""The options that `chain place` and `chain scale` share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from nfvpermit._common.errors import InputError, quoted
from nfvpermit.chains.internal import MAX_CORES, MAX_HEADROOM, MAX_TIME_LIMIT_S
from nfvpermit.cli.chain.latency import MAX_PACKET_BYTES, MAX_PACKETS, ArrivalKind

PROCESS_KEYS = ("pid", "pidfile", "cgroup", "unit")

File = Annotated[
    Path, typer.Argument(metavar="FILE", help="A chain file, or a daemon's config with elements.")
]
Rates = Annotated[
    list[str] | None,
    typer.Option(metavar="CHAIN=MBYTE_S", help="A chain's new rate, in megabytes a second."),
]
Cores = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        min=1,
        max=MAX_CORES,
        help="How many cores to use, instead of the file's number.",
    ),
]
Cpus = Annotated[
    str | None, typer.Option(metavar="LIST", help="The host's CPUs to plan on, such as 2-5,8.")
]
Headroom = Annotated[
    float | None,
    typer.Option(
        metavar="FRACTION",
        min=0,
        max=MAX_HEADROOM,
        help="The part of each core to leave free; 0.2 fills cores to 80%.",
    ),
]
TimeLimit = Annotated[
    float,
    typer.Option(
        metavar="SECONDS",
        min=0,
        max=MAX_TIME_LIMIT_S,
        help="After this long, use the best plan found so far.",
    ),
]
Out = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Write the plan into this daemon config, new or existing."),
]
Processes = Annotated[
    list[str] | None,
    typer.Option(
        metavar="ELEMENT=KEY:VALUE",
        help="Which processes an element is, for --out, such as nat=unit:nat.service. KEY is pid, "
        "pidfile, cgroup or unit.",
    ),
]
Simulate = Annotated[bool, typer.Option("--simulate", help="Also simulate each chain's latency.")]
SaveScenario = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Save the plan for `nfvpermit simulate`.")
]
Arrivals = Annotated[ArrivalKind, typer.Option(help="How the simulated packets arrive.")]
Packets = Annotated[
    int,
    typer.Option(
        metavar="N", min=1, max=MAX_PACKETS, help="How many packets to simulate, over all chains."
    ),
]
PacketBytes = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        min=1,
        max=MAX_PACKET_BYTES,
        help="The size of the simulated packets. Default: the packet_bytes of a chain's first "
        "element, or 512.",
    ),
]


def parse_rates(items: list[str] | None) -> dict[str, float]:
    """The MB/s of each `--rate`, by chain."""
    rates: dict[str, float] = {}
    problems = []
    for item in items or ():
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


def parse_processes(items: list[str] | None) -> dict[str, dict[str, Any]]:
    """The config key and value of each `--process`, by element."""
    chosen: dict[str, dict[str, Any]] = {}
    problems = []
    for item in items or ():
        name, _, choice = item.partition("=")
        key, _, value = choice.partition(":")
        is_pid = key == "pid" and value.isdecimal() and len(value) < 10
        if name in chosen:
            problems.append(f"--process: element {quoted(name)} is given twice; keep one")
        elif not (name and value and key in PROCESS_KEYS and is_pid == (key == "pid")):
            problems.append(
                f"--process: {quoted(item)} must be an element and its pid, pidfile, cgroup or "
                "unit, as in nat=unit:nat.service"
            )
        elif key == "pidfile":
            chosen[name] = {key: str(Path(value).absolute())}
        else:
            chosen[name] = {key: int(value) if is_pid else value}
    if problems:
        raise InputError(*problems)
    return chosen
