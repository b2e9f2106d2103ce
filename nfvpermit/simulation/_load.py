"""Scenario files: read, checked whole, and refused with the JSON path of each mistake."""

from difflib import get_close_matches
from itertools import islice
from typing import NamedTuple

from nfvpermit._common.documents import check_version, read_json
from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.schema import Problem, convert
from nfvpermit._common.text import StrPath
from nfvpermit.simulation._format import VERSION, ScenarioDocument, unknown_keys
from nfvpermit.simulation._model import Scenario
from nfvpermit.simulation._plan import MAX_PROBLEMS, Plan, make_plan, unknown
from nfvpermit.simulation._resolve import Resolver

MAX_SCENARIOS = 1_000
_MAX_KEYS_NOTED = 200


class Loaded(NamedTuple):
    """Scenarios that are ready to run, and remarks on what in their file has no effect."""

    plans: dict[str, Plan]
    notes: list[str]


def load_scenarios(path: StrPath, *, ids: list[str] | None = None) -> dict[str, Scenario]:
    """The scenarios of a PerfSim JSON file by id: all of them, or those in `ids`.

    Raises InputError, with the JSON path of each mistake, unless they can all run.
    """
    plans = load_plans(read_json(path), str(path), ids).plans
    return {name: plan.scenario for name, plan in plans.items()}


def load_plans(data: object, source: str, ids: list[str] | None) -> Loaded:
    """The plans of a file's scenarios, from its plain values."""
    document = _document(data, source)
    plans, notes, problems = {}, _ignored(data, document), list[Problem]()
    for name in _chosen(document, source, ids):
        resolver = Resolver(document, name)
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
    return Loaded(plans, [note.describe(source) for note in dict.fromkeys(notes)])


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
    """The format allows unknown keys, so only those that look like a slip get a note."""
    notes = [
        Problem(path, f"unknown key, ignored; did you mean {quoted(near[0])}?")
        for path, known in islice(unknown_keys(data), _MAX_KEYS_NOTED)
        if (near := get_close_matches(str(path[-1])[:100].strip().lower(), known, 1, 0.75))
    ]
    if document.storage_driver:
        notes.append(Problem(("storage_driver",), "ignored; use --json or --csv to keep results"))
    return notes
