"""How a model's training runs were measured: on what hardware, and how working sets were."""

from collections.abc import Mapping
from statistics import median
from typing import Literal

from msgspec import Struct

from nfvpermit._common.csv_file import read_csv
from nfvpermit._common.errors import quoted
from nfvpermit._common.schema import convert
from nfvpermit._common.text import StrPath
from nfvpermit.prediction._measurements import MAX_TRAINING_ROWS, MEMORY_COLUMNS
from nfvpermit.prediction._model import DEFAULT_WSS_WINDOW_S, Hardware, WindowSeconds

HARDWARE, WSS_WINDOW = "hardware", "wss_window_s"  # optional columns of the memory runs


class Origin(Struct, frozen=True, forbid_unknown_fields=True):
    """The fields of a memory model that fitting cannot find."""

    hardware: Hardware = ""
    wss_window_s: WindowSeconds = DEFAULT_WSS_WINDOW_S
    wss_unit: Literal["MB", "MiB"] = "MB"


def read_origin(path: StrPath, given: Mapping[str, object]) -> Origin:
    """The values in `given` that are not None, else those in the file of memory runs."""
    chosen = {key: value for key, value in given.items() if value is not None}
    sheet = read_csv(path, MEMORY_COLUMNS, max_rows=MAX_TRAINING_ROWS)
    if HARDWARE not in chosen:
        names = ((row, " ".join(sheet.text(row, HARDWARE).split())) for row in sheet.rows)
        named = [(row, name) for row, name in names if name]
        chosen[HARDWARE] = first = named[0][1] if named else ""
        for row, name in named:
            if name.casefold() != first.casefold():
                problem = f"{quoted(name)} differs from {quoted(first)}"
                sheet.complain(row, HARDWARE, f"{problem}; train one model for each kind of host")
                break
    if WSS_WINDOW not in chosen:
        windows = [sheet.number(r, WSS_WINDOW) for r in sheet.rows if sheet.text(r, WSS_WINDOW)]
        sheet.check()
        if windows:  # rounded, so that models share windows: each costs a walk of page tables
            middle = median(windows)
            chosen[WSS_WINDOW] = min(max(round(middle, 0 if middle > 1 else 1), 0.1), 600)
    sheet.check()
    return convert(chosen, Origin, "")
