"""The remedy for a port's name that the host does not know."""

from collections.abc import Sequence
from difflib import get_close_matches

_MAX_NAMES_LISTED = 12


def nearest_or_all(name: str, known: Sequence[str]) -> str:
    """The nearest known name, or else the list."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    if nearest := get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5):
        return f"did you mean {by_folded[nearest[0]]!r}?"
    more = ", ..." if len(known) > _MAX_NAMES_LISTED else ""
    listed = ", ".join(map(repr, known[:_MAX_NAMES_LISTED]))
    return f"use one of {listed}{more}" if known else "there is none yet"
