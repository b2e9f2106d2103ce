"""How every command prints: one table style, JSON alone on stdout, and progress on stderr."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import msgspec
from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from nfvpermit._common.text import printable

_PIPE_WIDTH = 200


def console(*, stderr: bool = False) -> Console:
    """A console that reads no markup in users' text, and sends no colour down a pipe."""
    is_terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return Console(
        stderr=stderr,
        force_terminal=is_terminal,
        width=None if is_terminal else _PIPE_WIDTH,
        markup=False,
        emoji=False,
        highlight=False,
    )


def table(
    columns: Sequence[str], rows: Iterable[Sequence[str | Text]], *, title: str | None = None
) -> Table:
    """A table in the house style. A heading that starts with ">" is aligned right."""
    result = Table(
        box=box.SIMPLE_HEAD,
        title=title and Text(printable(title), style="bold"),
        title_justify="left",
        min_width=len(title or ""),
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
    )
    for heading in columns:
        result.add_column(
            printable(heading.removeprefix(">")),
            justify="right" if heading.startswith(">") else "left",
            overflow="fold",
        )
    for row in rows:
        result.add_row(*(cell if isinstance(cell, Text) else printable(cell) for cell in row))
    return result


def show(*parts: RenderableType) -> None:
    """Print tables and sentences for a person, one after the other."""
    screen = console()
    for part in parts:
        if isinstance(part, str):
            screen.print(printable(part), soft_wrap=True)
        else:
            screen.print(part)


def show_json(result: object) -> None:
    """Print plain values, dataclasses or structs as one JSON object."""
    sys.stdout.flush()
    sys.stdout.buffer.write(msgspec.json.encode(result) + b"\n")
    sys.stdout.buffer.flush()


def warn(message: str) -> None:
    """Say something on stderr that is not the result."""
    print(f"warning: {printable(message)}", file=sys.stderr)


@contextmanager
def progress(description: str) -> Iterator[Callable[[float, float], None]]:
    """A bar on a terminal's stderr. Call what it yields with the work done and the total."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=console(stderr=True), transient=True) as bar:
        task = bar.add_task(escape(printable(description)), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextmanager
def live() -> Iterator[Callable[[RenderableType], None]]:
    """A picture that is redrawn in place on a terminal; a pipe gets one after another."""
    screen = console()
    if not screen.is_terminal:
        yield lambda picture: screen.print(picture, "", sep="")
        return
    from rich.live import Live

    with Live(console=screen, auto_refresh=False) as display:
        yield lambda picture: display.update(picture, refresh=True)
