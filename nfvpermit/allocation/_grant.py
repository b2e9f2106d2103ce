"""An amount of the two resources, and the pool that it comes from."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from nfvpermit._common.errors import InputError

MAX_POOL_WAYS = 1024
MAX_POOL_PERCENT = 10_000


class Grant(NamedTuple):
    """Cache ways, and memory bandwidth in percent."""

    ways: int
    percent: int

    def covers(self, other: "Grant") -> bool:
        """Whether this is at least `other` in both resources."""
        return self.ways >= other.ways and self.percent >= other.percent


NOTHING = Grant(0, 0)


@dataclass(frozen=True)
class Pool:
    """What the VNFs of one L3 domain share. At most `groups` of them hold a grant."""

    ways: int
    percent: int
    groups: int | None = None

    def __post_init__(self) -> None:
        bounds = {"ways": MAX_POOL_WAYS, "percent": MAX_POOL_PERCENT}
        problems = [
            f"a pool's {name} must be a whole number from 0 to {most:,}, not {value!r}"
            for name, most in bounds.items()
            if not isinstance(value := getattr(self, name), int) or not 0 <= value <= most
        ]
        if self.groups is not None and self.groups < 0:
            problems.append(f"a pool's groups must be 0 or more, not {self.groups}")
        if problems:
            raise InputError(*problems)


def shares(amount: tuple[int, int], pool: Pool) -> tuple[float, float]:
    """Each resource as a fraction of the pool, which makes ways and percent comparable."""
    ways, percent = amount
    return ways / (pool.ways or 1), percent / (pool.percent or 1)


def left_of(pool: Pool, grants: Iterable[Grant | None]) -> Grant:
    """What these grants leave of the pool."""
    ways, percent = pool.ways, pool.percent
    for grant in grants:
        if grant is not None:
            ways -= grant.ways
            percent -= grant.percent
    return Grant(ways, percent)


def beyond(grant: Grant, other: Grant | None) -> Grant:
    """What `grant` has over `other`, in each resource."""
    ways, percent = other or NOTHING
    return Grant(max(grant.ways - ways, 0), max(grant.percent - percent, 0))


def size(grant: Grant, pool: Pool) -> float:
    """How much of the pool a grant takes, both resources together."""
    return sum(shares(grant, pool))
