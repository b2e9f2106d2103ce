"""Integer programs over variables between 0 and 1, solved by SciPy's HiGHS."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from nfvpermit._common.errors import require_extra
from nfvpermit.chains._packing import Deadline

_OPTIMAL, _OUT_OF_TIME, _INFEASIBLE = 0, 1, 2
# We bring our own incumbent, so the solver's time is better spent on the proof.
_OPTIONS = {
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
    """The best values found, and a cost that none can beat: infinite if none can exist."""

    values: list[float] | None
    bound: float
    finished: bool


def minimise(
    costs: Sequence[float], constraints: Sequence[Constraint], *, whole: bool, deadline: Deadline
) -> Answer:
    """Minimise a sum of costs that are 0 or more. With `whole`, each variable is 0 or 1."""
    require_extra("plan", "placing chains exactly")
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import csr_array

    starts = [0]
    for constraint in constraints:
        starts.append(starts[-1] + len(constraint.terms))
    columns = [column for constraint in constraints for column in constraint.terms]
    values = [value for constraint in constraints for value in constraint.terms.values()]
    rows = LinearConstraint(
        csr_array((values, columns, starts), shape=(len(constraints), len(costs)), dtype=float),
        [constraint.lower for constraint in constraints],
        [constraint.upper for constraint in constraints],
    )
    if deadline.left() == 0:
        return Answer(None, 0.0, finished=False)
    with warnings.catch_warnings():
        # SciPy warns of each option that it passes on, and an older HiGHS ignores some.
        warnings.filterwarnings("ignore", "Unrecognized options")
        result = milp(
            costs,
            constraints=rows,
            integrality=int(whole),
            bounds=Bounds(0, 1),
            options={**_OPTIONS, "time_limit": deadline.left()},
        )
    if result.status == _INFEASIBLE:
        return Answer(None, math.inf, finished=True)
    found = None if result.x is None else result.x.tolist()
    if result.status == _OPTIMAL:
        return Answer(found, result.fun, finished=True)
    bound = result.mip_dual_bound if whole and result.status == _OUT_OF_TIME else None
    return Answer(found, bound if bound and math.isfinite(bound) else 0.0, finished=False)
