"""Writes a plan into a daemon's config, as its elements and chains."""

import os
import stat
from collections.abc import Iterator, Mapping
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

from nfvpermit._common.documents import read_toml
from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.schema import convert, format_path
from nfvpermit._common.text import read_text, write_text
from nfvpermit.chains import ChainGraph, ChainPlan
from nfvpermit.chains.internal import routes_of
from nfvpermit.cli import _output
from nfvpermit.cli.chain.options import PROCESS_KEYS
from nfvpermit.cli.chain.source import PLANNED_KEYS, Source, is_chain_file, process_keys
from nfvpermit.cli.chain.toml_edit import Table, with_scheduler_tables
from nfvpermit_drivers.cpu_lists import MAX_CPUS, format_cpu_list

_NEW_CONFIG = """\
# A plan from `nfvpermit chain`. Test it with `nfvpermit check --config`.
version = 1
backend = "none"  # remove this line if you add VNFs
interval = 0.25
"""


def write_config(out: Path, source: Source, graph: ChainGraph, plan: ChainPlan) -> None:
    """Put the plan in `out`, and keep all else that is there. Nothing is written after an error.

    A new file starts as a copy of the config that was planned from, if it was one.
    """
    _check_cores(source, graph, plan)
    exists = out.is_file() and out.stat().st_size > 0
    start = out if exists else source.path if source.is_config else None
    present = _elements_in(out) if exists else {}
    folder = out.absolute().parent
    processes = _processes(source, plan, present, folder)
    elements = [
        _element(graph, plan, name, processes[name], source.path) for name in plan.placement
    ]
    chains = [
        {"name": route.name, "path": list(route.path), "rate_mbyte_s": route.rate_mbyte_s}
        for route in routes_of(graph, plan)
    ]
    settings = {
        "core_ids": list(graph.core_ids or range(min(max(graph.cores, plan.cores_used), MAX_CPUS))),
        "headroom": graph.headroom,
        "hop_delay_ms": graph.hop_delay_ms,
    }
    tables = {"plan": [settings], "element": elements, "chain": chains}
    text = with_scheduler_tables(read_text(start) if start else _NEW_CONFIG, tables, start)
    _check_config(text, out)
    write_text(out, text, mode=stat.S_IMODE(start.stat().st_mode) | 0o600 if start else 0o644)
    if removed := [name for name in present if name not in plan.placement]:
        _output.warn(
            f"{out}: removed what the plan does not have: {', '.join(map(quoted, removed))}"
        )
    if start and start.absolute().parent.resolve() != folder.resolve():
        _output.warn(
            f"{out}: the relative paths that were copied from {start} now start at {folder}; "
            "check them (only the elements' pidfiles were adjusted)"
        )
    cpus = format_cpu_list(set(plan.placement.values()))
    _output.note(
        f"wrote {out}, with the elements on CPU {cpus}; next, nfvpermit check --config {out}"
    )


def _check_cores(source: Source, graph: ChainGraph, plan: ChainPlan) -> None:
    if graph.cores_per_group > 1:
        raise InputError(
            f"{source.path}: cores_per_group: the daemon pins an element to one core; "
            "remove this key, or --out"
        )
    if graph.core_ids and not set(plan.placement.values()) <= set(graph.core_ids):
        raise InputError(
            f"{source.path}: the plan takes {plan.cores_used} cores, more than the CPUs "
            f"{format_cpu_list(graph.core_ids)}; name enough with --cpus"
        )


def _elements_in(config: Path) -> dict[str, Table]:
    """The process keys of each element that a config has now."""
    from nfvpermit.daemon.scheduler import SchedulerSettings

    data = read_toml(config)
    if is_chain_file(data):
        raise InputError(f"{config}: is a chain file, which would be lost; choose another --out")
    section = data.get("scheduler", {})
    convert(section, SchedulerSettings, config, ("scheduler",))
    return {element["name"]: process_keys(element) for element in section.get("element", ())}


def _processes(
    source: Source, plan: ChainPlan, present: Mapping[str, Table], folder: Path
) -> dict[str, Table]:
    """Each element's keys: from the config as it is, then the planned file, then `--process`."""
    found, problems = {}, list(_unknown_choices(source, plan))
    for name, element in plan.elements.items():
        in_file = source.graph.processes
        # A replica takes its element's settings, such as the port, but not its processes.
        keys = _without_process(in_file.get(element, {}))
        own = _rebased(in_file.get(name, {}), source.path.absolute().parent, folder)
        for layer in present.get(name, {}), own, source.chosen_processes.get(name, {}):
            keys = (_without_process(keys) if layer.keys() & PROCESS_KEYS else keys) | dict(layer)
        if not keys.keys() & PROCESS_KEYS:
            table = (
                ""
                if source.is_config
                else f', or {quoted(name)} = {{ unit = "NAME" }} in [processes]'
            )
            problems.append(
                f"{source.path}: nothing says which processes are element {quoted(name)}; "
                f"give --process {name}=unit:NAME{table} (or a pid, pidfile or cgroup)"
            )
        found[name] = keys
    if problems:
        raise InputError(*problems)
    return found


def _unknown_choices(source: Source, plan: ChainPlan) -> Iterator[str]:
    for name in source.chosen_processes:
        if name not in plan.placement:
            yield f"--process: the plan has no {quoted(name)}; {suggestion(name, plan.placement)}"


def _without_process(keys: Mapping[str, Any]) -> Table:
    return {key: value for key, value in keys.items() if key not in PROCESS_KEYS}


def _rebased(keys: Table, old_folder: Path, new_folder: Path) -> Table:
    """A relative pidfile starts at its file's folder, and must still mean the same file."""
    pidfile = keys.get("pidfile")
    if not isinstance(pidfile, str) or old_folder.resolve() == new_folder.resolve():
        return keys
    return keys | {"pidfile": os.fspath(old_folder / pidfile)}


def _element(graph: ChainGraph, plan: ChainPlan, name: str, keys: Table, file: Path) -> Table:
    from nfvpermit.daemon.scheduler.settings import ElementSettings

    at = ("processes", name)
    if planned := [key for key in keys if key in PLANNED_KEYS]:
        raise InputError(f"{file}: {format_path((*at, planned[0]))}: the plan sets this; remove it")
    curve = graph.elements[plan.elements[name]]
    table = {"name": name, **keys, "core": plan.placement[name], "per_mbyte_s": curve.per_mbyte_s}
    if not curve.per_mbyte_s:
        raise InputError(
            f"{file}: {format_path(('elements', plan.elements[name], 'per_mbyte_s'))}: the daemon "
            "tells an element's traffic from its CPU use, so this must be above 0"
        )
    if curve.base:
        table["base"] = curve.base
    convert(table, ElementSettings, file, at)
    return table


def _check_config(text: str, out: Path) -> None:
    """Load the text as the daemon would, from the folder in which it will be."""
    from nfvpermit.daemon.config.loading import load_config

    folder = out.parent if out.is_file() or not out.exists() else None  # or it is a stream
    with NamedTemporaryFile(
        "w", encoding="utf-8", errors="backslashreplace", dir=folder, prefix=".", suffix=".toml"
    ) as draft:
        draft.write(text)
        draft.flush()
        try:
            load_config(Path(draft.name))
        except InputError as error:
            name = f"{out} was not written"
            raise InputError(*(p.replace(draft.name, name) for p in error.problems)) from None
