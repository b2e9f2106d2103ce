"""Check a scenario, and run it."""

from collections.abc import Callable

import msgspec

from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.schema import convert
from nfvpermit.simulation._arrivals import is_random
from nfvpermit.simulation._engine import Engine
from nfvpermit.simulation._model import MAX_REPEATS, Scenario
from nfvpermit.simulation._plan import Plan, make_plan
from nfvpermit.simulation._repeat import skip_repeats
from nfvpermit.simulation._results import Result, Run, collect, pool

MAX_REQUESTS_IN_ALL_RUNS = 20_000_000


def simulate(
    scenario: Scenario,
    *,
    compat: bool = False,
    seed: int = 0,
    repeats: int = 1,
    progress: Callable[[int, int], None] | None = None,
) -> Result:
    """Run a scenario until every request has ended. Raises InputError if it cannot run.

    `compat` adopts the original PerfSim's speed factor and its sharing of bandwidth, and leaves
    out disk time. `seed` decides random arrivals. `repeats` runs them with that many seeds, from
    `seed` upwards, and pools the requests.
    `progress` is called now and then with the requests that have ended, and their total.
    """
    plan = checked_plan(scenario)
    seeds = seeds_of(plan, seed, repeats)

    def run(number: int) -> Run:
        def report(ended: int, total: int) -> None:
            if progress:
                progress(number * total + ended, len(seeds) * total)

        return run_plan(plan, compat=compat, seed=seeds[number], progress=progress and report)

    return pool([run(number) for number in range(len(seeds))])


def seeds_of(plan: Plan, seed: int, repeats: int) -> range:
    """The seed of each run to make. Without random arrivals all runs are alike, so one will do."""
    if not hasattr(seed, "__index__") or seed < 0:
        raise InputError(f"the seed, {quoted(seed)}, must be a whole number, 0 or more")
    if not hasattr(repeats, "__index__") or not 1 <= repeats <= MAX_REPEATS:
        raise InputError(f"the repeats, {quoted(repeats)}, must be from 1 to {MAX_REPEATS:,}")
    runs = repeats if any(map(is_random, plan.scenario.chains.values())) else 1
    check_total(runs, runs * plan.requests)
    return range(seed, seed + runs)


def check_total(runs: int, requests: int) -> None:
    """Refuse runs whose results together would not fit in memory."""
    if requests > MAX_REQUESTS_IN_ALL_RUNS:
        raise InputError(
            f"the {runs} runs have {requests:,} requests, and the limit is "
            f"{MAX_REQUESTS_IN_ALL_RUNS:,}; run fewer at once, or shorten their duration"
        )


def checked_plan(scenario: Scenario) -> Plan:
    """The plan of a scenario from anywhere: nothing checks a struct as it is made."""
    plan = make_plan(convert(plain_values(scenario), Scenario, "scenario"))
    if isinstance(plan, list):
        raise InputError(*(problem.describe("scenario") for problem in plan))
    return plan


def run_plan(
    plan: Plan, *, compat: bool, seed: int = 0, progress: Callable[[int, int], None] | None = None
) -> Run:
    """Run a scenario that has been checked."""
    engine = Engine(plan, compat=compat, seed=seed, progress=progress)
    skip_repeats(engine)
    engine.agenda.run()
    return collect(engine)


def plain_values(value: object) -> object:
    """Structs from a caller as plain values, ready to be checked."""
    return msgspec.to_builtins(value, enc_hook=_plain_value)


def _plain_value(value: object) -> object:
    """NumPy's numbers and arrays count as Python's; anything else is refused by its text."""
    return value.tolist() if hasattr(value, "tolist") else repr(value)
