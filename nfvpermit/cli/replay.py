"""`nfvpermit replay`: score allocation policies on a traffic trace."""

import re
import time
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.table import Table

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.plots import check_plot_path
from nfvpermit.allocation import (
    POLICIES,
    Allocator,
    Demand,
    Pool,
    Profile,
    Score,
    load_profiles,
    load_trace,
    replay,
)
from nfvpermit.allocation.internal import (
    DEFAULT_EPSILON,
    DEFAULT_HEADROOM,
    DEFAULT_RELEASE_AFTER,
    DEFAULT_WAY_PRICE,
    MAX_POOL_PERCENT,
    MAX_POOL_WAYS,
    MAX_VNFS,
    plot_replay,
    scaled,
)
from nfvpermit.cli._options import Json, Plot, command_app
from nfvpermit.cli._output import progress, show, show_json, table, warn

MAX_REPLAY_GRANTS = 20_000_000  # rows x VNFs x policies, all of which are kept
_TERM = re.compile(r",\s*(\w+)\s*=([^,=]*)$")
_TERM_TYPES = {"priority": int, "min_gbps": float, "sla_gbps": float}
_LEGEND = (
    "Means over the rows. ANSV: the fraction of VNFs guaranteed. MB: memory bandwidth. "
    "Changed: ways gained or lost a tick."
)

app = command_app()


@app.command()
def command(
    trace: Annotated[
        Path, typer.Argument(metavar="TRACE", help="CSV with one row a tick, in Gbps.")
    ],
    vnf: Annotated[
        list[str],
        typer.Option(
            metavar="COLUMN=PROFILE",
            help="A VNF; repeat it. May end with ,priority=N ,min_gbps=X or ,sla_gbps=X.",
        ),
    ],
    profiles: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A profile table; default: Table I.")
    ] = None,
    ways: Annotated[
        int, typer.Option(metavar="N", min=1, max=MAX_POOL_WAYS, help="The VNFs' pool of ways.")
    ] = 11,
    bandwidth: Annotated[
        int,
        typer.Option(
            metavar="PERCENT", min=1, max=MAX_POOL_PERCENT, help="Their pool of memory bandwidth."
        ),
    ] = 100,
    groups: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="The most VNFs that can hold a grant.")
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="P", help=f"Repeat it; default: all of {', '.join(POLICIES)}."),
    ] = None,
    foresight: Annotated[
        bool, typer.Option("--foresight", help="Show each row in advance, as the paper does.")
    ] = False,
    scale: Annotated[
        str | None,
        typer.Option(
            metavar="p95|max",
            help="Map this percentile of each column to its profile's top rate, and clip there.",
        ),
    ] = None,
    epsilon: Annotated[
        float, typer.Option(metavar="X", help="The fraction of the optimum that approx may lose.")
    ] = DEFAULT_EPSILON,
    way_price: Annotated[
        float,
        typer.Option(metavar="X", help="What forecast pays to change a way, in VNFs for a tick."),
    ] = DEFAULT_WAY_PRICE,
    release_after: Annotated[
        int, typer.Option(metavar="N", help="Ticks for which a VNF keeps what it no longer needs.")
    ] = DEFAULT_RELEASE_AFTER,
    headroom: Annotated[
        float, typer.Option(metavar="X", help="Spare ways make room for this much more traffic.")
    ] = DEFAULT_HEADROOM,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Score allocation policies on a traffic trace.

    Each row's grants are decided from the rows before it, as the daemon would decide them.
    ANSV is the mean fraction of VNFs whose grant was enough for the row's rate.

    \b
    Example:
      nfvpermit replay configs/day.csv --vnf fw=firewall --vnf router=router --ways 7
      nfvpermit replay configs/day.csv --vnf fw=firewall --policy forecast --plot replay.png
    """
    if plot:
        check_plot_path(plot)
    problems: list[str] = []
    attempt = partial(_attempt, problems)
    tables = attempt(load_profiles, profiles)
    named = [attempt(_parse_vnf, text, tables) for text in vnf] if tables else []
    percentile = attempt(_parse_scale, scale)
    steady = (
        {} if foresight else {"release_after": release_after, "headroom": headroom, "live": True}
    )
    allocators = {
        name: attempt(Allocator, name, epsilon=epsilon, way_price=way_price, **steady)
        for name in policy or POLICIES
    }
    columns = attempt(load_trace, trace, filter(None, map(_column_of, vnf)))
    if problems:
        raise InputError(*dict.fromkeys(problems))

    rates = [_rates_of(demand, columns[demand.name], percentile) for demand in named]
    vnfs = _with_distinct_names(named)
    pool = Pool(ways, bandwidth, groups)
    _check_size(len(rates[0]), len(vnfs), len(allocators))
    allocators = _able(allocators, vnfs, pool, asked=bool(policy))
    scores = _run(allocators, vnfs, rates, pool, foresight)
    names = [demand.name for demand in vnfs]
    title = (
        f"{trace.name}: {len(rates[0]):,} rows on {ways} way{'s' * (ways > 1)} and "
        f"{bandwidth}% bandwidth, "
        f"{'with' if foresight else 'without'} foresight"
    )
    if plot:
        plot_replay(plot, title=title, names=names, rates=rates, pool=pool, scores=scores)
    if as_json:
        policies = {name: _as_json(score) for name, score in scores.items()}
        show_json({"vnfs": names, "foresight": foresight, "policies": policies})
    else:
        show(title, "", _summary(scores), _LEGEND, "", _by_vnf(names, scores))


def _attempt(problems: list[str], step: Callable[..., Any], *values: Any, **options: Any) -> Any:
    """The step's result, or None with its mistakes noted, so that all are reported at once."""
    try:
        return step(*values, **options)
    except InputError as error:
        problems.extend(error.problems)
        return None


def _split_vnf(text: str) -> tuple[str, str, dict[str, str]]:
    """The column, the profile and the terms of a --vnf. A column's name may hold = and commas."""
    terms = {}
    while (term := _TERM.search(text)) and (term[1] in _TERM_TYPES or term[2][:1].isdigit()):
        terms[term[1]], text = term[2], text[: term.start()]
    column, _, profile = unicodedata.normalize("NFC", text).rpartition("=")
    return column.strip(), profile.strip(), terms


def _column_of(text: str) -> str:
    return _split_vnf(text)[0]


def _parse_vnf(text: str, profiles: Mapping[str, Profile]) -> Demand:
    """The demand that a --vnf describes, named after its column."""
    column, profile, terms = _split_vnf(text)
    place = f"--vnf {quoted(text)}"
    if not column or not profile:
        raise InputError(f"{place}: write it as COLUMN=PROFILE, such as fw=firewall")
    if profile not in profiles:
        raise InputError(f"{place}: no profile {quoted(profile)}; {suggestion(profile, profiles)}")
    values: dict[str, Any] = {}
    for key, value in terms.items():
        if key not in _TERM_TYPES:
            raise InputError(f"{place}: {quoted(key)} is not known; {suggestion(key, _TERM_TYPES)}")
        try:
            values[key] = _TERM_TYPES[key](value)
        except ValueError:
            kind = "a whole number" if _TERM_TYPES[key] is int else "a number"
            raise InputError(f"{place}: {key} must be {kind}, not {quoted(value)}") from None
    return Demand(name=column, profile=profiles[profile], rate_gbps=None, **values)


def _parse_scale(text: str | None) -> float | None:
    if text is None or text == "none":
        return None
    match = re.fullmatch(r"p(\d{1,3}(\.\d{1,6})?)", "p100" if text == "max" else text.lower())
    if not match or not 0 < float(match[1]) <= 100:
        raise InputError(f"--scale {quoted(text)}: give a percentile such as p95, or max")
    return float(match[1])


def _rates_of(vnf: Demand, column: list[float], percentile: float | None) -> list[float]:
    top = vnf.profile.top_gbps
    if percentile is not None:
        return scaled(column, percentile=percentile, top_gbps=top)
    if vnf.sla_gbps is None and sum(rate > top for rate in column) > len(column) / 2:
        warn(
            f"column {quoted(vnf.name)} is mostly above {top:g} Gbps, the top rate of "
            f"{quoted(vnf.profile.name)}; if it is not in Gbps, add --scale p95"
        )
    return column


def _with_distinct_names(vnfs: list[Demand]) -> list[Demand]:
    """One column may feed several VNFs; they are then numbered by their place."""
    uses = Counter(vnf.name for vnf in vnfs)
    return [
        replace(vnf, name=f"{vnf.name} #{place}") if uses[vnf.name] > 1 else vnf
        for place, vnf in enumerate(vnfs, 1)
    ]


def _check_size(rows: int, vnfs: int, policies: int) -> None:
    if rows * vnfs * policies > MAX_REPLAY_GRANTS:
        raise InputError(
            f"{rows:,} rows, {vnfs} VNFs and {policies} policies make more than the limit of "
            f"{MAX_REPLAY_GRANTS:,} grants; shorten the trace, or name fewer with --policy"
        )


def _able(
    allocators: dict[str, Allocator], vnfs: list[Demand], pool: Pool, *, asked: bool
) -> dict[str, Allocator]:
    """The policies that can finish. One that cannot is an error only if it was asked for."""
    able = {}
    for name, allocator in allocators.items():
        try:
            allocator.check_size(vnfs, pool)
            able[name] = allocator
        except InputError as error:
            if asked or len(vnfs) > MAX_VNFS:
                raise
            warn(f"left out {name}: {error}")
    return able


def _run(
    allocators: dict[str, Allocator],
    vnfs: list[Demand],
    rates: list[list[float]],
    pool: Pool,
    foresight: bool,
) -> dict[str, Score]:
    scores: dict[str, Score] = {}
    with progress("Replaying") as advance:
        for name, allocator in allocators.items():
            scores[name] = replay(
                allocator,
                vnfs,
                rates,
                pool,
                foresight=foresight,
                timer=time.process_time,
                progress=lambda row: advance(len(scores) + row / len(rates[0]), len(allocators)),
            )
    return scores


def _share_guaranteed(score: Score) -> list[float]:
    return [
        rows.count(True) / (len(rows) - rows.count(None))
        for rows in zip(*score.guaranteed, strict=True)
    ]


def _as_json(score: Score) -> dict[str, object]:
    return vars(score) | {
        "guaranteed": [row.count(True) for row in score.guaranteed],
        "ansv_by_vnf": _share_guaranteed(score),
    }


def _summary(scores: Mapping[str, Score]) -> Table:
    return table(
        [
            "Policy",
            ">ANSV",
            ">Ways used",
            ">MB used",
            ">Ways left",
            ">MB left",
            ">Changed",
            ">Decision",
        ],
        (
            [
                name,
                f"{score.ansv:.3f}",
                f"{score.way_utilisation:.0%}",
                f"{score.bandwidth_utilisation:.0%}",
                f"{score.ways_left:.1f}",
                f"{score.percent_left:.0f}%",
                f"{score.ways_changed_per_tick:.2f}",
                f"{score.decide_us:,.0f} µs",
            ]
            for name, score in scores.items()
        ),
    )


def _by_vnf(names: list[str], scores: Mapping[str, Score]) -> Table:
    """Each VNF under each policy, turned whichever way is narrower."""
    grid = [
        ["", *names],
        *([p, *(f"{share:.0%}" for share in _share_guaranteed(s))] for p, s in scores.items()),
    ]
    if len("  ".join(names)) > len("  ".join(scores)):
        grid = [list(column) for column in zip(*grid, strict=True)]
    return table(["Guaranteed", *(f">{heading}" for heading in grid[0][1:])], grid[1:])
