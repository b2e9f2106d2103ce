"""`nfvpermit reload`: a reload that, unlike SIGHUP, says whether it worked."""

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
from nfvpermit.client import ApiError

app = command_app()


@app.command()
def reload(
    endpoint: Endpoint = None,
    config: DaemonConfig = None,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Timeout = 10.0,
    as_json: Json = False,
) -> None:
    """Make a running daemon read its config again.

    If the file has a mistake, the daemon keeps the config that it has.

    \b
    Example:
      nfvpermit reload
    """
    endpoint = endpoint or (endpoint_in(config) if config else None)
    with connect(endpoint, key, server_key, timeout) as client:
        try:
            changes = client.reload()
        except ApiError as error:
            raise ApiError(
                error.code, f"{error.message}\nthe old config is still running"
            ) from None
    if as_json:
        show_json(changes)
        return
    lists = [f"{what} {', '.join(changes[what])}" for what in ("added", "removed") if changes[what]]
    show("; ".join([f"Reloaded, with policy {changes['policy']}", *lists]) + ".")
