"""The API's operations on throughput models."""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, TypeVar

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
    arriving,
    diagnosis,
    outlooks,
    predict_in,
    removals,
    residents,
    resolve,
    summaries,
)

__all__ = ["Colocation", "Running", "prediction_operations"]

T = TypeVar("T")
_PREDICTIONS_PER_TURN = 4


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


def prediction_operations(
    models: Callable[[], Mapping[str, Model]], running: Callable[[], Mapping[str, Running]]
) -> dict[str, Operation]:
    """`predict`, `diagnose`, `colocate` and `models`. None of them changes anything."""

    def catalogue_for(question: Question) -> Catalogue:
        # Most questions name no VNF, and need not pay for gathering them.
        names_vnf = question.vnf or any(each.vnf for each in question.competitors or ())
        return Catalogue(models(), running() if names_vnf else {})

    def predict(question: Question) -> Prediction:
        return predict_in(resolve(question, catalogue_for(question)))

    async def diagnose(question: Question) -> Diagnosis:
        situation = resolve(question, catalogue_for(question))
        now = predict_in(situation)
        return diagnosis(now, await _gather(removals(situation, now)))

    async def colocate(request: ColocateRequest) -> Colocation:
        vnfs = running()
        if len(vnfs) > MAX_COMPETITORS:
            raise InputError(f"{len(vnfs)} VNFs are running, and the limit is {MAX_COMPETITORS}")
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
