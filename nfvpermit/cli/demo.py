"""`nfvpermit demo`: the real daemon on the mock host, with traffic that tells a short story."""

import asyncio
from itertools import cycle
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
from nfvpermit.allocation import POLICIES, load_profiles
from nfvpermit.allocation.internal import save_profiles
from nfvpermit.cli._options import command_app
from nfvpermit.cli._output import console, live, show
from nfvpermit.cli.status.view import StatusView
from nfvpermit.cli.status.vnf_table import percent
from nfvpermit.daemon.config.loading import load_config
from nfvpermit.daemon.config.settings import MIN_INTERVAL_S
from nfvpermit.daemon.logs import configure_logging
from nfvpermit.daemon.service import Daemon
from nfvpermit.daemon.status import Status
from nfvpermit.host.site import Site


class Scene(NamedTuple):
    caption: str
    ticks: int
    rates_gbps: tuple[float, ...]


# Each VNF's profile, and how it really behaves. The last has no profile, so it learns one.
VNFS = {
    "edge-fw": ("firewall", "firewall"),
    "core-router": ("router", "router"),
    "new-vnf": (None, "cache-bound"),
}
STORY = (
    Scene("Night. new-vnf has no profile, so it starts with plenty.", 4, (0.8, 0.9, 0.7)),
    Scene("Morning: the router's traffic climbs, and its grant follows.", 4, (1.6, 6.7, 1.1)),
    Scene("new-vnf gets busy. It drops packets, grows, and settles.", 7, (1.9, 3.4, 6.5)),
    Scene(
        "Everyone peaks. The pool is too small, and the status says who lacks what.",
        4,
        (5.6, 8.7, 5.5),
    ),
    Scene("Evening: the traffic dies down, and best effort gets the rest.", 5, (1.5, 3.2, 2.1)),
)
SCENE_OF_TICK = [scene for scene in STORY for _ in range(scene.ticks)]
_RATE_JITTER = (1.0, 1.01, 0.99, 1.0)
_RELEASE_AFTER = 2  # the usual ten ticks would outlast a scene
_NEXT_STEP = "Next: the manual's tutorial. `nfvpermit examples DIR` says where the manual is."

app = command_app()


@app.command()
def demo(
    policy: Annotated[
        str,
        typer.Option(
            "--policy",
            metavar="POLICY",
            help=f"How the cache is shared out. One of: {', '.join(POLICIES)}.",
        ),
    ] = "nfvpermit",
    interval: Annotated[
        float | None,
        typer.Option(
            "--interval",
            metavar="SECONDS",
            min=MIN_INTERVAL_S,
            max=60,
            help="The time between ticks. Default: 0.75 on a terminal, 0.05 in a pipe.",
        ),
    ] = None,
) -> None:
    """Watch the daemon protect three simulated VNFs on a mock Xeon, and learn what one needs.

    It needs no root, changes nothing on this host, and ends by itself.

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
            scene = SCENE_OF_TICK[status.tick - 1]
            if on_terminal or _is_worth_printing(seen):
                view = StatusView(status, height=console().height - 3 if on_terminal else None)
                draw(Group(Text(scene.caption, style="italic"), "", view))

        path = _write_config(Path(folder), policy, interval or (0.75 if on_terminal else 0.05))
        daemon = Daemon(load_config(path), Site(dry_run=True, mock_host="xeon-11way"))
        asyncio.run(daemon.run(len(SCENE_OF_TICK), on_tick))
    if seen:
        show("", _NEXT_STEP, _summary(seen))


def _is_worth_printing(seen: list[Status]) -> bool:
    """True at the end of a scene, and when the VNF that learns starts or stops missing its SLA."""
    tick = len(seen)
    ends_scene = SCENE_OF_TICK[tick : tick + 1] != [SCENE_OF_TICK[tick - 1]]
    return ends_scene or len({status.vnfs[-1].sla_met for status in seen[-2:]}) > 1


def _write_config(folder: Path, policy: str, interval: float) -> Path:
    rows = [
        [round(rate * jitter, 2) for rate in scene.rates_gbps]
        for scene, jitter in zip(SCENE_OF_TICK, cycle(_RATE_JITTER))
    ]
    write_csv(folder / "traffic.csv", list(VNFS), rows)
    # The bundled profiles are true of these VNFs, so they are given as the demo's own table.
    save_profiles(folder / "profiles.csv", load_profiles())
    lines = [
        f'interval = {interval}\npolicy = "{policy}"\nprofiles = "profiles.csv"',
        f'policy_options.release_after = {_RELEASE_AFTER}\napi.endpoint = "ipc://api.sock"',
    ]
    for number, (name, (profile, truth)) in enumerate(VNFS.items(), start=1):
        lines += [
            f'[[vnf]]\nname = "{name}"\ncpus = "{2 * number}-{2 * number + 1}"',
            f'profile = "{profile}"' if profile else "",
            f'ingress = {{ trace = "traffic.csv", column = "{name}", simulate = "{truth}" }}',
        ]
    write_text(folder / "demo.toml", "\n".join(lines))
    return folder / "demo.toml"


def _summary(seen: list[Status]) -> str:
    vnfs = [vnf for status in seen for vnf in status.vnfs]
    met = sum(bool(vnf.sla_met) for vnf in vnfs) / len(vnfs)
    offered = sum(vnf.rate_gbps or 0 for vnf in vnfs)
    lost = sum((vnf.rate_gbps or 0) * (vnf.loss_ratio or 0) for vnf in vnfs)
    return (
        f"In {len(seen)} ticks, SLAs were met {met:.0%} of the time and "
        f"{percent(lost / offered)} of packets were lost."
    )
