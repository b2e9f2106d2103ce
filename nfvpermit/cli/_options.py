"""Options that mean the same in every command."""

import math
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


def refuse_nan(value: float | None) -> float | None:
    """An option's callback: NaN slips through any range."""
    if value is not None and math.isnan(value):
        raise typer.BadParameter("give a number")
    return value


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
        help=f"The daemon's TOML config; default: ${CONFIG_VARIABLE}, else {SYSTEM_CONFIG}.",
    ),
]
OptionalConfig = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="The daemon's TOML config, if there is one."),
]
Host = Annotated[
    str | None,
    typer.Option("--host", metavar="NAME|FILE", help="A bundled host or a host file to mock."),
]
Root = Annotated[
    Path | None,
    typer.Option("--root", metavar="DIR", help="Prefix for /sys and /proc/mounts, as for a mock."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Plot = Annotated[
    Path | None, typer.Option("--plot", metavar="FILE", help="Draw to a .png, .svg or .pdf file.")
]
Profiles = Annotated[
    Path | None,
    typer.Option("--profiles", metavar="FILE", help="A profile table; default: the bundled one."),
]
BundledProfiles = Annotated[
    bool,
    typer.Option("--bundled-profiles", help="Keep the bundled profiles beside your own table."),
]
Out = Annotated[Path, typer.Option("--out", metavar="FILE", help="The file to write.")]
Seed = Annotated[
    int, typer.Option("--seed", metavar="N", min=0, help="Seed of the random choices.")
]
Endpoint = Annotated[
    str | None,
    typer.Option("--endpoint", metavar="E", help="The daemon's API; default: the local daemon."),
]
Endpoints = Annotated[
    list[str] | None,
    typer.Option("--endpoint", metavar="E", help="A daemon's API; repeat it for a fleet."),
]
DaemonConfig = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="Or the daemon's config, which names its API."),
]
Key = Annotated[
    Path | None,
    typer.Option("--key", metavar="FILE", help="Your secret key file, for a tcp endpoint."),
]
ServerKey = Annotated[
    Path | None,
    typer.Option(
        "--server-key",
        metavar="FILE|DIR",
        help="The daemon's public key for tcp, or a folder of HOST.key files.",
    ),
]
Timeout = Annotated[
    float,
    typer.Option(
        "--timeout",
        metavar="SECONDS",
        min=0.001,
        max=86400,
        callback=refuse_nan,
        help="How long to wait.",
    ),
]
