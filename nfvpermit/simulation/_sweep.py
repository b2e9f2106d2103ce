"""`--sweep`: one setting of a scenario file, given several values."""

import math
import re
from functools import cache
from typing import NamedTuple

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.schema import KeyPath, format_path
from nfvpermit.simulation._format import unknown_keys
from nfvpermit.simulation._fragments import walk, with_value
from nfvpermit.simulation._load import MAX_SCENARIOS, Loaded, load_plans, scenario_ids
from nfvpermit.simulation._recording import read_recording

_MAX_PLACES_LISTED = 4
_MAX_TABLES_TRIED = 50


class Sweep(NamedTuple):
    """The end of a JSON path, and the values to put there."""

    key: str
    values: list[float | str]

    def run_name(self, scenario: str, value: float | str) -> str:
        """The name of a scenario's run with one of the values."""
        return f"{scenario} {self.key}={value}"


def parse_sweep(text: str) -> Sweep:
    """`KEY=A,B,C` or `KEY=FROM:TO:STEP`."""
    key, equals, listed = (part.strip() for part in text.partition("="))
    if not (key and equals and listed):
        raise InputError(f"--sweep: {quoted(text)} must be KEY=A,B,C or KEY=FROM:TO:STEP")
    bounds = [_value(part) for part in listed.split(":")]
    numbers = [bound for bound in bounds if not isinstance(bound, str)]
    if len(numbers) < max(len(bounds), 2):
        return Sweep(key, list(dict.fromkeys(_value(part) for part in listed.split(","))))
    first, last, step = [*numbers, 1][:3]
    if len(numbers) > 3 or step <= 0 or last < first:
        raise InputError(f"--sweep: {quoted(listed)} must be FROM:TO:STEP, rising")
    steps = (last - first) / step + 1e-9
    if steps >= MAX_SCENARIOS:
        raise InputError(f"--sweep: more than the limit of {MAX_SCENARIOS:,} runs; widen the step")
    return Sweep(key, [_value(f"{first + n * step:.15g}") for n in range(int(steps) + 1)])


def swept_plans(data: object, source: str, ids: list[str] | None, sweep: Sweep) -> Loaded:
    """A plan for each scenario and value, named `ID KEY=VALUE`."""
    ids = scenario_ids(data, source, ids)
    if len(ids) * len(sweep.values) > MAX_SCENARIOS:
        raise InputError(f"--sweep: more than the limit of {MAX_SCENARIOS:,} runs; give fewer")
    plans, notes, recordings, read = {}, [], [], cache(read_recording)
    for name in ids:
        path = _locate(data, sweep.key, name, source)
        scenarios = []
        for value in sweep.values:
            label = f"{sweep.key}={value}"
            changed = with_value(data, path, value, source)
            try:
                loaded = load_plans(changed, source, [name], read)
            except InputError as error:
                raise InputError(*(f"with {label}: {why}" for why in error.problems)) from None
            plans[sweep.run_name(name, value)] = loaded.plans[name]
            scenarios.append(loaded.plans[name].scenario)
            notes += loaded.notes
            recordings += loaded.recordings
        if len(scenarios) > 1 and all(other == scenarios[0] for other in scenarios):
            notes.append(f"{source}: {format_path(path)}: has no effect on scenario {name}")
    return Loaded(plans, list(dict.fromkeys(notes)), recordings)


def _value(text: str) -> float | str:
    try:
        number = float(text)
    except ValueError:
        return text.strip()
    if not math.isfinite(number):
        return text.strip()
    return int(number) if number.is_integer() else number


def _locate(data: object, key: str, scenario: str, source: str) -> KeyPath:
    """The one place whose path ends with `key`. It may be an optional key that is left out."""
    wanted = "." + re.sub(r"\[(\d+)\]", r".\1", key)
    own: KeyPath = ("simulation_scenarios", scenario)
    places = {p: value for p, value in walk(data) if p[0] != own[0] or p[:2] == own}
    found = [path for path in places if _dotted(path).endswith(wanted)]
    if not found:
        parent, _, leaf = wanted.rpartition(".")
        tables = dict.fromkeys(
            [("cache_model",), *(p for p in places if isinstance(places[p], dict))]
        )
        parents = [path for path in tables if _dotted(path).endswith(parent)] if parent else [own]
        found = [
            (*p, leaf) for p in parents[:_MAX_TABLES_TRIED] if _is_setting(data, (*p, leaf), source)
        ]
    if len(found) == 1:
        return found[0]
    if found:
        listed = ", ".join(format_path(path) for path in found[:_MAX_PLACES_LISTED])
        raise InputError(
            f"--sweep: {quoted(key)} is in {len(found)} places; give more of one path: {listed}"
        )
    numbers = (path for path, value in places.items() if isinstance(value, int | float))
    endings = (_dotted(path[-wanted.count(".") :])[1:] for path in numbers)
    raise InputError(f"--sweep: {source} has no setting {quoted(key)}; {suggestion(key, endings)}")


def _is_setting(data: object, path: KeyPath, source: str) -> bool:
    """Whether the format has a plain value there: nothing at or below it is then unknown."""
    probe = with_value(data, path, {"": None}, source)
    return not any(stray[: len(path)] == path for stray, _ in unknown_keys(probe))


def _dotted(path: KeyPath) -> str:
    return "".join(f".{key}" for key in path)
