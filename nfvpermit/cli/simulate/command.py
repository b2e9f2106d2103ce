"""`nfvpermit simulate`: the latency of the scenarios in a PerfSim file."""

from pathlib import Path
from typing import Annotated

import typer

from nfvpermit._common.documents import read_json
from nfvpermit._common.plots import check_plot_path
from nfvpermit._common.text import check_output
from nfvpermit.cli._options import Json, Plot, Seed, command_app
from nfvpermit.cli._output import show, show_json, warn
from nfvpermit.cli.simulate import report
from nfvpermit.cli.simulate.options import NOTHING_RANDOM, Compat, Repeats, ScenarioFile
from nfvpermit.cli.simulate.plot import draw, draw_sweep
from nfvpermit.cli.simulate.runs import run_all
from nfvpermit.simulation.internal import load_plans, parse_sweep, pool, scenario_ids, swept_plans

app = command_app()


@app.command()
def simulate(
    file: ScenarioFile,
    scenario: Annotated[
        list[str] | None,
        typer.Option("--scenario", metavar="ID", help="Run only this scenario."),
    ] = None,
    sweep: Annotated[
        str | None,
        typer.Option(
            "--sweep",
            metavar="KEY=VALUES",
            help="Run once for each value, given as A,B,C or FROM:TO:STEP. KEY names a "
            "setting of the file by the end of its path, such as ids.cpu_limits.",
        ),
    ] = None,
    seed: Seed = 0,
    repeats: Repeats = 1,
    compat: Compat = False,
    csv: Annotated[
        Path | None,
        typer.Option("--csv", metavar="FILE", help="Write a CSV file with a row for each request."),
    ] = None,
    summary_csv: Annotated[
        Path | None,
        typer.Option(
            "--summary-csv",
            metavar="FILE",
            help="Write a CSV file with a row for each run and chain.",
        ),
    ] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Simulate a deployment's latency from a scenario file.

    The file describes hosts, links, services and traffic, in the JSON format of PerfSim.
    Several scenarios, or the values of a sweep, run on all cores and are shown side by side.

    \b
    Example:
      nfvpermit simulate configs/simulation/minimal.json
      nfvpermit simulate configs/simulation/edge.json --scenario base \\
        --sweep ids.cpu_limits=600,900
      nfvpermit simulate configs/simulation/traffic.json --repeats 10
    """
    if plot:
        check_plot_path(plot)
    data = read_json(file)
    swept = None if sweep is None else parse_sweep(sweep)
    if swept is None:
        loaded = load_plans(data, str(file), scenario)
    else:
        loaded = swept_plans(data, str(file), scenario, swept)
    for path in filter(None, (csv, summary_csv)):
        check_output(path, inputs=[file, *loaded.recordings])
    for note in loaded.notes:
        warn(note)
    runs = run_all(loaded.plans, compat=compat, seed=seed, repeats=repeats)
    results = {name: pool(each) for name, each in runs.items()}
    if repeats > 1 and not any(result.seeds for result in results.values()):
        warn(NOTHING_RANDOM)
    if csv:
        report.write_requests(csv, {n: [run.result for run in each] for n, each in runs.items()})
    if summary_csv:
        report.write_summary(summary_csv, results)
    if plot and swept:
        draw_sweep(plot, results, swept, scenario_ids(data, str(file), scenario))
    elif plot:
        draw(plot, results)
    if as_json:
        show_json({"scenarios": results})
    else:
        show(*report.tables(results))
    for name, result in results.items():
        for warning in result.warnings:
            warn(f"scenario {name}: {warning}")
