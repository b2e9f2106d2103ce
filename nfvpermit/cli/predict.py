"""`nfvpermit predict`."""

from nfvpermit.cli._options import command_app
from nfvpermit.cli._questions import question_command
from nfvpermit.prediction import Prediction
from nfvpermit.prediction.internal import predict_in

_HELP = """Predict a VNF's throughput beside competitors: other VNFs on the same NIC or host.

The answer comes from the bundled models and your model files. With --endpoint, or for a running
VNF, it comes from a daemon. Throughput is in kpps: thousands of packets a second.

\b
Example:
  nfvpermit predict flowmonitor --flows 8000 --competitor regex.queues=1,regex.solo_kpps=2100
  nfvpermit predict configs/prediction/question.toml
"""

app = command_app()
app.command(help=_HELP)(question_command("predict", Prediction, predict_in, lambda answer: ()))
