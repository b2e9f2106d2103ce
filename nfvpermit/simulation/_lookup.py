"""Names in a scenario file looked up, with each mistake noted at its place."""

from collections.abc import Mapping
from typing import TypeVar

from nfvpermit._common.errors import quoted
from nfvpermit._common.schema import KeyPath, Problem
from nfvpermit.simulation._format import ScenarioDocument
from nfvpermit.simulation._plan import MAX_PROBLEMS, unknown

T = TypeVar("T")


class Lookup:
    """Reads one scenario of a file, noting each mistake and where each value came from."""

    def __init__(self, document: ScenarioDocument, scenario_id: str) -> None:
        self.problems: list[Problem] = []
        self.notes: list[Problem] = []
        self._document = document
        self._entry = document.simulation_scenarios[scenario_id]
        self._at: KeyPath = ("simulation_scenarios", scenario_id)
        self._origins: dict[KeyPath, KeyPath] = {}

    def in_file(self, problem: Problem) -> Problem:
        """A problem of the Scenario, moved to the place in the file that causes it."""
        path = problem.path
        while path and path not in self._origins:
            path = path[:-1]
        return Problem(self._origins.get(path, self._at), problem.message)

    def _find(self, table: Mapping[str, T], name: str | None, kind: str, at: KeyPath) -> T | None:
        if name is not None and name not in table and len(self.problems) < MAX_PROBLEMS:
            self.problems.append(unknown(at, kind, name, table))
        return None if name is None else table.get(name)

    def _choose(self, table: Mapping[str, object], name: str | None, key: str) -> str | None:
        """The entry that the scenario names, which it need not do if there is only one."""
        if name is None and len(table) > 1:
            names = ", ".join(map(quoted, table))
            self.problems.append(Problem((*self._at, key), f"missing; choose one of {names}"))
            return None
        name = next(iter(table), None) if name is None else name
        return name if self._find(table, name, key.replace("_", " "), (*self._at, key)) else None

    def _optional(self, value: float | None, at: KeyPath) -> float | None:
        if value is None or value == -1:
            return None
        if value < 1:
            self.problems.append(Problem(at, f"{value:g} must be 1 or more, or -1 for none"))
        return value
