"""What the daemon does about a core that stays overloaded: push aside, or else scale out."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from nfvpermit._common.errors import HostError
from nfvpermit.chains.internal import Layout, Push, push_aside, tightest_core
from nfvpermit.daemon.scheduler.element import Element
from nfvpermit.daemon.scheduler.scale_out import ScaleOutCommands
from nfvpermit.daemon.scheduler.settings import SchedulerSettings
from nfvpermit.host.cpu.enforcer import CpuEnforcer
from nfvpermit_drivers.errors import DriverError

Announce = Callable[[str, str, str, dict[str, Any]], None]

# A full queue that counts no drops hides how much is lacking.
_LEAST_RELIEF = 0.05


class Scaler:
    """Times each core's overload and cool-down, and acts when both have run out."""

    def __init__(self, enforcer: CpuEnforcer, announce: Announce, *, dry_run: bool) -> None:
        self.settings = SchedulerSettings()
        self.folder = Path()
        self.commands = ScaleOutCommands(dry_run=dry_run)
        self._enforcer = enforcer
        self._announce = announce
        self._overloaded_since: dict[int, float] = {}
        self._acted_at: dict[int, float] = {}

    def step(self, now: float, elements: Mapping[str, Element]) -> None:
        """Relieve each core that is due. A failure becomes its element's `problem`."""
        overloaded = {element.core for element in elements.values() if element.overloaded}
        self._overloaded_since = {c: self._overloaded_since.get(c, now) for c in overloaded}
        for core, since in sorted(self._overloaded_since.items()):
            if now - since < self.settings.overload_after or self._is_cooling(core, now):
                continue
            sharing = [element for element in elements.values() if element.core == core]
            if any(self.commands.is_running(element.name) for element in sharing):
                continue
            self._acted_at[core] = now
            del self._overloaded_since[core]
            self._relieve(now, sharing, elements)

    def _is_cooling(self, core: int, now: float) -> bool:
        return core in self._acted_at and now - self._acted_at[core] < self.settings.cool_down

    def _relieve(self, now: float, sharing: list[Element], elements: Mapping[str, Element]) -> None:
        # Fair shares spread the loss over the whole core, so the neediest stands for it.
        hottest = max((e for e in sharing if e.overloaded), key=lambda element: element.need)
        needed = max(_LEAST_RELIEF, sum(element.unmet for element in sharing))
        layout = Layout(
            cores={name: element.core for name, element in elements.items()},
            shares={name: element.need for name, element in elements.items()},
            paths=[chain.path for chain in self.settings.chain],
        )
        obstacle = "push_aside is off"
        if self.settings.push_aside:
            pushes, obstacle = push_aside(layout, hottest.name, needed)
            try:
                if pushes:
                    self._push(now, hottest, needed, pushes, elements)
                    return
            except (DriverError, HostError) as error:
                obstacle = hottest.problem = str(error)
        self._scale_out(now, hottest, needed, layout, obstacle)

    def _push(
        self,
        now: float,
        hottest: Element,
        needed: float,
        pushes: Sequence[Push],
        elements: Mapping[str, Element],
    ) -> None:
        """Move all of them or none."""
        moved: list[str] = []
        try:
            for name, core in pushes:
                if name not in self._enforcer.held:
                    raise HostError(f"{name} cannot be moved: {elements[name].problem}")
                self._enforcer.move(name, core)
                moved.append(name)
        except (DriverError, HostError):
            for name in moved:
                self._enforcer.move(name, hottest.core)
            raise
        for name, core in pushes:
            elements[name].core = core
            self._acted_at[core] = now  # so that it does not push the element straight back
        where = " and ".join(f"{name} to core {core}" for name, core in pushes)
        reason = f"core {hottest.core} lacks {needed:.0%} of a core; moved {where}"
        details = {"core": hottest.core, "needed_share": round(needed, 4), "moved": dict(pushes)}
        self._announce("push-aside", hottest.name, reason, details)

    def _scale_out(
        self, now: float, hottest: Element, needed: float, layout: Layout, obstacle: str
    ) -> None:
        share = min(1.0, needed + max(0.0, hottest.settings.base))
        others = {
            core: load
            for core, load in layout.loads().items()
            if core != hottest.core and not self._is_cooling(core, now)
        }
        core = tightest_core(others, share, layout.capacity)
        if core is not None:
            self._acted_at[core] = now  # its room is promised to this replica
        where = "a new core" if core is None else f"core {core}"
        reason = (
            f"core {hottest.core} lacks {needed:.0%} of a core, and nothing can be pushed aside "
            f"({obstacle}); a replica should start on {where}"
        )
        details = {
            "core": hottest.core,
            "needed_share": round(needed, 4),
            "replica_core": core,
            "replica_share": round(share, 4),
        }
        self._announce("scale-out", hottest.name, reason, details)
        if command := self.settings.scale_out_command:
            values = {
                "element": hottest.name,
                "core": "new" if core is None else str(core),
                "share": f"{share:.3f}",
            }
            try:
                self.commands.start(
                    command, values, self.folder, now + self.settings.scale_out_timeout
                )
            except HostError as error:
                hottest.problem = str(error)
