"""`nfvpermit check`: every problem of a config and its host, with nothing changed."""

from pathlib import Path
from typing import Annotated

import typer

from nfvpermit import HostError, InputError
from nfvpermit.cli._options import Config, Host, Json, Root, command_app
from nfvpermit.cli._output import show, show_json, warn
from nfvpermit.daemon.config.check import examine
from nfvpermit.host.host_files import load_host, save_host
from nfvpermit.host.site import Site
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.mock import describe_host

app = command_app()


@app.command()
def check(
    config: Config,
    root: Root = None,
    host: Host = None,
    dump_host: Annotated[
        Path | None,
        typer.Option(
            "--dump-host",
            metavar="FILE",
            help="Save a description of this host, to use with --host on another machine.",
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Test a config, and whether this host can run it. Changes nothing.

    Every problem is listed with its remedy. The exit status is 2 for a mistake in the config,
    and 1 if the host cannot run it.

    \b
    Example:
      nfvpermit check --config configs/rehearsal.toml --host xeon-11way
    """
    site = Site.of(root, dry_run=host is not None, mock_host=host)
    found = examine(config, site)
    if dump_host is not None:
        try:
            save_host(load_host(host) if host else describe_host(site.root), dump_host)
            found.facts.append(f"Saved the host to {dump_host}.")
        except DriverError as error:
            found.problems.append(f"cannot save the host: {error}")
    if as_json:
        show_json({"ok": not found.mistakes and not found.problems, **vars(found)})
    else:
        show(*found.facts)
        for note in found.notes:
            warn(note)
    if found.mistakes:
        raise InputError(*found.mistakes, *found.problems)
    if found.problems:
        raise HostError("\n".join(found.problems))
    if not as_json:
        show("No problems found.")
