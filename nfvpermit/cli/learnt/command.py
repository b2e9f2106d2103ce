"""`nfvpermit learnt`: show, export or forget what was learnt of each VNF."""

from pathlib import Path
from typing import Annotated

import typer

from nfvpermit._common.errors import InputError
from nfvpermit._common.plots import check_plot_path
from nfvpermit.cli._options import Endpoint, Json, Key, Plot, Root, ServerKey, Timeout, command_app
from nfvpermit.cli._output import show, show_json
from nfvpermit.cli.learnt.plot import plot_surface
from nfvpermit.cli.learnt.source import DaemonOptions, learnt_of, open_source
from nfvpermit.cli.learnt.summary import SMALLEST_PACKET, Unit, summarise
from nfvpermit.cli.learnt.view import details, overview
from nfvpermit.profiling.table_file import add_profile, check_table_file

MAX_PACKET_BYTES = 65535
_TIMEOUT_S = 5.0


Vnf = Annotated[str, typer.Argument(metavar="VNF", help="The VNF's name.")]
Config = Annotated[
    Path | None,
    typer.Option(
        "--config", metavar="FILE", help="Take the endpoint and state_dir from this config."
    ),
]
PacketBytes = Annotated[
    int | None,
    typer.Option(
        "--packet-bytes",
        metavar="N",
        min=SMALLEST_PACKET,
        max=MAX_PACKET_BYTES,
        help="The packet size that the table is for. Default: the size seen last.",
    ),
]

app = command_app(
    """Show, export or forget what the daemon has learnt of its VNFs.

    These commands ask the running daemon. If none runs, they use learnt.json in its state_dir.

    \b
    Example:
      nfvpermit learnt show
    """
)


@app.command("show")
def show_learnt(
    vnf: Annotated[
        str | None, typer.Argument(metavar="[VNF]", help="A VNF's name. Default: list them all.")
    ] = None,
    packet_bytes: PacketBytes = None,
    plot: Plot = None,
    as_json: Json = False,
    config: Config = None,
    root: Root = None,
    endpoint: Endpoint = None,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Timeout = _TIMEOUT_S,
) -> None:
    """Show the rate that each grant is known to serve, and the evidence.

    A grant is a number of cache ways and a share of memory bandwidth.

    \b
    Example:
      nfvpermit learnt show my-vnf --plot my-vnf.png
    """
    if plot:
        if vnf is None:
            raise InputError("--plot draws one VNF; name it, as in `learnt show VNF --plot FILE`")
        check_plot_path(plot)
    with open_source(DaemonOptions(endpoint, config, root, key, server_key, timeout)) as source:
        learnt = source.read()
    names = sorted(learnt.vnfs) if vnf is None else [vnf]
    summaries = [summarise(name, learnt_of(name, learnt), packet_bytes) for name in names]
    if plot:
        plot_surface(summaries[0], plot)
    if as_json:
        show_json({"vnfs": summaries})
    else:
        show(*(overview(summaries) if vnf is None else details(summaries[0])))


@app.command()
def export(
    vnf: Vnf,
    out: Annotated[
        Path,
        typer.Option(
            "--out", metavar="FILE", help="The profile table to write. Its other profiles stay."
        ),
    ],
    name: Annotated[
        str | None,
        typer.Option("--name", metavar="NAME", help="The profile's name. Default: the VNF's."),
    ] = None,
    packet_bytes: PacketBytes = None,
    unit: Annotated[
        Unit | None,
        typer.Option(
            "--unit",
            case_sensitive=False,
            help="The unit of the rates. Without this, gbps for 64-byte packets and mpps for "
            "larger ones.",
        ),
    ] = None,
    as_json: Json = False,
    config: Config = None,
    root: Root = None,
    endpoint: Endpoint = None,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Timeout = _TIMEOUT_S,
) -> None:
    """Save what a VNF is known to serve as an ordinary profile table.

    Rates in Mpps also hold for smaller packets, and rates in Gbps for larger ones.

    \b
    Example:
      nfvpermit learnt export my-vnf --out profiles.csv
    """
    name = vnf if name is None else name
    check_table_file(out, name)
    with open_source(DaemonOptions(endpoint, config, root, key, server_key, timeout)) as source:
        summary = summarise(vnf, learnt_of(vnf, source.read()), packet_bytes)
    unit = unit or summary.natural_unit
    profile = summary.as_profile(name, unit)
    add_profile(out, profile)
    rows, size = len(profile.rows), summary.packet_bytes
    if as_json:
        show_json(
            {"out": str(out), "profile": name, "rows": rows, "unit": unit, "packet_bytes": size}
        )
        return
    holds = (
        "in Mpps, for packets of at most" if unit == "mpps" else "in Gbps, for packets of at least"
    )
    show(
        f"Saved the profile {name} in {out}: {rows} row{'s' * (rows != 1)} {holds} {size} bytes.",
        f'To use it, name that file as `profiles` in the config, and set profile = "{name}".',
    )


@app.command()
def forget(
    vnf: Vnf,
    as_json: Json = False,
    config: Config = None,
    root: Root = None,
    endpoint: Endpoint = None,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Timeout = _TIMEOUT_S,
) -> None:
    """Delete what was learnt of a VNF, so that it learns again from the start.

    \b
    Example:
      nfvpermit learnt forget my-vnf
    """
    with open_source(DaemonOptions(endpoint, config, root, key, server_key, timeout)) as source:
        source.forget(vnf)
    if as_json:
        show_json({"vnf": vnf})
    else:
        show(f"Forgot what was learnt of {vnf}.")
