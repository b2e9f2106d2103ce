"""The rules that chains obey, in a chain file and in the daemon's config alike."""

from collections.abc import Collection, Iterator, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import islice, pairwise
from typing import Annotated

from msgspec import Meta

from nfvpermit._common.errors import MAX_PROBLEMS_SHOWN, quoted, suggestion
from nfvpermit._common.schema import Problem

MAX_ELEMENTS = 1000
MAX_CHAINS = 1000
MAX_PATH_LENGTH = 1000
_MAX_CYCLE_SHOWN = 12

Name = Annotated[str, Meta(min_length=1, max_length=200)]
ElementPath = Annotated[tuple[Name, ...], Meta(min_length=1, max_length=MAX_PATH_LENGTH)]


def chain_problems(
    chains: Sequence[tuple[str, Sequence[str]]], elements: Collection[str]
) -> list[Problem]:
    """Repeated names, unknown elements and cycles among (name, path) pairs."""
    return [
        *repeated_names("chain", [name for name, _ in chains]),
        *islice(_unknown_elements([path for _, path in chains], elements), MAX_PROBLEMS_SHOWN),
        *_cycle([path for _, path in chains]),
    ]


def repeated_names(section: str, names: Sequence[str]) -> Iterator[Problem]:
    """A problem for each entry of a list that takes the name of an earlier one."""
    first: dict[str, int] = {}
    for index, name in enumerate(names):
        if first.setdefault(name, index) != index:
            message = f"{quoted(name)} also names {section}[{first[name]}]; rename one"
            yield Problem((section, index, "name"), message)


def _unknown_elements(paths: list[Sequence[str]], known: Collection[str]) -> Iterator[Problem]:
    for index, path in enumerate(paths):
        for step, name in enumerate(path):
            if name not in known:
                message = f"unknown element {quoted(name)}; {suggestion(name, known)}"
                yield Problem(("chain", index, "path", step), message)


def _cycle(paths: list[Sequence[str]]) -> Iterator[Problem]:
    chain_of = {hop: index for index, path in enumerate(paths) for hop in pairwise(path)}
    order: TopologicalSorter[str] = TopologicalSorter()
    for upstream, downstream in chain_of:
        order.add(downstream, upstream)
    try:
        order.prepare()
    except CycleError as error:
        cycle = error.args[1]
        shown = " -> ".join(map(quoted, cycle[:_MAX_CYCLE_SHOWN]))
        more = " -> ..." if len(cycle) > _MAX_CYCLE_SHOWN else ""
        yield Problem(
            ("chain", max(chain_of[hop] for hop in pairwise(cycle)), "path"),
            f"makes a cycle, {shown}{more}; give the second visit an element of its own",
        )
