"""Every change that we make to an element's cgroup and CPUs, and the undoing of each."""

import os
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import cast

import structlog
from msgspec.structs import replace

from nfvpermit._common.errors import HostError
from nfvpermit.host.cpu.cgroup_choice import choose_group
from nfvpermit.host.cpu.state import (
    FILE_NAME,
    QUOTA_FOLDER,
    Control,
    HeldElement,
    HeldProcess,
    Origin,
    open_cpu_undo,
)
from nfvpermit.host.undo import own_folder
from nfvpermit_drivers.cpu_lists import format_cpu_list
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.processes.cpu import affinities, pin
from nfvpermit_drivers.processes.cpu_controller import CpuController, find_cpu_controller
from nfvpermit_drivers.processes.threads import Selector
from nfvpermit_drivers.processes.tree import Process, ProcessTable

log = structlog.get_logger()


class CpuEnforcer:
    """Holds elements. Each change is recorded before it is made, and made only if it is needed."""

    def __init__(self, root: Path, state_file: Path | None, *, dry_run: bool = False) -> None:
        self._root = root
        self._dry_run = dry_run
        self._undo = open_cpu_undo(state_file, root)
        self._table = ProcessTable()
        self._rehearsed: dict[str, dict[str, str]] = {}

    @cached_property
    def controller(self) -> CpuController:
        """Raises DriverError, and looks again next time, if the host has none."""
        return find_cpu_controller(self._root)

    @property
    def held(self) -> Mapping[str, HeldElement]:
        """The elements in our hands, by name; at first, those that a killed daemon left."""
        return self._undo.record.elements

    def hold(self, name: str, selector: Selector, pids: Collection[int], core: int | None) -> None:
        """Put an element's processes in their cgroup, and on their core if there is one."""
        self._refuse_taken(name, pids)
        held = self.held.get(name)
        if held and held.selection != repr(selector):
            self.release(name)
            held = None
        alive = list(filter(None, map(self._table.find, sorted(pids))))
        if not alive:
            return
        if held is None or not any(map(self._is_alive, held.processes)):
            held = self._begin(name, selector, alive[0], core)
        if held.configured_core != core:
            held = replace(held, configured_core=core, core=core)
        self._record(name, self._with_processes(held, alive))
        self._enforce(name)

    def move(self, name: str, core: int) -> None:
        """Pin a held element to another core, or leave it where it was and raise."""
        before = self.held[name]
        self._record(name, replace(before, core=core))
        try:
            self._enforce(name)
        except DriverError:
            self._record(name, before)
            self._enforce(name)
            raise

    def set_controls(self, name: str, controls: Mapping[str, str]) -> None:
        """Write the controls of a held element's cgroup that do not already have these values."""
        for control, value in controls.items():
            held = self.held[name]
            current = self.controller.read(held.group, control)
            if current == value:
                continue
            if not held.made_group and current is not None and control not in held.controls:
                earlier = {**held.controls, cast(Control, control): current}
                self._record(name, replace(held, controls=earlier))
            self._write(name, held.group, control, value)

    def release(self, name: str) -> str:
        """Put an element back as we found it, and say what that took. A failure can be retried."""
        held = self.held[name]
        self._rehearsed.pop(name, None)
        processes = self._with_processes(held, self._descendants(held)).processes
        steps = [partial(self._send_home, name, held, process) for process in processes]
        steps += [partial(self._restore_control, name, held, c) for c in reversed(held.controls)]
        if held.made_group:
            steps.append(partial(self._remove_group, name, held.group))
        if failures := _failures(steps):
            raise DriverError(f"element {name} is not fully restored: {failures[0]}")
        self._rehearsed.pop(name, None)
        self._record(name, None)
        if self._dry_run:
            return f"Element {name}: left as it was."
        did = "removed" if held.made_group else "restored"
        count = f"{len(processes)} process{'' if len(processes) == 1 else 'es'}"
        return f"Element {name}: put back {count}, and {did} cgroup {held.group}."

    def _record(self, name: str, held: HeldElement | None) -> None:
        """Set or forget an element, on disk first."""
        if elements := {key: value for key, value in {**self.held, name: held}.items() if value}:
            self._undo.update(elements=elements)
        else:
            self._undo.clear()

    def _refuse_taken(self, name: str, pids: Collection[int]) -> None:
        if os.getpid() in pids:
            raise DriverError("nfvpermit itself is among its processes; choose them more narrowly")
        known = self.held[name].processes if name in self.held else ()
        if not (new := set(pids).difference(process.pid for process in known)):
            return
        for other, held in self.held.items():
            for process in held.processes:
                if process.pid in new and self._is_alive(process):
                    raise DriverError(
                        f"process {process.pid} belongs to element {other}; give each its own"
                    )

    def _begin(
        self, name: str, selector: Selector, first: Process, core: int | None
    ) -> HeldElement:
        """The record of an element that is new to us, or that has restarted."""
        group = choose_group(self.controller, self._root, name, selector, first.pid)
        before = self.held.get(name)
        if before and before.group == group.path:
            return before
        if before:
            self.release(name)
        return HeldElement(
            selection=repr(selector),
            group=group.path,
            made_group=group.ours,
            configured_core=core,
            core=core,
            origin=replace(self._origin_of(first.pid), threads={}),
        )

    def _with_processes(self, held: HeldElement, found: Collection[Process]) -> HeldElement:
        """The record without the processes that have ended, and with those that are new."""
        processes = {process.pid: process for process in held.processes if self._is_alive(process)}
        has_parents = bool(processes)
        for pid, start_ticks in found:
            if pid not in processes:
                origin = self._origin_of(pid)
                # A child starts with its parent's cgroup and CPUs, which may be our doing.
                in_our_group = held.made_group and origin.cgroup == held.group
                if in_our_group or (has_parents and origin.cpus == (held.core,)):
                    origin = held.origin
                processes[pid] = HeldProcess(pid=pid, start_ticks=start_ticks, origin=origin)
        return replace(held, processes=tuple(processes.values()))

    def _origin_of(self, pid: int) -> Origin:
        threads = {thread: tuple(sorted(cpus)) for thread, cpus in affinities(pid).items()}
        cpus = threads.get(pid, ())
        return Origin(
            cgroup=self.controller.group_of(pid) or "/",
            cpus=cpus,
            threads={str(thread): own for thread, own in threads.items() if own != cpus},
        )

    def _descendants(self, held: HeldElement) -> list[Process]:
        """The processes that may have been born under our settings since we last looked."""
        pids = self.controller.members(held.group) if held.made_group else set()
        for process in filter(self._is_alive, held.processes):
            pids.update(self._table.family(process.pid))
        return list(filter(None, map(self._table.find, sorted(pids))))

    def _is_alive(self, process: HeldProcess) -> bool:
        return self._table.find(process.pid) == (process.pid, process.start_ticks)

    def _enforce(self, name: str) -> None:
        held = self.held[name]
        pids = [process.pid for process in held.processes]
        if held.made_group:
            folder = self.controller.folder(held.group)
            # Under v2 a group also loses its controls if systemd turns the controller off.
            if not (folder / self.controller.weight_control).exists():
                create = partial(self.controller.create, held.group)
                self._change(name, "mkdir", str(folder), "", create)
            for pid in sorted(set(pids) - self.controller.members(held.group)):
                self._write(name, held.group, "cgroup.procs", str(pid))
        if held.core is not None:
            for pid in pids:
                for thread, cpus in affinities(pid).items():
                    if cpus != {held.core}:
                        self._pin(name, thread, [held.core])

    def _send_home(self, name: str, held: HeldElement, process: HeldProcess) -> None:
        origin = process.origin
        if held.made_group:
            # Its manager removes a cgroup that we left empty.
            is_there = (
                origin.cgroup != held.group and self.controller.folder(origin.cgroup).is_dir()
            )
            self._write(name, origin.cgroup if is_there else "/", "cgroup.procs", str(process.pid))
        if held.core is not None:
            for thread, cpus in affinities(process.pid).items():
                wanted = origin.threads.get(str(thread), origin.cpus)
                if wanted and cpus != set(wanted):
                    self._pin(name, thread, wanted)

    def _restore_control(self, name: str, held: HeldElement, control: Control) -> None:
        if self.controller.read(held.group, control) is not None:  # else the cgroup is gone
            self._write(name, held.group, control, held.controls[control])

    def _remove_group(self, name: str, group: str) -> None:
        folder = self.controller.folder(group)
        self._change(name, "rmdir", str(folder), "", partial(self.controller.remove, group))

    def _write(self, name: str, group: str, control: str, value: str) -> None:
        write = partial(self.controller.write, group, control, value)
        target = str(self.controller.folder(group) / control)
        self._change(name, "write", target, value, write)

    def _pin(self, name: str, thread: int, cpus: Collection[int]) -> None:
        self._change(
            name, "pin", f"/proc/{thread}", format_cpu_list(cpus), partial(pin, thread, cpus)
        )

    def _change(
        self, name: str, verb: str, target: str, value: str, make: Callable[[], None]
    ) -> None:
        """A dry run leaves the host as it was, so it must remember what it has already said."""
        if not self._dry_run:
            make()
            return
        said = self._rehearsed.setdefault(name, {})
        key = value if target.endswith("/cgroup.procs") else target
        if said.get(key) != value:
            said[key] = value
            log.info(
                f"would {verb}", element=name, path=target, **({"text": value} if value else {})
            )


def reset_elements(root: Path, state_dir: Path) -> list[str]:
    """Undo what a daemon or `profile cpu` with this state did to elements, and say what."""
    undone = []
    if (quota_dir := state_dir / QUOTA_FOLDER).is_dir():
        with own_folder(quota_dir):
            undone += release_all(CpuEnforcer(root, quota_dir / FILE_NAME))
    return undone + release_all(CpuEnforcer(root, state_dir / FILE_NAME))


def release_all(enforcer: CpuEnforcer) -> list[str]:
    """Put back every element that can be, and then raise HostError for any that could not."""
    undone: list[str] = []

    def undo(name: str) -> None:
        undone.append(enforcer.release(name))

    if failures := _failures([partial(undo, name) for name in enforcer.held]):
        raise HostError("\n".join(failures))
    return undone


def _failures(steps: Collection[Callable[[], None]]) -> list[str]:
    """Take every step, whatever becomes of those before it."""
    failures = []
    for step in steps:
        try:
            step()
        except DriverError as error:
            failures.append(str(error))
    return failures
