"""`nfvpermit model list`: the throughput models that can be asked."""

import msgspec

from nfvpermit.cli._options import (
    Endpoint,
    Json,
    Key,
    Models,
    ServerKey,
    Timeout,
)
from nfvpermit.cli._output import show, show_json, table
from nfvpermit.prediction.internal import (
    ModelSummary,
    summaries,
    with_bundled,
)


def list_models(
    models: Models = None,
    endpoint: Endpoint = None,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Timeout = 5.0,
    as_json: Json = False,
) -> None:
    """List the bundled models and your model files.

    With --endpoint, it lists that daemon's models instead. MAPE is the mean absolute percentage
    error.

    \b
    Example:
      nfvpermit model list --model configs/prediction/nids.json
    """
    listed = summaries(with_bundled(models or []))
    if endpoint:
        from nfvpermit.cli._connect import connect

        with connect(endpoint, key, server_key, timeout) as client:
            listed = msgspec.convert(client.call("models")["models"], list[ModelSummary])
    if as_json:
        show_json({"models": listed})
        return
    columns = [
        "Model",
        "Pattern",
        "Accelerators",
        "Memory model",
        ">Cross-validated MAPE",
        "Hardware",
    ]
    rows = [
        (
            model.name,
            model.pattern,
            ", ".join(model.accelerators) or "none",
            model.method,
            f"{model.cross_validated_mape_percent:.1f}%",
            model.hardware or "not recorded",
        )
        for model in listed
    ]
    show(table(columns, rows))
