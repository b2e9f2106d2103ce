"""What `chain` plans from: a chain file or a daemon's config, as the options change it."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from msgspec import structs

from nfvpermit._common.documents import check_version, read_toml
from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.schema import convert
from nfvpermit.chains import Chain, ChainGraph, ChainPlan
from nfvpermit.chains.internal import at_rates, checked, graph_in_file
from nfvpermit_drivers.cpu_lists import format_cpu_list, parse_cpu_list

# The keys of a `[[scheduler.element]]` that a plan decides.
PLANNED_KEYS = ("name", "core", "base", "per_mbyte_s")


@dataclass(frozen=True)
class Source:
    """A file's graph. `unrated` are the chains of a config that gives them no rate."""

    path: Path
    graph: ChainGraph
    is_config: bool
    unrated: tuple[str, ...]
    chosen_processes: Mapping[str, Mapping[str, Any]]  # by `--process`

    def at_rates(self, rates: Mapping[str, float]) -> ChainGraph:
        """The graph at the rates of `--rate`. Raises InputError if a chain is left without one."""
        try:
            graph = at_rates(self.graph, rates)
        except InputError as error:
            raise InputError(*(f"{self.path}: {problem}" for problem in error.problems)) from None
        if problems := [
            f"{self.path}: chain {quoted(name)} has no rate; give --rate {name}=MBYTE_S, or add "
            "rate_mbyte_s to its [[scheduler.chain]]"
            for name in self.unrated
            if name not in rates
        ]:
            raise InputError(*problems)
        return graph

    def with_fewest_moves(self, plan: ChainPlan) -> ChainPlan:
        """Cores are alike, so renumber them to leave a config's elements where they run."""
        allowed, now = self.graph.core_ids, self.graph.placement
        if not self.is_config or not set(plan.placement.values()) <= set(allowed):
            return plan
        pairs = Counter((core, now.get(name)) for name, core in plan.placement.items())
        free, numbers = list(allowed), dict[int, int]()
        for (planned, present), _ in pairs.most_common():
            if planned not in numbers and present is not None and present in free:
                numbers[planned] = free.pop(free.index(present))
        for planned in sorted(set(plan.placement.values()) - numbers.keys()):
            numbers[planned] = free.pop(0)
        return replace(plan, placement={name: numbers[c] for name, c in plan.placement.items()})


def read_source(
    path: Path,
    cores: int | None,
    cpus: str | None,
    headroom: float | None,
    processes: Mapping[str, Mapping[str, Any]],
) -> Source:
    """Read either kind of file, and apply the options that are given."""
    data = read_toml(path)
    is_config = not is_chain_file(data) and bool(data.keys() & {"scheduler", "vnf", "discover"})
    graph, unrated = _graph_of_config(data, path) if is_config else (graph_in_file(data, path), ())
    if cpus is not None:
        graph = _on_cpus(graph, cpus)
    if cores is not None:
        graph = _on_cores(graph, cores)
    if headroom is not None:
        graph = structs.replace(graph, headroom=headroom)
    return Source(path, checked(graph, path), is_config, unrated, processes)


def is_chain_file(data: Mapping[str, Any]) -> bool:
    """Whether a file has keys that only a chain file has."""
    return "elements" in data or "cores" in data


def process_keys(element: Mapping[str, Any]) -> dict[str, Any]:
    """What a `[[scheduler.element]]` says that no plan decides."""
    return {key: value for key, value in element.items() if key not in PLANNED_KEYS}


def _graph_of_config(data: dict[str, Any], path: Path) -> tuple[ChainGraph, tuple[str, ...]]:
    # Imported here, as the daemon's modules would slow the start for a chain file.
    from nfvpermit.daemon.config.settings import CONFIG_VERSION
    from nfvpermit.daemon.scheduler import SchedulerSettings

    check_version(data, path, newest=CONFIG_VERSION, kind="config")
    section = data.get("scheduler", {})
    settings = convert(section, SchedulerSettings, path, ("scheduler",))
    if problems := settings.problems(path.absolute().parent):
        raise InputError(
            *(p._replace(path=("scheduler", *p.path)).describe(path) for p in problems)
        )
    if not settings.element or not settings.chain:
        raise InputError(
            f"{path}: a plan needs [[scheduler.element]] and [[scheduler.chain]] sections; "
            "add them, or give a chain file"
        )
    placement = {element.name: element.core for element in settings.element}
    core_ids = tuple(dict.fromkeys([*settings.plan.core_ids, *sorted(placement.values())]))
    graph = ChainGraph(
        cores=len(core_ids),
        core_ids=core_ids,
        headroom=settings.plan.headroom,
        hop_delay_ms=settings.plan.hop_delay_ms,
        elements={element.name: element.curve for element in settings.element},
        chains=tuple(
            Chain(name=chain.name, path=chain.path, rate_mbyte_s=chain.rate_mbyte_s or 0.0)
            for chain in settings.chain
        ),
        placement=placement,
        processes={element["name"]: process_keys(element) for element in section["element"]},
    )
    return graph, tuple(chain.name for chain in settings.chain if chain.rate_mbyte_s is None)


def _on_cpus(graph: ChainGraph, cpus: str) -> ChainGraph:
    try:
        numbers = tuple(sorted(parse_cpu_list(cpus)))
    except ValueError as error:
        raise InputError(f"--cpus: {error}") from None
    if not numbers:
        raise InputError("--cpus: the list is empty; name some, as in 2-5")
    if graph.cores_per_group > 1:
        raise InputError("--cpus: the file plans on groups of cores, not on CPUs; use --cores")
    return structs.replace(graph, cores=len(numbers), core_ids=numbers)


def _on_cores(graph: ChainGraph, cores: int) -> ChainGraph:
    if cores % graph.cores_per_group:
        raise InputError(f"--cores: {cores} does not fill groups of {graph.cores_per_group} cores")
    if graph.core_ids and cores // graph.cores_per_group > len(graph.core_ids):
        raise InputError(
            f"--cores: {cores} is more than the CPUs to plan on, which are "
            f"{format_cpu_list(graph.core_ids)}; name them all with --cpus"
        )
    return structs.replace(graph, cores=cores)
