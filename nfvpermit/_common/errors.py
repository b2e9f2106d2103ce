"""Errors whose type says whose fault it is, and the wording they share."""

import json
from collections.abc import Iterable
from datetime import date, time
from difflib import get_close_matches
from importlib.util import find_spec

MAX_PROBLEMS_SHOWN = 50
_MAX_QUOTED_LENGTH = 60
_MAX_NAMES_LISTED = 12
_EXTRA_MODULES = {
    "mock": ("mfusepy",),
    "plan": ("numpy", "scipy", "sklearn", "matplotlib"),
}


class NfvpermitError(Exception):
    """The base of every error that nfvpermit raises on purpose."""


class InputError(NfvpermitError, ValueError):
    """A file, option or request is wrong. `problems` holds one sentence for each mistake."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        lines = list(self.problems[:MAX_PROBLEMS_SHOWN])
        if len(self.problems) > len(lines):
            lines.append(f"... and {len(self.problems) - len(lines)} more")
        return "\n".join(lines)


class HostError(NfvpermitError):
    """The host, the daemon or a program that we ran failed or refused."""


def quoted(value: object) -> str:
    """A user's value as a message shows it: spelt as in their file, escaped, and cut short."""
    if value is None or isinstance(value, bool | list | dict):
        text = json.dumps(value, default=str, skipkeys=True)
    else:
        text = str(value) if isinstance(value, date | time) else repr(value)
    return text if len(text) <= _MAX_QUOTED_LENGTH else text[: _MAX_QUOTED_LENGTH - 3] + "..."


def limit_text(limit: float) -> str:
    """A limit as a message shows it: 1,000,000 rather than 1e+06."""
    return f"{limit:,.0f}" if 1e6 <= abs(limit) < 1e15 else f"{limit:g}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, or else the list."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    if nearest := get_close_matches(name[:200].casefold(), by_folded, n=1):
        return f"did you mean {quoted(by_folded[nearest[0]])}?"
    if not by_folded:
        return "none is defined"
    names = [quoted(candidate) for candidate in list(by_folded.values())[:_MAX_NAMES_LISTED]]
    more = ", ..." if len(by_folded) > len(names) else ""
    return f"use one of {', '.join(names)}{more}"


def require_extra(extra: str, purpose: str) -> None:
    """Refuse, with the way to install it, unless the optional dependencies `extra` are there."""
    if any(find_spec(module) is None for module in _EXTRA_MODULES[extra]):
        raise HostError(
            f"{purpose} needs the '{extra}' extra: run pip install '.[{extra}]' in a checkout, "
            f"or install the wheel again with [{extra}] after its name"
        )
