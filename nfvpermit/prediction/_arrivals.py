"""The file of arriving functions that `place` reads."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Literal

from msgspec import Meta, Struct, structs

from nfvpermit._common.documents import check_version, read_toml
from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.schema import convert
from nfvpermit._common.text import StrPath
from nfvpermit.prediction._contention import Catalogue
from nfvpermit.prediction._model import Model
from nfvpermit.prediction._outlook import Cores, Function, Outlook, Tenant, arriving, outlooks
from nfvpermit.prediction._placement import Nic

MAX_ARRIVALS = 10_000
ModelFiles = Annotated[tuple[Annotated[str, Meta(min_length=1)], ...], Meta(max_length=1000)]


class Arrival(Function, frozen=True, kw_only=True):
    """A `[[function]]`. With a `count` it stands for NAME-1, NAME-2 and so on."""

    count: Annotated[int, Meta(ge=1, le=MAX_ARRIVALS)] = 1

    def functions(self) -> list[Function]:
        """Each function that it stands for."""
        first = Function(**{key: getattr(self, key) for key in Function.__struct_fields__})
        if self.count == 1:
            return [first]
        return [structs.replace(first, name=f"{self.name}-{n + 1}") for n in range(self.count)]


class Arrivals(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The whole file. `cores` is each NIC's, and `nics` the most that there are."""

    version: Literal[1] = 1
    models: ModelFiles = ()
    cores: Cores = 8
    nics: Annotated[int, Meta(ge=1, le=10**9)] | None = None
    headroom_percent: Annotated[float, Meta(ge=0, le=100)] | None = None
    function: Annotated[tuple[Arrival, ...], Meta(min_length=1, max_length=MAX_ARRIVALS)]

    def functions(self) -> list[Function]:
        """Every function, in order of arrival."""
        return [function for arrival in self.function for function in arrival.functions()]


def read_arrivals(path: StrPath) -> Arrivals:
    """Read the file, and report all its mistakes at once."""
    data = read_toml(path)
    check_version(data, path, newest=1, kind="file of arrivals")
    arrivals = convert(data, Arrivals, path)
    if (total := sum(arrival.count for arrival in arrivals.function)) > MAX_ARRIVALS:
        raise InputError(
            f"{path}: function: {total:,} functions, and the limit is {MAX_ARRIVALS:,}; split it"
        )
    if problems := [f"{path}: {problem}" for problem in _problems(arrivals)]:
        raise InputError(*problems)
    return arrivals


def spare_nics(arrivals: Arrivals, models: Mapping[str, Model], source: StrPath) -> list[Nic]:
    """Empty NICs that these models judge: as many as the file allows, or could need."""
    catalogue = Catalogue(models)
    tenants: dict[str, Tenant] = {}
    problems: list[str] = []
    for index, arrival in enumerate(arrivals.function):
        field = f"{source}: function[{index}]"
        try:
            tenants |= {f.name: arriving(catalogue, f, field) for f in arrival.functions()}
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)

    def judge(functions: Sequence[Function]) -> Iterator[Outlook]:
        return outlooks([tenants[function.name] for function in functions])

    numbers = range(1, min(arrivals.nics or len(tenants), len(tenants)) + 1)
    return [Nic(f"nic-{number}", arrivals.cores, 0, judge) for number in numbers]


def _problems(arrivals: Arrivals) -> Iterator[str]:
    taken: set[str] = set()
    for index, arrival in enumerate(arrivals.function):
        names = {function.name for function in arrival.functions()}
        if repeated := names & taken:
            yield f"function[{index}].name: {quoted(min(repeated))} is used twice; rename one"
        taken |= names
        if arrival.cores > arrivals.cores:
            yield (
                f"function[{index}].cores: {arrival.cores} is more than a NIC's "
                f"{arrivals.cores}; lower it, or raise cores at the top of the file"
            )
