"""Scenario files: read, checked whole, and refused with the JSON path of each mistake."""

from collections.abc import Callable
from difflib import SequenceMatcher
from functools import cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from nfvpermit._common.documents import check_version, read_json
from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.schema import Problem, convert
from nfvpermit._common.text import StrPath
from nfvpermit.simulation._format import VERSION, ScenarioDocument, unknown_keys
from nfvpermit.simulation._model import Scenario
from nfvpermit.simulation._plan import MAX_PROBLEMS, Plan, make_plan, unknown
from nfvpermit.simulation._recording import Recording, read_recording
from nfvpermit.simulation._resolve import Resolver

MAX_SCENARIOS = 1_000
_MAX_KEYS_NOTED = 200
_COMMENT_KEYS = ("comment", "description", "note", "_", "$", "#", "//")  # by how they start
_LEAST_LIKENESS = 0.5


class Loaded(NamedTuple):
    """Scenarios that are ready to run, and remarks on what in their file has no effect."""

    plans: dict[str, Plan]
    notes: list[str]
    recordings: list[Path]  # the files of arrivals that were read


def load_scenarios(path: StrPath, *, ids: list[str] | None = None) -> dict[str, Scenario]:
    """The scenarios of a PerfSim JSON file by id: all of them, or those in `ids`.

    Raises InputError, with the JSON path of each mistake, unless they can all run.
    """
    plans = load_plans(read_json(path), str(path), ids).plans
    return {name: plan.scenario for name, plan in plans.items()}


def load_plans(
    data: object,
    source: str,
    ids: list[str] | None,
    read: Callable[[Path], Recording] | None = None,
) -> Loaded:
    """The plans of a file's scenarios, from its plain values. `read` may cache recordings."""
    read, recordings = read or cache(read_recording), list[Path]()

    def read_beside_source(name: str) -> Recording:
        recordings.append(Path(source).parent / name)
        return read(recordings[-1])

    document = _document(data, source)
    plans, notes, problems = {}, _ignored(data, document), list[Problem]()
    for name in _chosen(document, source, ids):
        resolver = Resolver(document, name, read_beside_source)
        scenario = resolver.scenario()
        notes += resolver.notes
        if resolver.problems:
            problems += resolver.problems
        elif isinstance(plan := make_plan(scenario), Plan):
            plans[name] = plan
        else:
            problems += map(resolver.in_file, plan)
        if len(problems) >= MAX_PROBLEMS:
            break
    if problems:
        raise InputError(*(problem.describe(source) for problem in dict.fromkeys(problems)))
    return Loaded(plans, [note.describe(source) for note in dict.fromkeys(notes)], recordings)


def scenario_ids(data: object, source: str, ids: list[str] | None) -> list[str]:
    """The ids that `load_plans` would load."""
    return _chosen(_document(data, source), source, ids)


def _document(data: object, source: str) -> ScenarioDocument:
    check_version(data, source, newest=VERSION, kind="scenario file")
    return convert(data, ScenarioDocument, source)


def _chosen(document: ScenarioDocument, source: str, ids: list[str] | None) -> list[str]:
    known, at = document.simulation_scenarios, ("simulation_scenarios",)
    ids = list(dict.fromkeys(ids or known))
    problems = [unknown(at, "scenario", name, known) for name in ids if name not in known]
    if len(ids) > MAX_SCENARIOS:
        problems.append(Problem(at, f"more than the limit of {MAX_SCENARIOS:,}; choose some"))
    if problems:
        raise InputError(*(problem.describe(source) for problem in problems))
    return ids


def _ignored(data: object, document: ScenarioDocument) -> list[Problem]:
    """A note for each unknown key but comments. The format allows them, so none is an error."""
    strays = (
        (path, known)
        for path, known in unknown_keys(data)
        if not str(path[-1]).lower().startswith(_COMMENT_KEYS)
    )
    notes = [
        Problem(path, f"unknown key, ignored; {_nearest_key(str(path[-1]), known)}")
        for path, known in islice(strays, _MAX_KEYS_NOTED)
    ]
    if more := sum(1 for _ in strays):
        notes.append(Problem((), f"{more:,} more unknown keys are ignored"))
    if document.storage_driver:
        notes.append(Problem(("storage_driver",), "ignored; use --json or --csv to keep results"))
    return notes


def _nearest_key(key: str, known: list[str]) -> str:
    """The remedy for an unknown key. One that contains it, or that it contains, is nearest."""
    folded = key[:100].strip().lower()

    def likeness(other: str) -> float:
        is_part = len(folded) > 2 and (folded in other or other in folded)
        return is_part + SequenceMatcher(None, folded, other).ratio()

    nearest = max(known, key=likeness)
    if likeness(nearest) >= _LEAST_LIKENESS:
        return f"did you mean {quoted(nearest)}?"
    return f"the keys here are {', '.join(map(quoted, known))}"
