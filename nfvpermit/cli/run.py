"""`nfvpermit run`: the daemon."""

import asyncio
from typing import Annotated

import typer

from nfvpermit.cli._options import Config, Host, Root, command_app
from nfvpermit.daemon.config.loading import load_config
from nfvpermit.daemon.logs import configure_logging
from nfvpermit.daemon.service import Daemon
from nfvpermit.host.site import Site

app = command_app()


@app.command()
def run(
    config: Config,
    root: Root = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Change nothing; log each write that would be made.")
    ] = False,
    host: Host = None,
    ticks: Annotated[
        int | None, typer.Option("--ticks", metavar="N", min=1, help="Stop after N ticks.")
    ] = None,
) -> None:
    """Run the daemon until Ctrl-C or SIGTERM. SIGHUP makes it read its config again.

    In each tick it measures every VNF's rate, decides the grants, and writes them to the host.

    A dry run writes to a mock of --host instead. Without --host, the mock copies this host, or
    an 11-way Xeon if this host has no resctrl.

    \b
    Example:
      nfvpermit run --config configs/rehearsal.toml --dry-run --host xeon-11way --ticks 5
    """
    site = Site.of(root, dry_run, host)
    loaded = load_config(config, site=site)
    configure_logging()
    asyncio.run(Daemon(loaded, site).run(ticks))
