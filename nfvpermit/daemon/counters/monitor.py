"""Gathers what the counter sampler needs, at most once a second however fast the ticks are."""

from collections.abc import Mapping, Sequence

import msgspec

from nfvpermit.daemon.counters.sampler import CounterSampler, CounterSettings, Target, Values
from nfvpermit.daemon.roster import Vnf
from nfvpermit.host.cache.snapshot import Snapshot
from nfvpermit.host.members import Members
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.rdt import Backend, Usage

_SHORTEST_PERIOD_S = 1.0
_JITTER_S = 0.1  # so that a tick that comes a little early does not skip a sample


class Monitor:
    """Each VNF's latest counters."""

    def __init__(self, backend: Backend | None, *, dry_run: bool) -> None:
        self._backend = backend
        self._dry_run = dry_run
        self._settings: CounterSettings | None = None
        self._sampler: CounterSampler | None = None
        self._latest: dict[str, Values] = {}
        self._next_at = self._next_usage_at = 0.0

    def configure(self, settings: CounterSettings) -> None:
        """Count this way from now on."""
        if self._dry_run:  # measuring a working set writes to the process's clear_refs
            settings = msgspec.structs.replace(settings, working_set=False)
        if settings != self._settings:
            self.close()
            self._settings, self._sampler = settings, CounterSampler(settings)
        self._next_at = self._next_usage_at = 0.0

    def sample(
        self,
        now: float,
        vnfs: Sequence[Vnf],
        members: Mapping[str, Members],
        snapshot: Snapshot | None,
    ) -> dict[str, Values]:
        """The counters by VNF."""
        if self._sampler and now >= self._next_at:
            self._next_at = now + _SHORTEST_PERIOD_S - _JITTER_S
            usage = self._read_usage(now, members, snapshot.groups if snapshot else [])
            targets = {
                name: Target(m.cpus, m.processes, m.threads, usage.get(name))
                for name, m in members.items()
            }
            self._latest = self._sampler.sample(now, targets)
        return self._latest

    def close(self) -> None:
        """Stop counting."""
        if self._sampler:
            self._sampler.close()
        self._settings = self._sampler = None

    def _read_usage(
        self, now: float, members: Mapping[str, Members], groups: list[str]
    ) -> dict[str, Mapping[int, Usage]]:
        if self._settings is None or now < self._next_usage_at:
            return {}
        self._next_usage_at = now + self._settings.monitoring_interval - _JITTER_S
        return {
            name: self._usage(name, mine) if name in groups else {}
            for name, mine in members.items()
        }

    def _usage(self, name: str, members: Members) -> Mapping[int, Usage]:
        # The mock of a dry run counts nothing that is real.
        if self._dry_run or self._backend is None:
            return {}
        try:
            return self._backend.usage(name, members.domains)
        except DriverError:
            return {}
