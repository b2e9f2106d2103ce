"""`nfvpermit status`: what each VNF holds and why, on one daemon or a fleet."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Annotated, Any

import msgspec
import typer
from rich.console import Group, RenderableType
from rich.text import Text

from nfvpermit import HostError, InputError
from nfvpermit._common.text import printable
from nfvpermit.cli._connect import connect, endpoint_in
from nfvpermit.cli._options import (
    DaemonConfig,
    Endpoints,
    Json,
    Key,
    ServerKey,
    Timeout,
    command_app,
)
from nfvpermit.cli._output import console, live, show, show_json
from nfvpermit.cli.status.view import StatusView
from nfvpermit.daemon.status import Status

MAX_PARALLEL_REQUESTS = 32
_REFRESH_S = 0.5
Answers = dict[str | None, dict[str, Any] | HostError]  # by endpoint

app = command_app()


@app.command()
def status(
    endpoints: Endpoints = None,
    config: DaemonConfig = None,
    watch: Annotated[
        bool, typer.Option("--watch", help="Keep the view up to date until Ctrl-C.")
    ] = False,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Timeout = 3.0,
    as_json: Json = False,
) -> None:
    """Show whether each VNF meets its SLA, what it holds, and why.

    Gbps, Loss and SLA are those of the last tick, and ? means not known. Ways are equal slices of
    the L3 cache, and Bandwidth is the share of memory bandwidth.

    In the map of the cache, a letter is a way of that VNF. A dot is a way of best effort, which
    is everything without a grant. io is a best-effort way that NICs also write packets into, and
    x is a way that neither has.

    Without --endpoint or --config, it asks the daemon on this host. The exit status is 1 if any
    daemon does not answer.

    \b
    Example:
      nfvpermit status --watch
    """
    if watch and as_json:
        raise InputError("--json and --watch cannot be used together; drop one of the two")

    daemons = [*(endpoints or []), *([endpoint_in(config)] if config else [])] or [None]

    def ask(endpoint: str | None) -> dict[str, Any] | HostError:
        try:
            with connect(endpoint, key, server_key, timeout) as client:
                return client.status()
        except HostError as error:
            return error

    def ask_all() -> Answers:
        with ThreadPoolExecutor(MAX_PARALLEL_REQUESTS) as pool:
            return dict(zip(daemons, pool.map(ask, daemons), strict=True))

    if watch:
        _watch(ask_all)
    else:
        _print_once(ask_all(), as_json)


def _print_once(answers: Answers, as_json: bool) -> None:
    failures = [str(answer) for answer in answers.values() if isinstance(answer, HostError)]
    results = {e: answer for e, answer in answers.items() if not isinstance(answer, HostError)}
    if as_json and len(answers) > 1:
        errors = {e: str(answer) for e, answer in answers.items() if e not in results}
        show_json({"daemons": results, "errors": errors})
    elif as_json and results:
        show_json(*results.values())
    elif results:
        show(_view(dict(results), is_fleet=len(answers) > 1))
    if failures:
        raise HostError("\n".join(failures))


def _watch(ask_all: Callable[[], Answers]) -> None:
    with suppress(KeyboardInterrupt), live() as draw:
        while True:
            answers, screen = ask_all(), console()
            # Each daemon gets an equal part, less the blank line after it.
            height = screen.height // len(answers) - 1 if screen.is_terminal else None
            draw(_view(answers, height, is_fleet=len(answers) > 1))
            time.sleep(_REFRESH_S)


def _view(answers: Answers, height: int | None = None, *, is_fleet: bool) -> RenderableType:
    views = [
        Text(printable(str(answer)), style="bold red")
        if isinstance(answer, HostError)
        else StatusView(
            _parse_status(answer), endpoint if endpoint and is_fleet else "nfvpermit", height
        )
        for endpoint, answer in answers.items()
    ]
    return Group(*[part for view in views for part in ("", view)][1:])


def _parse_status(answer: dict[str, Any]) -> Status:
    try:
        return msgspec.convert(answer, Status)
    except msgspec.ValidationError as error:
        raise HostError(
            f"the reply is not an nfvpermit status ({error}); check --endpoint"
        ) from None
