"""The points that an experiment has measured so far, kept so that it can resume.

An experiment resumes by running again from the start. It asks for the same points in the same
order, and the journal answers those that it already holds.
"""

import json
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Final, Literal

import msgspec

from nfvpermit._common.documents import check_version, read_json, write_json
from nfvpermit._common.errors import HostError, InputError, quoted
from nfvpermit._common.schema import NonNegative, convert
from nfvpermit._common.text import check_output
from nfvpermit.profiling.measure import Settings
from nfvpermit.profiling.signals import unwinding_on_signals
from nfvpermit_drivers.errors import DriverError

VERSION: Final = 1
MAX_POINTS = 20_000
_START_AFRESH = "add --restart to discard it"

Readings = dict[str, float]


class _Point(msgspec.Struct, forbid_unknown_fields=True):
    settings: dict[str, str | int | float]
    readings: dict[str, NonNegative]


class _Stored(msgspec.Struct, forbid_unknown_fields=True):
    version: Literal[1]
    experiment: dict[str, Any]
    points: Annotated[list[_Point], msgspec.Meta(max_length=MAX_POINTS)]


class Journal:
    """One experiment's points. `resumed` counts those that an earlier run left."""

    def __init__(self, path: Path, experiment: Mapping[str, object], *, restart: bool) -> None:
        self.path = path
        self._experiment: dict[str, Any] = json.loads(json.dumps(dict(experiment)))
        self._points = [] if restart or not path.exists() else self._load()
        self.resumed = len(self._points)
        self._unused: dict[frozenset[object], deque[Readings]] = defaultdict(deque)
        for point in self._points:
            self._unused[frozenset(point.settings.items())].append(point.readings)

    def __len__(self) -> int:
        return len(self._points)

    def readings(
        self, settings: Settings, take: Callable[[], Readings], *, needs: Collection[str] = ()
    ) -> Readings:
        """The next readings at these settings: an earlier run's, or else what `take` gives."""
        if earlier := self._unused.get(frozenset(settings.items())):
            for name in set(needs) - earlier[0].keys():
                raise InputError(f"{self.path}: a point has lost its {name}; {_START_AFRESH}")
            return earlier.popleft()
        if len(self._points) >= MAX_POINTS:
            raise InputError(f"{self.path}: the limit is {MAX_POINTS:,} points; measure fewer")
        readings = take()
        self._points.append(_Point(dict(settings), readings))
        stored = _Stored(VERSION, self._experiment, self._points)
        write_json(self.path, msgspec.to_builtins(stored), indent=None)
        return readings

    def value(self, settings: Settings, take: Callable[[], float]) -> float:
        """Like `readings`, for a point that is one number."""
        return self.readings(settings, lambda: {"value": take()}, needs=["value"])["value"]

    def _load(self) -> list[_Point]:
        try:
            data = read_json(self.path)
            check_version(data, self.path, newest=VERSION, kind="journal")
            stored = convert(data, _Stored, self.path)
        except InputError as error:
            advice = f"{self.path}: cannot resume from this journal; {_START_AFRESH}"
            raise InputError(*error.problems, advice) from None
        then, now = stored.experiment, self._experiment
        changes = [
            f"{self.path}: {key} was {quoted(then.get(key))} and is now {quoted(now.get(key))}"
            for key in then | now
            if then.get(key) != now.get(key)
        ]
        if changes:
            raise InputError(
                *changes,
                f"{self.path}: this journal is of another experiment; "
                f"run that one again to finish it, or {_START_AFRESH}",
            )
        return stored.points


def journal_beside(output: Path) -> Path:
    """Where the journal of the experiment that writes `output` is kept."""
    return output.parent / f"{output.name}.journal.json"


@contextmanager
def journalled(
    path: Path, experiment: Mapping[str, object], *, restart: bool = False
) -> Iterator[Journal]:
    """Run an experiment, and write its results, in this block.

    `experiment` holds, as plain values, all that would make earlier points incomparable. If the
    block fails or a signal stops it, the error says how to resume. If it ends well the journal
    is removed, so that a later run measures afresh.
    """
    check_output(path)
    journal = Journal(path, experiment, restart=restart)
    try:
        with unwinding_on_signals():
            yield journal
    except (HostError, DriverError) as error:
        if not len(journal):
            raise
        again = "the same command without --restart" if restart else "the same command"
        raise HostError(
            f"{error}\nthe points so far ({len(journal)}) are kept in {path}; run {again} to resume"
        ) from None
    path.unlink(missing_ok=True)
