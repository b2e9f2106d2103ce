"""Linear and integer programs with costs of 0 or more, solved by SciPy's HiGHS."""

import math
import warnings
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any, NamedTuple

from nfvpermit._common.errors import require_extra
from nfvpermit.chains._packing import Deadline

_OPTIMAL, _OUT_OF_TIME, _INFEASIBLE = 0, 1, 2
# We bring our own incumbent, so the solver's time is better spent on the proof.
_INTEGER_OPTIONS = {
    "mip_rel_gap": 0.0,
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "presolve": False,
}


class Constraint(NamedTuple):
    """`lower <= sum(coefficient * variable) <= upper`."""

    terms: Mapping[int, float]
    lower: float = -math.inf
    upper: float = math.inf


class Answer(NamedTuple):
    """The best values found, and a cost that none can beat: infinite if none can exist.

    A solution in which variable v is 1 costs at least `bound + reduced_costs[v]`.
    """

    values: list[float] | None
    bound: float
    reduced_costs: Sequence[float] = ()


def load_solver() -> None:
    """Import SciPy, which can take longer than the solving and should not count as part of it."""
    require_extra("plan", "placing chains exactly")
    import_module("scipy.optimize")


def minimise_linear(
    costs: Sequence[float], constraints: Sequence[Constraint], deadline: Deadline
) -> Answer:
    """Minimise over variables from 0 to 1."""
    load_solver()
    import numpy as np
    from scipy.optimize import linprog
    from scipy.sparse import vstack

    rows = _matrix(constraints, len(costs))
    lower, upper = np.array([(row.lower, row.upper) for row in constraints]).T
    equal = lower == upper
    below, above = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    if not (seconds := deadline.left()):
        return Answer(None, 0.0)
    result = linprog(
        costs,
        A_ub=vstack([rows[below], -rows[above]]),
        b_ub=np.concatenate([upper[below], -lower[above]]),
        A_eq=rows[equal],
        b_eq=lower[equal],
        bounds=(0, 1),
        options={"presolve": False, "time_limit": seconds},
    )
    if result.status == _OPTIMAL:
        return Answer(result.x.tolist(), result.fun, result.lower.marginals.tolist())
    return Answer(None, math.inf if result.status == _INFEASIBLE else 0.0)


def minimise_whole(
    costs: Sequence[float], constraints: Sequence[Constraint], deadline: Deadline
) -> Answer:
    """Minimise over variables that are 0 or 1."""
    load_solver()
    from scipy.optimize import Bounds, LinearConstraint, milp

    rows = LinearConstraint(
        _matrix(constraints, len(costs)),
        [row.lower for row in constraints],
        [row.upper for row in constraints],
    )
    if not (seconds := deadline.left()):
        return Answer(None, 0.0)
    with warnings.catch_warnings():
        # SciPy warns of each option that it passes on, and an older HiGHS ignores some.
        warnings.filterwarnings("ignore", "Unrecognized options")
        options = {**_INTEGER_OPTIONS, "time_limit": seconds}
        result = milp(costs, constraints=rows, integrality=1, bounds=Bounds(0, 1), options=options)
    if result.status == _INFEASIBLE:
        return Answer(None, math.inf)
    if result.x is None:
        return Answer(None, 0.0)
    values = result.x.round()
    if result.status == _OPTIMAL:  # result.fun is of the values before rounding
        return Answer(values.tolist(), float(values @ costs))
    bound = result.mip_dual_bound if result.status == _OUT_OF_TIME else None
    return Answer(values.tolist(), bound if bound and math.isfinite(bound) else 0.0)


def _matrix(constraints: Sequence[Constraint], variables: int) -> Any:
    from scipy.sparse import csr_array

    starts = [0]
    for constraint in constraints:
        starts.append(starts[-1] + len(constraint.terms))
    columns = [column for constraint in constraints for column in constraint.terms]
    values = [value for constraint in constraints for value in constraint.terms.values()]
    return csr_array((values, columns, starts), shape=(len(constraints), variables), dtype=float)
