"""Several simulations at once, one on each core."""

import os
import signal

from nfvpermit._common.errors import HostError, InputError
from nfvpermit.cli._output import progress
from nfvpermit.simulation import Result
from nfvpermit.simulation.internal import Plan, batches, run_plan

MAX_REQUESTS_IN_ALL_RUNS = 20_000_000


def run_all(plans: dict[str, Plan], *, compat: bool) -> dict[str, Result]:
    """The result of each plan, in their order."""
    chains = [chain for plan in plans.values() for chain in plan.scenario.chains.values()]
    requests = sum(batches(chain) * chain.batch for chain in chains)
    if requests > MAX_REQUESTS_IN_ALL_RUNS:
        raise InputError(
            f"the {len(plans)} runs have {requests:,} requests, and the limit is "
            f"{MAX_REQUESTS_IN_ALL_RUNS:,}; run fewer at once, or shorten their duration"
        )
    workers = min(len(plans), len(os.sched_getaffinity(0)))
    if workers > 1:
        return _run_in_pool(plans, workers, compat)
    results = {}
    for name, plan in plans.items():
        with progress(f"Simulating {name}") as advance:
            results[name] = run_plan(plan, compat=compat, progress=advance)
    return results


def _run_in_pool(plans: dict[str, Plan], workers: int, compat: bool) -> dict[str, Result]:
    # Imported here, so that a single run does not pay for it.
    from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed

    pool = ProcessPoolExecutor(workers, initializer=_end_quietly_on_interrupt)
    try:
        # The workers start here, before the progress bar has a thread that a fork would copy.
        runs = {name: pool.submit(run_plan, plan, compat=compat) for name, plan in plans.items()}
        with progress(f"Simulating {len(runs)} runs") as advance:
            for done, _ in enumerate(as_completed(runs.values()), start=1):
                advance(done, len(runs))
        return {name: run.result() for name, run in runs.items()}
    except BrokenExecutor:
        raise HostError("a simulation was killed, perhaps for lack of memory; run fewer") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _end_quietly_on_interrupt() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
