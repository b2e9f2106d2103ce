"""A tick of the scheduler: find and measure each element, share each core, scale if need be."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import structlog
from msgspec import Meta, Struct

from nfvpermit._common.errors import HostError, InputError, quoted, suggestion
from nfvpermit.chains.internal import Demand, fair_shares
from nfvpermit.daemon.api.operations import Operation
from nfvpermit.daemon.scheduler.element import Element
from nfvpermit.daemon.scheduler.meter import Meter, Reading
from nfvpermit.daemon.scheduler.scaler import Announce, Scaler
from nfvpermit.daemon.scheduler.settings import ElementSettings, SchedulerSettings
from nfvpermit.daemon.status import ElementStatus
from nfvpermit.host.cpu.cgroup_choice import rivalry_problem
from nfvpermit.host.cpu.enforcer import CpuEnforcer
from nfvpermit.host.cpu.processes import element_processes
from nfvpermit.host.cpu.state import FILE_NAME
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.network.socket_queues import SocketTables
from nfvpermit_drivers.processes.threads import ThreadFinder

# Shares stay as they are until one is off by this fraction of itself.
_DEAD_BAND = 0.02
# Below this much demand on a core, the ratios between its elements are noise.
_IDLE = 0.02
# A tick may come this much early and still count as a period.
_JITTER = 0.1

Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]

log = structlog.get_logger()


class BacklogRequest(Struct, frozen=True, forbid_unknown_fields=True):
    """An element's own report. `dropped_packets` is its running total."""

    element: str
    backlog_bytes: Count
    dropped_packets: Count | None = None


class ElementScheduler:
    """Shares cores between chain elements."""

    def __init__(
        self, *, root: Path, state_dir: Path | None, dry_run: bool, announce: Announce
    ) -> None:
        self._errors = 0
        self._root = root
        state_file = None if state_dir is None or dry_run else state_dir / FILE_NAME
        self._enforcer = CpuEnforcer(root, state_file, dry_run=dry_run)
        self._scaler = Scaler(self._enforcer, announce, dry_run=dry_run)
        self._settings = SchedulerSettings()
        self._elements: dict[str, Element] = {}
        self._sampled_at: float | None = None

    def configure(self, settings: SchedulerSettings, folder: Path) -> None:
        """Take a config, at start or on reload. Elements that have left it are restored."""
        self._settings = self._scaler.settings = settings
        self._scaler.folder = folder
        self._elements = {each.name: self._element(each, folder) for each in settings.element}
        self._sampled_at = None
        chosen = {name: repr(element.selector) for name, element in self._elements.items()}
        held = self._enforcer.held
        self._release(name for name in held if held[name].selection != chosen.get(name))

    def tick(self, now: float) -> list[ElementStatus]:
        """One scheduling period, unless the last was less than `min_period` ago."""
        self._errors += self._scaler.commands.poll(now)
        if not self._elements:
            return []
        period = self._settings.min_period * (1 - _JITTER)
        if self._sampled_at is None or now - self._sampled_at >= period:
            self._sampled_at = now
            self._schedule(now)
        return [element.status() for element in self._elements.values()]

    def take_errors(self) -> int:
        """How many things have failed or vanished since the last call."""
        errors, self._errors = self._errors, 0
        return errors

    def operations(self) -> dict[str, Operation]:
        """What the API serves for us."""
        return {"backlog": Operation(BacklogRequest, self._take_backlog, changes=True)}

    def close(self, restore: bool) -> None:
        """Stop. Without `restore`, the elements stay as they are for a later daemon or reset."""
        self._scaler.commands.close()
        if restore:
            self._release(self._enforcer.held)

    def _element(self, settings: ElementSettings, folder: Path) -> Element:
        """What is known of an element outlasts a reload, as far as it is still true."""
        selector = settings.selector(folder)
        known = self._elements.get(settings.name)
        if known and known.selector != selector:
            known = None
        if known and known.settings == settings:
            return known
        finder = known.finder if known else ThreadFinder(selector, self._root)
        return Element(settings, selector, finder, Meter(settings), settings.core)

    def _schedule(self, now: float) -> None:
        earlier = {name: element.problem for name, element in self._elements.items()}
        sockets = SocketTables()
        for element in self._elements.values():
            self._sample(element, now, sockets)
        self._scaler.step(now, self._elements)
        sharing = defaultdict(list)
        for element in self._elements.values():
            if element.running and element.name in self._enforcer.held:
                sharing[element.core].append(element)
        for elements in sharing.values():
            self._share(elements)
        for name, element in self._elements.items():
            self._errors += bool(element.problem)
            if element.problem and element.problem != earlier[name]:
                log.warning(element.problem, element=name)

    def _sample(self, element: Element, now: float, sockets: SocketTables) -> None:
        try:
            pids, element.problem = element_processes(element.finder), ""
        except DriverError as error:
            pids, element.problem = frozenset(), str(error)
        if element.running and not pids and not element.problem:
            self._errors += 1
            log.warning("element is no longer running", element=element.name)
        element.running = bool(pids)
        if pids:
            try:
                self._enforcer.hold(element.name, element.selector, pids, element.settings.core)
            except (DriverError, HostError) as error:
                element.problem = str(error)
        else:
            element.share = 0.0
        reading = element.meter.sample(now, pids, sockets) if pids else Reading()
        element.observe(now, reading, self._settings)
        held = self._enforcer.held.get(element.name)
        element.core = element.settings.core if not held or held.core is None else held.core

    def _share(self, elements: list[Element]) -> None:
        """Divide one core, and have the kernel hold to it."""
        groups = {element.name: self._enforcer.held[element.name].group for element in elements}
        rivalry = rivalry_problem(groups)
        for element, share in zip(elements, self._shares(elements), strict=True):
            element.share = 0.0 if rivalry else share
            element.problem = element.problem or rivalry or ""
            if element.problem:
                continue
            try:
                self._enforcer.set_controls(
                    element.name, self._enforcer.controller.weight_for(share)
                )
            except (DriverError, HostError) as error:
                element.problem = str(error)

    def _shares(self, elements: list[Element]) -> list[float]:
        current = [element.share for element in elements]
        is_whole = all(current) and abs(sum(current) - 1) < 1e-6
        demands: list[Demand] = [e.reading.demand for e in elements if e.reading.demand]
        if len(demands) < len(elements) or sum(demand.share for demand in demands) < _IDLE:
            return current if is_whole else [1 / len(elements)] * len(elements)
        wanted = fair_shares(demands, self._settings.min_share)
        close = all(abs(a - b) <= _DEAD_BAND * b for a, b in zip(current, wanted, strict=True))
        return current if is_whole and close else wanted

    def _release(self, names: Iterable[str]) -> None:
        for name in list(names):
            try:
                log.info(self._enforcer.release(name))
            except (DriverError, HostError) as error:
                self._errors += 1
                log.error(f"{error}; nfvpermit reset tries again", element=name)

    def _take_backlog(self, request: BacklogRequest) -> dict[str, object]:
        element = self._elements.get(request.element)
        if element is None:
            advice = suggestion(request.element, self._elements)
            raise InputError(f"element: unknown {quoted(request.element)}; {advice}")
        if element.settings.backlog != "push":
            raise InputError(
                f"element: the backlog of {quoted(element.name)} is read from its sockets; "
                'set backlog = "push" in its config',
            )
        element.meter.push(request.backlog_bytes, request.dropped_packets)
        return {"element": element.name, "core": element.core, "share": element.share}
