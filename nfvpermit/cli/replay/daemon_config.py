"""What `replay --config` takes from a daemon's config and its host."""

from contextlib import closing, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import msgspec

from nfvpermit._common.errors import HostError, InputError, quoted
from nfvpermit.allocation import Profile
from nfvpermit.cli._output import note, warn
from nfvpermit.cli.learnt.source import DaemonOptions, open_source
from nfvpermit.cli.learnt.summary import summarise
from nfvpermit.cli.replay.vnfs import Vnf
from nfvpermit.daemon.config.host_fit import require_fit
from nfvpermit.daemon.config.loading import load_config
from nfvpermit.daemon.learning.store import FILE_NAME, Learnt, read_learnt
from nfvpermit.host.capacity import Capacity
from nfvpermit.host.host_files import load_host
from nfvpermit.host.members import MemberFinder
from nfvpermit.host.site import Site
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.mock import MockHost, describe_host, open_mock

_TERMS = ("priority", "min_gbps", "sla_gbps", "learn", "max_loss", "loss_budget")
_DAEMON_TIMEOUT_S = 5.0
_FALLBACK_HOST = "xeon-11way"  # as in a dry run


class DaemonConfig:
    """A config, and the host that it runs on: `host`, else this one, else a bundled one."""

    def __init__(self, path: Path, root: Path | None, host: str | None) -> None:
        self._root, self._site = root, Site.of(root)
        try:
            description = load_host(host) if host else describe_host(self._site.root)
        except DriverError:
            if host or root:
                raise
            note(f"this host has no resctrl, so {_FALLBACK_HOST} is assumed; --host names another")
            description = load_host(host := _FALLBACK_HOST)
        self._is_this_host = host is None
        self._config = load_config(path, site=Site(self._site.root, True, host))
        self.settings, self.profiles = self._config.settings, self._config.profiles
        if self.settings.backend == "none":
            raise InputError(f'{path}: backend = "none" has no pool; use --vnf without --config')
        with closing(open_mock(MockHost(description))) as backend:
            self.capacity = Capacity(backend.capabilities, self.settings.pool)
        require_fit(self._config, self.capacity)
        self.pool = self.capacity.pool(self.capacity.geometry(), self.capacity.host.group_limit)

    @property
    def most_ways(self) -> int:
        """The pool's ways if best effort keeps as few as the host allows."""
        reserved = msgspec.structs.replace(self.settings.pool, best_effort_ways=None)
        return Capacity(self.capacity.host, reserved).geometry().pool_ways

    @property
    def policy_options(self) -> dict[str, float | None]:
        return msgspec.structs.asdict(self.settings.policy_options)

    def vnfs(self) -> list[Vnf]:
        """The `[[vnf]]` sections. Their processes are looked for only if this is their host."""
        vnfs, finder = self._config.vnfs, MemberFinder(self._site.root, only_watches=True)
        finder.configure(
            {v.name: v.selector for v in vnfs if v.selector.cpus or self._is_this_host}
        )
        members = finder.find(self.capacity.host.domains)
        if self.settings.discover:
            note("discovered VNFs are not in the config; add each with --vnf NAME=PROFILE")
        return [
            Vnf(
                name=vnf.name,
                column=vnf.name,
                profile=vnf.profile,
                domains=tuple(members[vnf.name].domains) if vnf.name in members else (),
                terms={key: getattr(vnf.terms, key) for key in _TERMS},
            )
            for vnf in vnfs
        ]

    def placed(self, vnf: Vnf) -> Vnf:
        """The VNF in its L3 domains. One that may run in any takes its grant in each."""
        domains = tuple(self.capacity.host.domains)
        if unknown := set(vnf.domains) - set(domains):
            raise InputError(
                f"{quoted(vnf.name)}: the host has no L3 domain {min(unknown)}; choose from "
                f"{', '.join(map(str, domains))}"
            )
        if not vnf.domains and len(domains) > 1:
            warn(
                f"the L3 domain of {quoted(vnf.name)} is not known, so it counts in all "
                f"{len(domains)}; if it is pinned, add --vnf {vnf.column}=PROFILE,domain=N"
            )
        return replace(vnf, domains=vnf.domains or domains)

    def learnt_profile(self, name: str) -> Profile | None:
        """What the daemon has seen this VNF serve, at its latest packet size."""
        if not (self._learnt and name in self._learnt.vnfs):
            return None
        summary = summarise(name, self._learnt.vnfs[name], None)
        if not summary.rows:
            return None
        note(
            f"{quoted(name)} is scored by what was learnt, which ends at {summary.top_gbps:g} Gbps"
        )
        cache = self.capacity.host.cache
        if (ways := self._learnt.cache.ways) != (cache.ways if cache else 0):
            warn(f"{quoted(name)} was learnt on another cache, of {ways} ways; give that --host")
        return summary.as_profile("learnt", "gbps")

    @cached_property
    def _learnt(self) -> Learnt | None:
        """From the state folder, or else from a dry run, which keeps it only in memory."""
        folder = self._site.state_dir(self.settings.state_dir, self._config.folder)
        if folder and (folder / FILE_NAME).exists():
            return read_learnt(folder / FILE_NAME)
        options = DaemonOptions(None, self._config.path, self._root, None, None, _DAEMON_TIMEOUT_S)
        with suppress(HostError, InputError), open_source(options) as source:
            return source.read()
        return None
