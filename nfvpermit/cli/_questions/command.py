"""The options of `predict` and `diagnose`, and whether a daemon or the model files answer."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, TypeVar

import msgspec
import typer
from rich.console import RenderableType

from nfvpermit._common.errors import InputError
from nfvpermit.cli._options import Endpoint, Json, Key, Models, ServerKey, Timeout
from nfvpermit.cli._output import show, show_json, warn
from nfvpermit.cli._questions.reading import read_question, with_options
from nfvpermit.cli._questions.view import input_sources, summary
from nfvpermit.prediction import Prediction
from nfvpermit.prediction.internal import (
    COUNTERS,
    Catalogue,
    Situation,
    resolve,
    with_bundled,
)

Answer = TypeVar("Answer", bound=Prediction)

_Subject = Annotated[
    str | None,
    typer.Argument(
        metavar="NF|FILE",
        help="A model's name from `nfvpermit model list`, a model file, or a question file (TOML "
        "or JSON).",
        show_default=False,
    ),
]
_Vnf = Annotated[
    str | None,
    typer.Option(
        "--vnf",
        metavar="NAME",
        help="Ask about this running VNF, with the daemon's other VNFs as competitors.",
    ),
]
_Flows = Annotated[
    float | None,
    typer.Option("--flows", metavar="N", help="The number of concurrent flows. Default: 16000."),
]
_PacketSize = Annotated[
    float | None,
    typer.Option("--packet-size", metavar="BYTES", help="The size of the packets. Default: 1500."),
]
_Mtbr = Annotated[
    float | None,
    typer.Option(
        "--mtbr",
        metavar="N",
        help="The match-to-byte ratio: regex matches per megabyte of payload. Default: 600.",
    ),
]
_Competitors = Annotated[
    list[str] | None,
    typer.Option(
        "--competitor",
        metavar="SPEC",
        help="A competitor, given as a model (flowmonitor,flows=8000), as a running VNF "
        "(vnf=NAME), or as KEY=VALUE figures with commas between them. The keys are "
        f"{', '.join(COUNTERS)}, and for an accelerator such as regex, regex.queues and "
        "regex.solo_kpps.",
    ),
]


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
        competitors: _Competitors = None,
        models: Models = None,
        endpoint: Endpoint = None,
        key: Key = None,
        server_key: ServerKey = None,
        timeout: Timeout = 5.0,
        as_json: Json = False,
    ) -> None:
        loaded = read_question(subject, vnf, models or [])
        given = {"flows": flows, "packet_size": packet_size, "mtbr": mtbr}
        loaded.question = question = with_options(loaded.question, given, competitors or [])
        if endpoint or question.names_vnf():
            from nfvpermit.cli._connect import connect

            if models or (subject and Path(subject) in loaded.model_files):
                raise InputError("a daemon answers with its own models; name one, not a model file")
            with connect(endpoint, key, server_key, timeout) as client:
                reply = msgspec.convert(client.call(op, **msgspec.to_builtins(question)), result)
        else:
            reply = answer(resolve(question, Catalogue(with_bundled(loaded.model_files))))
        if as_json:
            show_json(reply)
            return
        show(*summary(question, reply), *details(reply), *input_sources(question, reply))
        for warning in reply.warnings:
            warn(warning)

    return command
