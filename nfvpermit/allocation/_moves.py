"""The order of mask writes that keeps VNFs apart after every single one.

Nothing is atomic across groups, and the daemon may die between any two writes.
"""

from collections.abc import Iterator, Mapping

from nfvpermit.allocation._layout import Geometry, placed, runs


def moves(
    current: Mapping[str, int], target: Mapping[str, int], geometry: Geometry
) -> Iterator[tuple[str, int]]:
    """Each (group, mask) to write, in order, until every group in `current` has its target.

    A mask that includes the floor is best effort, and may overlap others of its kind. Any other
    mask is written only once nobody is left on its ways.
    """
    now = dict(current)
    owners = set(placed(now, geometry))

    def is_free(group: str) -> bool:
        rivals = owners if target[group] & geometry.floor else now
        return not any(now[other] & target[group] for other in rivals if other != group)

    def parking_mask(group: str) -> int:
        """The best-effort ways on which a group waits while the others move."""
        staying = geometry.floor | now[group] & target[group] & ~sum(now[o] for o in owners)
        if not target[group] & geometry.floor:
            return geometry.floor
        return next(run for run in runs(staying) if run & geometry.floor)

    while pending := [group for group in now if now[group] != target[group]]:
        group = next(filter(is_free, pending), None)
        if group is not None:
            mask = target[group]
        else:
            # A VNF that keeps ways of its own is the last to be sent out of the way.
            in_the_way = (other for other in pending if now[other] != parking_mask(other))
            group = min(in_the_way, key=lambda g: g in owners and not target[g] & geometry.floor)
            mask = parking_mask(group)
        now[group] = mask
        if mask & geometry.floor:
            owners.discard(group)
        else:
            owners.add(group)
        yield group, mask
