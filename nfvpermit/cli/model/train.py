"""`nfvpermit model train`: fit a throughput model to measurements."""

from pathlib import Path
from typing import Annotated

import msgspec
import typer

from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.text import check_output
from nfvpermit.cli._options import (
    Json,
    Out,
)
from nfvpermit.cli._output import progress, show, show_json, table, warn
from nfvpermit.prediction import save_model
from nfvpermit.prediction.internal import (
    Accelerator,
    Method,
    Pattern,
    Training,
    summaries,
    train_from_files,
)


def _file_option(name: str, text: str) -> object:
    return typer.Option(name, metavar="FILE", help=text)


def train(
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="The model's name.")],
    memory: Annotated[
        Path,
        _file_option(
            "--memory", "The VNF's throughput beside competitors for cache and memory (CSV)."
        ),
    ],
    out: Out,
    accelerators: Annotated[
        list[str] | None,
        typer.Option(
            "--accelerator",
            metavar="NAME=FILE",
            help="The VNF's throughput on an accelerator such as regex, alone or beside "
            "competitors (CSV).",
        ),
    ] = None,
    pattern: Annotated[
        Pattern | None,
        typer.Option(
            "--pattern",
            help="How the VNF passes packets between its resources. Without this, it is detected "
            "from --co-runs.",
        ),
    ] = None,
    co_runs: Annotated[
        Path | None,
        _file_option("--co-runs", "Runs with competitors for several resources at once (CSV)."),
    ] = None,
    footprint: Annotated[
        Path | None,
        _file_option(
            "--footprint",
            "The VNF's own counters when it runs alone (CSV). With them, the model can also "
            "be a competitor.",
        ),
    ] = None,
    method: Annotated[
        Method | None,
        typer.Option(
            "--method",
            help="How to model cache and memory. Without this, cross-validation chooses.",
        ),
    ] = None,
    credit: Annotated[
        str,
        typer.Option(
            "--credit",
            metavar="TEXT",
            help="Who made the measurements. This is saved in the model.",
        ),
    ] = "",
    hardware: Annotated[
        str | None,
        typer.Option(
            "--hardware",
            metavar="TEXT",
            help="The kind of CPU that was measured, such as Cortex-A72. Default: from --memory.",
        ),
    ] = None,
    wss_window: Annotated[
        float | None,
        typer.Option(
            "--wss-window",
            metavar="SECONDS",
            help="The time over which each working set size (wss) was measured. Default: from "
            "--memory, or 1.",
        ),
    ] = None,
    wss_unit: Annotated[
        str | None,
        typer.Option(
            "--wss-unit",
            metavar="MB|MiB",
            help="The unit of the wss column. Default: megabytes.",
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Fit a VNF's throughput model to measurements.

    `nfvpermit profile model` measures the files that this command reads. Errors are given as
    MAPE: the mean absolute percentage error.

    \b
    Example:
      nfvpermit model train --name nids --memory configs/prediction/nids-memory.csv \\
        --accelerator regex=configs/prediction/nids-regex.csv \\
        --pattern run-to-completion --out nids.json
    """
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


def _show_training(training: Training, out: Path) -> None:
    model = training.model
    methods = [
        (method.value, f"{mape:.2f}%", "chosen" if method is model.memory.method else "")
        for method, mape in training.methods.items()
    ]
    show(table(["Memory model", ">Cross-validated MAPE", ""], methods), "")
    if min(training.methods.values()) < training.methods[model.memory.method]:
        show(
            "A later method in the list is chosen only if its error is at least a tenth lower.", ""
        )
    if training.patterns:
        patterns = [
            (pattern.value, f"{mape:.2f}%", "chosen" if pattern is model.pattern else "")
            for pattern, mape in training.patterns.items()
        ]
        show(table(["Pattern", ">MAPE on the co-runs", ""], patterns), "")
    if model.accelerators:
        uses = [
            (name, str(use.queues), _time_formula(use)) for name, use in model.accelerators.items()
        ]
        show(table(["Accelerator", ">Queues", "Time per request (µs)"], uses), "")
    show(f"Wrote the model {model.name} to {out}.")


def _time_formula(accelerator: Accelerator) -> str:
    return f"{1e3 * accelerator.base_ms:.3g}" + "".join(
        f" {'+' if slope > 0 else '-'} {1e3 * abs(slope):.3g} * {name}"
        for name, slope in accelerator.slopes_ms().items()
    )
