"""What `simulate` and `scenario` both take."""

from pathlib import Path
from typing import Annotated

import typer

ScenarioFile = Annotated[Path, typer.Argument(metavar="FILE", help="A PerfSim scenario file.")]
Compat = Annotated[
    bool,
    typer.Option("--compat", help="As the original PerfSim: cores 2.4% faster, and no disk time."),
]
