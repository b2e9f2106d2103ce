"""What `simulate` and `scenario` both take."""

from pathlib import Path
from typing import Annotated

import typer

from nfvpermit._common.errors import InputError

ScenarioFile = Annotated[Path, typer.Argument(metavar="FILE", help="A PerfSim scenario file.")]
Compat = Annotated[
    bool,
    typer.Option("--compat", help="As the original PerfSim: cores 2.4% faster, and no disk time."),
]


def check_output_path(path: Path, *, source: Path) -> None:
    """Refuse a file that cannot be written, or that is the input, before the work is done."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; give a file name")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist; make it first")
    if path.resolve() == source.resolve():
        raise InputError(f"{path}: is the input, which would be lost; choose another name")
