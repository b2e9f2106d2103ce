"""`nfvpermit profile model`: measure the training data of a throughput model."""

import platform
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from nfvpermit._common.csv_file import read_csv
from nfvpermit._common.errors import InputError
from nfvpermit._common.text import check_output
from nfvpermit.cli import _options, _output
from nfvpermit.cli._experiments import Restart, announce_resumption
from nfvpermit.prediction.internal import COUNTERS, THROUGHPUT
from nfvpermit.profiling import training_data
from nfvpermit.profiling.bench import Bench, missing_counters
from nfvpermit.profiling.journal import Readings, journal_beside, journalled
from nfvpermit.profiling.model_experiment import ModelExperiment, load_experiment
from nfvpermit.profiling.sampling import Conditions, Sampling
from nfvpermit.profiling.simulated_nic import SimulatedFunction, SimulatedNic
from nfvpermit.profiling.training_data import CO_RUNS, FOOTPRINT, MEMORY, Campaign, TrainingData
from nfvpermit_drivers.processes.cpu_kinds import this_cpu

_MEASURED, _SIMULATED = "measured", "simulated"


def model(
    file: Annotated[Path, typer.Argument(metavar="EXPERIMENT", help="The experiment's TOML file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the CSV files.")],
    sampling: Annotated[
        Sampling, typer.Option(help="How to choose the traffic and the competitors of each run.")
    ] = Sampling.ADAPTIVE,
    quota: Annotated[
        int,
        typer.Option(
            metavar="N",
            min=15,
            max=training_data.MAX_MEMORY_RUNS,
            help="How many runs beside competitors for memory, with adaptive or random sampling.",
        ),
    ] = 100,
    steps: Annotated[
        int,
        typer.Option(
            metavar="N",
            min=2,
            max=1000,
            help="How many values of each traffic attribute, with full sampling.",
        ),
    ] = 6,
    seed: _options.Seed = 0,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Use a simulated NIC, and run no command.")
    ] = False,
    restart: Restart = False,
    as_json: _options.Json = False,
) -> None:
    """Measure the training data of a throughput model.

    It runs a VNF under varied traffic, beside stress-ng and loads on the accelerators, and writes
    the CSV files that `nfvpermit model train` reads. An interrupted run resumes where it stopped.

    \b
    Example:
      nfvpermit profile model configs/profiling/flow-table.toml --simulate --out simulated
    """
    experiment = load_experiment(file)
    campaign = Campaign(sampling, quota, steps, seed)
    if simulate:
        data, paths = _simulate(experiment, campaign, out)
    else:
        data, paths = _measure(experiment, file, campaign, out, restart)
    rows = {name: len(rows) for name, rows in data.files().items()}
    if as_json:
        _output.show_json(
            {
                "simulated": simulate,
                "sampling": sampling,
                "runs": len(data.runs),
                "attributes": {
                    name: {"change_percent": 100 * effect.change, "kept": effect.kept}
                    for name, effect in data.effects.items()
                },
                "missing_counters": data.missing_counters(),
                "files": {name: {"path": str(p), "rows": rows[name]} for name, p in paths.items()},
            }
        )
        return
    _show_effects(data)
    _output.show(
        _output.table(["File", ">Rows"], ([str(p), str(rows[name])] for name, p in paths.items())),
        "",
        f"{len(data.runs)} runs with {sampling.value} sampling"
        + (", all simulated: nothing was measured." if simulate else "."),
        f"Next: {_training_command(file.stem, paths)}",
    )


def _simulate(
    experiment: ModelExperiment, campaign: Campaign, out: Path
) -> tuple[TrainingData, dict[str, Path]]:
    earlier = _prepare(out, experiment)
    if earlier.exists():
        sheet = read_csv(earlier, [])
        if any(sheet.text(row, "source") != _SIMULATED for row in sheet.rows):
            raise InputError(f"{earlier}: --simulate would replace real data; choose another --out")
    nic = SimulatedNic(experiment, SimulatedFunction(), campaign.seed)
    data = training_data.collect(experiment, campaign, nic.run)
    return data, training_data.write_files(out, data, _SIMULATED, "a simulated NIC")


def _measure(
    experiment: ModelExperiment, file: Path, campaign: Campaign, out: Path, restart: bool
) -> tuple[TrainingData, dict[str, Path]]:
    bench = Bench(experiment, file)
    bench.check()
    path = journal_beside(_prepare(out, experiment))
    known_missing = missing_counters()
    for reason in dict.fromkeys(known_missing.values()):
        _warn_of_missing([name for name in known_missing if known_missing[name] == reason], reason)
    settings = msgspec.to_builtins(experiment)
    identity = {"kind": "model", "host": platform.node()} | {
        key: settings[key] for key in ("measure", "traffic", "memory", "accelerator")
    }
    with journalled(path, identity, restart=restart) as journal:
        announce_resumption(journal)

        def run(conditions: Conditions) -> Readings:
            key = training_data.as_settings(conditions)
            return journal.readings(key, lambda: bench.run(conditions), needs=[THROUGHPUT])

        with _output.progress(f"Profiling {file.stem}") as report:
            data = training_data.collect(experiment, campaign, run, report)
        paths = training_data.write_files(out, data, _MEASURED, this_cpu().name)
    if also_missing := [name for name in data.missing_counters() if name not in known_missing]:
        _warn_of_missing(also_missing, "some runs gave no value")
    if len(data.missing_counters()) == len(COUNTERS):
        _output.warn("with no counter at all, a model can learn only the effect of traffic")
    return data, paths


def _prepare(out: Path, experiment: ModelExperiment) -> Path:
    """Make the folder, and give the path of its memory file."""
    if out.exists() and not out.is_dir():
        raise InputError(f"--out: {out} is a file; name a folder for the CSV files")
    out.mkdir(parents=True, exist_ok=True)
    for name in (MEMORY, FOOTPRINT, CO_RUNS, *experiment.accelerator):
        check_output(out / f"{name}.csv")
    return out / f"{MEMORY}.csv"


def _warn_of_missing(counters: list[str], reason: str) -> None:
    _output.warn(
        f"cannot count {', '.join(counters)} ({reason}); those columns stay empty, and a model "
        "will see competitors only through the other counters"
    )


def _show_effects(data: TrainingData) -> None:
    if data.effects:
        rows = (
            [name, f"{effect.change:.1%}", "kept" if effect.kept else "pruned"]
            for name, effect in data.effects.items()
        )
        _output.show(_output.table(["Attribute", ">Changes throughput by", "Verdict"], rows), "")


def _training_command(name: str, paths: Mapping[str, Path]) -> str:
    words = ["nfvpermit", "model", "train", "--name", name]
    for kind, path in paths.items():
        is_accelerator = kind not in (MEMORY, FOOTPRINT, CO_RUNS)
        words += ["--accelerator", f"{kind}={path}"] if is_accelerator else [f"--{kind}", str(path)]
    return shlex.join([*words, "--out", f"{name}.json"])
