"""`nfvpermit model`: train, score and list throughput models."""

from nfvpermit.cli._options import command_app
from nfvpermit.cli.model.evaluate import evaluate_model
from nfvpermit.cli.model.listing import list_models
from nfvpermit.cli.model.train import train

app = command_app(
    """Train, score and list the models that predict a VNF's throughput.

    \b
    Example:
      nfvpermit model list
    """
)
app.command()(train)
app.command("evaluate")(evaluate_model)
app.command("list")(list_models)
