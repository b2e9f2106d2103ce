"""The VNFs that `--vnf` describes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit.allocation import (
    Demand,
    Profile,
)

_TERM = re.compile(r",\s*(\w+)\s*=([^,=]*)$")
_TERM_TYPES = {"priority": int, "min_gbps": float, "sla_gbps": float}


def _split_vnf(text: str) -> tuple[str, str, dict[str, str]]:
    """The column, the profile and the terms of a --vnf. A column's name may hold = and commas."""
    terms = {}
    while (term := _TERM.search(text)) and (term[1] in _TERM_TYPES or term[2][:1].isdigit()):
        terms[term[1]], text = term[2], text[: term.start()]
    column, _, profile = unicodedata.normalize("NFC", text).rpartition("=")
    return column.strip(), profile.strip(), terms


def column_of(text: str) -> str:
    """The series that a --vnf names."""
    return _split_vnf(text)[0]


def parse_vnf(text: str, profiles: Mapping[str, Profile]) -> Demand:
    """The demand that a --vnf describes, named after its column."""
    column, profile, terms = _split_vnf(text)
    place = f"--vnf {quoted(text)}"
    if not column or not profile:
        raise InputError(f"{place}: write it as COLUMN=PROFILE, such as fw=firewall")
    if profile not in profiles:
        raise InputError(f"{place}: no profile {quoted(profile)}; {suggestion(profile, profiles)}")
    values: dict[str, Any] = {}
    for key, value in terms.items():
        if key not in _TERM_TYPES:
            raise InputError(f"{place}: {quoted(key)} is not known; {suggestion(key, _TERM_TYPES)}")
        try:
            values[key] = _TERM_TYPES[key](value)
        except ValueError:
            kind = "a whole number" if _TERM_TYPES[key] is int else "a number"
            raise InputError(f"{place}: {key} must be {kind}, not {quoted(value)}") from None
    return Demand(name=column, profile=profiles[profile], rate_gbps=None, **values)


def with_distinct_names(vnfs: list[Demand]) -> list[Demand]:
    """One column may feed several VNFs; they are then numbered by their place."""
    uses = Counter(vnf.name for vnf in vnfs)
    return [
        replace(vnf, name=f"{vnf.name} #{place}") if uses[vnf.name] > 1 else vnf
        for place, vnf in enumerate(vnfs, 1)
    ]
