"""The best packing: search for a good one, bound it from below, and let HiGHS close the gap."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from nfvpermit.chains._annealing import anneal
from nfvpermit.chains._highs import Constraint, minimise
from nfvpermit.chains._packing import Assignment, Deadline, Packing, renumbered
from nfvpermit.chains._program import Program
from nfvpermit.chains._tree_cuts import violated_cuts

# Past this many variables and rows HiGHS cannot keep to a time limit, let alone finish.
MAX_PROGRAM_SIZE = 50_000
# A packing is optimal when none can be cheaper by this fraction.
OPTIMALITY = 1e-7
_SMALL = 16
_QUICK_STEPS_AN_ITEM = 100
_OBJECTIVE_SCALE = 1e4  # HiGHS's gaps are absolute, so costs are scaled to about this
_LEAST_GAIN_A_ROUND = 1e-3


class Solution(NamedTuple):
    """The best packing found, and a cost that none can beat: infinite if none exists."""

    assignment: Assignment | None
    bound: float


def solve(packing: Packing, deadline: Deadline, starts: Iterable[Assignment] = ()) -> Solution:
    """The cheapest packing, or the best found by the deadline. It is never worse than `starts`."""
    if packing.least_bins() > packing.bins or not packing.holds([_largest(packing)]):
        return Solution(None, math.inf)
    search = _Search(replace(packing, bins=min(packing.bins, len(packing.loads))))
    search.start(starts)
    search.improve(deadline.part(0.2), runs=1)
    if len(packing.loads) > _SMALL:
        search.relax(deadline.part(0.25))
        search.improve(deadline.part(0.3), runs=4)
        search.branch_on_edges(deadline.part(0.5))
        search.improve(deadline.part(0.7), runs=6)
    else:
        search.relax(deadline.part(0.25))
    search.branch_on_bins(deadline)
    search.improve(deadline, runs=20)
    return Solution(search.best, search.cost if search.is_done() else search.bound)


def fewest_bins(packing: Packing, deadline: Deadline) -> tuple[Assignment, int]:
    """The packing with the fewest bins found, and a count that none can beat."""
    loose = replace(packing, edges=())
    best, least = loose.best_fit(loose.clusters(())), loose.least_bins()
    while (used := max(best) + 1) > least:
        tighter, bound = solve(replace(loose, bins=used - 1), deadline)
        if tighter is None:
            return best, used if bound == math.inf else least
        best = renumbered(tighter)
    return best, used


def _largest(packing: Packing) -> int:
    return max(range(len(packing.loads)), key=packing.loads.__getitem__)


class _Search:
    """The best packing and the best bound so far. Each step does nothing once they meet."""

    def __init__(self, packing: Packing) -> None:
        self._packing = packing
        self._weights = [weight for _, _, weight in packing.edges]
        self._cuts: list[Constraint] = []
        self._guess: Assignment = []
        self._runs = 0
        self.best: Assignment | None = None
        self.cost = math.inf
        self.bound = 0.0

    def is_done(self) -> bool:
        return self.bound >= self.cost * (1 - OPTIMALITY)

    def start(self, starts: Iterable[Assignment]) -> None:
        """Take the given packings, the plainest one, and one that keeps heavy edges whole."""
        for assignment in starts:
            self._offer(assignment)
        self._offer(self._packing.best_fit(self._packing.clusters(())))
        self._round([0.0] * len(self._weights))

    def improve(self, deadline: Deadline, runs: int) -> None:
        """Anneal, each run twice as long as the one before."""
        for _ in range(runs):
            if self.is_done() or deadline.left() == 0:
                return
            steps = _QUICK_STEPS_AN_ITEM * len(self._packing.loads) * 2**self._runs
            start = self.best or self._guess
            self._offer(anneal(self._packing, start, steps=steps, seed=steps, deadline=deadline))
            self._runs += 1

    def relax(self, deadline: Deadline) -> None:
        """Raise the bound with a linear program over the edges, adding the cuts that it breaks."""
        cut = [0.0] * len(self._weights)
        while not self.is_done() and (new := violated_cuts(self._packing, cut, deadline)):
            before = self.bound
            values = self._minimise([*self._cuts, *new], len(cut), deadline, whole=False)
            if values is None:
                return
            cut = values
            self._cuts = [row for row in (*self._cuts, *new) if _slack(row, cut) < 0.3]
            self._round(cut)
            if self.bound < before * (1 + _LEAST_GAIN_A_ROUND):
                return

    def branch_on_edges(self, deadline: Deadline) -> None:
        """The same with whole cuts. This is exact whenever the pieces then fit in the bins."""
        while self._cuts and not self.is_done():
            cut = self._minimise(self._cuts, len(self._weights), deadline, whole=True)
            if cut is None:
                return
            self._round(cut)
            if not (new := violated_cuts(self._packing, cut, deadline)):
                return
            self._cuts += new

    def branch_on_bins(self, deadline: Deadline) -> None:
        """Ask the whole program for a packing cheaper than the best; if none exists, we have it."""
        packing = self._packing
        size = (len(packing.loads) + len(packing.edges)) * packing.bins
        if self.is_done() or size > MAX_PROGRAM_SIZE:
            return
        program = Program(packing)
        constraints = [*program.constraints(), *self._cuts]
        while values := self._minimise(constraints, program.size, deadline, whole=True):
            assignment = program.assignment(values)
            if not (overloaded := packing.overloaded(assignment)):
                self._offer(assignment)
                return
            for items in overloaded:
                constraints += program.kept_apart(items)

    def _minimise(
        self, constraints: list[Constraint], size: int, deadline: Deadline, *, whole: bool
    ) -> list[float] | None:
        """Solve a program that every packing satisfies, so that its bound is one on ours."""
        known = self.cost if self.best else sum(self._weights)
        scale = _OBJECTIVE_SCALE / (known or 1.0)
        # An edge that costs more than the best packing is never cut; capping it keeps the scale.
        costs = [min(weight * scale, 2 * _OBJECTIVE_SCALE) for weight in self._weights]
        costs += [0.0] * (size - len(costs))
        answer = minimise(costs, constraints, whole=whole, deadline=deadline)
        self.bound = max(self.bound, min(answer.bound / scale, self.cost))
        return answer.values

    def _round(self, cut: list[float]) -> None:
        """Join along the edges that are least cut, heaviest first, and pack the pieces."""
        order = sorted(range(len(cut)), key=lambda e: (round(cut[e], 3), -self._weights[e]))
        self._guess = self._packing.best_fit(self._packing.clusters(order))
        self._offer(self._guess)

    def _offer(self, assignment: Assignment | None) -> None:
        packing = self._packing
        if assignment is None or len(set(assignment)) > packing.bins:
            return
        if (cost := packing.cost(assignment)) < self.cost and not packing.overloaded(assignment):
            self.best, self.cost = renumbered(assignment), cost


def _slack(row: Constraint, values: list[float]) -> float:
    return sum(values[variable] * factor for variable, factor in row.terms.items()) - row.lower
