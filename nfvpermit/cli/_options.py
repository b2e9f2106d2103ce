"""Options that mean the same in every command."""

from pathlib import Path
from typing import Annotated

import typer

from nfvpermit.cli._default_config import (
    CONFIG_VARIABLE,
    SYSTEM_CONFIG,
    default_config_path,
    require_config,
)


def command_app(help_text: str | None = None) -> typer.Typer:
    """The `app` of a command module. Give `help_text` if it has subcommands."""
    return typer.Typer(
        help=help_text,
        add_completion=False,
        no_args_is_help=help_text is not None,
        rich_markup_mode=None,
    )


def _require_default_config(context: typer.Context, path: Path) -> Path:
    """The shell's completion also parses the options, and needs no config."""
    if context.resilient_parsing or path != default_config_path():
        return path
    return require_config()


Config = Annotated[
    Path,
    typer.Option(
        "--config",
        metavar="FILE",
        default_factory=default_config_path,
        callback=_require_default_config,
        show_default=False,
        help=f"The daemon's config. Default: ${CONFIG_VARIABLE}, or else {SYSTEM_CONFIG}.",
    ),
]
OptionalConfig = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="The daemon's config, if there is one."),
]
Host = Annotated[
    str | None,
    typer.Option(
        "--host",
        metavar="NAME|FILE",
        help="Use a mock of this host: a bundled one such as xeon-11way, or a file from `check "
        "--dump-host`.",
    ),
]
Root = Annotated[
    Path | None,
    typer.Option(
        "--root",
        metavar="DIR",
        help="Use the mock that `nfvpermit mock DIR` serves, or any folder that holds a host's "
        "/sys and /proc/mounts.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Plot = Annotated[
    Path | None,
    typer.Option("--plot", metavar="FILE", help="Draw the result in a .png, .svg or .pdf file."),
]
Profiles = Annotated[
    Path | None,
    typer.Option(
        "--profiles", metavar="FILE", help="A profile table (CSV). Default: the bundled one."
    ),
]
BundledProfiles = Annotated[
    bool,
    typer.Option("--bundled-profiles", help="Use the bundled profiles as well as your own table."),
]
Models = Annotated[
    list[Path] | None,
    typer.Option(
        "--model", metavar="FILE", help="A model file to use as well as the bundled models."
    ),
]
Out = Annotated[Path, typer.Option("--out", metavar="FILE", help="The file to write.")]
Seed = Annotated[
    int, typer.Option("--seed", metavar="N", min=0, help="The seed for random choices.")
]
Endpoint = Annotated[
    str | None,
    typer.Option(
        "--endpoint",
        metavar="ADDRESS",
        help="The daemon's API, as ipc://PATH or tcp://HOST:PORT. Default: the daemon on this "
        "host.",
    ),
]
Endpoints = Annotated[
    list[str] | None,
    typer.Option(
        "--endpoint", metavar="ADDRESS", help="A daemon's API, as ipc://PATH or tcp://HOST:PORT."
    ),
]
DaemonConfig = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="Take the endpoint from this config."),
]
Key = Annotated[
    Path | None,
    typer.Option("--key", metavar="FILE", help="Your secret key from `nfvpermit keygen`, for TCP."),
]
ServerKey = Annotated[
    Path | None,
    typer.Option(
        "--server-key",
        metavar="FILE|DIR",
        help="The daemon's public key, for TCP; or a folder with a file HOST.key for each daemon.",
    ),
]
Timeout = Annotated[
    float,
    typer.Option(
        "--timeout",
        metavar="SECONDS",
        min=0.001,
        max=86400,
        help="How long to wait for the daemon's answer.",
    ),
]
