"""The API's operations, joined to the running daemon."""

from collections.abc import Awaitable, Callable
from typing import Annotated

from msgspec import Meta, Struct

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.schema import NonNegative
from nfvpermit.daemon.api.operations import NoFields, Operation, Refusal
from nfvpermit.daemon.api.predictions import prediction_operations
from nfvpermit.daemon.counters.predictor import packet_size
from nfvpermit.daemon.planner import Admission
from nfvpermit.daemon.status import Status
from nfvpermit.daemon.tick import Controller
from nfvpermit.prediction.internal import ATTRIBUTES

_Name = Annotated[str, Meta(max_length=1024)]


class ReportRequest(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The request of `report`, and its result."""

    vnf: _Name
    rate_gbps: NonNegative | None = None
    rate_mpps: NonNegative | None = None
    loss_ratio: Annotated[float, Meta(ge=0, le=1)] | None = None
    latency_missed: bool | None = None
    flows: NonNegative | None = None
    packet_size: Annotated[float, Meta(gt=0, le=1e6)] | None = None
    mtbr: Annotated[float, Meta(ge=0, le=1e9)] | None = None


class AdmitRequest(Struct, frozen=True, forbid_unknown_fields=True):
    """The request of `admit`."""

    profile: _Name
    rate_gbps: NonNegative


def operations(
    controller: Controller,
    first_status: Callable[[], Awaitable[Status]],
    reload: Callable[[], Awaitable[object]],
) -> dict[str, Operation]:
    """Every operation, by its `op`."""

    def report(request: ReportRequest) -> ReportRequest:
        traffic = {key: v for key in ATTRIBUTES if (v := getattr(request, key)) is not None}
        load = (request.rate_gbps, request.rate_mpps, request.loss_ratio, request.latency_missed)
        if traffic and all(value is None for value in load):
            controller.predictor.require_vnf(request.vnf)
        else:
            controller.ingress.report(
                request.vnf,
                request.rate_gbps,
                rate_mpps=request.rate_mpps,
                loss_ratio=request.loss_ratio,
                latency_missed=request.latency_missed,
            )
        if size := packet_size(request.rate_gbps, request.rate_mpps):
            traffic.setdefault("packet_size", size)
        if traffic:
            controller.predictor.report(request.vnf, traffic)
        return request

    async def admit(request: AdmitRequest) -> Admission:
        if controller.planner is None:
            raise Refusal(
                "unsupported", 'with backend = "none" no cache is granted; use predict instead'
            )
        await first_status()
        profiles = controller.config.profiles
        if request.profile not in profiles:
            remedy = suggestion(request.profile, profiles)
            raise InputError(f"profile: {quoted(request.profile)} is not known; {remedy}")
        return controller.planner.admit(profiles[request.profile], request.rate_gbps)

    return {
        "status": Operation(NoFields, lambda _: controller.status or first_status()),
        "report": Operation(ReportRequest, report, changes=True),
        "admit": Operation(AdmitRequest, admit),
        "reload": Operation(NoFields, lambda _: reload(), changes=True),
        **prediction_operations(lambda: controller.config.models, controller.predictor),
        **controller.rate_history.operations(),
        **controller.learning.operations(),
        **controller.scheduler.operations(),
    }
