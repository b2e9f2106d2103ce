"""Follows one platform's workloads through restarts, theirs and the platform's.

A workload that stops stays listed for `gone_after` seconds, so that it keeps its grant if it
comes back. That time runs only while the platform answers: one that is down ends nothing.
"""

import os
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path

import msgspec
import structlog

from nfvpermit.daemon.config.discover import PLATFORMS, DiscoverSettings
from nfvpermit.daemon.config.loading import Config
from nfvpermit.daemon.discovery.labels import Verdict, is_allowed, judge, netns_of
from nfvpermit.daemon.roster import Roster, Vnf
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.platforms.workload import Platform, Workload
from nfvpermit_drivers.processes.threads import Part
from nfvpermit_drivers.processes.tree import ProcessTable

POLL_S = 2.0
# For this long after a workload's process has exited, `is_due` is always true.
RESTART_WATCH_S = 10.0
MAX_WARNINGS = 20

log = structlog.get_logger()


@dataclass
class _Entry:
    workload: Workload
    verdict: Verdict
    missing_since: float | None = None


def load_drivers(config: Config) -> None:
    """Import now what discovery would otherwise import in the middle of a tick."""
    for section in config.settings.discover:
        import_module(f"nfvpermit_drivers.platforms.{section.platform}")
    import_module("nfvpermit_drivers.network.netlink")


class Watcher:
    """One `[[discover]]` section. `roster` is the same object until something changes."""

    def __init__(
        self,
        section: DiscoverSettings,
        config: Config,
        root: Path,
        remembered: Iterable[Workload] = (),
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.roster = Roster()
        self.problem: str | None = None  # why the latest poll failed
        self.section = section
        self._clock = clock
        self._platform = self._open(root)
        self._table = ProcessTable()
        self._entries = {
            workload.name: _Entry(workload, Verdict(None, ()))
            for workload in remembered
            if self._running(workload.parts.values())
        }
        self._live_pids: set[int] = set()
        self._polled_at = self._exit_seen_at = -float("inf")
        self.configure(section, config)

    @property
    def protected(self) -> list[Workload]:
        """The workloads that are VNFs now."""
        return [entry.workload for entry in self._entries.values() if entry.verdict.vnf]

    @property
    def path(self) -> Path:
        """Where the platform is, or else its most usual place."""
        paths = self.section.paths(self._config.folder)
        return next((path for path in paths if os.access(path, os.F_OK)), paths[-1])

    def configure(self, section: DiscoverSettings, config: Config) -> None:
        """Judge every workload again, by a new config."""
        self.section, self._config = section, config
        # Workloads that were not inspected may be allowed now; the next poll lists them again.
        self._entries = {
            name: replace(entry, verdict=judge(entry.workload, section, config))
            for name, entry in self._entries.items()
            if entry.workload.parts
        }
        self._polled_at = -float("inf")
        self._publish()

    def is_due(self) -> bool:
        """Whether to poll now. It costs far less than a poll."""
        if not all(os.access(f"/proc/{pid}", os.F_OK) for pid in self._live_pids):
            self._publish()
        now = self._clock()
        return now - self._polled_at >= POLL_S or now - self._exit_seen_at < RESTART_WATCH_S

    async def poll(self) -> None:
        """Ask the platform once. If that fails, what was known stays."""
        self._polled_at, path = self._clock(), self.path
        name, problem, changed = self.section.platform, None, False
        try:
            changed = self._update_entries(await self._platform.workloads(path))
        except DriverError as error:
            problem = f"cannot read {name} at {path}: {error}; {PLATFORMS[name].remedy}"
        except Exception as error:
            # Only the type: the text could hold part of an answer, and so of an environment.
            problem = f"cannot read {name} at {path}: unexpected {type(error).__name__}"
        if self.problem and not problem:
            log.info("the platform answers again", platform=name, path=str(path))
        if changed or problem != self.problem:
            self.problem = problem
            self._publish()

    def close(self) -> None:
        """Close the connection to the platform."""
        self._platform.close()

    def _open(self, root: Path) -> Platform:
        """Each driver is imported only by a daemon that uses it."""
        match self.section.platform:
            case "cri":
                from nfvpermit_drivers.platforms.cri import Cri

                return Cri(root, lambda workload: is_allowed(workload, self.section))
            case "docker":
                from nfvpermit_drivers.platforms.docker import Docker

                return Docker(root)
            case "libvirt":
                from nfvpermit_drivers.platforms.libvirt import Libvirt

                return Libvirt(root, lambda flavor: flavor in self.section.flavors)

    def _update_entries(self, workloads: list[Workload]) -> bool:
        """Bring the entries up to date, and say whether any has changed."""
        listed = {workload.name: workload for workload in workloads}  # the newest of a name
        changed = self._age_missing(listed)
        for name, workload in listed.items():
            entry = self._entries.get(name)
            if entry and (
                entry.workload == workload or self._is_incomplete_update(entry, workload)
            ):
                changed |= entry.missing_since is not None
                entry.missing_since = None
            else:
                self._entries[name] = _Entry(workload, judge(workload, self.section, self._config))
                changed = True
        return changed

    def _is_incomplete_update(self, entry: _Entry, workload: Workload) -> bool:
        """True if the VNF should stay as it is, because the platform's answer lacks parts of it."""
        if entry.verdict.vnf is None:
            return False
        if workload.unknown:
            return True
        # A container that is restarting or exiting has lost its processes or its interfaces.
        known = entry.workload
        has_lost_some = workload.parts.keys() < known.parts.keys() or (
            workload.parts == known.parts and all(p.kind == "inside" for p in known.ports)
        )
        if not has_lost_some or (workload.id, workload.labels) != (known.id, known.labels):
            return False
        return not workload.left_alone and judge(workload, self.section, self._config).vnf is None

    def _age_missing(self, listed: dict[str, Workload]) -> bool:
        now, changed = self._clock(), False
        ids = {workload.id for workload in listed.values()}
        for name in self._entries.keys() - listed.keys():
            entry = self._entries[name]
            if entry.missing_since is None:
                entry.missing_since, changed = now, True
            is_gone = now - entry.missing_since >= self._config.settings.gone_after
            if is_gone or entry.verdict.vnf is None or entry.workload.id in ids:  # or renamed
                del self._entries[name]
                changed = True
        return changed

    def _running(self, parts: Iterable[Part]) -> list[int]:
        return [p.process.pid for p in parts if self._table.find(p.process.pid) == p.process]

    def _publish(self) -> None:
        vnfs: list[Vnf] = []
        warnings: list[str] = []
        live_before, self._live_pids = self._live_pids, set()
        of_other_tenants: list[str] = []
        for entry in self._entries.values():
            if (vnf := entry.verdict.vnf) is not None:
                self._live_pids.update(running := self._running(vnf.selector.parts))
                vnfs.append(_with_own_ingress(vnf, running))
            if entry.missing_since is None:
                allowed = is_allowed(entry.workload, self.section)
                (warnings if allowed else of_other_tenants).extend(entry.verdict.warnings)
        warnings += of_other_tenants  # last, so that they cannot push the rest past the limit
        if live_before - self._live_pids:
            self._exit_seen_at = self._clock()
        if len(warnings) > MAX_WARNINGS:
            more = len(warnings) - MAX_WARNINGS
            warnings[MAX_WARNINGS:] = [f"{self.section.platform} has {more} more warnings"]
        if self.problem:
            kept = " (its known VNFs are kept)" if vnfs else ""
            warnings.insert(0, self.problem + kept)
        if (roster := Roster(tuple(vnfs), tuple(warnings))) != self.roster:
            self.roster = roster


def _with_own_ingress(vnf: Vnf, running_pids: list[int]) -> Vnf:
    """Once a process has exited, its pid or its tap's name may pass to another workload."""
    if not running_pids:
        return replace(vnf, ingress=None)
    netns = netns_of(running_pids[0])  # a pod's containers share one
    if vnf.ingress is None or vnf.ingress.netns in (None, netns):
        return vnf
    return replace(vnf, ingress=msgspec.structs.replace(vnf.ingress, netns=netns))
