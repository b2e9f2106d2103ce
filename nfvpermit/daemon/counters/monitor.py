"""Gathers what the counter sampler needs, at most once a second however fast the ticks are."""

from collections.abc import Collection, Mapping

from nfvpermit.daemon.counters.sampler import CounterSampler, CounterSettings, Target, Values
from nfvpermit.daemon.counters.working_sets import Measurement, WorkingSets
from nfvpermit.host.cache.snapshot import Snapshot
from nfvpermit.host.members import Members
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.rdt import Backend, Usage

_SHORTEST_PERIOD_S = 1.0
_RESCAN_S, _RESCAN_FOR_QUESTION_S = 10.0, 1.0
_JITTER_S = 0.1  # so that a tick that comes a little early does not skip a sample


class Monitor:
    """Each VNF's latest counters, which are in `latest`."""

    def __init__(self, backend: Backend | None, *, dry_run: bool) -> None:
        self.latest: dict[str, Values] = {}
        self._backend = backend
        self._dry_run = dry_run
        self._settings: CounterSettings | None = None
        self._sampler: CounterSampler | None = None
        self._working_sets: WorkingSets | None = None
        self._members: Mapping[str, Members] = {}
        self._windows_in_use: Collection[float] = ()
        self._windows_loaded: Collection[float] = ()
        self._shows_working_sets = False
        self._groups: dict[str, str | None] = {}  # each VNF's, at the last reading of mon_data
        self._next_at = self._next_usage_at = 0.0

    def configure(self, settings: CounterSettings) -> None:
        """Count this way from now on."""
        if settings != self._settings:
            self.close()
            self._settings, self._sampler = settings, CounterSampler(settings)
            # Measuring a working set writes to the process's clear_refs.
            if settings.working_set is not False and not self._dry_run:
                self._working_sets = WorkingSets(settings.working_set_interval)
        self._next_at = self._next_usage_at = 0.0

    def follow_models(self, in_use: Collection[float], loaded: Collection[float]) -> None:
        """Take the working-set windows of the VNFs' own models, and of all loaded models."""
        self._windows_in_use, self._windows_loaded = in_use, loaded

    def sample(
        self,
        now: float,
        members: Mapping[str, Members],
        snapshot: Snapshot | None,
    ) -> dict[str, Values]:
        """The counters by VNF."""
        self._members = members
        if self._sampler is None or now < self._next_at:
            return self.latest
        self._next_at = now + _SHORTEST_PERIOD_S - _JITTER_S
        measured = self._follow_working_sets(now)
        usage = self._read_usage(now, members, snapshot)
        may_have_changed = (
            usage or measured or self._shows_working_sets or self._sampler.is_counting
        )
        if may_have_changed or members.keys() != self.latest.keys():
            targets = {
                name: Target(m.cpus, m.threads, usage.get(name)) for name, m in members.items()
            }
            self.latest = self._sampler.sample(now, targets)
            self._shows_working_sets = bool(measured)
            for name, measurement in measured.items():
                self.latest[name] |= _working_set_values(measurement)
        return self.latest

    def measure_working_sets(
        self, now: float, names: Collection[str], windows: Collection[float]
    ) -> bool:
        """Measure these VNFs, unless that was done lately. False while there is more to come."""
        if self._working_sets is None or not windows:
            return True
        members = {name: self._members[name] for name in names if name in self._members}
        return self._working_sets.refresh(now, members, windows, _RESCAN_FOR_QUESTION_S)

    def working_set_of(self, name: str) -> Measurement | None:
        """A VNF's latest measurement, which may be under way."""
        return self._working_sets.latest.get(name) if self._working_sets else None

    def is_stopped(self, name: str) -> bool:
        """Whether a VNF had no process at the latest tick."""
        return name in self._members and not self._members[name].is_running

    def close(self) -> None:
        """Stop counting."""
        for part in (self._sampler, self._working_sets):
            if part:
                part.close()
        self._settings = self._sampler = self._working_sets = None

    def _follow_working_sets(self, now: float) -> Mapping[str, Measurement]:
        """Renew the measurements that the daemon's own predictions need, and return them all."""
        if self._working_sets is None or self._settings is None:
            return {}
        if self._working_sets.latest:
            self._working_sets.forget_outdated(now, self._members)
        windows = self._windows_in_use
        if self._settings.working_set and not windows:
            windows = self._windows_loaded or [1.0]
        if windows:
            self._working_sets.refresh(now, self._members, windows, _RESCAN_S)
        return self._working_sets.latest

    def _read_usage(
        self, now: float, members: Mapping[str, Members], snapshot: Snapshot | None
    ) -> dict[str, Mapping[int, Usage]]:
        if self._settings is None or now < self._next_usage_at:
            return {}
        self._next_usage_at = now + self._settings.monitoring_interval - _JITTER_S
        before = self._groups
        self._groups = {name: snapshot.group_of(name) if snapshot else None for name in members}
        # Totals of two groups cannot be compared, so a VNF that moves skips one reading.
        return {
            name: self._usage(group, members[name])
            if group and before.get(name) in (None, group)
            else {}
            for name, group in self._groups.items()
        }

    def _usage(self, group: str, members: Members) -> Mapping[int, Usage]:
        """A shared group's counters in the VNF's own domains are the VNF's alone."""
        # The mock of a dry run counts nothing that is real.
        if self._dry_run or self._backend is None:
            return {}
        try:
            return self._backend.usage(group, members.domains)
        except DriverError:
            return {}


def _working_set_values(measurement: Measurement) -> Values:
    """What `status` shows: the bounds over the longest window, in MB."""
    sizes = measurement.sizes
    size = sizes[max(sizes)] if sizes and not measurement.nothing_pinned else None
    return {"wss": size.least_bytes / 1e6, "wss_max": size.most_bytes / 1e6} if size else {}
