"""`nfvpermit examples`: the files that a checkout has, for someone who has only the wheel."""

import shutil
from importlib.metadata import distribution
from pathlib import Path
from typing import Annotated

import typer

import nfvpermit
from nfvpermit import HostError, InputError
from nfvpermit.cli._options import command_app
from nfvpermit.cli._output import show

_FOLDERS = ("configs", "systemd")

app = command_app()


@app.command()
def examples(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the two folders.")],
) -> None:
    """Copy the example configs to DIR/configs and the systemd units to DIR/systemd.

    \b
    Example:
      nfvpermit examples my-examples
    """
    source = _shipped_files()
    if taken := [folder / name for name in _FOLDERS if (folder / name).exists()]:
        raise InputError(*(f"{path}: exists already; choose another folder" for path in taken))
    for name in _FOLDERS:
        shutil.copytree(source / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    show(f"Wrote {' and '.join(str(folder / name) for name in _FOLDERS)}.")


def _shipped_files() -> Path:
    checkout = Path(nfvpermit.__file__).parents[1]
    if all((checkout / name).exists() for name in ("pyproject.toml", *_FOLDERS)):
        return checkout
    for file in distribution("nfvpermit").files or ():
        if file.parts[-3:] == ("nfvpermit", "systemd", "nfvpermit.service"):
            return Path(file.locate()).resolve().parents[1]
    raise HostError("this installation has lost its share/nfvpermit folder; install it again")
