"""The ILP's linear relaxation, by the simplex method: the daemon must not import a solver."""

from collections.abc import Sequence

from nfvpermit.allocation._grant import Grant

TOLERANCE = 1e-9


def relax(costs: Sequence[Sequence[Grant]], budget: Grant) -> list[list[float]]:
    """The fractions x[i][j] of VNF i's choice j whose sum is greatest within the budget.

    The answer is a vertex, so at most two VNFs are served in part or by a blend of choices.
    """
    columns = [(vnf, cost) for vnf, choices in enumerate(costs) for cost in choices]
    rows = [
        [*(float(cost.ways) for _, cost in columns), float(budget.ways)],
        [*(float(cost.percent) for _, cost in columns), float(budget.percent)],
        *([*(float(owner == vnf) for owner, _ in columns), 1.0] for vnf in range(len(costs))),
    ]
    fractions = iter(_maximise_sum(rows))
    return [[next(fractions) for _ in choices] for choices in costs]


def _maximise_sum(rows: list[list[float]]) -> list[float]:
    """Maximise sum(x) for x >= 0, where each row is `[*a, b]` for `a . x <= b`, with b >= 0."""
    count = len(rows[0]) - 1
    # Variables from `count` on are the slacks. The last row is the objective.
    outside, basic = list(range(count)), list(range(count, count + len(rows)))
    tableau = [*rows, [-1.0] * count + [0.0]]
    # Bland's rule, the lowest variable first, cannot cycle on these degenerate problems.
    while gaining := [c for c in range(count) if tableau[-1][c] < -TOLERANCE]:
        column = min(gaining, key=outside.__getitem__)
        _, _, row = min(
            (round(line[-1] / line[column], 9), basic[r], r)
            for r, line in enumerate(tableau[:-1])
            if line[column] > TOLERANCE
        )
        _pivot(tableau, row, column)
        outside[column], basic[row] = basic[row], outside[column]
    values = {variable: line[-1] for variable, line in zip(basic, tableau, strict=False)}
    return [values.get(variable, 0.0) for variable in range(count)]


def _pivot(tableau: list[list[float]], row: int, column: int) -> None:
    """Exchange a row's basic variable with a column's."""
    pivot, tableau[row][column] = tableau[row][column], 1.0
    unit = tableau[row] = [cell / pivot for cell in tableau[row]]
    for index, line in enumerate(tableau):
        if index != row and (factor := line[column]):
            line[column] = 0.0
            tableau[index] = [cell - factor * u for cell, u in zip(line, unit, strict=True)]
