"""Everything that `check` looks at. It only reads, so it is safe beside a running daemon."""

import os
import re
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

from nfvpermit._common.errors import HostError, InputError
from nfvpermit.daemon import ingress, scheduler
from nfvpermit.daemon.config.host_fit import group_shortage, require_fit
from nfvpermit.daemon.config.loading import Config, load_config
from nfvpermit.host.capacity import Capacity
from nfvpermit.host.members import MemberFinder
from nfvpermit.host.settings import HostSettings, load_host_settings
from nfvpermit.host.site import Site, open_direct
from nfvpermit_drivers.cpu_lists import format_cpu_list
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.pqos import pqos_problems, pqos_versions
from nfvpermit_drivers.processes.identity import identify
from nfvpermit_drivers.rdt import Capabilities, ForeignGroup


@dataclass
class Findings:
    """What is wrong, from the gravest down, and what is so."""

    mistakes: list[str] = field(default_factory=list)  # in the config or the files it names
    problems: list[str] = field(default_factory=list)  # the host cannot serve it as it is
    notes: list[str] = field(default_factory=list)
    facts: list[str] = field(default_factory=list)


def examine(path: Path, site: Site) -> Findings:
    """Check a config, and as much of the host as a config with mistakes allows."""
    found = Findings()
    config, settings = None, HostSettings()
    try:
        config = load_config(path)
        settings = config.settings
    except InputError as error:
        found.mistakes.extend(error.problems)
        with suppress(InputError):
            settings = load_host_settings(path)
    if settings.backend == "pqos" and not site.dry_run:
        if versions := pqos_versions():
            found.facts.append(f"Backend pqos: {versions}.")
        found.problems.extend(pqos_problems())
    host = None if settings.backend == "none" else _examine_host(settings, config, site, found)
    if config is not None:
        found.facts.append(f"{path}: {len(config.vnfs)} VNFs, policy {config.settings.policy}.")
        found.notes.extend(_slas_past_the_table(config))
        _examine_state_dir(config, site, found)
        if not site.dry_run:  # a host file says nothing of interfaces and processes
            _examine_workloads(config, site, host, found)
    return found


def _examine_host(
    settings: HostSettings, config: Config | None, site: Site, found: Findings
) -> Capabilities | None:
    try:
        with closing(open_direct(site)) as backend:
            host, foreign, ours = backend.capabilities, backend.foreign_groups(), backend.groups()
    except DriverError as error:
        found.problems.append(str(error))
        return None
    if settings.backend == "pqos":
        found.problems.extend(
            f'libpqos cannot start beside the group {group.name}; remove it, or use "resctrl"'
            for group in foreign
            if not re.fullmatch(r"COS\d+", group.name)
        )
        # libpqos leaves a folder for every class, and those in use may be a running daemon's.
        foreign = []
    capacity = Capacity(host, settings.pool)
    limit = host.groups_left(foreign)
    found.facts.append(_summary(capacity, limit))
    if ours:
        found.facts.append(
            f"It has groups for {', '.join(ours)}. Unless a daemon is running, the next one adopts "
            "them, or reset removes them."
        )
    found.notes.extend(capacity.notes)
    found.notes.extend(
        f"another tool's group, {group.name}, is left as it is, and may share ways with VNFs"
        for group in foreign
    )
    if config is not None:
        _examine_fit(config, capacity, foreign, found)
        if shortage := group_shortage(len(config.vnfs), limit, host.group_limit - limit):
            found.problems.append(shortage)
    return host


def _examine_fit(
    config: Config, capacity: Capacity, foreign: list[ForeignGroup], found: Findings
) -> None:
    try:
        require_fit(config, capacity)
    except InputError as error:
        found.mistakes.extend(error.problems)
    except HostError as error:
        found.problems.append(str(error).partition("\n")[0])
    found.problems.extend(
        f"{vnf.name}: another tool's group, {group.name}, holds CPU {format_cpu_list(held)}; "
        "take it out of that group, or give the VNF other CPUs"
        for vnf in config.vnfs
        for group in foreign
        if (held := group.cpus & (vnf.selector.cpus or frozenset()))
    )


def _examine_workloads(
    config: Config, site: Site, host: Capabilities | None, found: Findings
) -> None:
    finder = MemberFinder(site.root)
    finder.configure({vnf.name: vnf.selector for vnf in config.vnfs})
    members = finder.find(host.domains if host else {})
    for vnf in config.settings.vnf:
        key, mine = vnf.chosen_keys()[0], members[vnf.name]
        if mine.problem and key != "cpus":
            found.problems.append(f"{vnf.name}: {mine.problem}; start it, or check its {key}")
        if first := identify(min(mine.processes, default=0)):
            found.facts.append(
                f"{vnf.name} has {len(mine.threads)} threads. Its first process is {first.pid} "
                f"({Path(first.command[0]).name}), on CPUs {format_cpu_list(first.cpus)}."
            )
        if len(mine.domains) > 1:
            found.notes.append(
                f"{vnf.name} can run in {len(mine.domains)} L3 domains and takes its grant in "
                "each; pin it to one"
            )
        if vnf.ingress:
            unreadable = ingress.host_problems(vnf.ingress, config.folder)
            found.problems.extend(f"{vnf.name}: {problem}" for problem in unreadable)
    found.problems.extend(
        scheduler.host_problems(config.settings.scheduler, config.folder, site.root)
    )


def _slas_past_the_table(config: Config) -> Iterator[str]:
    for vnf in config.settings.vnf:
        if vnf.profile and (vnf.sla_gbps or 0) > (top := config.profiles[vnf.profile].top_gbps):
            yield (
                f"{vnf.name}: its profile ends at {top:g} Gbps, so no more of its sla_gbps of "
                f"{vnf.sla_gbps:g} can be guaranteed; measure higher rates"
            )


def _examine_state_dir(config: Config, site: Site, found: Findings) -> None:
    settings = config.settings
    folder = site.state_dir(settings.state_dir, config.folder)
    if folder is None or (settings.backend == "none" and not settings.scheduler.enabled):
        return
    nearest = next(place for place in (folder, *folder.parents) if os.access(place, os.F_OK))
    if not nearest.is_dir():
        found.problems.append(f"state_dir {folder}: {nearest} is not a folder; choose another")
    elif not os.access(nearest, os.W_OK):
        found.notes.append(f"this user cannot write state_dir {folder}; run the daemon as root")


def _summary(capacity: Capacity, groups: int) -> str:
    host, pool = capacity.host, capacity.pool(capacity.geometry())
    shares = [f"{pool.ways} of {host.cache.ways} cache ways"] if host.cache else []
    shares += [f"{pool.percent}% of memory bandwidth"] if capacity.bandwidth else []
    return (
        f"Host: {len(host.domains)} L3 domains and groups for {groups} VNFs, "
        f"which share {' and '.join(shares) or 'nothing'} in each domain."
    )
