"""The options of `replay`."""

from pathlib import Path
from typing import Annotated

import typer

from nfvpermit.allocation import POLICIES
from nfvpermit.allocation.internal import (
    DEFAULT_EPSILON,
    DEFAULT_HEADROOM,
    DEFAULT_RELEASE_AFTER,
    DEFAULT_WAY_PRICE,
    MAX_POOL_PERCENT,
    MAX_POOL_WAYS,
)
from nfvpermit.cli.replay.comparison import USUAL_POLICIES

_BASELINES = [name for name in POLICIES if name not in USUAL_POLICIES]

TraceFile = Annotated[
    Path,
    typer.Argument(
        metavar="TRACE",
        help="Rates over time: a file from `nfvpermit record`, or a monitoring tool's export.",
    ),
]
Config = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Take the VNFs, pool and options from this config."),
]
Host = Annotated[
    str | None,
    typer.Option(
        metavar="NAME|FILE",
        help="The host of --config, if it is not this one: a bundled host, or a file from `check "
        "--dump-host`.",
    ),
]
Vnfs = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN=PROFILE",
        help="A VNF: its column in the trace, and its profile or the word learn. After commas, "
        "you may add priority=N, min_gbps=X, sla_gbps=X, learn=true, domain=N, or "
        "truth=PROFILE for "
        "how it really behaves.",
    ),
]
Unit = Annotated[
    str | None,
    typer.Option(
        metavar="UNIT",
        help="The unit of the rates if the file does not give it, such as bit/s, Mbps, kB/s or "
        "pps.",
    ),
]
Totals = Annotated[
    bool,
    typer.Option(
        "--totals", help="The values are running totals of bytes, bits or packets, not rates."
    ),
]
Value = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMN",
        help="For a file with one row for each time and series: the column with the rates. "
        "--vnf then names a series.",
    ),
]
TrueProfiles = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="A profile table of how the VNFs really behave. It is used to score loss, and the "
        "policies do not see it.",
    ),
]
Ways = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        min=1,
        max=MAX_POOL_WAYS,
        help="The cache ways that the VNFs share. Default: 11.",
    ),
]
Bandwidth = Annotated[
    int | None,
    typer.Option(
        metavar="PERCENT",
        min=1,
        max=MAX_POOL_PERCENT,
        help="The memory bandwidth that the VNFs share. Default: 100.",
    ),
]
Groups = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="The most VNFs that can hold a grant.")
]
Policies = Annotated[
    list[str] | None,
    typer.Option(
        metavar="POLICY", help=f"A policy to score. Default: {', '.join(USUAL_POLICIES)}."
    ),
]
AllPolicies = Annotated[
    bool,
    typer.Option(
        "--all-policies",
        help=f"Also score the other policies, as --json does: {', '.join(_BASELINES)}.",
    ),
]
Foresight = Annotated[
    bool,
    typer.Option(
        "--foresight", help="Let the policies see each row in advance, which a daemon cannot."
    ),
]
Scale = Annotated[
    str | None,
    typer.Option(
        metavar="p95|max",
        help="Scale each column so that this percentile becomes its profile's highest rate. "
        "Higher rates are cut to that.",
    ),
]
Epsilon = Annotated[
    float | None,
    typer.Option(
        metavar="NUMBER",
        help="How far below the best result the policy approx may be, as a fraction. Default: "
        f"{DEFAULT_EPSILON}.",
    ),
]
WayPrice = Annotated[
    float | None,
    typer.Option(
        metavar="NUMBER",
        help=f"Higher values make the policy forecast move cache less often. "
        f"Default: {DEFAULT_WAY_PRICE}.",
    ),
]
ReleaseAfter = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="For how many ticks a VNF keeps what it no longer needs. "
        f"Default: {DEFAULT_RELEASE_AFTER}.",
    ),
]
Headroom = Annotated[
    float | None,
    typer.Option(
        metavar="NUMBER",
        help="Use spare ways to allow for a rise in traffic; 0.2 allows for 20%. Default: "
        f"{DEFAULT_HEADROOM}.",
    ),
]
