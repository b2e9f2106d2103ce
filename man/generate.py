"""Writes the command reference and the man page from the commands' help. Run `make docs`."""

import re
from collections.abc import Iterator
from inspect import cleandoc
from pathlib import Path
from textwrap import dedent
from typing import Any, NamedTuple

import typer

from nfvpermit import __version__
from nfvpermit.cli._default_config import CONFIG_VARIABLE, SYSTEM_CONFIG
from nfvpermit.cli._help import use_plain_help
from nfvpermit.cli.app import COMMANDS_BY_JOB, app, load_command

REPO = Path(__file__).resolve().parents[1]
_NOTICE = "Generated from the commands' help by `make docs`. Do not edit."
_EXAMPLE_FILES = (
    "The examples name files in `configs/`. Run them in a checkout, or in the folder that "
    "`nfvpermit examples DIR` writes. Every command takes `--help`."
)
_ENVIRONMENT = [(CONFIG_VARIABLE, f"The config to use without --config, if not {SYSTEM_CONFIG}.")]
_FILES = [
    (str(SYSTEM_CONFIG), "The daemon's config."),
    ("/run/nfvpermit/api.sock", "The API of a daemon that runs as root."),
    ("/var/lib/nfvpermit", "What the daemon has learnt, and what it needs to restore the host."),
]
_SEE_ALSO = (
    "The manual starts at /usr/local/share/doc/nfvpermit/docs/README.md after `make install`. "
    "For any other installation, `nfvpermit examples DIR` prints where it is."
)
# Words that Markdown should show as code: options, paths, and words with _ or = in them.
_CODE = re.compile(
    r"`[^`]*`|(?<![\w-])(?:--[a-z]|[$/.]\w|\w+://|[\w.,-]*[_=]|[A-Z]+/\w)\S*(?<![.,;:)])"
)


class Entry(NamedTuple):
    """One command's help, in parts."""

    name: str
    usage: str
    paragraphs: list[str]
    examples: str
    parameters: list[tuple[str, str]]


def pages() -> dict[Path, str]:
    """The text of each generated file."""
    root = typer.main.get_command(app)
    use_plain_help(root)
    top = _entry("nfvpermit", root)
    jobs = {
        job: [entry for name in names for entry in _entries(name)]
        for job, names in COMMANDS_BY_JOB.items()
    }
    return {
        REPO / "docs/reference/commands.md": "\n\n".join(_markdown(top, jobs)) + "\n",
        REPO / "man/nfvpermit.1": "\n".join(_man_page(top, jobs)) + "\n",
    }


def _entries(name: str) -> Iterator[Entry]:
    command = load_command(name)
    yield _entry(f"nfvpermit {name}", command)
    for word, subcommand in getattr(command, "commands", {}).items():
        yield _entry(f"nfvpermit {name} {word}", subcommand)


def _entry(name: str, command: Any) -> Entry:
    context = typer.Context(command, info_name=name)
    text, _, examples = cleandoc(command.help).partition("\b\nExample:\n")
    return Entry(
        name=name,
        usage=" ".join([name, *command.collect_usage_pieces(context)]),
        paragraphs=[" ".join(paragraph.split()) for paragraph in text.strip().split("\n\n")],
        examples=dedent(examples),
        parameters=[parameter.get_help_record(context) for parameter in command.params],
    )


def _markdown(top: Entry, jobs: dict[str, list[Entry]]) -> Iterator[str]:
    yield from ("# Commands", f"<!-- {_NOTICE} -->")
    yield f"This page has the same text as `--help` and `man nfvpermit`. {_EXAMPLE_FILES}"
    yield _table(
        ("Command", "Purpose"),
        [
            (f"[`{name}`](#nfvpermit-{name})", summary)
            for commands in COMMANDS_BY_JOB.values()
            for name, summary in commands.items()
        ],
    )
    yield from _markdown_entry("##", top)
    for job, entries in jobs.items():
        yield f"## {job}"
        for entry in entries:
            yield from _markdown_entry("###", entry)


def _markdown_entry(level: str, entry: Entry) -> Iterator[str]:
    yield from (f"{level} {entry.name}", f"`{entry.usage}`", *map(_with_code, entry.paragraphs))
    if entry.parameters:
        rows = [(f"`{name}`", _with_code(text)) for name, text in entry.parameters]
        yield _table(("Argument or option", "Meaning"), rows)
    yield "```console\n" + re.sub("(?m)^nfvpermit", "$ nfvpermit", entry.examples) + "\n```"


def _with_code(text: str) -> str:
    return _CODE.sub(lambda found: f"`{found[0].strip('`')}`", text)


def _table(headings: tuple[str, str], rows: list[tuple[str, str]]) -> str:
    lines = (" | ".join(cell.replace("|", r"\|") for cell in row) for row in (headings, *rows))
    heading, *body = (f"| {line} |" for line in lines)
    return "\n".join([heading, "|---|---|", *body])


def _man_page(top: Entry, jobs: dict[str, list[Entry]]) -> Iterator[str]:
    summary, *description = top.paragraphs
    yield rf".\" {_NOTICE}"
    yield f'.TH NFVPERMIT 1 "" "nfvpermit {__version__}" "User Commands"'
    yield from (".nr HY 0", ".nh", ".ad l")  # options and paths must not be hyphenated or stretched
    yield from (".SH NAME", rf"nfvpermit \- {summary[0].lower()}{summary[1:].removesuffix('.')}")
    yield from (".SH SYNOPSIS", _bold(top.usage), ".SH DESCRIPTION")
    yield from _man_entry(top._replace(paragraphs=[*description, _EXAMPLE_FILES]))
    yield ".SH COMMANDS"
    yield from _man_list([item for job in COMMANDS_BY_JOB.values() for item in job.items()], 10)
    for job, entries in jobs.items():
        yield f'.SH "{job.upper()}"'
        for entry in entries:
            yield f'.SS "{_roff(entry.usage)}"'
            yield from _man_entry(entry)
    yield from (".SH ENVIRONMENT", *_man_list(_ENVIRONMENT), ".SH FILES", *_man_list(_FILES))
    yield from ('.SH "SEE ALSO"', _roff(_SEE_ALSO))


def _man_entry(entry: Entry) -> Iterator[str]:
    yield "\n.PP\n".join(map(_roff, entry.paragraphs))
    yield from _man_list(entry.parameters)
    yield from (".PP", "Example:", ".RS 2", ".EX")
    yield from (*map(_roff, entry.examples.splitlines()), ".EE", ".RE")


def _man_list(items: list[tuple[str, str]], indent: int = 7) -> Iterator[str]:
    for name, text in items:
        yield from (f".TP {indent}", _bold(name), _roff(text))


def _bold(text: str) -> str:
    return rf"\fB{_roff(text)}\fR"


def _roff(text: str) -> str:
    """Escape the text, so that what is copied from the page can be typed."""
    text = text.replace("\\", r"\e").replace("-", r"\-").replace("'", r"\(aq")
    text = re.sub("`([^`]*)`", r"\\fB\1\\fR", text)
    return rf"\&{text}" if text.startswith(".") else text


if __name__ == "__main__":
    for path, page in pages().items():
        path.write_text(page, encoding="utf-8")
