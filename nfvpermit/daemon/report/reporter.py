"""Builds the status from what the steps of a tick produced, and keeps the running totals."""

import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import is_not
from typing import NamedTuple

from nfvpermit import __version__
from nfvpermit.allocation import Grant
from nfvpermit.allocation.internal import Decisions, Learner
from nfvpermit.daemon.config.host_fit import too_few_groups
from nfvpermit.daemon.config.settings import Settings
from nfvpermit.daemon.counters.accuracy import PredictionStatus, stale_warning
from nfvpermit.daemon.counters.sampler import Values
from nfvpermit.daemon.ingress import NO_RATE, Rate
from nfvpermit.daemon.planner import Allocation
from nfvpermit.daemon.report.announcer import Announcer
from nfvpermit.daemon.report.domains import domain_status, foreign_status
from nfvpermit.daemon.report.sla import SlaJudge
from nfvpermit.daemon.report.vnfs import Holdings, planned_vnf, unplanned_vnf
from nfvpermit.daemon.roster import Roster, Vnf
from nfvpermit.daemon.status import (
    DomainStatus,
    ElementStatus,
    ForeignGroupStatus,
    Status,
    Totals,
    VnfStatus,
)
from nfvpermit.host.cache.enforcer import Outcome
from nfvpermit.host.cache.snapshot import Snapshot
from nfvpermit.host.members import Members

_MOST_NAMED = 3


@dataclass
class Results:
    """What the steps of one tick produced. A step that failed leaves its default."""

    started: float
    late_s: float
    roster: Roster
    rates: dict[str, Rate] = field(default_factory=dict)
    members: Mapping[str, Members] = field(default_factory=dict)
    snapshot: Snapshot | None = None  # after the writes; None if nothing is partitioned
    in_force: Mapping[str, Grant | None] = field(default_factory=dict)  # in the last interval
    learners: Mapping[str, Learner] = field(default_factory=dict)
    allocation: Allocation | None = None
    outcome: Outcome | None = None
    counters: Mapping[str, Values] = field(default_factory=dict)
    predictions: Mapping[str, PredictionStatus] = field(default_factory=dict)
    elements: list[ElementStatus] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def decisions(self) -> Decisions | None:
        """The plan, if the enforcer has seen it."""
        return self.allocation.decisions if self.allocation and self.outcome else None


class _Host(NamedTuple):
    domains: list[DomainStatus]
    foreign_groups: list[ForeignGroupStatus]
    warnings: list[str]
    holdings: Holdings


class Reporter:
    """`counts` and `errors` are the totals since the start, by their names in the status."""

    def __init__(self, announcer: Announcer, *, dry_run: bool) -> None:
        self.counts: Counter[str] = Counter()
        self.errors: Counter[str] = Counter(sample=0, apply=0, reload=0, schedule=0)
        self.refused_reload: str | None = None  # why, until a reload succeeds
        self._announcer = announcer
        self._dry_run = dry_run
        self._judge = SlaJudge()
        self._roster: Roster | None = None
        self._roster_warnings: list[str] = []
        self._host = _Host([], [], [], {})
        self._host_basis: tuple[object, ...] = (None, None, None)
        self._tick_seconds = self._max_late_s = 0.0

    def report(self, settings: Settings, results: Results) -> Status:
        """The status after a tick. What changed is announced."""
        outcome = results.outcome or Outcome()
        for group, what in outcome.repairs:
            self._announcer.announce("repair", group or None, what, {})
        self._count(results, outcome)
        status = self.empty_status(settings, results)
        if results.roster is not self._roster:
            self._roster = results.roster
            self._roster_warnings = _bundled_warning(results.roster) if results.snapshot else []
            self._judge.keep_only(results.roster.vnfs)
        status.domains, status.foreign_groups, host_warnings, holdings = self._describe_host(
            results
        )
        status.warnings += dict.fromkeys(map(str, outcome.errors))
        status.warnings += (f"{name}: {reason}" for name, reason in outcome.slowed.items())
        planned = results.allocation.demands.values() if results.allocation else ()
        demands = {demand.name: demand for here in planned for demand in here}
        for vnf in results.roster.vnfs:
            rate, mine = results.rates.get(vnf.name, NO_RATE), _vnf(vnf, results, holdings)
            self._judge.judge(mine, vnf, rate, demands.get(vnf.name), results.in_force)
            status.vnfs.append(mine)
            may_warn = rate.problem or rate.warning or mine.learning
            if may_warn and (warning := self._judge.warning(vnf, rate)):
                status.warnings.append(warning)
        status.warnings += host_warnings
        status.warnings += [stale_warning(n, p) for n, p in results.predictions.items() if p.stale]
        status.warnings += self._roster_warnings
        self._announcer.compare(status, results.started)
        return status

    def empty_status(self, settings: Settings, results: Results) -> Status:
        """A status that says nothing of the VNFs or the host."""
        tick_s = time.monotonic() - results.started
        self._tick_seconds += tick_s
        self._max_late_s = max(self._max_late_s, results.late_s)
        refusals = [*results.roster.refusals, *filter(None, [self.refused_reload])]
        return Status(
            tick=self._announcer.tick,
            policy=settings.policy,
            dry_run=self._dry_run,
            domains=[],
            vnfs=[],
            version=__version__,
            backend=settings.backend,
            interval_s=settings.interval,
            tick_s=tick_s,
            max_late_s=self._max_late_s,
            totals=Totals(**self.counts, tick_seconds=self._tick_seconds, errors=dict(self.errors)),
            elements=results.elements,
            warnings=results.failures + refusals + results.warnings,
        )

    def _describe_host(self, results: Results) -> _Host:
        """The host's part of the status, rebuilt only when the host, members or grants change."""
        snapshot, is_planned = results.snapshot, results.decisions is not None
        grants = results.allocation.grants if results.allocation and is_planned else None
        basis = snapshot, results.members, grants
        if any(map(is_not, basis, self._host_basis)):
            self._host = _host(snapshot, results) if snapshot else _Host([], [], [], {})
            self._host_basis = basis
        return self._host

    def _count(self, results: Results, outcome: Outcome) -> None:
        self.counts["writes"] += outcome.writes
        self.counts["ways_changed"] += outcome.ways_changed
        self.counts["repairs"] += len(outcome.repairs)
        self.errors["sample"] += sum(rate.problem is not None for rate in results.rates.values())
        self.errors["apply"] += len(outcome.errors)


def _holders(results: Results) -> dict[int, list[str]]:
    """The VNFs that should hold resources in each domain; without a plan, any that runs there."""
    if results.snapshot is None or not results.snapshot.values:
        return {}
    if results.decisions is not None:
        return {
            domain: [name for name, decision in here.items() if decision.grant]
            for domain, here in results.decisions.items()
        }
    domains = {domain for members in results.members.values() for domain in members.domains}
    return {domain: list(results.members) for domain in sorted(domains)}


def _vnf(vnf: Vnf, results: Results, holdings: Holdings) -> VnfStatus:
    rate = results.rates.get(vnf.name, NO_RATE)
    if results.decisions is not None and results.outcome:
        members = results.members[vnf.name]
        status = planned_vnf(vnf, rate, members, results.decisions, results.outcome, holdings)
    elif results.failures:
        status = unplanned_vnf(vnf, rate, "nothing was changed; see the warnings", holdings)
    else:
        status = unplanned_vnf(vnf, rate, 'watched only: backend = "none" partitions nothing', {})
    status.counters = results.counters.get(vnf.name, {})
    status.prediction = results.predictions.get(vnf.name)
    if learner := results.learners.get(vnf.name):
        status.learning = True
        status.needs_migration &= not learner.has_other_cause
    return status


def _bundled_warning(roster: Roster) -> list[str]:
    names = [vnf.name for vnf in roster.vnfs if vnf.trusts_bundled_profile]
    listed = ", ".join(names[:_MOST_NAMED]) + (", ..." if len(names) > _MOST_NAMED else "")
    advice = "set learn = true, or measure your own"
    return [f"{listed}: the bundled profiles are from another machine; {advice}"] if names else []


def _host(snapshot: Snapshot, results: Results) -> _Host:
    domains = [domain_status(snapshot, *pair) for pair in _holders(results).items()]
    foreign = foreign_status(snapshot, domains)
    warnings = list(snapshot.capacity.notes)
    limit, most = snapshot.group_limit, snapshot.capacity.host.group_limit
    runs_in = [members.domains for members in results.members.values()]
    if shortage := too_few_groups(runs_in, limit, most - limit):
        warnings.append(shortage)
    warnings += [
        f"another tool's group, {group.name}, shares ways with our VNFs; narrow its mask to the "
        "best-effort ways"
        for group in foreign
        if group.shared
    ]
    holdings = {(domain.id, held.name): held for domain in domains for held in domain.vnfs}
    return _Host(domains, foreign, warnings, holdings)
