"""The best packing: search for a good one, bound it from below, and let HiGHS close the gap."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from nfvpermit.chains._annealing import anneal
from nfvpermit.chains._highs import Answer, Constraint, minimise_linear, minimise_whole
from nfvpermit.chains._packing import Assignment, Deadline, Packing, renumbered
from nfvpermit.chains._patterns import Pattern, all_patterns, chosen_packing, partition_constraints
from nfvpermit.chains._program import Program
from nfvpermit.chains._tree_cuts import violated_cuts

# Past this many variables and rows HiGHS cannot keep to a time limit, let alone finish.
MAX_PROGRAM_SIZE = 50_000
# A packing is optimal when none can be cheaper by this fraction.
OPTIMALITY = 1e-7
_FIRST_SHORTLIST = 150
_QUICK_STEPS_AN_ITEM = 100
_OBJECTIVE_SCALE = 1e4
_LEAST_GAIN_A_ROUND = 1e-3

_Minimise = Callable[[list[float], list[Constraint], Deadline], Answer]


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
    search.branch_on_patterns(deadline.part(0.7))
    search.relax(deadline.part(0.4))
    search.improve(deadline.part(0.3), runs=2)
    search.branch_on_edges(deadline.part(0.4))
    search.improve(deadline.part(0.8), runs=4)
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
        self._is_tight = False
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
            run = partial(anneal, steps=steps, wary=self._is_tight, deadline=deadline)
            self._offer(run(self._packing, self.best or self._guess))
            if self.best is None:  # any packing at all must come first
                self._offer(run(replace(self._packing, edges=()), self._guess, wary=False))
                self._is_tight = True
            self._runs += 1

    def branch_on_patterns(self, deadline: Deadline) -> None:
        """Choose among whole bins, from an ever longer list of those that the relaxation likes."""
        if self.is_done() or not deadline.left() or (every := all_patterns(self._packing)) is None:
            return
        relaxed = self._choose(minimise_linear, every, deadline)
        self._raise_bound(relaxed.bound)
        if relaxed.values is None:
            return
        ranked = sorted(zip(relaxed.reduced_costs, every, strict=True))
        count = _FIRST_SHORTLIST
        while not self.is_done() and deadline.left():
            listed = [one for extra, one in ranked[:count] if relaxed.bound + extra <= self.cost]
            unlisted = relaxed.bound + ranked[count][0] if count < len(ranked) else math.inf
            self._raise_bound(min(self._choose(minimise_whole, listed, deadline).bound, unlisted))
            if count >= len(ranked):
                return
            count *= 3

    def relax(self, deadline: Deadline) -> None:
        """Raise the bound with a linear program over the edges, adding the cuts that it breaks."""
        cut = [0.0] * len(self._weights)
        while not self.is_done() and (new := violated_cuts(self._packing, cut, deadline)):
            before = self.bound
            values = self._minimise_cut(minimise_linear, [*self._cuts, *new], len(cut), deadline)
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
            cut = self._minimise_cut(minimise_whole, self._cuts, len(self._weights), deadline)
            if cut is None:
                return
            self._round(cut)
            if not (new := violated_cuts(self._packing, cut, deadline)):
                return
            self._cuts += new

    def branch_on_bins(self, deadline: Deadline) -> None:
        """Solve CoCo Eq. 3 as it stands, with the cuts found so far. This is always exact."""
        packing = self._packing
        size = (len(packing.loads) + len(packing.edges)) * packing.bins
        if self.is_done() or size > MAX_PROGRAM_SIZE:
            return
        program = Program(packing)
        constraints = [*program.constraints(), *self._cuts]
        while values := self._minimise_cut(minimise_whole, constraints, program.size, deadline):
            assignment = program.assignment(values)
            if not (overloaded := packing.overloaded(assignment)):
                self._offer(assignment)
                return
            for items in overloaded:
                constraints += program.kept_apart(items)

    def _minimise_cut(
        self, minimise: _Minimise, constraints: list[Constraint], size: int, deadline: Deadline
    ) -> list[float] | None:
        """Solve a relaxation, whose optimum is a lower bound on the cut of any packing."""
        costs = self._weights + [0.0] * (size - len(self._weights))
        answer = self._scaled(minimise, costs, constraints, deadline)
        self._raise_bound(answer.bound)
        return answer.values

    def _choose(self, minimise: _Minimise, patterns: list[Pattern], deadline: Deadline) -> Answer:
        constraints = partition_constraints(self._packing, patterns)
        if not all(row.terms for row in constraints):  # an item is in none of the patterns
            return Answer(None, math.inf)
        answer = self._scaled(minimise, [cost for _, cost in patterns], constraints, deadline)
        if answer.values:
            self._offer(chosen_packing(self._packing, patterns, answer.values))
        return answer

    def _scaled(
        self, minimise: _Minimise, costs: list[float], rows: list[Constraint], deadline: Deadline
    ) -> Answer:
        """HiGHS's tolerances are absolute, so it always sees costs of about the same size."""
        unit = ((self.cost if self.best else sum(self._weights)) or 1.0) / _OBJECTIVE_SCALE
        # What costs more than the best packing is never chosen, and would spoil the scale.
        answer = minimise(
            [min(cost / unit, 2 * _OBJECTIVE_SCALE) for cost in costs], rows, deadline
        )
        return Answer(answer.values, answer.bound * unit, [c * unit for c in answer.reduced_costs])

    def _raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, min(bound, self.cost))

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
