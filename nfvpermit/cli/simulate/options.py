"""What `simulate` and `scenario` both take."""

from pathlib import Path
from typing import Annotated

import typer

from nfvpermit.simulation.internal import MAX_REPEATS

ScenarioFile = Annotated[Path, typer.Argument(metavar="FILE", help="A PerfSim scenario file.")]
Compat = Annotated[
    bool,
    typer.Option(
        "--compat",
        help="As the original PerfSim: cores 2.4% faster, no disk time, and its sharing of links.",
    ),
]
Repeats = Annotated[
    int,
    typer.Option(
        "--repeats",
        metavar="N",
        min=1,
        max=MAX_REPEATS,
        help="Run random arrivals with N seeds, for 95% confidence intervals.",
    ),
]
NOTHING_RANDOM = '--repeats has no effect, as no arrivals are random; set "arrivals": "poisson"'
