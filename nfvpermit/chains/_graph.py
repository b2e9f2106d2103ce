"""The chain file: elements, the chains through them, and the cores to put them on."""

from collections.abc import Iterator
from itertools import count
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from nfvpermit._common.documents import check_version, read_toml
from nfvpermit._common.errors import InputError, suggestion
from nfvpermit._common.schema import Problem, salvage
from nfvpermit._common.text import StrPath
from nfvpermit.chains._curve import BYTES_PER_MBYTE, CpuCurve
from nfvpermit.chains._paths import MAX_CHAINS, MAX_ELEMENTS, ElementPath, Name, chain_problems

MAX_CORES = 100_000
MAX_RATE_MBYTE_S = 1e9
MAX_HEADROOM = 0.9
REPLICA_MARK = "#"

Cores = Annotated[int, Meta(ge=1, le=MAX_CORES)]
CoreId = Annotated[int, Meta(ge=0, lt=MAX_CORES)]


class Chain(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Traffic at `rate_mbyte_s` through the elements that `path` names, in order."""

    name: Name
    path: ElementPath
    rate_mbyte_s: Annotated[float, Meta(ge=0, le=MAX_RATE_MBYTE_S)]


class ChainGraph(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What a chain file holds.

    `placement` is where the elements run now, for scaling. `headroom` is the fraction of each core
    that a plan leaves free. `core_ids` are the cores' numbers, if not 0, 1, 2 and so on.
    `processes` holds each element's keys for the daemon's config; planning does not read it.
    """

    version: Literal[1] = 1
    cores: Cores
    cores_per_group: Cores = 1
    hop_delay_ms: Annotated[float, Meta(ge=0, le=1e9)] = 1.0
    elements: Annotated[dict[Name, CpuCurve], Meta(min_length=1, max_length=MAX_ELEMENTS)]
    chains: Annotated[tuple[Chain, ...], Meta(max_length=MAX_CHAINS)] = msgspec.field(
        default=(), name="chain"
    )
    placement: dict[str, CoreId] = {}
    headroom: Annotated[float, Meta(ge=0, le=MAX_HEADROOM)] = 0.0
    core_ids: Annotated[tuple[CoreId, ...], Meta(max_length=MAX_CORES)] = ()
    processes: dict[str, dict[str, Any]] = {}


def load_chains(path: StrPath) -> ChainGraph:
    """Read a chain file. Raises InputError with every mistake in it."""
    return graph_in_file(read_toml(path), path)


def graph_in_file(data: dict[str, Any], path: StrPath) -> ChainGraph:
    """The graph of a chain file, from its plain values."""
    check_version(data, path, newest=1, kind="chain file")
    return _parse(data, path, is_file=True)


def checked(graph: ChainGraph, source: object = "graph") -> ChainGraph:
    """Check a graph that was built in Python. Raises InputError with every mistake in it."""
    return _parse(msgspec.to_builtins(graph, enc_hook=_plain_number), source, is_file=False)


def capacity_of(graph: ChainGraph) -> float:
    """The CPU that a plan may use of one core, or of one group."""
    return graph.cores_per_group * (1 - graph.headroom)


def core_numbers(graph: ChainGraph) -> Iterator[int]:
    """The numbers to give to cores. They never end, as a plan may need more than there are."""
    yield from graph.core_ids
    yield from count(max(graph.core_ids, default=-1) + 1)


def delayed_bytes(graph: ChainGraph, crossing_mbyte_s: float) -> float:
    """CoCo Eq. 1: the bytes that are on their way between cores at any moment."""
    return crossing_mbyte_s * (graph.hop_delay_ms * BYTES_PER_MBYTE / 1000)


def _plain_number(value: object) -> object:
    return value.item() if hasattr(value, "item") else repr(value)  # NumPy's scalars


def _parse(data: dict[str, object], source: object, *, is_file: bool) -> ChainGraph:
    graph, problems = salvage(data, ChainGraph)
    problems += _naming_problems(data, is_file=is_file)
    if graph is not None and graph.cores % graph.cores_per_group:
        message = f"{graph.cores_per_group} does not divide the {graph.cores} cores; change one"
        problems.append(Problem(("cores_per_group",), message))
    if graph is not None and graph.core_ids:
        groups = graph.cores // graph.cores_per_group
        if len(set(graph.core_ids)) < max(len(graph.core_ids), groups):
            message = f"must have {groups} or more numbers, all different; or lower cores"
            problems.append(Problem(("core_ids",), message))
    if graph is None or problems:
        raise InputError(*(problem.describe(source) for problem in problems))
    return graph


class _Route(Struct):
    name: str
    path: ElementPath


class _Names(Struct):
    elements: Annotated[dict[str, object], Meta(max_length=MAX_ELEMENTS)]
    chain: Annotated[list[_Route], Meta(max_length=MAX_CHAINS)] = []


def _naming_problems(data: dict[str, object], *, is_file: bool) -> list[Problem]:
    """Mistakes in names. They are checked apart, so a bad number neither hides nor adds one."""
    try:
        names = msgspec.convert(data, _Names)
    except msgspec.ValidationError:
        return []
    problems = chain_problems([(route.name, route.path) for route in names.chain], names.elements)
    for name in names.elements if is_file else ():  # a daemon's config does list its replicas
        original, mark, number = name.rpartition(REPLICA_MARK)
        if mark and number.isdigit() and original in names.elements:
            message = "this name is kept for a replica of another element; rename it"
            problems.append(Problem(("elements", name), message))
    processes = data.get("processes")
    for name in processes if isinstance(processes, dict) else ():
        if name not in names.elements and name.rpartition(REPLICA_MARK)[0] not in names.elements:
            message = f"unknown element; {suggestion(name, names.elements)}"
            problems.append(Problem(("processes", name), message))
    return problems
