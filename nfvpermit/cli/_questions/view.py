"""A prediction, as text and tables."""

from rich.console import RenderableType

from nfvpermit.cli._output import table
from nfvpermit.prediction import Prediction, Traffic
from nfvpermit.prediction.internal import (
    Question,
)


def summary(question: Question, answer: Prediction) -> list[RenderableType]:
    """The throughput, and what each resource would allow."""
    heading = question.vnf or question.nf or ""
    own = {each.name: each.value for each in answer.inputs if each.competitor is None}
    if traffic := Traffic(**own) if own else question.traffic:  # an older daemon lists no inputs
        heading += (
            f" with {traffic.flows:,.10g} flows, {traffic.packet_size:,.10g}-byte packets "
            f"and {traffic.mtbr:,.10g} matches/MB"
        )
    rows = [
        (name, f"{kpps:,.1f}", "bottleneck" if name == answer.bottleneck else "")
        for name, kpps in answer.per_resource.items()
    ]
    return [
        heading,
        f"Throughput: {answer.throughput_kpps:,.1f} kpps "
        f"(90% interval {answer.low_kpps:,.1f} to {answer.high_kpps:,.1f})",
        f"Alone: {answer.solo_kpps:,.1f} kpps; contention costs {answer.drop_percent:.1f}%",
        "",
        table(["Resource", ">Allows (kpps)", ""], rows),
    ]


def input_sources(question: Question, answer: Prediction) -> list[RenderableType]:
    """Where the inputs came from, if any came from a running VNF."""
    if not (question.names_vnf() and answer.inputs):
        return []
    rows = [
        (
            each.competitor or question.vnf or question.nf or "",
            each.name,
            f"{each.value:,.0f}" if each.value >= 100 else f"{each.value:.3g}",
            f"assumed: {each.source}" if each.assumed else each.source,
        )
        for each in answer.inputs
    ]
    return ["", table(["VNF", "Input", ">Value", "Source"], rows)]
