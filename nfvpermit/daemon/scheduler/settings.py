"""The `[scheduler]` section of the daemon's config."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from nfvpermit._common.errors import quoted, suggestion
from nfvpermit._common.schema import Problem
from nfvpermit.chains import CpuCurve
from nfvpermit.chains.internal import (
    MAX_CHAINS,
    Base,
    ElementPath,
    Name,
    chain_problems,
    repeated_names,
)
from nfvpermit.host.selection import Selection
from nfvpermit_drivers.cpu_lists import MAX_CPUS

MAX_SCHEDULED_ELEMENTS = 512
MAX_COMMAND_ARGUMENTS = 256
PLACEHOLDER = re.compile(r"\{(\w+)\}")
PLACEHOLDERS = ("element", "core", "share")
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.#-]{0,63}")  # it becomes part of a cgroup's name

Seconds = Annotated[float, Meta(ge=0, le=86400)]


class ElementSettings(Selection, frozen=True, kw_only=True):
    """One `[[scheduler.element]]`."""

    name: str
    core: Annotated[int, Meta(ge=0, lt=MAX_CPUS)]
    base: Base = 0.0
    per_mbyte_s: Annotated[float, Meta(ge=1e-12, le=1e9)]
    packet_bytes: Annotated[float, Meta(ge=1, le=2**20)] = 512.0
    backlog: Literal["socket", "push"] = "socket"
    port: Annotated[int, Meta(ge=1, le=65535)] | None = None
    max_backlog_bytes: Annotated[int, Meta(ge=1)] | None = None

    @property
    def curve(self) -> CpuCurve:
        """The CPU that it needs at each rate."""
        return CpuCurve(base=self.base, per_mbyte_s=self.per_mbyte_s)


class ChainSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One `[[scheduler.chain]]`, which tells a push-aside who is next to whom."""

    name: Name
    path: ElementPath
    rate_mbyte_s: Annotated[float, Meta(ge=0, le=1e9)] | None = None  # for `nfvpermit chain`


class PlanSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """`[scheduler.plan]`, which `nfvpermit chain` reads and the daemon does not."""

    core_ids: tuple[Annotated[int, Meta(ge=0, lt=MAX_CPUS)], ...] = ()
    headroom: Annotated[float, Meta(ge=0, le=0.9)] = 0.0
    hop_delay_ms: Annotated[float, Meta(ge=0, le=1e9)] = 1.0


class SchedulerSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The whole section. Times are in seconds."""

    min_share: Annotated[float, Meta(ge=0.001, le=0.5)] = 0.05
    min_period: Seconds = 0.1
    max_loss_percent: Annotated[float, Meta(ge=0, le=100)] = 1.0
    overload_after: Seconds = 5.0
    cool_down: Seconds = 60.0
    push_aside: bool = True
    scale_out_command: Annotated[tuple[str, ...], Meta(max_length=MAX_COMMAND_ARGUMENTS)] = ()
    scale_out_timeout: Annotated[float, Meta(gt=0, le=86400)] = 60.0
    element: Annotated[tuple[ElementSettings, ...], Meta(max_length=MAX_SCHEDULED_ELEMENTS)] = ()
    chain: Annotated[tuple[ChainSettings, ...], Meta(max_length=MAX_CHAINS)] = ()
    plan: PlanSettings = PlanSettings()

    @property
    def enabled(self) -> bool:
        """Whether there is an element to schedule."""
        return bool(self.element)

    def problems(self, folder: Path) -> list[Problem]:
        """The mistakes that the types cannot catch, with paths relative to the section."""
        names = [element.name for element in self.element]
        return [
            *(
                Problem(("element", index, *problem.path), problem.message)
                for index, element in enumerate(self.element)
                for problem in _element_problems(element)
            ),
            *repeated_names("element", names),
            *self._repeated_selections(folder),
            *chain_problems([(chain.name, chain.path) for chain in self.chain], set(names)),
            *self._command_problems(),
        ]

    def _repeated_selections(self, folder: Path) -> Iterator[Problem]:
        first: dict[object, int] = {}
        for index, element in enumerate(self.element):
            if element.cpus is not None or len(keys := element.chosen_keys()) != 1:
                continue
            if (other := first.setdefault(element.selector(folder), index)) != index:
                message = f"also chooses the processes of element[{other}]; give each its own"
                yield Problem(("element", index, keys[0]), message)

    def _command_problems(self) -> Iterator[Problem]:
        for index, argument in enumerate(self.scale_out_command):
            place = ("scale_out_command", index)
            if "\0" in argument or not (argument or index):
                yield Problem(place, f"{quoted(argument)} cannot be passed to a program; mend it")
            for word in PLACEHOLDER.findall(argument):
                # Braces that resemble none of ours belong to the operator's own program.
                advice = suggestion(word, PLACEHOLDERS)
                if word not in PLACEHOLDERS and advice.startswith("did") and "${" not in argument:
                    yield Problem(place, f"unknown placeholder {{{word}}}; {advice}")


def _element_problems(element: ElementSettings) -> Iterator[Problem]:
    if not _NAME.fullmatch(element.name):
        rule = "use up to 64 letters, digits and _ . # -, starting with a letter or a digit"
        yield Problem(("name",), f"{quoted(element.name)} cannot name a cgroup; {rule}")
    keys = [key for key in element.chosen_keys() if key != "cpus"]
    if element.cpus is not None:
        yield Problem(("cpus",), "an element is its processes, on one core; give core instead")
    if len(keys) != 1:
        given = f"has {' and '.join(keys)}" if keys else "names no process"
        yield Problem((), f"{given}; give exactly one of pid, pidfile, cgroup and unit")
    for key in keys:
        if "\0" in str(getattr(element, key)):
            yield Problem((key,), "holds a NUL character; remove it")
    if element.port is not None and element.backlog == "push":
        yield Problem(("port",), 'chooses a socket, and backlog = "push" reads none; remove one')
    if element.base >= 1:
        yield Problem(("base",), f"{element.base:g} is a whole core or more; give a share below 1")
