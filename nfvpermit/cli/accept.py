"""`nfvpermit accept`: measure whether cache isolation works on this host."""

import os
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Annotated

import typer

from nfvpermit._common.errors import HostError, InputError
from nfvpermit.cli import _options, _output
from nfvpermit.cli._experiments import DryRun, isolated
from nfvpermit.daemon.config.loading import load_config
from nfvpermit.daemon.logs import configure_logging
from nfvpermit.host.site import REAL_ROOT, Site
from nfvpermit.profiling import acceptance
from nfvpermit.profiling.acceptance import MAX_CACHE_MBYTE, Pinning, Plan, Rates
from nfvpermit.profiling.signals import shielded, unwinding_on_signals
from nfvpermit.profiling.verdict import Outcome, Round, Verdict, judge
from nfvpermit_drivers.cpu_lists import format_cpu_list, parse_cpu_list
from nfvpermit_drivers.file_access import RealFiles
from nfvpermit_drivers.processes.threads import Selector
from nfvpermit_drivers.topology import Topology, online_cpus

app = _options.command_app()

_GROUP = "acceptance"
_ROUNDS, _SECONDS = 9, 4.0
_MOCK_ROUNDS, _MOCK_SECONDS, _MOCK_CACHE_MBYTE = 3, 0.2, 16
_LABELS = {
    "alone": "Alone",
    "noisy": "Beside the neighbour",
    "cache_only": "Beside it, cache only",
    "bandwidth_only": "Beside it, bandwidth only",
    "isolated": "Beside it, isolated",
}


@app.command()
def accept(
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Take the backend, pool and state_dir from this config."),
    ] = None,
    cpus: Annotated[
        str | None,
        typer.Option(
            metavar="LIST",
            help="Idle CPUs for the test, such as 2-5. Default: all that this command may use.",
        ),
    ] = None,
    rounds: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            max=1000,
            help=f"How often to measure each case. Default: {_ROUNDS}, and {_MOCK_ROUNDS} on a "
            "mock.",
        ),
    ] = None,
    seconds: Annotated[
        float | None,
        typer.Option(
            "--seconds",
            metavar="SECONDS",
            min=0.01,
            max=600,
            help=f"The length of one measurement. Default: {_SECONDS:g}, and {_MOCK_SECONDS:g} on "
            "a mock.",
        ),
    ] = None,
    cache_mbyte: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            max=MAX_CACHE_MBYTE,
            help="The size of the L3 cache that one core can use, in megabytes. Default: as the "
            "host reports it.",
        ),
    ] = None,
    each_resource: Annotated[
        bool,
        typer.Option(
            "--each-resource",
            help="Also measure with only the cache divided, and with only the memory bandwidth "
            "divided.",
        ),
    ] = False,
    root: _options.Root = None,
    dry_run: DryRun = False,
    as_json: _options.Json = False,
) -> None:
    """Measure whether cache isolation works on this host, in about two minutes.

    It times a program that depends on the cache (the victim) in three cases: alone, beside a
    program that floods the cache (the neighbour), and beside it with isolation. Then it restores
    the host. Everything else in that L3 domain is slowed while it runs.

    The exit status is 0 if the test passed or ran on a mock, and otherwise 1.

    \b
    Example:
      nfvpermit accept --dry-run --rounds 1
    """
    configure_logging(quiet=True)
    loaded = load_config(config, need_profiles=False) if config else None
    site = Site.of(root, dry_run)
    on_mock = site.dry_run or site.root != REAL_ROOT
    pinning = _choose_cpus(cpus, on_mock)
    selector = Selector(cpus=frozenset({_group_cpu(pinning, site)}))
    count = rounds or (_MOCK_ROUNDS if on_mock else _ROUNDS)
    seconds = seconds or (_MOCK_SECONDS if on_mock else _SECONDS)

    host = isolated(_GROUP, selector, site, loaded)
    with unwinding_on_signals(), shielded(host) as trial, _output.progress("Measuring") as report:
        cache_bytes = _cache_bytes(cache_mbyte, on_mock)
        plan = acceptance.make_plan(trial, pinning, cache_bytes, each_resource=each_resource)
        measured = acceptance.run_rounds(plan, trial, count, seconds, report)

    judged = [Round(each["alone"], each["noisy"], each["isolated"]) for each in measured]
    verdict = judge(judged, on_mock=on_mock)
    if as_json:
        _output.show_json(_as_json(plan, measured, verdict))
    else:
        _show(plan, measured, verdict)
    if verdict.outcome not in (Outcome.PASSED, Outcome.MOCK):
        raise typer.Exit(1)


def _choose_cpus(cpus: str | None, on_mock: bool) -> Pinning:
    """Choose CPUs for the two programs. They are real CPUs, even on a mock."""
    try:
        allowed = os.sched_getaffinity(0) if cpus is None else parse_cpu_list(cpus)
    except ValueError as error:
        raise InputError(f"--cpus: {error}") from None
    if not allowed or not allowed <= online_cpus():
        online = format_cpu_list(online_cpus())
        raise InputError(f"--cpus: choose among this host's online CPUs, {online}")
    try:
        return acceptance.choose_cpus(allowed)
    except HostError:
        if not on_mock:
            raise
        return Pinning(min(allowed), (max(allowed),))


def _group_cpu(pinning: Pinning, site: Site) -> int:
    """The victim's CPU, or the first one on a mock that may lack it."""
    return 0 if site.dry_run or pinning.victim not in online_cpus(site.root) else pinning.victim


def _cache_bytes(cache_mbyte: int | None, on_mock: bool) -> int:
    if cache_mbyte:
        return cache_mbyte * 10**6
    if on_mock:  # there is no effect to size the programs for, so they may as well start quickly
        return _MOCK_CACHE_MBYTE * 10**6
    if reported := Topology(RealFiles(REAL_ROOT)).l3_bytes():
        return min(reported, MAX_CACHE_MBYTE * 10**6)
    raise HostError("the host does not report the size of its L3 cache; give --cache-mbyte")


def _as_json(plan: Plan, rounds: Sequence[Rates], verdict: Verdict) -> dict[str, object]:
    return {
        "verdict": verdict.outcome,
        "reason": verdict.reason,
        "mlookups_s": {name: fmean(each[name] for each in rounds) for name in plan.conditions},
        "rounds": rounds,
        "victim_cpu": plan.pinning.victim,
        "neighbour_cpus": plan.pinning.neighbours,
        "victim_mbyte": plan.victim_bytes / 1e6,
        "llc_ways": plan.grant.ways,
        "mba_percent": plan.grant.percent,
    }


def _show(plan: Plan, rounds: Sequence[Rates], verdict: Verdict) -> None:
    alone = fmean(each["alone"] for each in rounds)
    rates = {_LABELS[name]: [each[name] for each in rounds] for name in plan.conditions}
    rows = (
        [label, f"{fmean(r):.2f}", f"{fmean(r) / alone:.0%}", f"{min(r):.2f}", f"{max(r):.2f}"]
        for label, r in rates.items()
    )
    bandwidth = f" and {plan.grant.percent}% of the bandwidth" if plan.grant.percent else ""
    _output.show(
        f"The victim looks up {plan.victim_bytes / 1e6:.1f} MB on CPU {plan.pinning.victim}; "
        f"the neighbour floods the cache from CPU {format_cpu_list(plan.pinning.neighbours)}.",
        f"Isolation gives the victim {plan.grant.ways} ways{bandwidth}. Rounds: {len(rounds)}.",
        "",
        _output.table(["Victim", ">Million lookups/s", ">Of alone", ">Lowest", ">Highest"], rows),
        "",
        f"{verdict.outcome.value.capitalize()}: {verdict.reason}.",
        "The host is as it was found.",
    )
