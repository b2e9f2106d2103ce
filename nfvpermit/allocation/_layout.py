"""Where in one L3 domain each VNF's ways lie.

Masks must be contiguous, the default group's too. So the default group sits at the edge of the
cache that holds the I/O ways, the VNFs are packed from the other edge, and whatever they leave
joins the default group.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

_SMALLEST_USEFUL_POOL = 2


def runs(mask: int) -> Iterator[int]:
    """Each contiguous run of ones in `mask`, lowest first."""
    while mask:
        run = mask & ~(mask + (mask & -mask))
        yield run
        mask ^= run


def longest_run(mask: int) -> int:
    """The longest contiguous run of ones in `mask`; of equals, the highest."""
    return max(runs(mask), key=lambda run: (run.bit_count(), run), default=0)


def _ones(count: int, lowest: int) -> int:
    return ((1 << count) - 1) << lowest


def _lowest(mask: int) -> int:
    return max((mask & -mask).bit_length() - 1, 0)


@dataclass(frozen=True)
class Geometry:
    """The ways that we may use (`span`), and those of them that best effort always keeps."""

    span: int
    floor: int

    @classmethod
    def of(cls, ways: int, *, floor_ways: int, io_mask: int = 0, blocked: int = 0) -> "Geometry":
        """Give best effort `floor_ways`, or more if it takes more to cover the I/O ways.

        `blocked` are the ways of other tools' exclusive groups, which no mask may touch.
        """
        span = longest_run(_ones(ways, 0) & ~blocked)
        low, high = _lowest(span), span.bit_length()
        io = longest_run(io_mask & span)
        from_top, from_bottom = high - _lowest(io), io.bit_length() - low
        leaves_room = io and min(from_top, from_bottom) <= high - low - _SMALLEST_USEFUL_POOL
        count = min(max(floor_ways, min(from_top, from_bottom) if leaves_room else 0), high - low)
        at_bottom = leaves_room and from_bottom < from_top
        return cls(span, _ones(count, low if at_bottom else high - count))

    @property
    def pool_ways(self) -> int:
        """How many ways the VNFs share."""
        return (self.span & ~self.floor).bit_count()

    @property
    def packs_upwards(self) -> bool:
        """Whether the VNFs start from the lowest way."""
        return self.floor.bit_length() == self.span.bit_length()

    def pack(self, order: Sequence[str], sizes: Mapping[str, int]) -> dict[str, int]:
        """Masks side by side, from the edge that faces away from best effort."""
        masks = {}
        upwards = self.packs_upwards
        edge = _lowest(self.span) if upwards else self.span.bit_length()
        for name in order:
            size = sizes[name]
            masks[name] = _ones(size, edge if upwards else edge - size)
            edge += size if upwards else -size
        return masks


def placed(masks: Mapping[str, int], geometry: Geometry) -> dict[str, int]:
    """The groups that hold ways of their own, in packing order.

    The others share best effort, are new, or were changed by someone else.
    """
    found: dict[str, int] = {}
    taken = ~geometry.span | geometry.floor
    for name, mask in sorted(masks.items(), key=lambda item: item[1].bit_count()):
        if mask and not mask & taken and mask == longest_run(mask):
            found[name] = mask
            taken |= mask
    return dict(sorted(found.items(), key=lambda item: item[1], reverse=not geometry.packs_upwards))


def arrange(
    current: Mapping[str, int], sizes: Mapping[str, int], geometry: Geometry
) -> dict[str, int]:
    """A mask of each size, leaving as many ways as it can with their owners.

    A way that changes owner starts cold. Groups keep their order along the cache, unless moving
    one of them elsewhere saves ways and nobody has to give up their own ways on the way there.
    """
    held = {name: mask for name, mask in placed(current, geometry).items() if name in sizes}

    def kept(order: Sequence[str]) -> int:
        masks = geometry.pack(order, sizes)
        return sum((masks[name] & mask).bit_count() for name, mask in held.items())

    order = list(held)
    for name in sizes:
        if name not in held:
            order = max(_insertions(order, name), key=kept)
    most = sum(min(sizes[name], mask.bit_count()) for name, mask in held.items())
    while (so_far := kept(order)) < most:
        better = [
            moved
            for name in order
            for moved in _insertions([other for other in order if other != name], name)
            if kept(moved) > so_far and _reachable(held, geometry.pack(moved, sizes))
        ]
        if not better:
            break
        order = max(better, key=kept)
    return geometry.pack(order, sizes)


def _insertions(order: Sequence[str], name: str) -> Iterator[list[str]]:
    """Nearest to best effort first, which is where growing disturbs nobody."""
    for position in range(len(order), -1, -1):
        yield [*order[:position], name, *order[position:]]


def _reachable(held: Mapping[str, int], target: Mapping[str, int]) -> bool:
    """Whether the groups can take their targets one by one, each finding its ways free."""
    waiting = dict(held)
    while waiting:
        occupied = sum(waiting.values())
        free = [name for name, mask in waiting.items() if not target[name] & (occupied ^ mask)]
        if not free:
            return False
        for name in free:
            del waiting[name]
    return True
