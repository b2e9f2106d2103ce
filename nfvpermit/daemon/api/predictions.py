"""The API's operations on throughput models."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping
from typing import Annotated, Protocol, TypeVar
from weakref import WeakKeyDictionary

from msgspec import Meta, Struct

from nfvpermit._common.errors import InputError
from nfvpermit.daemon.api.operations import NoFields, Operation
from nfvpermit.prediction import Diagnosis, Model, Prediction
from nfvpermit.prediction.internal import (
    DEFAULT_CORES,
    MAX_COMPETITORS,
    Catalogue,
    Function,
    Outlook,
    Question,
    Running,
    Situation,
    arriving,
    diagnosis,
    outlooks,
    predict_in,
    removals,
    residents,
    resolve,
    subjects,
    summaries,
    wss_windows,
)

__all__ = ["Colocation", "Running", "prediction_operations"]

T = TypeVar("T")
MAX_WAIT_S = 4.0  # longer than the bundled model's window, and shorter than a client's timeout
_POLL_S = 0.02
_PREDICTIONS_PER_TURN = 4
_Wait = Callable[[], Awaitable[None]]


class ColocateRequest(Struct, frozen=True, forbid_unknown_fields=True):
    """Functions that might join the running VNFs."""

    functions: Annotated[tuple[Function, ...], Meta(max_length=MAX_COMPETITORS)] = ()


class Colocation(Struct, frozen=True):
    """How the running VNFs and the new functions would fare together."""

    fits: bool
    residents: int
    resident_cores: int
    outlooks: list[Outlook]
    warnings: list[str]


class LiveVnfs(Protocol):
    """The daemon's VNFs. `windows` are the working-set windows of the models that are asked."""

    def measure(self, names: Collection[str], windows: Collection[float]) -> bool:
        """Have these VNFs' working sets measured. False until they are."""

    def are_bounded(self, names: Collection[str]) -> bool:
        """Whether each working set that is being measured has at least an upper bound."""

    def running(self, windows: Collection[float] = ()) -> Mapping[str, Running]:
        """Each VNF as it is now."""


class _Waiter:
    """Lets a question wait for the first measurement of its competitors' working sets."""

    def __init__(self, live: LiveVnfs) -> None:
        self._live = live
        self._batch_deadlines: WeakKeyDictionary[object, float] = WeakKeyDictionary()

    def wait(self, names: Collection[str], windows: Collection[float]) -> _Wait | None:
        """Start the measurements. None if there is nothing to wait for."""
        if self._live.measure(names, windows):
            return None
        # For a longer window, wait only until the upper bound is known.
        deadline = time.monotonic() + (MAX_WAIT_S if min(windows) < MAX_WAIT_S else 0)
        # Only in a batch does a handler start inside a task. Its questions share one deadline.
        if batch := asyncio.current_task():
            deadline = self._batch_deadlines.setdefault(batch, deadline)

        async def until_measured() -> None:
            while not self._live.measure(names, windows):
                if time.monotonic() >= deadline and self._live.are_bounded(names):
                    return
                await asyncio.sleep(_POLL_S)

        return until_measured


def prediction_operations(
    models: Callable[[], Mapping[str, Model]], live: LiveVnfs
) -> dict[str, Operation]:
    """`predict`, `diagnose`, `colocate` and `models`. None of them changes anything."""
    waiter = _Waiter(live)

    def prepare(question: Question) -> tuple[_Wait | None, Callable[[], Situation]]:
        """What to wait for, if anything, and how to look the question up after that."""
        # Most questions name no VNF, and need not pay for gathering them.
        if not question.names_vnf():
            return None, lambda: resolve(question, Catalogue(models(), {}))
        model, competitors = subjects(question, Catalogue(models(), live.running()))
        names = [each.vnf for each in competitors if each.vnf and not each.counters]
        windows = wss_windows([model])
        return (
            waiter.wait(names, windows),
            lambda: resolve(question, Catalogue(models(), live.running(windows))),
        )

    def predict(question: Question) -> Prediction | Awaitable[Prediction]:
        wait, look_up = prepare(question)

        async def later(wait: _Wait) -> Prediction:
            await wait()
            return predict_in(look_up())

        return later(wait) if wait else predict_in(look_up())

    def diagnose(question: Question) -> Awaitable[Diagnosis]:
        wait, look_up = prepare(question)

        async def later() -> Diagnosis:
            if wait:
                await wait()
            situation = look_up()
            now = predict_in(situation)
            return diagnosis(now, await _gather(removals(situation, now)))

        return later()

    def colocate(request: ColocateRequest) -> Awaitable[Colocation]:
        vnfs, known = live.running(), models()
        if len(vnfs) > MAX_COMPETITORS:
            raise InputError(f"{len(vnfs)} VNFs are running, and the limit is {MAX_COMPETITORS}")
        asked = [*(each.nf for each in request.functions), *(vnf.model for vnf in vnfs.values())]
        windows = wss_windows(known[name] for name in asked if name and name in known)
        return colocation(request, waiter.wait(vnfs, windows), windows)

    async def colocation(
        request: ColocateRequest, wait: _Wait | None, windows: Collection[float]
    ) -> Colocation:
        if wait:
            await wait()
        vnfs = live.running(windows)
        catalogue = Catalogue(models(), vnfs)
        new = [arriving(catalogue, f, f"functions[{i}]") for i, f in enumerate(request.functions)]
        answers = await _gather(outlooks(residents(catalogue) + new))
        cores = sum(vnf.cores or DEFAULT_CORES for vnf in vnfs.values())
        unguarded = [
            f"{name} has max_drop_percent but no model, so its SLA is not checked"
            for name, vnf in vnfs.items()
            if vnf.max_drop_percent is not None and vnf.model is None
        ]
        fits = all(answer.within_sla for answer in answers)
        return Colocation(fits, len(vnfs), cores, answers, unguarded)

    return {
        "predict": Operation(Question, predict),
        "diagnose": Operation(Question, diagnose),
        "colocate": Operation(ColocateRequest, colocate),
        "models": Operation(NoFields, lambda _: {"models": summaries(models())}),
    }


async def _gather(predictions: Iterable[T]) -> list[T]:
    """Work through many predictions, letting the control loop run in between."""
    results = []
    for result in predictions:
        results.append(result)
        if len(results) % _PREDICTIONS_PER_TURN == 0:
            await asyncio.sleep(0)
    return results
