"""One tick: sample, classify and allocate, apply, and say what came of it."""

import time
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import structlog

from nfvpermit import __version__
from nfvpermit._common.errors import HostError
from nfvpermit.daemon.announcer import Announcer
from nfvpermit.daemon.api.counts import is_worth_logging
from nfvpermit.daemon.capacity import Capacity
from nfvpermit.daemon.checks import require_fit
from nfvpermit.daemon.config import Config
from nfvpermit.daemon.enforcer import Enforcer, Outcome
from nfvpermit.daemon.host import Site
from nfvpermit.daemon.ingress import IngressSampler, Rate
from nfvpermit.daemon.members import MemberFinder
from nfvpermit.daemon.monitor import Monitor
from nfvpermit.daemon.planner import Planner, grants_of
from nfvpermit.daemon.reporting import Report, planned_report, unplanned_report
from nfvpermit.daemon.scheduler import ElementScheduler
from nfvpermit.daemon.status import Status, Totals
from nfvpermit_drivers.errors import DriverError

_NO_INGRESS = Rate(None)

log = structlog.get_logger()


class Controller:
    """Everything that a tick works on. There is no enforcer where `backend = "none"`."""

    def __init__(
        self,
        config: Config,
        site: Site,
        enforcer: Enforcer | None,
        state_dir: Path | None,
        announcer: Announcer,
    ) -> None:
        self.config = config
        self.ingress = IngressSampler()
        self.planner = Planner(config, enforcer) if enforcer else None
        self.scheduler = ElementScheduler(
            root=site.root, state_dir=state_dir, dry_run=site.dry_run, announce=announcer.announce
        )
        self.status: Status | None = None
        self.cores: dict[str, int] = {}  # of the VNFs that are chosen by CPUs
        self.refused_reload: str | None = None  # why, until a reload succeeds
        self.counts: Counter[str] = Counter()
        self.errors: Counter[str] = Counter(sample=0, apply=0, reload=0, schedule=0)
        self._site = site
        self._enforcer = enforcer
        self._announcer = announcer
        self._members = MemberFinder(site.root)
        self._monitor = Monitor(enforcer, dry_run=site.dry_run)
        self._tick_seconds = self._max_late_s = 0.0
        self._failed_ticks = 0

    def configure(self, config: Config) -> None:
        """Take up a config, between ticks. One that is refused changes nothing."""
        settings = config.settings
        if self._enforcer:
            require_fit(config, Capacity(self._enforcer.capacity.host, settings.pool))
        self.ingress.configure({v.name: v.ingress for v in config.vnfs if v.ingress}, config.folder)
        self.config = config
        selectors = {vnf.name: vnf.selector(config.folder) for vnf in config.vnfs}
        self.cores = {name: len(chosen.cpus) for name, chosen in selectors.items() if chosen.cpus}
        self._members.configure(selectors)
        self._monitor.configure(settings.counters)
        self.scheduler.configure(settings.scheduler, config.folder)
        if self._enforcer and self.planner:
            self._enforcer.reserve(settings.pool)
            self.planner.configure(config)

    async def tick(self, due: float) -> Status:
        """Run the tick that was due at this monotonic time."""
        started = time.monotonic()
        self._announcer.tick += 1
        rates = dict.fromkeys((vnf.name for vnf in self.config.vnfs), _NO_INGRESS)
        try:
            rates |= await self.ingress.sample()
            report = self._partition(rates)
            counters = self._monitor.sample(started, report.members)
            for vnf in report.vnfs:
                vnf.counters = counters.get(vnf.name, {})
            elements = self.scheduler.tick(started)
        except Exception as error:  # to exit would cost every VNF its isolation
            report, elements = self._failed(rates, error), []

        for group, what in report.outcome.repairs:
            self._announcer.announce("repair", group or None, what, {})
        self._count(rates, report.outcome)
        tick_s = time.monotonic() - started
        self._tick_seconds += tick_s
        self._max_late_s = max(self._max_late_s, started - due)
        self.status = Status(
            tick=self._announcer.tick,
            policy=self.config.settings.policy,
            dry_run=self._site.dry_run,
            domains=report.domains,
            vnfs=report.vnfs,
            version=__version__,
            backend=self.config.settings.backend,
            interval_s=self.config.settings.interval,
            tick_s=tick_s,
            max_late_s=self._max_late_s,
            totals=Totals(**self.counts, tick_seconds=self._tick_seconds, errors=dict(self.errors)),
            foreign_groups=report.foreign_groups,
            elements=elements,
            warnings=[*report.warnings, *filter(None, [self.refused_reload])],
        )
        self._announcer.compare(self.status, started)
        return self.status

    def close(self, *, restore: bool) -> list[str]:
        """Let go of everything, and say what was restored."""
        self.ingress.close()
        self._monitor.close()
        try:
            self.scheduler.close(restore)
        finally:
            undone = self._enforcer.restore() if restore and self._enforcer else []
        return undone

    def _partition(self, rates: Mapping[str, Rate]) -> Report:
        """From this tick's rates to the schemata."""
        if self._enforcer is None or self.planner is None:
            reason = 'watched only: backend = "none" partitions nothing'
            return unplanned_report(self.config, rates, self._members.find({}), reason)
        try:
            self._enforcer.survey()
        except DriverError as error:
            members = self._members.find({})
            return unplanned_report(self.config, rates, members, "the host cannot be read", error)
        members = self._members.find(self._enforcer.capacity.host.domains)
        decisions = self.planner.plan(rates, members)
        outcome = self._enforcer.apply(grants_of(decisions), members)
        return planned_report(self.config, rates, members, decisions, outcome, self._enforcer)

    def _failed(self, rates: Mapping[str, Rate], error: Exception) -> Report:
        self._failed_ticks += 1
        if is_worth_logging(self._failed_ticks):
            log.error("a tick failed", times=self._failed_ticks, exc_info=error)
        failure = HostError(f"a tick failed ({type(error).__name__}: {error}); see the log")
        reason = "the tick failed; the groups stay as they are"
        return unplanned_report(self.config, rates, {}, reason, failure)

    def _count(self, rates: Mapping[str, Rate], outcome: Outcome) -> None:
        self.counts["writes"] += outcome.writes
        self.counts["ways_changed"] += outcome.ways_changed
        self.counts["repairs"] += len(outcome.repairs)
        self.errors["sample"] += sum(rate.problem is not None for rate in rates.values())
        self.errors["apply"] += len(outcome.errors)
        self.errors["schedule"] = self.scheduler.errors
