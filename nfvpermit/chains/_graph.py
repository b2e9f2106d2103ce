"""The chain file: elements, the chains through them, and the cores to put them on."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from nfvpermit._common.documents import check_version, read_toml
from nfvpermit._common.errors import InputError
from nfvpermit._common.schema import Problem, salvage
from nfvpermit._common.text import StrPath
from nfvpermit.chains._curve import BYTES_PER_MBYTE, CpuCurve
from nfvpermit.chains._paths import MAX_CHAINS, MAX_ELEMENTS, ElementPath, Name, chain_problems

MAX_CORES = 100_000
MAX_RATE_MBYTE_S = 1e9
REPLICA_MARK = "#"

Cores = Annotated[int, Meta(ge=1, le=MAX_CORES)]


class Chain(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Traffic at `rate_mbyte_s` through the elements that `path` names, in order."""

    name: Name
    path: ElementPath
    rate_mbyte_s: Annotated[float, Meta(ge=0, le=MAX_RATE_MBYTE_S)]


class ChainGraph(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What a chain file holds. `placement` is where the elements run now, for scaling."""

    version: Literal[1] = 1
    cores: Cores
    cores_per_group: Cores = 1
    hop_delay_ms: Annotated[float, Meta(ge=0, le=1e9)] = 1.0
    elements: Annotated[dict[Name, CpuCurve], Meta(min_length=1, max_length=MAX_ELEMENTS)]
    chains: Annotated[tuple[Chain, ...], Meta(max_length=MAX_CHAINS)] = msgspec.field(
        default=(), name="chain"
    )
    placement: dict[str, Annotated[int, Meta(ge=0, lt=MAX_CORES)]] = {}


def load_chains(path: StrPath) -> ChainGraph:
    """Read a chain file. Raises InputError with every mistake in it."""
    data = read_toml(path)
    check_version(data, path, newest=1, kind="chain file")
    return _parse(data, path)


def checked(graph: ChainGraph) -> ChainGraph:
    """Hold a graph that was built in Python to the rules of a file."""
    return _parse(msgspec.to_builtins(graph, enc_hook=_plain_number), "graph")


def delayed_bytes(graph: ChainGraph, crossing_mbyte_s: float) -> float:
    """Eq. 1: the bytes that are on their way between cores at any moment."""
    return crossing_mbyte_s * (graph.hop_delay_ms * BYTES_PER_MBYTE / 1000)


def _plain_number(value: object) -> object:
    return value.item() if hasattr(value, "item") else repr(value)  # NumPy's scalars


def _parse(data: dict[str, object], source: object) -> ChainGraph:
    graph, problems = salvage(data, ChainGraph)
    problems += _naming_problems(data)
    if graph is not None and graph.cores % graph.cores_per_group:
        message = f"{graph.cores_per_group} does not divide the {graph.cores} cores; change one"
        problems.append(Problem(("cores_per_group",), message))
    if graph is None or problems:
        raise InputError(*(problem.describe(source) for problem in problems))
    return graph


class _Route(Struct):
    name: str
    path: ElementPath


class _Names(Struct):
    elements: Annotated[dict[str, object], Meta(max_length=MAX_ELEMENTS)]
    chain: Annotated[list[_Route], Meta(max_length=MAX_CHAINS)] = []


def _naming_problems(data: dict[str, object]) -> list[Problem]:
    """Judged on the names alone, so that a bad number elsewhere neither hides nor adds one."""
    try:
        names = msgspec.convert(data, _Names)
    except msgspec.ValidationError:
        return []
    problems = chain_problems([(route.name, route.path) for route in names.chain], names.elements)
    for name in names.elements:
        original, mark, number = name.rpartition(REPLICA_MARK)
        if mark and number.isdigit() and original in names.elements:
            message = "this name is kept for a replica of another element; rename it"
            problems.append(Problem(("elements", name), message))
    return problems
