"""The one reader of TOML and the one reader and writer of JSON."""

import json
import re
import tomllib
from typing import Any

from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.text import MAX_FILE_BYTES, StrPath, read_text, write_text

MAX_TOML_BYTES = 4 * 2**20
MAX_NESTING = 64
_NOT_BLANK = re.compile(r"\S")
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_NESTING + 1}}}")
_TOML_TEXT = re.compile(  # a comment, or one of the four kinds of string
    r"#[^\n]*+"
    r'|"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}'
    r"|'{3}(?:[^']|'(?!'{2}))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?",
    re.DOTALL,
)
_PASTED_CHARACTERS = {
    "\u00a0": "a no-break space; type a plain space",
    "“": 'a curly quote; type a plain "',
    "”": 'a curly quote; type a plain "',
}


def read_toml(path: StrPath) -> dict[str, Any]:
    """A TOML file as plain values; give them a type with `schema.convert`."""
    text = read_text(path, max_bytes=MAX_TOML_BYTES)
    # tomllib's memory grows with the square of a dotted key's length, so look before it does.
    if _DEEP_KEY.search(_TOML_TEXT.sub("x", text)):
        raise _too_deep(path)
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise _too_deep(path) from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1]
        raise InputError(
            f"{path}: not valid TOML: {error} in {quoted(line.strip())}: "
            + _advice(line, "correct that line; text needs quotes and numbers a decimal point")
        ) from None
    _check_nesting(data, path)
    return data


def read_json(path: StrPath, *, max_bytes: int = MAX_FILE_BYTES) -> Any:
    """A JSON file as plain values; give them a type with `schema.convert`."""
    return parse_json(read_text(path, max_bytes=max_bytes), path)[0]


def parse_json(text: str, path: StrPath, *, several: bool = False) -> list[Any]:
    """The one document in `text`; with `several`, all that follow one another, as in JSON lines."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for key, value in pairs:
            if table.setdefault(key, value) != value and table[key] is not value:
                raise InputError(f"{path}: key {quoted(key)} has two different values; keep one")
        return table

    decoder = json.JSONDecoder(object_pairs_hook=without_repeats)
    documents, position = [], 0
    try:
        if not several:
            documents.append(decoder.decode(text))
        while several and (start := _NOT_BLANK.search(text, position)):
            document, position = decoder.raw_decode(text, start.start())
            documents.append(document)
    except RecursionError:
        raise _too_deep(path) from None
    except json.JSONDecodeError as error:
        near = text[max(error.pos - 20, 0) : error.pos + 20]
        raise InputError(
            f"{path}: line {error.lineno}, column {error.colno}: not valid JSON: {error.msg} "
            f"near {quoted(near)}: "
            + _advice(near, "look for a comment, a comma after the last item, or a file cut short")
        ) from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{path}: holds a number with thousands of digits; shorten it") from None
    for document in documents:
        _check_nesting(document, path)
    return documents


def write_json(path: StrPath, data: object, *, indent: int | None = 2, mode: int = 0o644) -> None:
    """Write plain values as JSON, in one step."""
    write_text(path, json.dumps(data, indent=indent, allow_nan=False) + "\n", mode=mode)


def check_version(data: object, source: StrPath, *, newest: int, kind: str) -> None:
    """Refuse a stored file from a later release before its unknown fields cause confusion."""
    version = data.get("version") if isinstance(data, dict) else None
    if isinstance(version, int) and version > newest:
        raise InputError(
            f"{source}: version: this {kind} has format {version}, and this release reads up to "
            f"{newest}; upgrade nfvpermit"
        )


def _advice(text: str, otherwise: str) -> str:
    causes = (f"it holds {cause}" for mark, cause in _PASTED_CHARACTERS.items() if mark in text)
    return next(causes, otherwise)


def _too_deep(path: StrPath) -> InputError:
    return InputError(f"{path}: nested deeper than the limit of {MAX_NESTING} levels; flatten it")


def _check_nesting(data: object, path: StrPath) -> None:
    level = [data]
    for _ in range(MAX_NESTING + 1):
        level = [
            child
            for parent in level
            if isinstance(parent, dict | list)
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, dict | list)
        ]
        if not level:
            return
    raise _too_deep(path)
