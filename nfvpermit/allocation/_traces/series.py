"""One series as a file has it, and how a user's name picks it from the others."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.times import Floats, Times
from nfvpermit._common.units import Unit

MAX_TRACE_ROWS = 5_000_000
MAX_SERIES = 100_000

Labels = Mapping[str, str]


@dataclass(frozen=True, kw_only=True)
class TraceOptions:
    """What a user says of a trace where the file does not. Messages name them as given."""

    unit: str | None = None
    totals: bool = False
    value: str | None = None
    are_config_keys: bool = False
    allows_empty: bool = False  # a series with no known rate is then no mistake

    def spelt(self, key: str, value: str | None = None) -> str:
        """An option as this user would write it: `--unit Mbps`, or `unit = "Mbps"`."""
        if self.are_config_keys:
            return f"{key} = true" if value is None else f'{key} = "{value}"'
        return f"--{key}" if value is None else f"--{key} {value}"


@dataclass(kw_only=True)
class Series:
    """Samples in the file's own unit and order. Series from the same rows share their `times`."""

    title: str  # what the file calls it
    values: Floats
    times: Times | None
    unit: Unit | None  # as far as the file says; `bytes` may be a rate or a running total
    quantity: str = ""  # the column or metric, such as ifHCInOctets


@dataclass
class Export:
    """The wanted series of one file, by the user's names for them."""

    series: dict[str, Series] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    omits_gaps: bool = False  # the format leaves out the samples that it does not know


def has_name(labels: Labels, name: str) -> bool:
    """Whether `name` is a label's value, or lists several: `edge1,p1` or `host=edge1,dev=p1`."""
    spellings = {*labels.values(), *(f"{key}={value}" for key, value in labels.items())}
    terms = [re.sub(r'\s*=\s*|"', _equals_only, t.strip()) for t in re.split("[,{}]", name)]
    return name in spellings or (any(terms) and spellings.issuperset(filter(None, terms)))


def _equals_only(match: re.Match[str]) -> str:
    return "=" if "=" in match[0] else ""


def short_names(all_labels: Sequence[Labels]) -> list[str]:
    """A name for each series, made of the labels that tell them apart."""
    keys = list(dict.fromkeys(key for labels in all_labels for key in labels))
    counts = {key: len({labels.get(key) for labels in all_labels}) for key in keys}
    enough = [key for key in keys if counts[key] == len(all_labels)][-1:]
    telling = enough or [key for key in keys if counts[key] > 1]
    return [",".join(labels[key] for key in telling if labels.get(key)) for labels in all_labels]


def listed(names: Iterable[str]) -> str:
    """Names for a message, cut short."""
    distinct = list(dict.fromkeys(names))
    return ", ".join(map(quoted, distinct[:12])) + (", ..." if len(distinct) > 12 else "")


def pick(all_labels: Sequence[Labels], name: str, source: str) -> int:
    """The index of the one series with this name."""
    found = [index for index, labels in enumerate(all_labels) if has_name(labels, name)]
    if len(found) == 1:
        return found[0]
    if not found:
        known = filter(None, short_names(all_labels))
        raise InputError(f"{source}: no series {quoted(name)}; {suggestion(name, known)}")
    fuller = (f"{name},{rest}" for rest in short_names([all_labels[index] for index in found]))
    raise InputError(
        f"{source}: {quoted(name)} fits {len(found):,} series; name one of {listed(fuller)}"
    )


class TooManyRowsError(InputError):
    """A trace is longer than its reader allows."""


def too_many_rows(source: str, limit: int) -> TooManyRowsError:
    """The refusal of a trace that is too long."""
    return TooManyRowsError(f"{source}: more than the limit of {limit:,} rows; shorten the trace")
