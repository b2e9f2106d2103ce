"""The VNFs of a replay, and the `--vnf` option that describes one."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit.allocation import Profile, load_profiles
from nfvpermit.allocation.internal import DEFAULT_LOSS_BUDGET, DEFAULT_MAX_LOSS

LEARN = "learn"  # in place of a profile's name
_TERM = re.compile(r",\s*(\w+)\s*=([^,=]*)$")
_TERM_TYPES: dict[str, type] = {
    "priority": int,
    "min_gbps": float,
    "sla_gbps": float,
    "learn": bool,
    "truth": str,
    "max_loss": float,
    "loss_budget": float,
    "domain": int,
}
_TYPE_NAMES = {int: "a whole number", float: "a number", bool: "true or false"}


@dataclass(frozen=True, kw_only=True)
class Vnf:
    """One VNF. `profile` is what the policy is told, and `truth` is how it really behaves."""

    name: str
    column: str
    profile: Profile | None
    truth: Profile | None = None
    domains: tuple[int, ...] = ()  # none, where nothing says in which L3 domain it runs
    terms: Mapping[str, Any] = field(default_factory=dict)  # as given, by the keys of --vnf

    @property
    def learns(self) -> bool:
        return self.profile is None or bool(self.terms.get("learn"))

    @property
    def max_loss(self) -> float:
        return float(self.terms.get("max_loss", DEFAULT_MAX_LOSS))

    @property
    def loss_budget(self) -> float:
        return float(self.terms.get("loss_budget", DEFAULT_LOSS_BUDGET))

    @property
    def real_profile(self) -> Profile:
        """Its true profile if that is known, or else the one that the policy is told."""
        profile = self.truth or self.profile
        assert profile is not None
        return profile


def _split_vnf(text: str) -> tuple[str, str, dict[str, str]]:
    """The column, the profile and the terms of a --vnf. A column's name may hold = and commas."""
    terms, text = {}, unicodedata.normalize("NFC", text)
    while (term := _TERM.search(text)) and (term[1] in _TERM_TYPES or term[2][:1].isdigit()):
        terms[term[1]], text = term[2].strip(), text[: term.start()]
    column, _, profile = text.rpartition("=")
    return column.strip(), profile.strip(), terms


def column_of(text: str) -> str:
    """The series that a --vnf names."""
    return _split_vnf(text)[0]


def parse_vnf(text: str, profiles: Mapping[str, Profile]) -> Vnf:
    """The VNF that a --vnf describes, named after its column."""
    column, profile, given = _split_vnf(text)
    place = f"--vnf {quoted(text)}"
    if not column or not profile:
        raise InputError(f"{place}: write it as COLUMN=PROFILE, such as fw=firewall")
    if profile not in profiles and profile != LEARN:
        is_bundled = profile in load_profiles()
        remedy = "add --bundled-profiles to use it" if is_bundled else suggestion(profile, profiles)
        raise InputError(f"{place}: no profile {quoted(profile)}; {remedy}")
    terms = {key: _parse_term(key, value, place) for key, value in given.items()}
    domains = (terms["domain"],) if "domain" in terms else ()
    return Vnf(
        name=column, column=column, profile=profiles.get(profile), domains=domains, terms=terms
    )


def _parse_term(key: str, text: str, place: str) -> Any:
    if key not in _TERM_TYPES:
        raise InputError(f"{place}: {quoted(key)} is not known; {suggestion(key, _TERM_TYPES)}")
    kind = _TERM_TYPES[key]
    try:
        value = {"true": True, "false": False}[text.lower()] if kind is bool else kind(text)
    except (KeyError, ValueError):
        raise InputError(
            f"{place}: {key} must be {_TYPE_NAMES[kind]}, not {quoted(text)}"
        ) from None
    if key in ("max_loss", "loss_budget") and not 0 <= value <= 1:
        raise InputError(f"{place}: {key} must be from 0 to 1, not {quoted(text)}")
    return value


def combine(configured: list[Vnf], named: list[Vnf]) -> list[Vnf]:
    """A --vnf changes the config's VNF of its name, or else adds one."""
    vnfs, added = {vnf.name: vnf for vnf in configured}, []
    for vnf in named:
        if old := vnfs.get(vnf.name):
            terms = {**old.terms, "learn": False, **vnf.terms}
            vnfs[vnf.name] = replace(vnf, domains=vnf.domains or old.domains, terms=terms)
        else:
            added.append(vnf)
    uses = Counter(vnf.name for vnf in added)  # one column may feed several VNFs
    return [
        replace(vnf, name=f"{vnf.name} #{place}") if uses[vnf.name] > 1 else vnf
        for place, vnf in enumerate([*vnfs.values(), *added], 1)
    ]


def with_truth(vnf: Vnf, true_table: Mapping[str, Profile]) -> Vnf:
    """Find its true profile by the name in `truth=`, else its own name, else its profile's."""
    if (name := vnf.terms.get("truth")) and name not in true_table:
        remedy = suggestion(name, true_table)
        raise InputError(f"{quoted(vnf.name)}: no true profile {quoted(name)}; {remedy}")
    names = (name or "", vnf.column, vnf.profile.name if vnf.profile else "")
    return replace(vnf, truth=next((true_table[n] for n in names if n in true_table), None))
