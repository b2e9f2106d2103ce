"""Rewrites, for every command, the parts of `--help` that Typer words for programmers."""

from functools import partial
from typing import Any

from typer.core import TyperArgument

_NO_REAL_LIMIT = 10**9  # a maximum this high only guards against overflow


def use_plain_help(command: Any) -> None:
    """Give ranges in words and arguments without braces, also in subcommands and errors."""
    for parameter in command.params:
        if hasattr(parameter.type, "_describe_range"):
            parameter.type._describe_range = partial(_range_in_words, parameter.type)
        if isinstance(parameter, TyperArgument):
            parameter.get_usage_pieces = partial(_without_braces, parameter.get_usage_pieces)  # type: ignore[method-assign]
    for subcommand in getattr(command, "commands", {}).values():
        use_plain_help(subcommand)


def _without_braces(usage_pieces: Any, context: Any) -> list[str]:
    return [piece.replace("{", "").replace("}", "") for piece in usage_pieces(context)]


def _range_in_words(limits: Any) -> str:
    low, high = (None if end is None else f"{end:,.15g}" for end in (limits.min, limits.max))
    if low and high and limits.max < _NO_REAL_LIMIT:
        return f"{low} to {high}"
    return f"{low} or more" if low else f"up to {high}"
