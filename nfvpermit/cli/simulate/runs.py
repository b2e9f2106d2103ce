"""Several simulations at once, one on each core."""

import os
import signal

from nfvpermit._common.errors import HostError
from nfvpermit.cli._output import progress
from nfvpermit.simulation.internal import Plan, Run, check_total, run_plan, seeds_of

_Task = tuple[str, Plan, int]  # a run's name, plan and seed


def run_all(
    plans: dict[str, Plan], *, compat: bool, seed: int, repeats: int
) -> dict[str, list[Run]]:
    """The runs of each plan, in their order."""
    tasks = [(name, p, each) for name, p in plans.items() for each in seeds_of(p, seed, repeats)]
    check_total(len(tasks), sum(plan.requests for _, plan, _ in tasks))
    workers = min(len(tasks), len(os.sched_getaffinity(0)))
    found = _run_in_pool(tasks, workers, compat) if workers > 1 else _run_here(tasks, compat)
    runs: dict[str, list[Run]] = {name: [] for name in plans}
    for (name, _, _), run in zip(tasks, found, strict=True):
        runs[name].append(run)
    return runs


def _run_here(tasks: list[_Task], compat: bool) -> list[Run]:
    runs = []
    for name, plan, seed in tasks:
        with progress(f"Simulating {name}") as advance:
            runs.append(run_plan(plan, compat=compat, seed=seed, progress=advance))
    return runs


def _run_in_pool(tasks: list[_Task], workers: int, compat: bool) -> list[Run]:
    # Imported here, so that a single run does not pay for it.
    from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed

    pool = ProcessPoolExecutor(workers, initializer=_end_quietly_on_interrupt)
    try:
        # The workers start here, before the progress bar has a thread that a fork would copy.
        runs = [pool.submit(run_plan, plan, compat=compat, seed=seed) for _, plan, seed in tasks]
        with progress(f"Simulating {len(runs)} runs") as advance:
            for done, _ in enumerate(as_completed(runs), start=1):
                advance(done, len(runs))
        return [run.result() for run in runs]
    except BrokenExecutor:
        raise HostError("a simulation was killed, perhaps for lack of memory; run fewer") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _end_quietly_on_interrupt() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
