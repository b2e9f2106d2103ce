"""`nfvpermit replay`: checks the input, runs the comparison and prints it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nfvpermit._common.errors import InputError
from nfvpermit._common.plots import check_plot_path
from nfvpermit.allocation import POLICIES, Allocator, Pool, load_profiles
from nfvpermit.allocation.internal import (
    DEFAULT_HEADROOM,
    DEFAULT_RELEASE_AFTER,
    MAX_TRACE_ROWS,
    TooManyRowsError,
    Trace,
    TraceOptions,
    plot_replay,
    read_trace,
)
from nfvpermit.cli._options import BundledProfiles, Json, Plot, Profiles, Root, command_app
from nfvpermit.cli._output import show_json
from nfvpermit.cli._words import counted
from nfvpermit.cli.profiles import load_tables
from nfvpermit.cli.replay import options
from nfvpermit.cli.replay.comparison import DEFAULT_POLICY, USUAL_POLICIES, compare
from nfvpermit.cli.replay.gather import gather_vnfs
from nfvpermit.cli.replay.rates import describe, parse_scale, rates_of, reading_as_json
from nfvpermit.cli.replay.study import Study
from nfvpermit.cli.replay.view import score_as_json, show_comparison, title_of
from nfvpermit.cli.replay.vnfs import column_of, parse_vnf

if TYPE_CHECKING:
    from nfvpermit.cli.replay.daemon_config import DaemonConfig

MAX_REPLAY_GRANTS = 20_000_000  # rows x VNFs x policies, all of which are kept
_DEFAULT_POOL = Pool(11, 100)
_DEFAULT_OPTIONS = {"release_after": DEFAULT_RELEASE_AFTER, "headroom": DEFAULT_HEADROOM}
app = command_app()


@app.command()
def command(
    trace: options.TraceFile,
    config: options.Config = None,
    host: options.Host = None,
    root: Root = None,
    vnf: options.Vnfs = None,
    unit: options.Unit = None,
    totals: options.Totals = False,
    value: options.Value = None,
    profiles: Profiles = None,
    bundled_profiles: BundledProfiles = False,
    true_profiles: options.TrueProfiles = None,
    ways: options.Ways = None,
    bandwidth: options.Bandwidth = None,
    groups: options.Groups = None,
    policy: options.Policies = None,
    all_policies: options.AllPolicies = False,
    foresight: options.Foresight = False,
    scale: options.Scale = None,
    epsilon: options.Epsilon = None,
    way_price: options.WayPrice = None,
    release_after: options.ReleaseAfter = None,
    headroom: options.Headroom = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Score allocation policies on a traffic trace, and recommend a policy and a number of ways.

    Each row's grants are decided from the rows before it, as the daemon would decide them.
    The score is ANSV, the average normalised number of SLA-guaranteed VNFs: the fraction of VNFs
    whose grant was enough for their rate, averaged over the rows. 1 is best.

    Name the VNFs with --vnf or --config. With --config, columns are matched by VNF name, and
    other options override the config.

    \b
    Example:
      nfvpermit replay configs/day.csv --vnf fw=firewall --vnf router=router --ways 7
      nfvpermit replay configs/day.csv --vnf fw=learn,truth=firewall --plot replay.png
    """
    if plot:
        check_plot_path(plot)
    if policy and all_policies:
        raise InputError("--policy and --all-policies are both given; keep one")
    texts, asked, wants_all = vnf or [], policy or [], all_policies or as_json
    daemon = _open_config(config, root, host, has_vnfs=bool(texts), has_profiles=bool(profiles))
    problems: list[str] = []
    attempt = partial(_attempt, problems)
    tables = attempt(load_tables, profiles, bundled_profiles)
    if daemon:
        tables = {**(tables if bundled_profiles else {}), **daemon.profiles}
    true_table = attempt(load_profiles, true_profiles) if true_profiles else None
    named = [attempt(parse_vnf, text, tables) for text in texts] if tables else []
    vnfs = None if problems else attempt(gather_vnfs, named, daemon, tables, true_table)
    percentile = attempt(parse_scale, scale)
    given = {"epsilon": epsilon, "way_price": way_price}
    given |= {"release_after": release_after, "headroom": headroom}
    tuning = _allocator_options(daemon.policy_options if daemon else {}, given, foresight)
    for name in asked or [DEFAULT_POLICY]:
        attempt(Allocator, name, **tuning)
    columns = [each.column for each in vnfs] if vnfs else [*filter(None, map(column_of, texts))]
    usual = len(USUAL_POLICIES) if vnfs and vnfs[0].truth else 1  # see `compare`
    kept = len(set(asked)) or (len(POLICIES) if wants_all else usual)
    reading = TraceOptions(unit=unit, totals=totals, value=value, allows_empty=bool(daemon))
    traffic = attempt(_read, trace, columns, reading, kept) if columns else None
    if problems or vnfs is None or traffic is None:
        raise InputError(*dict.fromkeys(problems))

    pool = daemon.pool if daemon else _DEFAULT_POOL
    study = Study(
        vnfs=vnfs,
        rates=rates_of(traffic, vnfs, percentile),
        pool=Pool(ways or pool.ways, bandwidth or pool.percent, groups or pool.groups),
        options=tuning,
        foresight=foresight,
        fit=daemon.capacity.fit if daemon else None,
    )
    result = compare(
        study,
        asked,
        wants_all=wants_all,
        in_use=daemon.settings.policy if daemon else DEFAULT_POLICY,
        most_ways=daemon.most_ways if daemon else None,
    )
    title, names = title_of(trace.name, study), [each.name for each in study.vnfs]
    if plot:
        ways_in_all = study.pool.ways * len(study.domains)
        plot_replay(
            plot,
            title=title,
            names=names,
            rates=study.rates,
            ways=ways_in_all,
            scores=result.scores,
        )
    if as_json:
        show_json(
            {
                "vnfs": names,
                "foresight": foresight,
                "trace": reading_as_json(traffic),
                "pool": study.pool,
                "domains": [each.domains for each in study.vnfs] if daemon else None,
                "recommendation": result.recommendation,
                "policies": {name: score_as_json(score) for name, score in result.scores.items()},
            }
        )
    else:
        host_ways = daemon.capacity.geometry().span.bit_count() if daemon and not ways else None
        show_comparison(title, describe(traffic, percentile), study, result, host_ways)


def _open_config(
    path: Path | None, root: Path | None, host: str | None, *, has_vnfs: bool, has_profiles: bool
) -> "DaemonConfig | None":
    if path is None:
        if not has_vnfs:
            raise InputError("name the VNFs with --vnf COLUMN=PROFILE, or a daemon's --config")
        if host or root:
            raise InputError("--host and --root go with --config; add it, or use --ways")
        return None
    if has_profiles:
        raise InputError(f"--profiles: {path} names the table; set `profiles` there instead")
    from nfvpermit.cli.replay.daemon_config import DaemonConfig  # it doubles the start-up time

    return DaemonConfig(path, root, host)


def _allocator_options(
    configured: dict[str, Any], given: dict[str, Any], foresight: bool
) -> dict[str, Any]:
    """The command's options win over the config's. Foresight needs no holding and no headroom."""
    stated = [*_DEFAULT_OPTIONS.items(), *configured.items(), *given.items()]
    chosen = {key: value for key, value in stated if value is not None}
    if foresight:
        return {key: value for key, value in chosen.items() if key not in _DEFAULT_OPTIONS}
    return chosen | {"live": True}


def _attempt(problems: list[str], step: Callable[..., Any], *values: Any, **keywords: Any) -> Any:
    """The step's result, or None with its mistakes noted, so that all are reported at once."""
    try:
        return step(*values, **keywords)
    except InputError as error:
        problems.extend(error.problems)
        return None


def _read(path: Path, columns: list[str], reading: TraceOptions, policies: int) -> Trace:
    """The trace, unless it would make more grants than can be kept."""
    max_rows = min(MAX_REPLAY_GRANTS // (len(columns) * policies), MAX_TRACE_ROWS)
    try:
        return read_trace(path, columns, reading, max_rows=max_rows)
    except TooManyRowsError:
        if max_rows == MAX_TRACE_ROWS:
            raise
        each = f" and {policies} policies" * (policies > 1)
        raise InputError(
            f"{path}: more than {max_rows:,} rows, which for {counted(len(columns), 'VNF')}{each} "
            f"make more than the limit of {MAX_REPLAY_GRANTS:,} grants; shorten the trace"
            + ", or name fewer with --policy"
            * (policies > 1)
        ) from None
