"""What the commands that run experiments share."""

import math
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated

import typer

from nfvpermit._common.errors import InputError
from nfvpermit._common.schema import salvage
from nfvpermit.cli._output import warn
from nfvpermit.daemon.config.loading import Config
from nfvpermit.host.selection import Selection
from nfvpermit.host.settings import HostSettings
from nfvpermit.host.site import Site
from nfvpermit.host.trial import Trial, isolate
from nfvpermit.profiling.journal import Journal
from nfvpermit_drivers.processes.threads import Selector

Restart = Annotated[
    bool, typer.Option("--restart", help="Start again, instead of resuming an interrupted run.")
]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Write to a mock, and change nothing on this host.")
]
Pidfile = Annotated[
    str | None,
    typer.Option("--pidfile", metavar="FILE", help="Measure the process in this pidfile."),
]
Cgroup = Annotated[
    str | None,
    typer.Option("--cgroup", metavar="PATH", help="Measure the processes of this cgroup."),
]
Unit = Annotated[
    str | None,
    typer.Option("--unit", metavar="NAME", help="Measure the processes of this systemd unit."),
]
MeasureTimeout = Annotated[
    float,
    typer.Option(
        "--timeout",
        metavar="SECONDS",
        min=0.001,
        max=86400,
        help="How long one run of the --measure command may take.",
    ),
]


def number_or_nan(text: str) -> float:
    """For one item of an option's list. NaN fails every test of a range."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def selector_of(chosen: dict[str, object]) -> Selector:
    """What one of --cpus, --pid, --pidfile, --cgroup and --unit names."""
    selection, problems = salvage(chosen, Selection)
    if selection is None or problems:
        raise InputError(*(f"--{problem.path[0]}: {problem.message}" for problem in problems))
    try:
        return selection.selector(Path.cwd())
    except ValueError as error:
        raise InputError(f"--cpus: {error}") from None


def announce_resumption(journal: Journal) -> None:
    """Tell the user if this run resumes an interrupted one."""
    if journal.resumed:
        warn(f"resuming: {journal.path} holds {journal.resumed} points; --restart discards them")


def isolated(
    name: str, selector: Selector, site: Site, config: Config | None
) -> AbstractContextManager[Trial]:
    """An experiment on the host that a config describes, or else on the default one."""
    settings, folder = (config.settings, config.folder) if config else (HostSettings(), Path())
    return isolate(name, selector, site, settings, folder)
