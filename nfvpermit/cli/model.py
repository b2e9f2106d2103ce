"""`nfvpermit model`: train, score and list throughput models."""

from pathlib import Path
from typing import Annotated

import msgspec
import typer

from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.plots import check_plot_path
from nfvpermit._common.text import check_output
from nfvpermit.cli._options import Endpoint, Json, Key, Out, Plot, ServerKey, Timeout, command_app
from nfvpermit.cli._output import progress, show, show_json, table, warn
from nfvpermit.cli._questions import Models
from nfvpermit.prediction import Model, bundled_models, load_model, save_model
from nfvpermit.prediction.internal import (
    Accelerator,
    Evaluation,
    Method,
    ModelSummary,
    Pattern,
    Score,
    Training,
    evaluate,
    plot_evaluation,
    read_trial,
    summaries,
    train_from_files,
    with_bundled,
)

app = command_app(
    """Train, score and list throughput models.

    \b
    Example:
      nfvpermit model list
    """
)


def _file_option(name: str, text: str) -> object:
    return typer.Option(name, metavar="FILE", help=text)


@app.command()
def train(
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="The function's name.")],
    memory: Annotated[Path, _file_option("--memory", "Runs under memory contention (CSV).")],
    out: Out,
    accelerators: Annotated[
        list[str] | None,
        typer.Option(
            "--accelerator",
            metavar="NAME=FILE",
            help="Solo rates or co-runs on an accelerator (CSV); repeatable.",
        ),
    ] = None,
    pattern: Annotated[
        Pattern | None, typer.Option("--pattern", help="Default: detected from --co-runs.")
    ] = None,
    co_runs: Annotated[
        Path | None, _file_option("--co-runs", "Runs with several resources contended (CSV).")
    ] = None,
    footprint: Annotated[
        Path | None, _file_option("--footprint", "The function's own counters, alone (CSV).")
    ] = None,
    method: Annotated[
        Method | None, typer.Option("--method", help="Default: the best in cross-validation.")
    ] = None,
    credit: Annotated[
        str, typer.Option("--credit", metavar="TEXT", help="Whose measurements these are.")
    ] = "",
    hardware: Annotated[
        str | None,
        typer.Option(
            "--hardware",
            metavar="TEXT",
            help="The kind of CPU that was measured, such as Cortex-A72; default: from --memory.",
        ),
    ] = None,
    wss_window: Annotated[
        float | None,
        typer.Option(
            "--wss-window",
            metavar="SECONDS",
            help="How long working sets were measured for; default: from --memory, or 1.",
        ),
    ] = None,
    wss_unit: Annotated[
        str | None,
        typer.Option("--wss-unit", metavar="MB|MiB", help="The unit of wss; default: MB."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Fit a function's model to measurements.

    \b
    Example:
      nfvpermit model train --name nids --memory configs/prediction/nids-memory.csv --accelerator regex=configs/prediction/nids-regex.csv --pattern run-to-completion --out nids.json
    """  # noqa: E501
    files = _accelerator_files(accelerators or [])
    check_output(out, inputs=[memory, co_runs, footprint, *files.values()])
    origin = {"hardware": hardware, "wss_window_s": wss_window, "wss_unit": wss_unit}
    with progress("Cross-validating") as advance:
        training = train_from_files(
            name,
            memory,
            files,
            pattern,
            co_runs,
            footprint,
            method=method,
            origin=origin,
            on_progress=advance,
        )
    model = msgspec.structs.replace(training.model, credit=credit[:4096])
    save_model(model, out)
    for warning in training.warnings:
        warn(warning)
    if as_json:
        scores = {"methods": training.methods, "patterns": training.patterns}
        summary = msgspec.to_builtins(summaries({name: model})[0])
        show_json(summary | scores | {"warnings": training.warnings, "out": str(out)})
    else:
        _show_training(training, out)


@app.command("evaluate")
def evaluate_model(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A model file or a bundled name.")],
    test: Annotated[Path, typer.Argument(metavar="TEST.csv", help="Measured runs.")],
    slomo: Annotated[
        Path | None, _file_option("--slomo", "Also score SLOMO, trained on these runs (CSV).")
    ] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Score a model on runs that it was not trained on.

    \b
    Example:
      nfvpermit model evaluate configs/prediction/nids.json configs/prediction/nids-test.csv
    """
    if plot:
        check_plot_path(plot)
    subject, runs, warnings = read_trial(_find_model(model), test)
    for warning in warnings:
        warn(warning)
    baseline = (
        train_from_files("slomo", slomo, {}, None, method=Method.SLOMO).model if slomo else None
    )
    evaluation = evaluate(subject, runs, slomo=baseline)
    if plot:
        plot_evaluation(subject.name, evaluation, plot)
    if as_json:
        show_json(evaluation)
    else:
        _show_evaluation(subject, evaluation)


@app.command("list")
def list_models(
    models: Models = None,
    endpoint: Endpoint = None,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Timeout = 5.0,
    as_json: Json = False,
) -> None:
    """List the bundled models and those in files, or with --endpoint a daemon's.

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


def _accelerator_files(specs: list[str]) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for spec in specs:
        name, _, file = spec.partition("=")
        if not (name and file):
            raise InputError(f"--accelerator {quoted(spec)}: give NAME=FILE, as in regex=regex.csv")
        if name in files:
            raise InputError(f"--accelerator: {quoted(name)} is given twice; join its files")
        files[name] = Path(file)
    return files


def _find_model(name: str) -> Model:
    bundled = bundled_models()
    return bundled[name] if name in bundled and not Path(name).is_file() else load_model(name)


def _show_training(training: Training, out: Path) -> None:
    model = training.model
    methods = [
        (method.value, f"{mape:.2f}%", "chosen" if method is model.memory.method else "")
        for method, mape in training.methods.items()
    ]
    show(table(["Memory model", ">Cross-validated MAPE", ""], methods), "")
    if min(training.methods.values()) < training.methods[model.memory.method]:
        show("A method lower in the list is chosen only if it cuts the error by a tenth.", "")
    if training.patterns:
        patterns = [
            (pattern.value, f"{mape:.2f}%", "chosen" if pattern is model.pattern else "")
            for pattern, mape in training.patterns.items()
        ]
        show(table(["Pattern", ">MAPE on the co-runs", ""], patterns), "")
    if model.accelerators:
        uses = [(name, str(use.queues), _line(use)) for name, use in model.accelerators.items()]
        show(table(["Accelerator", ">Queues", "Time per request (us)"], uses), "")
    show(f"Wrote the model {model.name} to {out}.")


def _line(accelerator: Accelerator) -> str:
    return f"{1e3 * accelerator.base_ms:.3g}" + "".join(
        f" {'+' if slope > 0 else '-'} {1e3 * abs(slope):.3g} * {name}"
        for name, slope in accelerator.slopes_ms().items()
    )


def _show_evaluation(model: Model, evaluation: Evaluation) -> None:
    labels = {"sum": "sum composition", "min": "min composition", "slomo": "SLOMO"}
    scores: list[tuple[str, Score]] = [(f"{model.name} ({model.pattern.value})", evaluation)]
    scores += [(labels[name], score) for name, score in evaluation.baselines.items()]
    rows = [
        (
            label,
            f"{s.mape_percent:.2f}%",
            f"{s.within_5_percent:.0f}%",
            f"{s.within_10_percent:.0f}%",
        )
        for label, s in scores
    ]
    show(
        table(["Method", ">MAPE", ">Runs within 5%", ">Runs within 10%"], rows),
        "",
        f"The 90% interval holds in {evaluation.interval_coverage_percent:.0f}% of "
        f"{len(evaluation.measured):,} runs. Runs outside the training data: "
        f"{evaluation.outside_training:,}.",
    )
