"""How every command prints: one table style, JSON alone on stdout, and progress on stderr."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import msgspec
from rich import box
from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from nfvpermit._common.text import printable

_PIPE_WIDTH = 200
_LONGEST_UNBROKEN = 32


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
    """A table in the common style. A heading that starts with ">" is aligned right."""
    result = Table(
        box=box.SIMPLE_HEAD,
        title=title and Text(printable(title), style="bold"),
        title_justify="left",
        min_width=len(title or ""),
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
    )
    lines = [[c if isinstance(c, Text) else Text(printable(c)) for c in row] for row in rows]
    for index, heading in enumerate(columns):
        is_number = heading.startswith(">")
        cells = [line[index].plain for line in lines if index < len(line)]
        # A narrow terminal wraps at spaces, but never inside a name or between number and unit.
        unbroken = heading.lstrip(">").split() + (cells if is_number else " ".join(cells).split())
        result.add_column(
            printable(heading.removeprefix(">")),
            justify="right" if is_number else "left",
            overflow="fold",
            min_width=min(max(map(cell_len, unbroken), default=1), _LONGEST_UNBROKEN),
        )
    for line in lines:
        result.add_row(*line)
    return result


def show(*parts: RenderableType) -> None:
    """Print tables and sentences for a person, one after the other."""
    screen = console()
    for part in parts:
        if isinstance(part, str):
            screen.print(printable(part), soft_wrap=not screen.is_terminal)
            continue
        unbounded = screen.options.update_width(10_000)
        if (
            isinstance(part, Table)
            and screen.measure(part, options=unbounded).maximum > screen.width
        ):
            part.padding = 0
        screen.print(part, crop=False)


def show_json(result: object) -> None:
    """Print plain values, dataclasses or structs as one JSON object."""
    try:
        encoded = msgspec.json.encode(result)
    except UnicodeEncodeError:
        encoded = msgspec.json.encode(_without_surrogates(msgspec.to_builtins(result)))
    sys.stdout.flush()
    sys.stdout.buffer.write(encoded)
    sys.stdout.buffer.write(b"\n")
    sys.stdout.buffer.flush()


def _without_surrogates(value: object) -> object:
    """UTF-8 cannot hold a lone surrogate, so it is spelt out, as on a terminal."""
    if isinstance(value, dict):
        return {_without_surrogates(key): _without_surrogates(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_surrogates(item) for item in value]
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


def warn(message: str) -> None:
    """Print a warning on stderr."""
    print(f"warning: {printable(message)}", file=sys.stderr)


def note(message: str) -> None:
    """Say on stderr what was done with the input, where nothing is wrong with it."""
    print(f"note: {printable(message)}", file=sys.stderr)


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
