"""`nfvpermit diagnose`."""

from rich.console import RenderableType

from nfvpermit.cli._options import command_app
from nfvpermit.cli._output import table
from nfvpermit.cli._questions import question_command
from nfvpermit.prediction import Diagnosis
from nfvpermit.prediction.internal import diagnose_in

_HELP = """Name a VNF's bottleneck, and what it would gain without each competitor.

The answer comes from the bundled models and your model files. With --endpoint, or for a running
VNF, it comes from a daemon.

\b
Example:
  nfvpermit diagnose configs/prediction/question.toml
"""


def _removals(diagnosis: Diagnosis) -> list[RenderableType]:
    if not diagnosis.competitors:
        return ["", "There is no competitor to remove."]
    columns = ["Without", ">Throughput (kpps)", ">Gain (kpps)", ">Gain", "Next bottleneck"]
    rows = [
        (
            removal.name,
            f"{removal.throughput_kpps:,.1f}",
            f"{removal.gain_kpps:+,.1f}",
            f"{removal.gain_percent:+.1f}%",
            removal.bottleneck,
        )
        for removal in diagnosis.competitors
    ]
    return ["", table(columns, rows)]


app = command_app()
app.command(help=_HELP)(question_command("diagnose", Diagnosis, diagnose_in, _removals))
