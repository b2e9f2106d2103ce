"""Rewrites, for every command, the help and the errors that Typer words for programmers.

An option's `help` says what it means. Its default, its range and whether it may be repeated
are added here, so that they read the same in `--help`, the command reference and the man page.
"""

import math
from copy import copy
from enum import Enum
from functools import partial
from inspect import cleandoc
from typing import Any

from typer.core import TyperArgument

from nfvpermit._common.errors import quoted

_NO_REAL_LIMIT = 10**9  # a maximum this high only guards against overflow


def use_plain_help(command: Any) -> None:
    """Change the command and its subcommands in place."""
    for parameter in command.params:
        parameter.get_help_record = partial(_help_record, parameter)
        if hasattr(parameter.type, "_number_class"):
            parameter.type = copy(parameter.type)  # options without a range share one object
            parameter.type.convert = partial(_parse_number, parameter.type)
        if isinstance(parameter, TyperArgument):
            parameter.get_usage_pieces = partial(_without_braces, parameter.get_usage_pieces)  # type: ignore[method-assign]
    for subcommand in getattr(command, "commands", {}).values():
        # Typer would cut this summary off at the end of the line.
        subcommand.short_help = " ".join(cleandoc(subcommand.help).split("\n\n")[0].split())
        use_plain_help(subcommand)


def _without_braces(usage_pieces: Any, context: Any) -> list[str]:
    return [piece.replace("{", "").replace("}", "") for piece in usage_pieces(context)]


def _help_record(parameter: Any, ctx: Any) -> tuple[str, str]:
    """The two columns of a parameter's line in `--help`."""
    if isinstance(parameter, TyperArgument):
        return parameter.make_metavar(ctx), parameter.help or ""
    flags = ", ".join(parameter.opts)
    if parameter.is_flag:
        return flags, parameter.help
    # A default that is not a plain value is described at the end of `help`.
    meaning, _, default = parameter.help.partition(" Default: ")
    if parameter.show_default and parameter.default not in (None, ""):
        default = f"{_as_typed(parameter.default)}."
    sentences = [meaning]
    if choices := getattr(parameter.type, "choices", None):
        sentences.append(f"One of: {', '.join(map(_as_typed, choices))}.")
    if limits := _range_in_words(parameter.type):
        sentences.append(f"{limits.capitalize()}.")
    if default:
        sentences.append(f"Default: {default}")
    sentences += ["May be repeated."] * parameter.multiple + ["Required."] * parameter.required
    value = parameter.metavar or flags.removeprefix("--").upper()
    return f"{flags} {value}", " ".join(sentences)


def _as_typed(value: object) -> str:
    """A value as a user would type it."""
    if isinstance(value, Enum):
        return str(value.value)
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _limits(number_type: Any) -> tuple[float, float]:
    low, high = getattr(number_type, "min", None), getattr(number_type, "max", None)
    return -math.inf if low is None else low, math.inf if high is None else high


def _range_in_words(number_type: Any) -> str:
    low, high = _limits(number_type)
    if high >= _NO_REAL_LIMIT:
        return f"at least {low:,.15g}" if low > -math.inf else ""
    return f"from {low:,.15g} to {high:,.15g}" if low > -math.inf else f"up to {high:,.15g}"


def _parse_number(number_type: Any, value: Any, param: Any, ctx: Any) -> Any:
    """Also refuses NaN, which Typer's ranges let through."""
    try:
        number = number_type._number_class(value)
    except ValueError:
        number = math.nan
    low, high = _limits(number_type)
    if low <= number <= high:
        return number
    if number > high >= _NO_REAL_LIMIT:
        return number_type.fail(f"{quoted(value)} is too large; give a smaller number", param, ctx)
    noun = "a whole number" if number_type._number_class is int else "a number"
    limits = _range_in_words(number_type)
    wanted = f"{noun} of {limits}" if limits.startswith("at least") else f"{noun} {limits}".strip()
    return number_type.fail(f"give {wanted}, not {quoted(value)}", param, ctx)
