"""`nfvpermit examples`: the files that a checkout has, for someone who has only the wheel."""

import re
import shlex
import shutil
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import typer

from nfvpermit import InputError
from nfvpermit.cli._installation import find_installation
from nfvpermit.cli._options import command_app
from nfvpermit.cli._output import show, warn

_FOLDERS = ("configs", "systemd")
# The units are written for `make install`, which puts these here.
_USUAL_COMMAND = "/usr/local/bin/nfvpermit"
_USUAL_FILES = "/usr/local/share/doc/nfvpermit"

app = command_app()


@app.command()
def examples(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the two folders.")],
) -> None:
    """Copy the example configs to DIR/configs and the systemd units to DIR/systemd.

    It also prints where the manual is. If nfvpermit was installed with pip, the copied units
    name that installation's command and manual.

    \b
    Example:
      nfvpermit examples my-examples
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file; give a folder, or a new name")
    installation = find_installation()
    if taken := [folder / name for name in _FOLDERS if (folder / name).exists()]:
        raise InputError(*(f"{path}: exists already; choose another folder" for path in taken))
    for name in _FOLDERS:
        shutil.copytree(
            installation.files / name, folder / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    if installation.command:
        _adapt_units(folder / "systemd", installation.files, installation.command)
    show(f"Wrote {' and '.join(str(folder / name) for name in _FOLDERS)}.")
    show(f"The manual starts at {installation.manual}")


def _adapt_units(folder: Path, files: Path, command: Path) -> None:
    paths = {_USUAL_FILES: quote(bytes(files)).replace("%", "%%")}  # systemd expands a single %
    if re.fullmatch(r"[\w./+@-]+", str(command), re.ASCII):
        paths[_USUAL_COMMAND] = str(command)
    else:  # the path stands in a shell command inside a unit, so it would need two kinds of quoting
        warn(f"the service runs {_USUAL_COMMAND}; link that to {shlex.quote(str(command))}")
    usual = re.compile("|".join(map(re.escape, paths)))
    for unit in (*folder.glob("*.service"), *folder.glob("*.mount")):
        unit.write_text(usual.sub(lambda found: paths[found[0]], unit.read_text()))
