"""The look that all plots share, drawn without a display."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from nfvpermit._common.errors import InputError, quoted, require_extra
from nfvpermit._common.text import StrPath, check_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".svg", ".pdf")


def check_plot_path(path: StrPath) -> None:
    """Refuse a plot that cannot be drawn or saved, before the work that it would show."""
    require_extra("plan", "drawing a plot")
    target = Path(path)
    if target.suffix.lower() not in _SUFFIXES:
        endings = ", ".join(_SUFFIXES)
        raise InputError(f"{path}: cannot draw a {quoted(target.suffix)} file; use {endings}")
    check_output(target)


@contextmanager
def figure(path: StrPath, *, width: float = 10, height: float = 6) -> Iterator[Figure]:
    """A figure to draw on, in inches, saved to `path` when the block ends."""
    check_plot_path(path)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with (
        warnings.catch_warnings(),
        rc_context(
            {
                "axes.axisbelow": True,
                "axes.grid": True,
                "axes.spines.right": False,
                "axes.spines.top": False,
                "font.size": 9,
                "grid.alpha": 0.3,
                "legend.frameon": False,
                "text.parse_math": False,  # a $ in a user's name is text
            }
        ),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        drawing = Figure(figsize=(width, height), dpi=120, layout="constrained")
        yield drawing
        drawing.savefig(Path(path))
