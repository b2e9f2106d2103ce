"""`nfvpermit predict`."""

from nfvpermit.cli._options import command_app
from nfvpermit.cli._questions import question_command
from nfvpermit.prediction import Prediction
from nfvpermit.prediction.internal import predict_in

_HELP = """Predict a function's throughput beside competitors.

The model files answer, unless you give --endpoint or name a running VNF: then a daemon does.

\b
Example:
  nfvpermit predict flowmonitor --flows 8000 --competitor regex.queues=1,regex.solo_kpps=2100
  nfvpermit predict configs/prediction/question.toml
"""

app = command_app()
app.command(help=_HELP)(question_command("predict", Prediction, predict_in, lambda answer: ()))
