"""The options that `simulate` and `scenario` share."""

from pathlib import Path
from typing import Annotated

import typer

from nfvpermit.simulation.internal import MAX_REPEATS

ScenarioFile = Annotated[Path, typer.Argument(metavar="FILE", help="A scenario file (JSON).")]
Compat = Annotated[
    bool,
    typer.Option(
        "--compat",
        help="Compute as the original PerfSim does: cores are 2.4% faster, disks take no time, "
        "and links are shared by its rule.",
    ),
]
Repeats = Annotated[
    int,
    typer.Option(
        "--repeats",
        metavar="N",
        min=1,
        max=MAX_REPEATS,
        help="If arrivals are random, run with N seeds and give 95% confidence intervals.",
    ),
]
NOTHING_RANDOM = '--repeats has no effect, as no arrivals are random; set "arrivals": "poisson"'
