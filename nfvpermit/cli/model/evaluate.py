"""`nfvpermit model evaluate`: score a throughput model on new measurements."""

from pathlib import Path
from typing import Annotated

import typer

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.plots import check_plot_path
from nfvpermit.cli._options import (
    Json,
    Plot,
)
from nfvpermit.cli._output import show, show_json, table, warn
from nfvpermit.prediction import Model, bundled_models, load_model
from nfvpermit.prediction.internal import (
    Evaluation,
    Method,
    Score,
    evaluate,
    plot_evaluation,
    read_trial,
    train_from_files,
)


def evaluate_model(
    model: Annotated[
        str, typer.Argument(metavar="MODEL", help="A model file, or a bundled model's name.")
    ],
    test: Annotated[
        Path, typer.Argument(metavar="TEST.csv", help="The measured runs to compare with.")
    ],
    slomo: Annotated[
        Path | None,
        typer.Option(
            "--slomo",
            metavar="FILE",
            help="Also score SLOMO, an earlier method, after training it on these runs (CSV).",
        ),
    ] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Score a model on runs that it was not trained on.

    Errors are given as MAPE: the mean absolute percentage error. For comparison, sum composition
    adds up the slowdowns that the resources cause, and min composition takes only the largest.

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


def _find_model(name: str) -> Model:
    bundled = bundled_models()
    if name in bundled and not Path(name).is_file():
        return bundled[name]
    if name.isidentifier() and not Path(name).exists():
        remedy = suggestion(name, bundled)
        raise InputError(f"{quoted(name)} is neither a file nor a bundled model; {remedy}")
    return load_model(name)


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
