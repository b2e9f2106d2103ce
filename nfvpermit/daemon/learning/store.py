"""`learnt.json`: what was learnt of each VNF, kept across restarts and reboots."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from nfvpermit._common.documents import check_version, read_json
from nfvpermit._common.errors import InputError
from nfvpermit._common.schema import convert
from nfvpermit._common.text import write_text
from nfvpermit.allocation import Profile
from nfvpermit.allocation.internal import MAX_FINDINGS, MAX_POOL_WAYS, Finding, Grid

FILE_NAME = "learnt.json"
LEARNT_VERSION = 1
MAX_LEARNT_VNFS = 1024  # those not seen for the longest go first
MAX_TABLE_ROWS = 128
MAX_FILE_BYTES = 48 * 2**20

_Amount = Annotated[int, Meta(ge=0, le=MAX_POOL_WAYS)]
_Amounts = Annotated[tuple[_Amount, ...], Meta(min_length=1, max_length=128)]
_Row = tuple[Annotated[float, Meta(gt=0, le=1e9)], _Amount, _Amount]


class Cache(Struct, frozen=True, kw_only=True):
    """What a way and a percent stand for. Evidence from another cache is of no use."""

    ways: int
    size_bytes: int | None
    bandwidth: str | None  # its unit, or None where it is not managed


class LearntVnf(Struct, frozen=True, kw_only=True):
    """One VNF's evidence, and what it takes to make a profile of it."""

    workload: str | None = None
    seen: float = 0.0  # seconds since the epoch
    ways: _Amounts
    percents: _Amounts
    table: Annotated[tuple[_Row, ...], Meta(max_length=MAX_TABLE_ROWS)] = ()  # that it began with
    table_by_packets: bool = False
    findings: Annotated[tuple[Finding, ...], Meta(max_length=MAX_FINDINGS)] = ()

    @property
    def grid(self) -> Grid:
        return Grid(self.ways, self.percents)

    def starting_table(self, name: str) -> Profile | None:
        """The table that it began with, if it had one."""
        rows = [(rate, (ways, percent)) for rate, ways, percent in self.table]
        return Profile.from_rows(name, rows, by_packets=self.table_by_packets) if rows else None


class Learnt(Struct, frozen=True, kw_only=True):
    """The whole file, and the result of the API's `learnt`."""

    version: Literal[1]
    cache: Cache
    vnfs: Annotated[dict[str, LearntVnf], Meta(max_length=MAX_LEARNT_VNFS)]


def read_learnt(path: Path) -> Learnt:
    """The file as it is. Raises InputError if it is damaged, or from a later release."""
    data = read_json(path, max_bytes=MAX_FILE_BYTES)
    check_version(data, path, newest=LEARNT_VERSION, kind="file of what was learnt")
    return convert(data, Learnt, path)


def write_learnt(path: Path, learnt: Learnt) -> None:
    """Replace the file in one step. Raises OSError."""
    write_text(path, msgspec.json.encode(learnt).decode() + "\n")


def load_for(path: Path, cache: Cache) -> tuple[dict[str, LearntVnf], str | None]:
    """What was learnt on this cache, and a note if the file had to be set aside."""
    try:
        for draft in path.parent.glob(f".{path.name}.*.tmp"):  # left by a kill
            with suppress(OSError):
                draft.unlink()
        if not path.exists():
            return {}, None
        learnt = read_learnt(path)
    except (InputError, OSError) as error:
        return {}, _set_aside(path, "unreadable", str(error).splitlines()[0])
    if learnt.cache != cache:
        return {}, _set_aside(path, "other-cache", f"{path} was learnt on a different cache")
    return learnt.vnfs, None


def _set_aside(path: Path, suffix: str, cause: str) -> str:
    aside = path.with_name(f"{path.name}.{suffix}")
    try:
        path.replace(aside)
    except OSError:
        return f"learning starts again: {cause}"
    return f"learning starts again, and the old file is now {aside.name}: {cause}"
