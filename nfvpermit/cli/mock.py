"""`nfvpermit mock`: a host with resctrl, for a machine that has none."""

import json
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated, TextIO

import typer

from nfvpermit._common.errors import InputError, require_extra
from nfvpermit.cli._options import command_app
from nfvpermit.cli._output import show
from nfvpermit.host.host_files import load_host
from nfvpermit_drivers.mock import BUNDLED_HOSTS, MockHost
from nfvpermit_drivers.mock.serving import serve

app = command_app()


@app.command()
def mock(
    directory: Annotated[
        Path, typer.Argument(metavar="DIR", help="The mock's folder. It is made if it is missing.")
    ],
    host: Annotated[
        str,
        typer.Option(
            metavar="NAME|FILE",
            help=f"The host to imitate: a file from `check --dump-host`, or one of "
            f"{', '.join(BUNDLED_HOSTS)}.",
        ),
    ] = BUNDLED_HOSTS[0],
    log: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Append each change to this file, as a line of JSON."),
    ] = None,
) -> None:
    """Imitate a host that can divide its cache, until Ctrl-C or SIGTERM.

    A mock of resctrl, Linux's interface to that hardware, is mounted at DIR/sys/fs/resctrl with
    FUSE. It refuses what the kernel refuses, but divides nothing. To use it, give other commands
    --root DIR.

    \b
    Example:
      nfvpermit mock /tmp/host --host xeon-11way
      nfvpermit mock /tmp/host --host configs/host.json --log changes.jsonl
    """
    mock_host = MockHost(load_host(host))
    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory}: not a folder; give an empty folder, or a new name")
    require_extra("mock", "nfvpermit mock")

    def announce(place: Path) -> None:
        show(f"Mock ready at {place}, as {host}. Use it with --root {directory}; Ctrl-C stops it.")
        sys.stdout.flush()

    with ExitStack() as stack:
        if log:
            changes = stack.enter_context(log.open("a", encoding="utf-8", buffering=1))
            mock_host.after_change = partial(_log_change, changes)
        serve(mock_host, directory, announce)


def _log_change(file: TextIO, operation: str, path: str, text: str) -> None:
    file.write(json.dumps({"operation": operation, "path": path, "text": text}) + "\n")
