"""`nfvpermit demo`: the real daemon on the mock host, with traffic that tells a short story."""

import asyncio
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, NamedTuple

import typer
from rich.console import Group
from rich.text import Text

from nfvpermit import InputError
from nfvpermit._common.csv_file import write_csv
from nfvpermit._common.errors import quoted, suggestion
from nfvpermit._common.text import write_text
from nfvpermit.allocation import POLICIES
from nfvpermit.cli._options import command_app
from nfvpermit.cli._output import console, live, show
from nfvpermit.cli.status.view import status_view
from nfvpermit.daemon.config.loading import load_config
from nfvpermit.daemon.config.settings import MIN_INTERVAL_S
from nfvpermit.daemon.logs import configure_logging
from nfvpermit.daemon.service import Daemon
from nfvpermit.daemon.status import Status
from nfvpermit.host.site import Site


class Scene(NamedTuple):
    caption: str
    rates_gbps: tuple[float, ...]


PROFILES = {"edge-fw": "firewall", "core-router": "router", "monitor": "basic-monitor"}
STORY = (
    Scene("Night: there is little traffic.", (1.2, 2.4, 0.8)),
    Scene("Morning: the router's traffic climbs.", (2.6, 8.7, 3.1)),
    Scene("The router has calmed, and a burst hits the firewall.", (7.6, 3.5, 4.4)),
    Scene(
        "Everyone peaks: the pool is too small, and the status says who lacks what.", (7.8, 9.6, 6)
    ),
    Scene("The burst ends.", (3.4, 7.5, 7.9)),
    Scene("Evening: the traffic dies down.", (1.5, 3.2, 1.1)),
)
TICKS_PER_SCENE = 4
TICKS = len(STORY) * TICKS_PER_SCENE

app = command_app()


@app.command()
def demo(
    policy: Annotated[
        str, typer.Option("--policy", metavar="P", help=f"One of {', '.join(POLICIES)}.")
    ] = "nfvpermit",
    interval: Annotated[
        float | None,
        typer.Option(
            "--interval",
            metavar="SECONDS",
            min=MIN_INTERVAL_S,
            max=60,
            help="Time between ticks; default: 0.75 on a terminal, 0.05 in a pipe.",
        ),
    ] = None,
) -> None:
    """Watch the daemon follow changing traffic on a mock 11-way Xeon. It ends by itself.

    It needs no root, and changes nothing on this host.

    \b
    Example:
      nfvpermit demo
    """
    if policy not in POLICIES:
        raise InputError(f"--policy {quoted(policy)} is not known; {suggestion(policy, POLICIES)}")
    on_terminal = console().is_terminal
    configure_logging(quiet=True)
    seen: list[Status] = []
    with TemporaryDirectory(prefix="nfvpermit-") as folder, live() as draw:

        def on_tick(status: Status) -> None:
            seen.append(status)
            scene, tick_in_scene = divmod(status.tick - 1, TICKS_PER_SCENE)
            if on_terminal or tick_in_scene == 0:
                draw(Group(Text(STORY[scene].caption, style="italic"), "", status_view(status)))

        path = _write_config(Path(folder), policy, interval or (0.75 if on_terminal else 0.05))
        daemon = Daemon(load_config(path), Site(dry_run=True, mock_host="xeon-11way"))
        asyncio.run(daemon.run(TICKS, on_tick))
    if seen:
        show("", _summary(seen))


def _write_config(folder: Path, policy: str, interval: float) -> Path:
    sway = (1.0, 1.02, 0.99, 1.01)
    rows = [[round(r * s, 2) for r in scene.rates_gbps] for scene in STORY for s in sway]
    write_csv(folder / "traffic.csv", list(PROFILES), rows)
    sections = [f'interval = {interval}\npolicy = "{policy}"\napi.endpoint = "ipc://api.sock"']
    sections += [
        f'[[vnf]]\nname = "{name}"\nprofile = "{profile}"\ncpus = "{2 * number}-{2 * number + 1}"\n'
        f'ingress = {{ trace = "traffic.csv", column = "{name}" }}'
        for number, (name, profile) in enumerate(PROFILES.items(), start=1)
    ]
    write_text(folder / "demo.toml", "\n\n".join(sections))
    return folder / "demo.toml"


def _summary(seen: list[Status]) -> str:
    verdicts = [vnf.guaranteed for status in seen for vnf in status.vnfs]
    return (
        f"{len(seen)} ticks, {seen[-1].totals.writes} writes to the mock, VNFs guaranteed "
        f"{sum(verdicts) / len(verdicts):.0%} of the time. "
        "Next: nfvpermit run --help, or nfvpermit examples DIR for configs."
    )
