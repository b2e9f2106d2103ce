"""The options of `replay`, and the run of each policy."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from nfvpermit._common.errors import InputError
from nfvpermit._common.plots import check_plot_path
from nfvpermit.allocation import (
    POLICIES,
    Allocator,
    Demand,
    Pool,
    Score,
    load_profiles,
    replay,
)
from nfvpermit.allocation.internal import (
    DEFAULT_EPSILON,
    DEFAULT_HEADROOM,
    DEFAULT_RELEASE_AFTER,
    DEFAULT_WAY_PRICE,
    MAX_POOL_PERCENT,
    MAX_POOL_WAYS,
    MAX_TRACE_ROWS,
    MAX_VNFS,
    TooManyRowsError,
    Trace,
    TraceOptions,
    plot_replay,
    read_trace,
)
from nfvpermit.cli._options import Json, Plot, command_app
from nfvpermit.cli._output import progress, show_json, warn
from nfvpermit.cli.replay.rates import describe, parse_scale, rates_of, reading_as_json
from nfvpermit.cli.replay.view import score_as_json, show_scores
from nfvpermit.cli.replay.vnfs import column_of, parse_vnf, with_distinct_names

MAX_REPLAY_GRANTS = 20_000_000  # rows x VNFs x policies, all of which are kept
app = command_app()


@app.command()
def command(
    trace: Annotated[
        Path, typer.Argument(metavar="TRACE", help="CSV, or an export of a monitoring tool.")
    ],
    vnf: Annotated[
        list[str],
        typer.Option(
            metavar="COLUMN=PROFILE",
            help="A VNF; repeat it. May end with ,priority=N ,min_gbps=X or ,sla_gbps=X.",
        ),
    ],
    unit: Annotated[
        str | None,
        typer.Option(
            metavar="U", help="The unit, where the file does not say it: bit/s, Mbps, kB/s, pps..."
        ),
    ] = None,
    totals: Annotated[
        bool, typer.Option("--totals", help="The values are running totals, of B, bit or packets.")
    ] = False,
    value: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN",
            help="The value to take from a file with one row for each time and series. "
            "--vnf then names a series.",
        ),
    ] = None,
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
        typer.Option(metavar="X", help="Higher values make forecast move cache less often."),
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
    named = [attempt(parse_vnf, text, tables) for text in vnf] if tables else []
    percentile = attempt(parse_scale, scale)
    steady = (
        {} if foresight else {"release_after": release_after, "headroom": headroom, "live": True}
    )
    allocators = {
        name: attempt(Allocator, name, epsilon=epsilon, way_price=way_price, **steady)
        for name in policy or POLICIES
    }
    options = TraceOptions(unit=unit, totals=totals, value=value)
    traffic = attempt(_read, trace, vnf, options, len(allocators))
    if problems:
        raise InputError(*dict.fromkeys(problems))

    rates = rates_of(traffic, named, percentile)
    vnfs = with_distinct_names(named)
    pool = Pool(ways, bandwidth, groups)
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
        policies = {name: score_as_json(score) for name, score in scores.items()}
        reading = reading_as_json(traffic)
        show_json({"vnfs": names, "foresight": foresight, "trace": reading, "policies": policies})
    else:
        show_scores(title, describe(traffic, percentile), names, scores)


def _attempt(problems: list[str], step: Callable[..., Any], *values: Any, **options: Any) -> Any:
    """The step's result, or None with its mistakes noted, so that all are reported at once."""
    try:
        return step(*values, **options)
    except InputError as error:
        problems.extend(error.problems)
        return None


def _read(path: Path, vnfs: list[str], options: TraceOptions, policies: int) -> Trace:
    """The trace, unless it would make more grants than can be kept."""
    max_rows = min(MAX_REPLAY_GRANTS // (len(vnfs) * policies), MAX_TRACE_ROWS)
    try:
        return read_trace(path, filter(None, map(column_of, vnfs)), options, max_rows=max_rows)
    except TooManyRowsError:
        if max_rows == MAX_TRACE_ROWS:
            raise
        raise InputError(
            f"{path}: more than {max_rows:,} rows, which for {len(vnfs)} VNFs and {policies} "
            f"policies make more than the limit of {MAX_REPLAY_GRANTS:,} grants; shorten the "
            "trace, or name fewer with --policy"
        ) from None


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
    rates: list[Sequence[float]],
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
