"""`nfvpermit profile table`: measure what one VNF needs at each rate."""

import math
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.plots import check_plot_path
from nfvpermit.allocation.internal import MAX_TABLE_RATE
from nfvpermit.cli import _options, _output
from nfvpermit.cli._experiments import (
    Cgroup,
    DryRun,
    Pidfile,
    Restart,
    Unit,
    announce_resumption,
    isolated,
    selector_of,
)
from nfvpermit.cli._options import refuse_nan
from nfvpermit.daemon.config.loading import Config, load_config
from nfvpermit.daemon.logs import configure_logging
from nfvpermit.host.site import Site
from nfvpermit.profiling.journal import journal_beside, journalled
from nfvpermit.profiling.measure import DEFAULT_TIMEOUT_S, split_command
from nfvpermit.profiling.signals import shielded, unwinding_on_signals
from nfvpermit.profiling.table import Measured, TableExperiment, measure_table
from nfvpermit.profiling.table_file import add_profile, check_table_file
from nfvpermit.profiling.table_plot import plot_surface
from nfvpermit.profiling.table_search import MAX_RATES
from nfvpermit_drivers.processes.threads import Selector

_GROUP = "profiled-vnf"
_CHOOSE = "--vnf, --cpus, --pid, --pidfile, --cgroup or --unit"


class _Subject(NamedTuple):
    group: str
    profile: str
    selector: Selector


def table(
    measure: Annotated[
        str, typer.Option(metavar="COMMAND", help="Prints the VNF's throughput as its last line.")
    ],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The table to write; its other profiles stay.")
    ],
    name: Annotated[
        str | None,
        typer.Option(
            "--name", metavar="NAME", help="The profile's name; default: --vnf's profile."
        ),
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The daemon's TOML config.")
    ] = None,
    vnf: Annotated[str | None, typer.Option(metavar="NAME", help="A VNF of --config.")] = None,
    cpus: Annotated[str | None, typer.Option(metavar="LIST", help="Or the VNF's CPUs.")] = None,
    pid: Annotated[int | None, typer.Option(metavar="N", help="Or its process.")] = None,
    pidfile: Pidfile = None,
    cgroup: Cgroup = None,
    unit: Unit = None,
    mpps: Annotated[bool, typer.Option("--mpps", help="Rates are in Mpps, not Gbps.")] = False,
    rates: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="The table's rates, as 1,2.5,5; default: round ones."),
    ] = None,
    percent_step: Annotated[
        int, typer.Option(metavar="N", min=1, max=100, help="Between bandwidth settings.")
    ] = 10,
    quota: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Try at most this many settings.")
    ] = None,
    settle: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            min=0,
            max=3600,
            callback=refuse_nan,
            help="The wait before each measurement; default: 1, and 0 on a mock.",
        ),
    ] = None,
    timeout: _options.Timeout = DEFAULT_TIMEOUT_S,
    restart: Restart = False,
    plot: _options.Plot = None,
    root: _options.Root = None,
    dry_run: DryRun = False,
    as_json: _options.Json = False,
) -> None:
    """Measure the cache and bandwidth that a VNF needs at each rate.

    Holds the VNF at one (ways, percent) setting after another and runs the measuring command at
    each, for at most --timeout seconds. Resumes after an interruption, and restores the host.

    \b
    Example:
      nfvpermit profile table --dry-run --cpus 0 --name example --out tables.csv --measure configs/profiling/simulated-vnf.sh
    """  # noqa: E501
    configure_logging(quiet=True)
    loaded = load_config(config, need_profiles=False) if config else None
    selection = {"cpus": cpus, "pid": pid, "pidfile": pidfile, "cgroup": cgroup, "unit": unit}
    subject = _subject(loaded, vnf, name, {k: v for k, v in selection.items() if v is not None})
    experiment = TableExperiment(
        name=subject.profile,
        command=split_command(measure, "--measure"),
        by_packets=mpps,
        rates=() if rates is None else _parse_rates(rates),
        percent_step=percent_step,
        quota=quota,
        settle_s=settle,
        timeout_s=timeout,
    )
    check_table_file(out, experiment.name)
    if plot:
        check_plot_path(plot)

    host = isolated(subject.group, subject.selector, Site.of(root, dry_run), loaded)
    with (
        unwinding_on_signals(),
        shielded(host) as trial,
        journalled(journal_beside(out), experiment.identity(trial), restart=restart) as journal,
    ):
        announce_resumption(journal)
        with _output.progress(f"Profiling {experiment.name}") as report:
            measured = measure_table(experiment, trial, journal, report)
        _check_reached(measured)
        add_profile(out, measured.profile())

    warnings = measured.warnings()
    if trial.is_mock:
        warnings.append("a mock limits nothing, so this table describes no real VNF")
    for warning in warnings:
        _output.warn(warning)
    if as_json:
        _output.show_json(_as_json(measured, out) | {"mock": trial.is_mock, "warnings": warnings})
    else:
        _show(measured, out)
    if plot:
        plot_surface(plot, measured, on_mock=trial.is_mock)


def _subject(
    config: Config | None, vnf: str | None, name: str | None, chosen: dict[str, object]
) -> _Subject:
    if len(chosen) + (vnf is not None) != 1:
        raise InputError(f"say which VNF to measure with exactly one of {_CHOOSE}")
    if vnf is not None:
        if config is None:
            raise InputError("--vnf names a VNF of a config; add --config")
        known = {section.name: section for section in config.settings.vnf}
        if vnf not in known:
            raise InputError(f"--vnf: {config.path} has no {quoted(vnf)}; {suggestion(vnf, known)}")
        return _Subject(vnf, name or known[vnf].profile or vnf, known[vnf].selector(config.folder))
    if name is None:
        raise InputError("--name: missing; give the profile a name, such as --name firewall")
    return _Subject(_GROUP, name, selector_of(chosen))


def _parse_rates(text: str) -> list[float]:
    def parsed(item: str) -> float:
        try:
            return float(item)
        except ValueError:
            return math.nan

    items = text.split(",")
    if len(items) > MAX_RATES:
        raise InputError(f"--rates: {len(items):,} are past the limit of {MAX_RATES}; give fewer")
    if bad := [item for item in items if not 0 < parsed(item) <= MAX_TABLE_RATE]:
        remedy = f"give numbers above 0 and up to {MAX_TABLE_RATE:,}, with commas between them"
        raise InputError(*(f"--rates: {quoted(item)} is not a rate; {remedy}" for item in bad))
    return sorted(set(map(parsed, items)))


def _check_reached(measured: Measured) -> None:
    if not any(measured.table.choices.values()):
        raise InputError(
            f"no setting surely reached any rate: the largest gave {measured.best:.4g} "
            f"{measured.experiment.unit}, with noise of {measured.table.surface.noise:.1%}; "
            "give lower --rates, or mend the measurement and add --restart"
        )


def _as_json(measured: Measured, out: Path) -> dict[str, object]:
    surface, unit = measured.table.surface, measured.experiment.unit.lower()
    return {
        "profile": measured.experiment.name,
        "out": str(out),
        "rows": [
            {f"rate_{unit}": rate, "llc_ways": choice.ways, "mba_percent": choice.percent}
            for rate, choices in measured.table.choices.items()
            for choice in choices
        ],
        "settings": len(measured.settings),
        "measurements": measured.measurements,
        "noise_percent": 100 * surface.noise,
        "complete": measured.table.complete,
        "points": [
            {"llc_ways": at.ways, "mba_percent": at.percent, unit: surface.readings(at)}
            for at in sorted(surface)
        ],
    }


def _show(measured: Measured, out: Path) -> None:
    surface, unit = measured.table.surface, measured.experiment.unit
    rows = (
        [
            f"{rate:g}",
            "  ".join(f"({choice.ways},{choice.percent})" for choice in choices),
            "  ".join(f"{surface.mean(choice):.3g}" for choice in choices),
        ]
        for rate, choices in measured.table.choices.items()
        if choices
    )
    columns = [f">Rate ({unit})", "Choices (ways,percent)", f"Measured ({unit})"]
    _output.show(
        _output.table(columns, rows, title=measured.experiment.name),
        "",
        f"{measured.measurements} measurements at {len(surface)} of {len(measured.settings)} "
        f"settings, with noise of {surface.noise:.1%}.",
        f"Wrote {out}.",
    )
