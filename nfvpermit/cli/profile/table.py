"""`nfvpermit profile table`: measure what one VNF needs at each rate."""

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
    MeasureTimeout,
    Pidfile,
    Restart,
    Unit,
    announce_resumption,
    isolated,
    number_or_nan,
    selector_of,
)
from nfvpermit.cli._words import counted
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
_SELECTING_OPTIONS = "--vnf, --cpus, --pid, --pidfile, --cgroup or --unit"


class _Subject(NamedTuple):
    group: str
    profile: str
    selector: Selector


def table(
    measure: Annotated[
        str,
        typer.Option(
            metavar="COMMAND",
            help="A command that sends the VNF traffic, and prints its throughput in Gbps as the "
            "last line.",
        ),
    ],
    out: Annotated[
        Path,
        typer.Option(metavar="FILE", help="The profile table to write. Its other profiles stay."),
    ],
    name: Annotated[
        str | None,
        typer.Option(
            "--name", metavar="NAME", help="The profile's name. Default: the profile of --vnf."
        ),
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The daemon's config.")
    ] = None,
    vnf: Annotated[
        str | None, typer.Option(metavar="NAME", help="Measure this VNF of the config.")
    ] = None,
    cpus: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Measure what runs on these CPUs, such as 2-3."),
    ] = None,
    pid: Annotated[int | None, typer.Option(metavar="N", help="Measure this process.")] = None,
    pidfile: Pidfile = None,
    cgroup: Cgroup = None,
    unit: Unit = None,
    mpps: Annotated[bool, typer.Option("--mpps", help="Rates are in Mpps, not Gbps.")] = False,
    rates: Annotated[
        str | None,
        typer.Option(
            metavar="LIST",
            help="The rates that get a row, such as 1,2.5,5. Default: round numbers.",
        ),
    ] = None,
    percent_step: Annotated[
        int,
        typer.Option(
            metavar="N", min=1, max=100, help="The step between the bandwidth percents to try."
        ),
    ] = 10,
    quota: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Try at most this many grants.")
    ] = None,
    settle: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            min=0,
            max=3600,
            help="How long to wait before each measurement. Default: 1, and 0 on a mock.",
        ),
    ] = None,
    timeout: MeasureTimeout = DEFAULT_TIMEOUT_S,
    restart: Restart = False,
    plot: _options.Plot = None,
    root: _options.Root = None,
    dry_run: DryRun = False,
    as_json: _options.Json = False,
) -> None:
    """Measure the cache ways and memory bandwidth that a VNF needs at each rate.

    It gives the VNF one grant after another, runs the --measure command with each, and saves the
    result as a profile. Then it restores the host. An interrupted run resumes where it stopped.

    Name the VNF with one of --vnf, --cpus, --pid, --pidfile, --cgroup and --unit.

    \b
    Example:
      nfvpermit profile table --dry-run --cpus 0 --name example --out tables.csv \\
        --measure configs/profiling/simulated-vnf.sh
    """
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
        raise InputError(f"say which VNF to measure with exactly one of {_SELECTING_OPTIONS}")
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
    items = text.split(",")
    if len(items) > MAX_RATES:
        raise InputError(f"--rates: {len(items):,} are past the limit of {MAX_RATES}; give fewer")
    if bad := [item for item in items if not 0 < number_or_nan(item) <= MAX_TABLE_RATE]:
        remedy = f"give numbers above 0 and up to {MAX_TABLE_RATE:,}, with commas between them"
        raise InputError(*(f"--rates: {quoted(item)} is not a rate; {remedy}" for item in bad))
    return sorted(set(map(number_or_nan, items)))


def _check_reached(measured: Measured) -> None:
    if not any(measured.table.choices.values()):
        raise InputError(
            "no grant reached any rate by more than the noise: the largest gave "
            f"{measured.best:.4g} "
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
            ", or ".join(f"{counted(each.ways, 'way')} and {each.percent}%" for each in choices),
            ", ".join(f"{surface.mean(choice):.3g}" for choice in choices),
        ]
        for rate, choices in measured.table.choices.items()
        if choices
    )
    columns = [f">Rate ({unit})", "Cache ways and memory bandwidth", f"Measured ({unit})"]
    _output.show(
        _output.table(columns, rows, title=measured.experiment.name),
        "",
        f"{measured.measurements} measurements, with {len(surface)} of the "
        f"{len(measured.settings)} possible grants. Their noise is {surface.noise:.1%}.",
        f"Wrote {out}.",
    )
