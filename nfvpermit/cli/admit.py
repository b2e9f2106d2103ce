"""`nfvpermit admit`: whether a running daemon has room for one more VNF."""

from typing import Annotated

import typer

from nfvpermit.cli._connect import connect, endpoint_in
from nfvpermit.cli._options import (
    DaemonConfig,
    Endpoint,
    Json,
    Key,
    ServerKey,
    Timeout,
    command_app,
)
from nfvpermit.cli._output import show, show_json

app = command_app()


@app.command()
def admit(
    profile: Annotated[
        str,
        typer.Argument(
            metavar="PROFILE", help="The new VNF's profile, from the daemon's profile table."
        ),
    ],
    rate_gbps: Annotated[
        float,
        typer.Argument(metavar="GBPS", min=0, help="The new VNF's rate, in Gbps."),
    ],
    endpoint: Endpoint = None,
    config: DaemonConfig = None,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Timeout = 5.0,
    as_json: Json = False,
) -> None:
    """Ask whether one more VNF would fit beside the present traffic. Changes nothing.

    The exit status is 1 if it would not fit, or if the daemon could not be asked.

    \b
    Example:
      nfvpermit admit firewall 5
    """
    endpoint = endpoint or (endpoint_in(config) if config else None)
    with connect(endpoint, key, server_key, timeout) as client:
        answer = client.admit(profile, rate_gbps)
    if as_json:
        show_json(answer)
    else:
        verdict = "fits" if answer["fits"] else "does not fit"
        show(f"One more {profile} at {rate_gbps:g} Gbps {verdict}: {answer['reason']}.")
    if not answer["fits"]:
        raise typer.Exit(1)
