"""Check a scenario, and run it."""

from collections.abc import Callable

import msgspec

from nfvpermit._common.errors import InputError
from nfvpermit._common.schema import convert
from nfvpermit.simulation._engine import Engine
from nfvpermit.simulation._model import Scenario
from nfvpermit.simulation._plan import Plan, make_plan
from nfvpermit.simulation._repeat import skip_repeats
from nfvpermit.simulation._results import Result, collect


def simulate(
    scenario: Scenario,
    *,
    compat: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Result:
    """Run a scenario until every request has ended. Raises InputError if it cannot run.

    `compat` adopts the original simulator's 1.024 speed factor and leaves out disk time.
    `progress` is called now and then with the requests that have ended, and their total.
    """
    return run_plan(checked_plan(scenario), compat=compat, progress=progress)


def checked_plan(scenario: Scenario) -> Plan:
    """The plan of a scenario from anywhere: nothing checks a struct as it is made."""
    plain = msgspec.to_builtins(scenario, enc_hook=_plain_value)
    plan = make_plan(convert(plain, Scenario, "scenario"))
    if isinstance(plan, list):
        raise InputError(*(problem.describe("scenario") for problem in plan))
    return plan


def run_plan(
    plan: Plan, *, compat: bool, progress: Callable[[int, int], None] | None = None
) -> Result:
    """Run a scenario that has been checked."""
    engine = Engine(plan, compat=compat, progress=progress)
    skip_repeats(engine)
    engine.agenda.run()
    return collect(engine)


def _plain_value(value: object) -> object:
    """NumPy's numbers and arrays count as Python's; anything else is refused by its text."""
    return value.tolist() if hasattr(value, "tolist") else repr(value)
