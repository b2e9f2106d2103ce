"""Measures an element's CPU curve by stepping its quota (CoCo V-A)."""

import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from nfvpermit._common.errors import HostError
from nfvpermit._common.plots import figure
from nfvpermit._common.text import printable
from nfvpermit.chains.internal import CurveFit, fit_curve
from nfvpermit.host.cpu.cgroup_choice import GROUP_PREFIX
from nfvpermit.host.cpu.enforcer import CpuEnforcer, release_all
from nfvpermit.host.cpu.processes import element_processes
from nfvpermit.host.cpu.state import FILE_NAME, QUOTA_FOLDER
from nfvpermit.host.undo import own_folder
from nfvpermit.profiling.journal import Journal, Readings
from nfvpermit.profiling.measure import measure
from nfvpermit_drivers.processes.threads import Selector, ThreadFinder

DEFAULT_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)
MIN_SHARE = 0.01
MAX_SHARES = 100
LEAST_POINTS = 3  # any two lie on a line
# An element that seldom reaches its quota is held back by something else, such as its sender.
_LEAST_THROTTLED = 0.5


@dataclass(frozen=True)
class CurveExperiment:
    """What to measure, and how."""

    name: str
    command: Sequence[str]
    shares: Sequence[float]
    repeats: int
    settle_s: float
    timeout_s: float
    dry_run: bool


class Point(NamedTuple):
    """The throughput under one quota. Only points that the quota limited are fitted."""

    share: float
    rate_mbyte_s: float
    limited: bool


class Quota:
    """The CPU quota of a running element. Without one, as in a dry run, it limits nothing."""

    def __init__(
        self,
        enforcer: CpuEnforcer,
        name: str,
        root: Path,
        selector: Selector | None,
        core: int | None,
    ) -> None:
        self._enforcer = enforcer
        self._name = name
        self._selector = selector
        self._finder = ThreadFinder(selector or Selector(), root)
        self._core = core

    def set(self, share: float) -> None:
        """Cap the element at a share of one core, with the weight to get it on a busy host."""
        if self._selector is None:
            return
        self._enforcer.hold(self._name, self._selector, self.running(), self._core)
        controller = self._enforcer.controller
        if self._name not in self._enforcer.held:
            raise HostError("the element has just ended; start it again")
        controls = controller.weight_for(1.0) | controller.quota_for(share)
        self._enforcer.set_controls(self._name, controls)

    def running(self) -> frozenset[int]:
        """The element's processes. Raises HostError if it has none, or if a daemon has them."""
        if self._selector is None:
            return frozenset()
        if not (pids := element_processes(self._finder)):
            raise HostError(
                "the element is not running; start it, or correct the option that names it"
            )
        group = self._enforcer.controller.group_of(min(pids)) or ""
        if group.startswith(GROUP_PREFIX) and group != GROUP_PREFIX + self._name:
            raise HostError(
                f"the element is in cgroup {group}, so a daemon or another measurement has it; "
                "stop that one first, or run nfvpermit reset if it was killed"
            )
        return pids

    def periods(self) -> tuple[int, int]:
        """The quota periods in which it has run so far, and those in which it hit the quota."""
        held = self._enforcer.held.get(self._name)
        return self._enforcer.controller.throttling(held.group) if held else (0, 0)


@contextmanager
def borrowed_quota(
    selector: Selector | None, core: int | None, *, root: Path, state_dir: Path | None
) -> Iterator[Quota]:
    """An element's quota, restored afterwards, along with whatever a killed run left.

    Without a `state_dir` it is a dry run.
    """
    folder = state_dir and state_dir.resolve() / QUOTA_FOLDER
    with own_folder(folder) if folder else nullcontext():
        enforcer = CpuEnforcer(root, folder and folder / FILE_NAME, dry_run=folder is None)
        name = f"profile.{zlib.crc32(bytes(folder or root)):08x}"
        release_all(enforcer)
        try:
            yield Quota(enforcer, name, root, selector, core)
        finally:
            release_all(enforcer)


def measure_points(
    experiment: CurveExperiment,
    quota: Quota,
    journal: Journal,
    report: Callable[[float, float], None],
) -> list[Point]:
    """Sweep the shares, whole sweeps at a time, so that a drift does not pass for a slope."""
    sweep = [*experiment.shares] * experiment.repeats
    points: list[Point] = []
    for share in sweep:
        report(len(points), len(sweep))
        taken = journal.readings({"cpu_share": share}, partial(_take, experiment, quota, share))
        points.append(Point(share, taken.get("rate_mbyte_s", 0.0), bool(taken.get("limited"))))
    return points


def fit_points(points: Sequence[Point]) -> CurveFit:
    """The line through the points that the quota limited. Raises HostError if there is none."""
    usable = [point for point in points if point.limited]
    if (count := len({point.share for point in usable})) < LEAST_POINTS:
        raise HostError(
            f"the element used up its quota at only {count} of the shares, and a fit takes "
            f"{LEAST_POINTS}; send it more traffic, or give smaller --shares"
        )
    if fit := fit_curve([p.rate_mbyte_s for p in usable], [p.share for p in usable]):
        return fit
    raise HostError(
        "the throughput did not rise with the quota; have the measuring command print the MB/s "
        "that the element served, not what it was sent"
    )


def plot_curve(path: Path, name: str, points: Sequence[Point], fit: CurveFit) -> None:
    """Draw the points and their line."""
    curve, top = fit.curve, max(point.rate_mbyte_s for point in points) * 1.05
    with figure(path, width=7, height=4.5) as drawing:
        axes = drawing.subplots()
        line = f"{curve.base:.2%} + {curve.per_mbyte_s:.3%} × rate, R² = {fit.r_squared:.5f}"
        axes.plot([0, top], [100 * curve.base, 100 * curve.share_at(top)], label=line)
        for limited, style, label in ((True, "o", "measured"), (False, "x", "quota not used up")):
            if chosen := [point for point in points if point.limited == limited]:
                rates = [point.rate_mbyte_s for point in chosen]
                axes.plot(rates, [100 * point.share for point in chosen], style, label=label)
        axes.set(xlabel="Throughput (MB/s)", ylabel="CPU quota (% of a core)", xlim=0, ylim=0)
        axes.set_title(f"CPU curve of {printable(name)}")
        axes.legend()


def _take(experiment: CurveExperiment, quota: Quota, share: float) -> Readings:
    quota.set(share)
    time.sleep(experiment.settle_s)
    before = quota.periods()
    settings: dict[str, str | float] = {"element": experiment.name, "cpu_share": share}
    rate = measure(experiment.command, settings, timeout_s=experiment.timeout_s)
    quota.running()
    periods, throttled = (now - then for now, then in zip(quota.periods(), before, strict=True))
    limited = experiment.dry_run or throttled > _LEAST_THROTTLED * periods
    return {"rate_mbyte_s": rate, "limited": float(limited)}
