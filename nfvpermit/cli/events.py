"""`nfvpermit events`: a running daemon's events, one line each, as they happen."""

import time
from contextlib import suppress
from itertools import islice
from typing import Annotated

import typer

from nfvpermit._common.text import printable
from nfvpermit.cli._connect import connect, endpoint_in
from nfvpermit.cli._options import DaemonConfig, Endpoint, Key, ServerKey, Timeout, command_app
from nfvpermit.cli._output import note, show_json

app = command_app()


@app.command()
def events(
    kinds: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[KIND]...",
            help="Print only these kinds: change, migrate, repair, reload, push-aside or "
            "scale-out. "
            "Default: all.",
        ),
    ] = None,
    count: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=10**15, help="Stop after N events.")
    ] = None,
    endpoint: Endpoint = None,
    config: DaemonConfig = None,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Timeout = 5.0,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print each event as one line of JSON.")
    ] = False,
) -> None:
    """Print the daemon's events as they happen, until Ctrl-C.

    If the daemon restarts, this command connects again.

    \b
    Example:
      nfvpermit events
      nfvpermit events migrate --count 1 --json
    """
    endpoint = endpoint or (endpoint_in(config) if config else None)
    with connect(endpoint, key, server_key, timeout) as client, suppress(KeyboardInterrupt):
        stream = client.events(*kinds or ())
        note(f"following {client.endpoint}; press Ctrl-C to stop")
        for event in islice(stream, count):
            if as_json:
                show_json(event)
                continue
            start = f"{time.strftime('%H:%M:%S')}  tick {event['tick']}  {event['event']}"
            name = f"{event['name']}: " if event["name"] else ""
            print(printable(f"{start}  {name}{event['reason']}"), flush=True)
