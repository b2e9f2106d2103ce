"""CoCo Eq. 3 as a linear integer program.

Variable e says whether edge e is cut; it stands for CoCo's 1 - sum(x * x), exactly. After
those comes one variable for each item and each bin that the item may take.
"""

from collections.abc import Iterator, Sequence

from nfvpermit.chains._curve import ROUNDING
from nfvpermit.chains._highs import Constraint
from nfvpermit.chains._packing import Assignment, Packing

# Wider than the solver's own tolerances, so that these never rule out a packing that just fits.
_SLACK = 1e-5


class Program:
    """The variables and constraints of one packing."""

    def __init__(self, packing: Packing) -> None:
        self._packing = packing
        self._variables: list[dict[int, int]] = [{} for _ in packing.loads]
        self.size = len(packing.edges)
        for item, bins in _allowed_bins(packing):
            self._variables[item] = {chosen: self.size + at for at, chosen in enumerate(bins)}
            self.size += len(bins)

    def constraints(self) -> Iterator[Constraint]:
        """One bin an item, no bin overloaded, and an edge between two bins is cut."""
        packing = self._packing
        for variables in self._variables:
            yield Constraint(dict.fromkeys(variables.values(), 1.0), lower=1.0, upper=1.0)
        for chosen in range(packing.bins):
            loads = {
                variables[chosen]: load / packing.capacity
                for variables, load in zip(self._variables, packing.loads, strict=True)
                if chosen in variables and load > ROUNDING
            }
            yield Constraint(loads, upper=1 + _SLACK)
        for edge, (one, other, _) in enumerate(packing.edges):
            narrow, wide = sorted((self._variables[one], self._variables[other]), key=len)
            for chosen, variable in narrow.items():
                beside = {wide[chosen]: 1.0} if chosen in wide else {}
                yield Constraint({edge: 1.0, variable: -1.0, **beside}, lower=0.0)

    def assignment(self, values: Sequence[float]) -> Assignment:
        """The packing that the solver's values stand for."""
        return [max(bins, key=lambda chosen: values[bins[chosen]]) for bins in self._variables]

    def kept_apart(self, items: list[int]) -> Iterator[Constraint]:
        """Rule out, in whole numbers that no tolerance blurs, a bin that came back overloaded."""
        loads = self._packing.loads
        cover = sorted(items, key=loads.__getitem__)
        while not self._packing.holds(cover[1:]):
            del cover[0]
        # Any item at least as large as all of these would overload the bin in their place.
        alike = {*cover, *(item for item, load in enumerate(loads) if load >= loads[cover[-1]])}
        for chosen in range(self._packing.bins):
            there = (self._variables[item].get(chosen) for item in sorted(alike))
            terms = {variable: 1.0 for variable in there if variable is not None}
            yield Constraint(terms, upper=len(cover) - 1)


def _allowed_bins(packing: Packing) -> Iterator[tuple[int, list[int]]]:
    """Bins are interchangeable, so number them by their largest item.

    The r-th largest item then needs no bin past the r-th, and the largest ones, no two of which
    fit together, each have their own.
    """
    order = sorted(range(len(packing.loads)), key=lambda item: -packing.loads[item])
    apart = 1
    while apart < min(len(order), packing.bins) and not packing.holds(order[apart - 1 : apart + 1]):
        apart += 1
    for rank, item in enumerate(order):
        if rank < apart:
            yield item, [rank]
        else:
            bins = range(min(rank + 1, packing.bins))
            yield item, [b for b in bins if b >= apart or packing.holds((item, order[b]))]
