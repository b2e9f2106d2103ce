"""`nfvpermit diagnose`."""

from rich.console import RenderableType

from nfvpermit.cli._options import command_app
from nfvpermit.cli._output import table
from nfvpermit.cli._questions import question_command
from nfvpermit.prediction import Diagnosis
from nfvpermit.prediction.internal import diagnose_in

_HELP = """Name a function's bottleneck, and what removing each competitor would gain.

The model files answer, unless you give --endpoint or name a running VNF: then a daemon does.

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
