"""Changes the scheduler's tables in the text of a config, and keeps its comments and layout."""

import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from nfvpermit._common.errors import InputError

Table = dict[str, Any]

_BEFORE_HEADER = re.compile(r"^(?=[ \t]*\[\[?[\w. \t\"'-]+\]\]?[ \t]*(?:#.*)?$)", re.MULTILINE)
_SCHEDULER_HEADER = re.compile(r"[ \t]*\[\[?[ \t]*scheduler[ \t]*\.[ \t]*(\w+)[ \t]*\]")
_SINGLE_TABLES = ("plan",)  # the others are lists, whose items have names


def with_scheduler_tables(text: str, tables: Mapping[str, Sequence[Table]], source: object) -> str:
    """The text with exactly these tables of each kind, such as `element`, under `scheduler`.

    A table that is there already is edited where it stands, and new ones go at the end.
    """
    waiting = {(kind, table.get("name")): table for kind in tables for table in tables[kind]}
    blocks = []
    with suppress(tomllib.TOMLDecodeError):
        for block in _BEFORE_HEADER.split(text if text.endswith("\n") else text + "\n"):
            header = _SCHEDULER_HEADER.match(block)
            if header is None or header[1] not in tables:
                blocks.append(block)
            elif wanted := waiting.pop((header[1], _values(block).get("name")), None):
                blocks.append(_edited(block, header[1], wanted))
            else:
                blocks.append(_closing_comments(block))
        blocks += ["\n" + _block(kind, table) for (kind, _), table in waiting.items()]
        result = "".join(blocks)
        if _is_right(tomllib.loads(result), tomllib.loads(text), tables):
            return result
    raise InputError(
        f"{source}: cannot be edited safely; write its scheduler as [scheduler], "
        "[[scheduler.element]] and [[scheduler.chain]] sections, not as inline tables"
    )


def _is_right(new: Table, old: Table, tables: Mapping[str, Sequence[Table]]) -> bool:
    """Whether the new document has the tables, in any order, and all else as the old one has it."""
    for kind, wanted in tables.items():
        old.setdefault("scheduler", {}).pop(kind, None)
        found = new["scheduler"].pop(kind, [])
        by_name = {t.get("name"): t for t in ([found] if kind in _SINGLE_TABLES else found)}
        if by_name != {table.get("name"): table for table in wanted}:
            return False
    return new == old


def _values(block: str) -> Table:
    return tomllib.loads(block.partition("\n")[2])


def _edited(block: str, kind: str, wanted: Table) -> str:
    """Change only the lines that differ. If that fails, write the whole block again."""
    old, closing = _values(block), _closing_comments(block)
    body = block.removesuffix(closing)
    for key in old | wanted:
        if key not in old:
            body += f"{key} = {_toml(wanted[key])}\n"
        elif old[key] != wanted.get(key):
            line = re.search(rf"^([ \t]*{key}[ \t]*=[ \t]*).*?([ \t]+#.*)?\n", body, re.MULTILINE)
            if line:
                new = f"{line[1]}{_toml(wanted[key])}{line[2] or ''}\n" if key in wanted else ""
                body = body[: line.start()] + new + body[line.end() :]
    with suppress(tomllib.TOMLDecodeError):
        if _values(body) == wanted:
            return body + closing
    return _block(kind, wanted) + closing


def _closing_comments(block: str) -> str:
    """The comments and blank lines at a block's end, which often belong to the next."""
    lines = [line + "\n" for line in block.removesuffix("\n").split("\n")]
    last = max(i for i, line in enumerate(lines) if line.strip()[:1] not in ("", "#"))
    return "".join(lines[last + 1 :])


def _block(kind: str, table: Table) -> str:
    header = f"[scheduler.{kind}]" if kind in _SINGLE_TABLES else f"[[scheduler.{kind}]]"
    return "".join([header, "\n", *(f"{key} = {_toml(value)}\n" for key, value in table.items())])


def _toml(value: object) -> str:
    """JSON's text, numbers and lists are TOML's too, except that TOML also escapes DEL."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
