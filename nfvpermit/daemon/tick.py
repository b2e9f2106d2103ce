"""One tick: sample, learn, allocate, apply, report. Each step fails alone."""

from collections.abc import Mapping
from pathlib import Path
from time import monotonic

from nfvpermit.allocation import Grant
from nfvpermit.daemon.config.host_fit import require_fit
from nfvpermit.daemon.config.loading import Config
from nfvpermit.daemon.counters.monitor import Monitor
from nfvpermit.daemon.counters.predictor import Predictor
from nfvpermit.daemon.ingress import NO_RATE, IngressSampler
from nfvpermit.daemon.learning.simulated import SimulatedVnfs, simulations_in
from nfvpermit.daemon.learning.step import Learning
from nfvpermit.daemon.planner import Planner, in_force
from nfvpermit.daemon.report.announcer import Announcer
from nfvpermit.daemon.report.rate_history import RateHistory
from nfvpermit.daemon.report.reporter import Reporter, Results
from nfvpermit.daemon.report.steps import Steps
from nfvpermit.daemon.roster import Provider, Roster, merge
from nfvpermit.daemon.scheduler import ElementScheduler
from nfvpermit.daemon.status import Status
from nfvpermit.host.cache.enforcer import CacheEnforcer
from nfvpermit.host.capacity import Capacity
from nfvpermit.host.members import MemberFinder, Members
from nfvpermit.host.site import Site
from nfvpermit_drivers.topology import l3_cache_bytes

# New threads and other tools' changes are looked for at least this often, and at most once a tick.
SURVEY_INTERVAL_S = 0.9


class Controller:
    """Everything that a tick works on. There is no enforcer where `backend = "none"`."""

    def __init__(
        self,
        config: Config,
        site: Site,
        enforcer: CacheEnforcer | None,
        state_dir: Path | None,
        announcer: Announcer,
    ) -> None:
        self.config = config
        self.providers: list[Provider] = []  # beside the config
        self.roster = Roster()
        self.ingress = IngressSampler()
        self.rate_history = RateHistory()
        cache_bytes = l3_cache_bytes(site.root) if enforcer and state_dir else None
        self.learning = Learning(state_dir, cache_bytes)
        self.planner = Planner(config.settings, enforcer.snapshot) if enforcer else None
        self.scheduler = ElementScheduler(
            root=site.root, state_dir=state_dir, dry_run=site.dry_run, announce=announcer.announce
        )
        self.reporter = Reporter(announcer, dry_run=site.dry_run)
        self.status: Status | None = None
        self._site = site
        self._simulated = SimulatedVnfs()
        self._enforcer = enforcer
        self._announcer = announcer
        self._listed: list[Roster] = []
        self._members = MemberFinder(site.root, only_watches=enforcer is None)
        self._monitor = Monitor(enforcer.backend if enforcer else None, dry_run=site.dry_run)
        self.predictor = Predictor(self._monitor)
        self._found: Mapping[str, Members] = {}
        self._in_force: Mapping[str, Grant | None] = {}
        self._survey_by = 0.0
        self._steps = Steps(self.reporter.errors)

    async def tick(self, due: float) -> Status:
        """Run the tick that was due at this monotonic time."""
        now = monotonic()
        self._announcer.tick += 1
        done = Results(now, now - due, self.roster, in_force=self._in_force)
        step = self._steps.of(done.failures)
        with step("roster"):
            done.roster = self._follow_providers(self.config)
        done.rates = dict.fromkeys((vnf.name for vnf in done.roster.vnfs), NO_RATE)
        with step("sample"):
            await self._sample(done)
        with step("learn"):
            self._learn(done)
        with step("apply"):
            self._survey(done)
            self._allocate_and_apply(done)
        with step("counters"):
            done.counters = self._monitor.sample(now, done.members, done.snapshot)
        with step("predict"):
            models = self.config.models
            done.predictions = self.predictor.check(now, models, done.roster.vnfs, done.rates)
        with step("schedule"):
            done.elements = self.scheduler.tick(now)
            self.reporter.errors["schedule"] += self.scheduler.take_errors()
        status = None
        with step("report"):
            status = self.reporter.report(self.config.settings, done)
        self.status = status or self.reporter.empty_status(self.config.settings, done)
        return self.status

    async def _sample(self, done: Results) -> None:
        done.rates |= await self.ingress.sample()
        if self._simulated.throughputs and self._enforcer:
            host, interval = self._enforcer.survey(), self.config.settings.interval
            done.rates |= self._simulated.with_loss(done.rates, host, self._found, interval)
        self.rate_history.add(self._announcer.tick, done.roster.vnfs, done.rates)

    def _learn(self, done: Results) -> None:
        done.learners = self.learning.learners
        if self._enforcer and self.planner:
            vnfs, capacity = done.roster.vnfs, self._enforcer.snapshot.capacity
            stopped = self.planner.stopped
            self.learning.learn(done.started, vnfs, done.rates, done.in_force, stopped, capacity)
            done.learners, done.warnings = self.learning.learners, self.learning.warnings

    def _survey(self, done: Results) -> None:
        """Read the groups and find the threads, unless the next tick is soon enough for that."""
        if done.started + self.config.settings.interval > self._survey_by:
            self._in_force = {}  # if the host cannot be read, no grant is known to hold
            domains = self._enforcer.survey().capacity.host.domains if self._enforcer else {}
            self._found = self._members.find(domains)
            if self._enforcer:
                self._enforcer.adopt(self._found)
            self._survey_by, self._in_force = done.started + SURVEY_INTERVAL_S, done.in_force
        done.members = self._found
        done.snapshot = self._enforcer.snapshot if self._enforcer else None

    def _allocate_and_apply(self, done: Results) -> None:
        if not (self._enforcer and self.planner and done.snapshot):
            return
        done.allocation = self.planner.plan(
            done.started, done.roster.vnfs, done.rates, done.members, done.learners, done.snapshot
        )
        done.outcome = self._enforcer.apply(done.allocation.grants, done.members)
        done.snapshot = self._enforcer.snapshot
        if done.outcome.errors:
            self._survey_by = 0.0
        self._in_force = in_force(done.allocation, done.outcome.unmet)
        self.learning.note_grants(done.started, self._in_force)

    def configure(self, config: Config) -> None:
        """Take up a config, between ticks. One that is refused changes nothing."""
        settings = config.settings
        if self._enforcer:
            require_fit(config, Capacity(self._enforcer.snapshot.capacity.host, settings.pool))
        simulations = simulations_in(config, self._site)
        self._follow_providers(config)
        self.config, self._simulated.throughputs = config, simulations
        self._monitor.configure(settings.counters)
        self.predictor.follow(config.models, self.roster.vnfs)
        self.scheduler.configure(settings.scheduler, config.folder)
        if self._enforcer and self.planner:
            self._enforcer.reserve(settings.pool)
            self.planner.configure(settings)

    def close(self, *, restore: bool) -> list[str]:
        """Let go of everything, and say what was restored."""
        self.ingress.close()
        self._monitor.close()
        self.learning.close()
        try:
            self.scheduler.close(restore)
        finally:
            undone = self._enforcer.restore() if restore and self._enforcer else []
        return undone

    def _follow_providers(self, config: Config) -> Roster:
        """Take up the providers' VNFs, if any provider's list has changed."""
        listed = [provider.roster for provider in (config, *self.providers)]
        if list(map(id, listed)) != list(map(id, self._listed)):
            roster = merge(listed)
            sources = {vnf.name: vnf.ingress for vnf in roster.vnfs if vnf.ingress}
            self.ingress.configure(sources, config.folder, config.traces)
            self._members.configure({vnf.name: vnf.selector for vnf in roster.vnfs})
            self._listed, self.roster, self._survey_by = listed, roster, 0.0
        return self.roster
