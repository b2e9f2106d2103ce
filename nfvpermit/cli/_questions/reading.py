"""Builds a question from a name or a file, and from the options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import msgspec

from nfvpermit._common.documents import check_version, read_json, read_toml
from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.schema import convert, salvage
from nfvpermit.prediction import Competitor, Counters, Traffic, load_model
from nfvpermit.prediction.internal import (
    COUNTERS,
    DEFAULT_TRAFFIC,
    ModelFiles,
    Question,
)


class QuestionFile(Question, frozen=True, kw_only=True):
    """A question as a file, which may name the model files that it needs."""

    version: Literal[1] = 1
    models: ModelFiles = ()


@dataclass
class LoadedQuestion:
    """A question, and the model files that are needed to answer it."""

    question: Question
    model_files: list[Path]


def read_question(subject: str | None, vnf: str | None, models: list[Path]) -> LoadedQuestion:
    """`subject` is a model's name, a model file or a question file."""
    if subject is None:
        if vnf:
            return LoadedQuestion(Question(vnf=vnf), models)
        if len(models) == 1:
            return LoadedQuestion(Question(nf=load_model(models[0]).name), models)
        raise InputError("name a model such as flowmonitor, a file, or a running VNF with --vnf")
    path = Path(subject)
    if path.suffix.lower() not in (".toml", ".json") and "/" not in subject:
        return LoadedQuestion(Question(nf=subject, vnf=vnf), models)
    data = read_toml(path) if path.suffix.lower() == ".toml" else read_json(path)
    if isinstance(data, dict) and data.keys() & {"memory", "pattern", "footprint"}:
        return LoadedQuestion(Question(nf=load_model(path).name, vnf=vnf), [*models, path])
    check_version(data, path, newest=1, kind="question")
    file = convert(data, QuestionFile, path)
    if not (file.vnf or vnf):
        missing = [key for key in ("nf", "traffic") if getattr(file, key) is None]
        if missing:
            raise InputError(*(f"{path}: {key}: missing; give it, or else vnf" for key in missing))
    question = Question(
        nf=file.nf, vnf=vnf or file.vnf, traffic=file.traffic, competitors=file.competitors
    )
    return LoadedQuestion(question, [*models, *(path.parent / name for name in file.models)])


def with_options(
    question: Question, attributes: Mapping[str, float | None], specs: Sequence[str]
) -> Question:
    """The question with the options' traffic in place of its own, and their competitors added."""
    traffic = question.traffic or (None if question.vnf else DEFAULT_TRAFFIC)
    if given := {name: value for name, value in attributes.items() if value is not None}:
        # Only the daemon knows a VNF's traffic, so its options must be complete.
        traffic = _traffic_of_options(msgspec.to_builtins(traffic or {}) | given)
    competitors = question.competitors
    if specs:
        competitors = (*(competitors or ()), *map(_parse_competitor, specs))
    whole = msgspec.structs.replace(question, traffic=traffic, competitors=competitors)
    return convert(msgspec.to_builtins(whole), Question, "")


def _traffic_of_options(values: dict[str, float]) -> Traffic:
    traffic, problems = salvage(values, Traffic)
    if traffic is None or problems:
        raise InputError(*(f"--{str(p.path[0]).replace('_', '-')}: {p.message}" for p in problems))
    return traffic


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
