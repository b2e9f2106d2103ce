"""A function's model, and the JSON file that holds its fitted parameters."""

from collections.abc import Iterable
from enum import Enum
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from nfvpermit._common.documents import check_version, read_json, write_json
from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.schema import NonNegative, convert
from nfvpermit._common.text import StrPath
from nfvpermit.prediction._accelerator import Accelerator, Margin
from nfvpermit.prediction._coverage import Covered, Gaps, Ranges, coverage
from nfvpermit.prediction._inputs import (
    ATTRIBUTES,
    CACHE_ACCESSES,
    COUNTERS,
    MAX_ACCELERATORS,
    Name,
)
from nfvpermit.prediction._memory import Forest, Surface

FORMAT_VERSION = 1
MAX_MODEL_BYTES = 4 * 2**20
MEMORY = "memory"  # the one resource that is not an accelerator
DEFAULT_WSS_WINDOW_S = 1.0

Hardware = Annotated[str, Meta(max_length=256)]
WindowSeconds = Annotated[float, Meta(ge=0.1, le=600)]


class Pattern(Enum):
    """How a function's stages overlap, and so how their slowdowns combine."""

    PIPELINE = "pipeline"
    RUN_TO_COMPLETION = "run-to-completion"


class Method(Enum):
    """A way to fit the memory model."""

    CACHE = "cache"
    CACHE_SMOOTH = "cache-smooth"
    ALL_COUNTERS = "all-counters"
    BOOSTING = "boosting"
    SLOMO = "slomo"


class Memory(
    Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True, dict=True
):
    """Throughput under memory contention alone, and how its training runs were measured."""

    method: Method
    cross_validated_mape_percent: NonNegative
    margin: Margin
    ranges: Ranges
    gaps: Gaps = {}
    hardware: Hardware = ""  # empty if not known
    wss_window_s: WindowSeconds = DEFAULT_WSS_WINDOW_S
    wss_unit: Literal["MB", "MiB"] = "MB"
    throughput_kpps: Surface | Forest

    def __post_init__(self) -> None:
        if absent := [name for name in self.inputs if name not in self.ranges]:
            raise ValueError(f"ranges lacks {', '.join(absent)}")
        function = self.throughput_kpps
        if isinstance(function, Surface):
            _check_reads_traffic_alone(Surface(0, function.traffic, ()), "throughput_kpps.traffic")

    @cached_property
    def covered(self) -> tuple[Covered, ...]:
        """The training data that a question is checked against."""
        return coverage(self.ranges, self.gaps, self.inputs)

    @cached_property
    def inputs(self) -> list[str]:
        """The traffic attributes and counters that a question must give."""
        read = self.throughput_kpps.inputs()
        if CACHE_ACCESSES in read:
            read |= {"l2crd", "l2cwr"}
        return [name for name in (*ATTRIBUTES, *COUNTERS) if name in read]


class Footprint(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The function's own counters, which others meet as contention; `assumed` if not measured."""

    assumed: bool
    counters: dict[str, Surface]

    def __post_init__(self) -> None:
        for name, surface in self.counters.items():
            if name not in COUNTERS:
                raise ValueError(f"counters has {quoted(name)}; use {', '.join(COUNTERS)}")
            _check_reads_traffic_alone(surface, f"counters.{name}")


class Model(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """All that is known of one function. Only `name` is public; the rest belongs to the file."""

    version: Literal[1]
    name: Name
    credit: Annotated[str, Meta(max_length=4096)] = ""
    pattern: Pattern
    memory: Memory
    accelerators: Annotated[dict[Name, Accelerator], Meta(max_length=MAX_ACCELERATORS)]
    footprint: Footprint

    def __post_init__(self) -> None:
        if MEMORY in self.accelerators:
            raise ValueError(f"accelerators: {MEMORY!r} names the memory model; rename it")

    def __repr__(self) -> str:
        return f"<Model {self.name!r}>"


def uses(model: Model, name: str) -> bool:
    """Whether this traffic attribute or counter changes the model's predictions."""
    slopes = (accelerator.slopes_ms() for accelerator in model.accelerators.values())
    return name in model.memory.inputs or any(name in each for each in slopes)


def wss_windows(models: Iterable[Model]) -> set[float]:
    """The seconds over which these models need their competitors' working sets measured."""
    return {model.memory.wss_window_s for model in models if uses(model, "wss")}


def load_model(path: StrPath) -> Model:
    """Read a model file. Raises InputError, naming each field that is wrong."""
    data = read_json(path, max_bytes=MAX_MODEL_BYTES)
    check_version(data, path, newest=FORMAT_VERSION, kind="model")
    return convert(data, Model, path)


def save_model(model: Model, path: StrPath) -> None:
    """Write a model file in one step."""
    write_json(path, msgspec.to_builtins(model), indent=None)


def bundled_models() -> dict[str, Model]:
    """The models that come with nfvpermit, by name."""
    paths = sorted(Path(__file__).with_name("bundled").glob("*.json"))
    return {model.name: model for model in map(load_model, paths)}


def with_bundled(paths: Iterable[StrPath]) -> dict[str, Model]:
    """The bundled models and those in these files, which may replace the bundled ones."""
    loaded: dict[str, Model] = {}
    for path in paths:
        model = load_model(path)
        if loaded.setdefault(model.name, model) != model:
            raise InputError(f"{path}: name: another file holds {quoted(model.name)}; rename one")
    return bundled_models() | loaded


def _check_reads_traffic_alone(surface: Surface, field: str) -> None:
    if counters := sorted(surface.inputs().difference(ATTRIBUTES)):
        raise ValueError(f"{field} may read only traffic, not {', '.join(counters)}")
