"""What the commands that run experiments share."""

import math
from typing import Annotated

import typer

from nfvpermit.cli._output import warn
from nfvpermit.profiling.journal import Journal


def refuse_nan(value: float | None) -> float | None:
    """An option's callback: NaN slips through any range."""
    if value is not None and math.isnan(value):
        raise typer.BadParameter("give a number")
    return value


Restart = Annotated[
    bool, typer.Option("--restart", help="Discard the points of an interrupted run.")
]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Program a mock, and change nothing on the host.")
]


def announce_resumption(journal: Journal) -> None:
    """Say so if this run builds on an earlier one."""
    if journal.resumed:
        warn(f"resuming: {journal.path} holds {journal.resumed} points; --restart discards them")
