"""What `predict` and `diagnose` share: their options, who answers, and how an answer looks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import msgspec
import typer
from rich.console import RenderableType

from nfvpermit._common.documents import check_version, read_json, read_toml
from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.schema import convert
from nfvpermit.cli._options import Endpoint, Json, Key, ServerKey, Timeout
from nfvpermit.cli._output import show, show_json, table, warn
from nfvpermit.prediction import Competitor, Counters, Prediction, Traffic, load_model
from nfvpermit.prediction.internal import (
    COUNTERS,
    DEFAULT_TRAFFIC,
    Catalogue,
    ModelFiles,
    Question,
    Situation,
    resolve,
    with_bundled,
)

Answer = TypeVar("Answer", bound=Prediction)

Models = Annotated[
    list[Path] | None,
    typer.Option("--model", metavar="FILE", help="A model to add to the bundled ones; repeatable."),
]
_Subject = Annotated[
    str | None,
    typer.Argument(
        metavar="NF|FILE",
        help="A model's name, a model file, or a question file (TOML or JSON).",
        show_default=False,
    ),
]
_Vnf = Annotated[
    str | None,
    typer.Option("--vnf", metavar="NAME", help="Ask about a running VNF, beside its neighbours."),
]
_Flows = Annotated[
    float | None, typer.Option("--flows", metavar="N", help="Concurrent flows; default: 16000.")
]
_PacketSize = Annotated[
    float | None, typer.Option("--packet-size", metavar="BYTES", help="Default: 1500.")
]
_Mtbr = Annotated[
    float | None, typer.Option("--mtbr", metavar="N", help="Regex matches per MB; default: 600.")
]
_Beside = Annotated[
    list[str] | None,
    typer.Option(
        "--competitor",
        metavar="SPEC",
        help="Repeatable: NF[,flows=N,...], vnf=NAME, or figures such as "
        "ipc=1.2,...,wss=8,regex.queues=1,regex.solo_kpps=2100.",
    ),
]


class QuestionFile(Question, frozen=True, kw_only=True):
    """A question as a file, which may name the model files that it needs."""

    version: Literal[1] = 1
    models: ModelFiles = ()


@dataclass
class _Asking:
    question: Question
    model_files: list[Path]


def question_command(
    op: str,
    result: type[Answer],
    answer: Callable[[Situation], Answer],
    details: Callable[[Answer], Sequence[RenderableType]],
) -> Callable[..., None]:
    """A command that answers with `answer`, or has a daemon answer with its operation `op`."""

    def command(
        subject: _Subject = None,
        vnf: _Vnf = None,
        flows: _Flows = None,
        packet_size: _PacketSize = None,
        mtbr: _Mtbr = None,
        competitors: _Beside = None,
        models: Models = None,
        endpoint: Endpoint = None,
        key: Key = None,
        server_key: ServerKey = None,
        timeout: Timeout = 5.0,
        as_json: Json = False,
    ) -> None:
        asking = _read_subject(subject, vnf, models or [])
        given = {"flows": flows, "packet_size": packet_size, "mtbr": mtbr}
        asking.question = question = _with_options(asking.question, given, competitors or [])
        if endpoint or question.names_vnf():
            from nfvpermit.cli._connect import connect

            if models or (subject and Path(subject) in asking.model_files):
                raise InputError("a daemon answers with its own models; name one, not a model file")
            with connect(endpoint, key, server_key, timeout) as client:
                reply = msgspec.convert(client.call(op, **msgspec.to_builtins(question)), result)
        else:
            reply = answer(resolve(question, Catalogue(with_bundled(asking.model_files))))
        if as_json:
            show_json(reply)
            return
        show(*_summary(question, reply), *details(reply), *_sources(question, reply))
        for warning in reply.warnings:
            warn(warning)

    return command


def _read_subject(subject: str | None, vnf: str | None, models: list[Path]) -> _Asking:
    if subject is None:
        if vnf:
            return _Asking(Question(vnf=vnf), models)
        if len(models) == 1:
            return _Asking(Question(nf=load_model(models[0]).name), models)
        raise InputError("name a model such as flowmonitor, a file, or a running VNF with --vnf")
    path = Path(subject)
    if path.suffix.lower() not in (".toml", ".json") and "/" not in subject:
        return _Asking(Question(nf=subject, vnf=vnf), models)
    data = read_toml(path) if path.suffix.lower() == ".toml" else read_json(path)
    if isinstance(data, dict) and data.keys() & {"memory", "pattern", "footprint"}:
        return _Asking(Question(nf=load_model(path).name, vnf=vnf), [*models, path])
    check_version(data, path, newest=1, kind="question")
    file = convert(data, QuestionFile, path)
    if not (file.vnf or vnf):
        missing = [key for key in ("nf", "traffic") if getattr(file, key) is None]
        if missing:
            raise InputError(*(f"{path}: {key}: missing; give it, or else vnf" for key in missing))
    question = Question(
        nf=file.nf, vnf=vnf or file.vnf, traffic=file.traffic, competitors=file.competitors
    )
    return _Asking(question, [*models, *(path.parent / name for name in file.models)])


def _with_options(
    question: Question, attributes: Mapping[str, float | None], specs: Sequence[str]
) -> Question:
    """The question with the options' traffic in place of its own, and their competitors added."""
    traffic = question.traffic or (None if question.vnf else DEFAULT_TRAFFIC)
    if given := {name: value for name, value in attributes.items() if value is not None}:
        # Only the daemon knows a VNF's traffic, so its options must be complete.
        traffic = convert(msgspec.to_builtins(traffic or {}) | given, Traffic, "traffic")
    competitors = question.competitors
    if specs:
        competitors = (*(competitors or ()), *map(_parse_competitor, specs))
    whole = msgspec.structs.replace(question, traffic=traffic, competitors=competitors)
    return convert(msgspec.to_builtins(whole), Question, "")


def _parse_competitor(spec: str) -> Competitor:
    source = f"--competitor {quoted(spec)}"
    fields: dict[str, Any] = {}
    for part in spec.split(","):
        key, equals, text = (piece.strip() for piece in part.partition("="))
        if not equals:
            key, text = "nf", key
        holder = fields
        if key in Counters.__struct_fields__:
            holder = fields.setdefault("counters", {})
        elif key in Traffic.__struct_fields__:
            holder = fields.setdefault("traffic", {})
        elif "." in key:
            accelerator, _, key = key.rpartition(".")
            holder = fields.setdefault("accelerators", {}).setdefault(accelerator, {})
        elif key not in ("name", "nf", "vnf"):
            known = ["name", "nf", "vnf", *Traffic.__struct_fields__, *COUNTERS, "regex.queues"]
            raise InputError(f"{source}: unknown key {quoted(key)}; {suggestion(key, known)}")
        if key in holder:
            raise InputError(f"{source}: {key} is given twice; repeat the option for another")
        holder[key] = text if holder is fields else _number(text)
    if "nf" in fields:
        fields["traffic"] = msgspec.to_builtins(DEFAULT_TRAFFIC) | fields.get("traffic", {})
    return convert(fields, Competitor, source)


def _number(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text  # for `convert` to refuse, with the field's name


def _summary(question: Question, answer: Prediction) -> list[RenderableType]:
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


def _sources(question: Question, answer: Prediction) -> list[RenderableType]:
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
    return ["", table(["Function", "Input", ">Value", "Source"], rows)]
