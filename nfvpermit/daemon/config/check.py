"""Everything that `check` looks at. It only reads, so it is safe beside a running daemon."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

from nfvpermit._common.errors import HostError, InputError
from nfvpermit.daemon import ingress, scheduler
from nfvpermit.daemon.config.host_fit import require_fit, too_few_groups
from nfvpermit.daemon.config.loading import Config, load_config
from nfvpermit.daemon.learning import store
from nfvpermit.daemon.learning.simulated import simulations_in
from nfvpermit.host.cache import state as cache_state
from nfvpermit.host.cache.membership import available_tasks
from nfvpermit.host.cache.siblings import shared_cores
from nfvpermit.host.cache.snapshot import Snapshot
from nfvpermit.host.capacity import Capacity
from nfvpermit.host.cpu import state as cpu_state
from nfvpermit.host.members import NOT_RUNNING, MemberFinder, Members
from nfvpermit.host.settings import HostSettings, load_host_settings
from nfvpermit.host.site import Site, open_direct
from nfvpermit.host.undo import DamagedRecord, Record, read_record
from nfvpermit_drivers.cpu_lists import format_cpu_list
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.platforms.runtime_rdt import runtime_rdt_warnings
from nfvpermit_drivers.pqos import pqos_problems, pqos_version
from nfvpermit_drivers.processes.identity import identify
from nfvpermit_drivers.rdt import Backend

_LOCK_PATIENCE_S = 0.5  # longer than a running daemon holds it
_NEEDS_STATE = "so no L3 domain can be changed for the first time; fix that, or choose another"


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
        config = load_config(path, site=site)
        settings = config.settings
        simulations_in(config, site)
    except InputError as error:
        found.mistakes.extend(error.problems)
        with suppress(InputError):
            settings = load_host_settings(path)
    if settings.backend == "pqos" and not site.dry_run:
        if version := pqos_version():
            found.facts.append(f"Backend pqos: libpqos {version}.")
        found.problems.extend(pqos_problems())
    host = None if settings.backend == "none" else _examine_host(settings, site, found)
    if config is None:
        return found
    found.facts.append(
        f"{path}: {_counted(len(config.vnfs), 'VNF')}, policy {config.settings.policy}."
    )
    # A host file says nothing of interfaces and processes.
    vnfs = [vnf for vnf in config.vnfs if vnf.selector.cpus or not site.dry_run]
    finder = MemberFinder(site.root, only_watches=settings.backend == "none")
    finder.configure({vnf.name: vnf.selector for vnf in vnfs})
    members = finder.find(host.capacity.host.domains if host else {})
    if host:
        _examine_fit(config, host, members, found)
    if settings.backend != "none":
        _examine_profiles(config, found)
    _examine_state_dir(config, site, found)
    if not site.dry_run:
        _examine_workloads(config, site, members, found)
        _examine_platforms(config, site, found)
    return found


def _examine_platforms(config: Config, site: Site, found: Findings) -> None:
    if config.settings.backend != "none":
        found.notes.extend(runtime_rdt_warnings(site.root))
    if config.settings.discover:
        from nfvpermit.daemon.discovery import examine_platforms

        problems, notes, facts = examine_platforms(config, site.root)
        found.problems += problems
        found.notes += notes
        found.facts += facts


def _examine_host(settings: HostSettings, site: Site, found: Findings) -> Snapshot | None:
    try:
        with closing(open_direct(site)) as backend:
            host, foreign, ours = backend.capabilities, backend.foreign_groups(), backend.groups()
            _try_the_lock(backend, found)
    except DriverError as error:
        found.problems.append(str(error))
        return None
    if settings.backend == "pqos":
        # libpqos leaves a folder for every class, and those in use may be a running daemon's.
        foreign = [group for group in foreign if not re.fullmatch(r"COS\d+", group.name)]
        found.problems.extend(
            f'libpqos cannot start beside the group {group.name}; remove it, or use "resctrl"'
            for group in foreign
            if group.has_closid
        )
    snapshot = Snapshot(Capacity(host, settings.pool), tuple(foreign))
    found.facts.append(_summary(snapshot.capacity, snapshot.group_limit))
    if ours:
        found.facts.append(
            f"It has groups for {', '.join(ours)}. Unless a daemon is running, the next one adopts "
            "them, or reset removes them."
        )
    found.notes.extend(snapshot.capacity.notes)
    found.notes.extend(
        f"another tool's group, {group.name}, is left as it is"
        + (", and may share ways with VNFs" if group.settings and not group.exclusive else "")
        for group in foreign
    )
    return snapshot


def _try_the_lock(backend: Backend, found: Findings) -> None:
    """A shared lock would pass beside a reader, who keeps the daemon from writing all the same."""
    try:
        with backend.locked(patience_s=_LOCK_PATIENCE_S):
            pass
    except DriverError as error:
        found.notes.append(f"{error}; no grant can be written while it does")


def _examine_fit(
    config: Config, host: Snapshot, members: Mapping[str, Members], found: Findings
) -> None:
    capacity = host.capacity
    try:
        require_fit(config, capacity)
    except InputError as error:
        found.mistakes.extend(error.problems)
    except HostError as error:
        found.problems.append(str(error).partition("\n")[0])
    for name, mine in members.items():
        if problem := available_tasks(mine, host)[1]:
            found.problems.append(f"{name}: {problem}; take it out of that group, or remove that")
    found.notes.extend(shared_cores(capacity, members))
    # A VNF that is not running yet may start in any domain, and so in all of them.
    runs_in = [
        (vnf.name in members and members[vnf.name].domains) or tuple(capacity.host.domains)
        for vnf in config.vnfs
    ]
    limit = host.group_limit
    if shortage := too_few_groups(runs_in, limit, capacity.host.group_limit - limit):
        found.problems.append(shortage)
    elif len(runs_in) > limit:
        found.facts.append("VNFs of different L3 domains will share groups, and lose nothing.")


def _examine_workloads(
    config: Config, site: Site, members: Mapping[str, Members], found: Findings
) -> None:
    for vnf in config.settings.vnf:
        key, mine = vnf.chosen_keys()[0], members[vnf.name]
        if mine.problem and key != "cpus":
            remedy = f"; start it, or check its {key}" if mine.problem == NOT_RUNNING else ""
            found.problems.append(f"{vnf.name}: {mine.problem}{remedy}")
        if first := identify(min(mine.processes, default=0)):
            found.facts.append(
                f"{vnf.name} has {_counted(len(mine.threads), 'thread')}. Its first process is "
                f"{first.pid} ({Path(first.command[0]).name}), "
                f"on CPUs {format_cpu_list(first.cpus)}."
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


def _examine_profiles(config: Config, found: Findings) -> None:
    found.notes.extend(_slas_above_profiles(config))
    if names := [vnf.name for vnf in config.vnfs if vnf.trusts_bundled_profile]:
        found.notes.append(
            f"{', '.join(names)}: the bundled profiles are from another machine, so a guarantee "
            "may not hold here; set learn = true, or measure your own with nfvpermit profile table"
        )
    for vnf in config.vnfs:
        if not (vnf.terms.learn and vnf.ingress):
            continue
        counts_loss = ingress.counts_loss(vnf.ingress)
        if counts_loss is None:
            found.notes.append(f"{vnf.name} learns only if its reports include loss_ratio")
        elif not counts_loss:
            (found.notes if vnf.profile else found.problems).append(
                f"{vnf.name} cannot learn, as its ingress counts no drops; use a source with a "
                "drop counter, push loss_ratio through the API's report, or "
                + ("rely on its profile with learn = false" if vnf.profile else "give it a profile")
            )


def _slas_above_profiles(config: Config) -> Iterator[str]:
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
        if os.statvfs(nearest).f_flag & os.ST_RDONLY:
            found.problems.append(f"state_dir {folder} is read-only, {_NEEDS_STATE}")
        else:
            found.notes.append(f"this user cannot write state_dir {folder}; run the daemon as root")
    elif (space := os.statvfs(nearest)).f_blocks and not space.f_bfree:
        found.problems.append(f"state_dir {folder} is on a full disk, {_NEEDS_STATE}")
    _examine_record(folder / cache_state.FILE_NAME, cache_state.CacheRecord, found)
    _examine_record(folder / cpu_state.FILE_NAME, cpu_state.CpuRecord, found)
    if settings.backend != "none" and os.access(folder / store.FILE_NAME, os.R_OK):
        try:
            store.read_learnt(folder / store.FILE_NAME)
        except InputError as error:
            found.notes.append(
                f"run will set {store.FILE_NAME} aside and learn again, as it cannot be read: "
                + error.problems[0]
            )


def _examine_record(path: Path, kind: type[Record], found: Findings) -> None:
    try:
        read_record(path, kind)
    except DamagedRecord as error:
        found.notes.append(
            f"{path} is damaged ({error.problems[0].removeprefix(f'{path}: ')}); run and reset "
            f"will set it aside, so {kind.if_lost}"
        )
    except InputError as error:  # a newer version's
        found.problems.extend(error.problems)
    except HostError as error:
        found.notes.append(str(error))


def _summary(capacity: Capacity, groups: int) -> str:
    host, pool = capacity.host, capacity.pool(capacity.geometry())
    shares = [f"{pool.ways} of {host.cache.ways} cache ways"] if host.cache else []
    shares += [f"{pool.percent}% of memory bandwidth"] if capacity.bandwidth else []
    return (
        f"Host: {_counted(len(host.domains), 'L3 domain')} and groups for "
        f"{_counted(groups, 'VNF')}{' in each' * (len(host.domains) > 1)}, "
        f"which share {' and '.join(shares) or 'nothing'}."
    )


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
