"""The `nfvpermit` command: finds the subcommand, runs it, and turns errors into exit statuses."""

import io
import os
import sys
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from nfvpermit import InputError, NfvpermitError, __version__
from nfvpermit._common.text import printable
from nfvpermit.cli._help import use_plain_help
from nfvpermit_drivers.errors import DriverError

# Each command is the module `nfvpermit.cli.<name>`, whose `app` is imported only when it is run.
COMMANDS_BY_JOB = {
    "Get started": {
        "demo": "Watch the daemon at work on a mock host; needs no root.",
        "init": "Look at this host and draft a config for it.",
        "check": "Test a config, and whether this host can run it.",
        "examples": "Copy out example configs and systemd units; find the manual.",
        "mock": "Imitate a host that can divide its cache, for other commands.",
    },
    "Protect VNFs": {
        "run": "Run the daemon.",
        "reload": "Make a running daemon read its config again.",
        "reset": "Remove nfvpermit's groups and restore the host.",
        "keygen": "Make a key pair for the API over TCP.",
    },
    "Ask a running daemon": {
        "status": "Show whether each VNF meets its SLA, what it holds, and why.",
        "events": "Print the daemon's events as they happen.",
        "admit": "Ask whether one more VNF would fit.",
        "learnt": "Show, export or forget what the daemon has learnt of its VNFs.",
    },
    "Size the cache": {
        "record": "Save a running daemon's rates as a trace.",
        "replay": "Compare policies on a trace, and recommend a number of ways.",
        "profiles": "Print the bundled profile table, or your own.",
        "profile": "Measure what a VNF or a chain element needs.",
        "accept": "Measure whether cache isolation works on this host.",
    },
    "Predict throughput": {
        "predict": "Predict a VNF's throughput beside competitors.",
        "diagnose": "Name a VNF's bottleneck, and the competitors that cause it.",
        "place": "Put VNFs on the fewest NICs within their SLAs.",
        "model": "Train, score and list throughput models.",
    },
    "Plan service chains": {
        "chain": "Place and scale chain elements on cores.",
        "simulate": "Simulate a deployment's latency.",
        "scenario": "Build and tune the scenario files that simulate reads.",
    },
}
COMMANDS = {name: text for job in COMMANDS_BY_JOB.values() for name, text in job.items()}
EXIT_FAILED = 1
EXIT_BAD_INPUT = 2


def load_command(name: str) -> Any:
    """Import one of COMMANDS, ready to run."""
    command = typer.main.get_command(import_module(f"nfvpermit.cli.{name}").app)
    command.name = name
    use_plain_help(command)
    return command


class _LazyGroup(TyperGroup):
    """Lists commands from their summaries, so that `--help` and completion import none."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.commands = {name: TyperCommand(name, help=text) for name, text in COMMANDS.items()}

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, COMMANDS))
        for job, commands in COMMANDS_BY_JOB.items():
            with formatter.section(job):
                formatter.write_dl([(name.ljust(width), text) for name, text in commands.items()])

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        if args and args[0] in COMMANDS:
            self.commands[args[0]] = load_command(args[0])
        return super().resolve_command(ctx, args)


app = typer.Typer(
    cls=_LazyGroup,
    name="nfvpermit",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"nfvpermit {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Keep network functions that share a host within their SLAs.

    Virtual network functions (VNFs) on one host slow each other down through the shared cache and
    memory. The daemon gives each VNF the cache ways and memory bandwidth that its traffic needs.
    Start with `nfvpermit demo`. To get example configs and to find the manual, run
    `nfvpermit examples DIR`.

    The exit status is 0 on success, 1 if the host or the daemon failed or refused, and 2 for a
    mistake in the command or in a file.

    \b
    Example:
      nfvpermit demo
    """


def main(arguments: list[str] | None = None) -> None:
    """Run one command and exit."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="nfvpermit")
    except (NfvpermitError, DriverError) as error:
        _fail(str(error), EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED)
    except OSError as error:
        place = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        bad_path = isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError)
        _fail(f"{place}{error.strerror or error}", EXIT_BAD_INPUT if bad_path else EXIT_FAILED)


def _fail(message: str, status: int) -> None:
    for line in message.split("\n"):
        print(f"error: {printable(line)}", file=sys.stderr)
    sys.exit(status)
