"""`nfvpermit profile cpu`: measure how much CPU a chain element needs at each rate."""

import json
import re
from pathlib import Path
from typing import Annotated

import typer

from nfvpermit._common.csv_file import write_csv
from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.plots import check_plot_path
from nfvpermit._common.text import check_output
from nfvpermit.chains.internal import CurveFit
from nfvpermit.cli import _options, _output
from nfvpermit.cli._experiments import (
    Cgroup,
    MeasureTimeout,
    Pidfile,
    Restart,
    Unit,
    announce_resumption,
    number_or_nan,
    selector_of,
)
from nfvpermit.daemon.logs import configure_logging
from nfvpermit.host.settings import HostSettings, load_host_settings
from nfvpermit.host.site import Site
from nfvpermit.profiling.cpu_curve import (
    DEFAULT_SHARES,
    LEAST_POINTS,
    MAX_SHARES,
    MIN_SHARE,
    CurveExperiment,
    Point,
    borrowed_quota,
    fit_points,
    measure_points,
    plot_curve,
)
from nfvpermit.profiling.journal import journal_beside, journalled
from nfvpermit.profiling.measure import DEFAULT_TIMEOUT_S, split_command
from nfvpermit.profiling.signals import shielded
from nfvpermit_drivers.cpu_lists import MAX_CPUS
from nfvpermit_drivers.processes.threads import Selector

_POOR_FIT = 0.95


def cpu(
    name: Annotated[str, typer.Option(metavar="NAME", help="The element's name.")],
    measure: Annotated[
        str,
        typer.Option(
            metavar="COMMAND",
            help="A command that sends the element more traffic than it can serve, and prints the "
            "megabytes a second that it served.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file for the measurements.")],
    pid: Annotated[int | None, typer.Option(metavar="N", help="Measure this process.")] = None,
    pidfile: Pidfile = None,
    cgroup: Cgroup = None,
    unit: Unit = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take state_dir from this config.")
    ] = None,
    core: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=0, max=MAX_CPUS - 1, help="Pin the element to this CPU during the run."
        ),
    ] = None,
    shares: Annotated[
        str | None,
        typer.Option(
            metavar="LIST",
            help="The CPU quotas to try, as fractions of a core, such as 0.2,0.4,0.6. Default: "
            "0.1 to 0.8.",
        ),
    ] = None,
    repeats: Annotated[
        int, typer.Option(metavar="N", min=1, max=100, help="How often to measure at each quota.")
    ] = 1,
    settle: Annotated[
        float,
        typer.Option(
            metavar="SECONDS",
            min=0,
            max=3600,
            help="How long to wait before each measurement.",
        ),
    ] = 0.0,
    timeout: MeasureTimeout = DEFAULT_TIMEOUT_S,
    restart: Restart = False,
    plot: _options.Plot = None,
    root: _options.Root = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Run the measuring command, but set no quota.")
    ] = False,
    as_json: _options.Json = False,
) -> None:
    """Measure the CPU that a chain element needs at each rate.

    It limits the running element to one CPU quota after another, runs the --measure command at
    each, and fits a line to the results. Then it restores the element. An interrupted run resumes
    where it stopped.

    Name the element with one of --pid, --pidfile, --cgroup and --unit.

    \b
    Example:
      nfvpermit profile cpu --dry-run --name classifier --out classifier.csv \\
        --measure configs/elements/simulated-element.sh
    """
    configure_logging(quiet=True)
    selector = _selector({"pid": pid, "pidfile": pidfile, "cgroup": cgroup, "unit": unit}, dry_run)
    experiment = CurveExperiment(
        name=name,
        command=split_command(measure, "--measure"),
        shares=DEFAULT_SHARES if shares is None else _parse_shares(shares),
        repeats=repeats,
        settle_s=settle,
        timeout_s=timeout,
        dry_run=dry_run,
    )
    check_output(out)
    if plot:
        check_plot_path(plot)

    identity = {"name": name, "measure": experiment.command, "core": core, "dry_run": dry_run}
    site = Site.of(root, dry_run)
    settings = load_host_settings(config) if config else HostSettings()
    state_dir = site.state_dir(settings.state_dir, config.parent if config else Path())
    borrowed = borrowed_quota(selector, core, root=site.root, state_dir=state_dir)
    with journalled(journal_beside(out), identity, restart=restart) as journal:
        announce_resumption(journal)
        with shielded(borrowed) as quota, _output.progress(f"Profiling {name}") as report:
            points = measure_points(experiment, quota, journal, report)
        rows = [(p.share, p.rate_mbyte_s, int(p.limited)) for p in points]
        write_csv(out, ["cpu_share", "rate_mbyte_s", "limited"], rows)
    fit = fit_points(points)

    warnings = _warnings(points, fit, dry_run)
    for warning in warnings:
        _output.warn(warning)
    if as_json:
        _output.show_json(_as_json(name, points, fit) | {"out": str(out), "warnings": warnings})
    else:
        _show(name, points, fit, out)
    if plot:
        plot_curve(plot, name, points, fit)


def _selector(options: dict[str, object], dry_run: bool) -> Selector | None:
    chosen = {key: value for key, value in options.items() if value is not None}
    if dry_run and not chosen:
        return None
    if len(chosen) != 1:
        raise InputError(
            "name the element with exactly one of --pid, --pidfile, --cgroup or --unit"
        )
    return selector_of(chosen)


def _parse_shares(text: str) -> list[float]:
    items = text.split(",")
    if bad := [item for item in items if not MIN_SHARE <= number_or_nan(item) < 1]:
        remedy = f"give parts of a core from {MIN_SHARE:g} to below 1, as in 0.2,0.4,0.6"
        raise InputError(*(f"--shares: {quoted(item)} is not a share; {remedy}" for item in bad))
    shares = sorted(set(map(number_or_nan, items)))
    if not LEAST_POINTS <= len(shares) <= MAX_SHARES:
        raise InputError(f"--shares: {len(shares)} are given; give {LEAST_POINTS} to {MAX_SHARES}")
    return shares


def _warnings(points: list[Point], fit: CurveFit, dry_run: bool) -> list[str]:
    warnings = []
    if unused := sorted({point.share for point in points if not point.limited}):
        listed = ", ".join(f"{share:g}" for share in unused)
        warnings.append(
            f"the element did not use up a quota of {listed}, so the fit leaves that out; "
            "send it more traffic"
        )
    if fit.r_squared < _POOR_FIT:
        warnings.append("a line fits these points poorly; measure for longer, or add --repeats")
    if dry_run:
        warnings.append("a dry run sets no quota, so this curve describes no real element")
    return warnings


def _as_json(name: str, points: list[Point], fit: CurveFit) -> dict[str, object]:
    return {
        "element": name,
        "base": fit.curve.base,
        "per_mbyte_s": fit.curve.per_mbyte_s,
        "r_squared": fit.r_squared,
        "points": [
            {"cpu_share": share, "rate_mbyte_s": rate, "limited": limited}
            for share, rate, limited in points
        ],
    }


def _show(name: str, points: list[Point], fit: CurveFit, out: Path) -> None:
    curve = fit.curve
    rows = (
        [
            f"{point.share:.0%}",
            f"{point.rate_mbyte_s:.4g}",
            f"{curve.rate_at(point.share):.4g}" if point.limited else "left out",
        ]
        for point in sorted(points)
    )
    key = name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)
    _output.show(
        _output.table([">Quota", ">Measured (MB/s)", ">Fitted (MB/s)"], rows, title=name),
        "",
        f"R² = {fit.r_squared:.5f}. Wrote {out}. For a chain file's [elements]:",
        f"{key} = {{ base = {curve.base:.5f}, per_mbyte_s = {curve.per_mbyte_s:.4g} }}",
    )
