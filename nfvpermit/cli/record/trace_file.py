"""A trace that grows by rows and columns, and can be read at any moment."""

import os
import shutil
from datetime import UTC, datetime
from pathlib import Path

from nfvpermit._common.csv_file import write_csv
from nfvpermit._common.errors import InputError
from nfvpermit.allocation.internal import (
    GBPS_PER_MPPS,
    MAX_TRACE_BYTES,
    MAX_TRACE_ROWS,
    heading_for,
)
from nfvpermit.daemon.report.rate_history import TickRates

MAX_COLUMNS = 4096


class TraceFullError(Exception):
    """One more row would pass a limit of traces, which the message names."""


class TraceFile:
    """An existing file is replaced only when the first row is added."""

    def __init__(self, path: Path) -> None:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a plain file; name one, such as day.csv")
        self._path = path.resolve()
        if not os.access(self._path.parent, os.W_OK | os.X_OK):
            raise InputError(f"{path}: its folder is missing or cannot be written; choose another")
        self.rows = 0
        self.by_packets: dict[str, bool] = {}  # by VNF; a column keeps its first unit
        self._bytes = 0

    def add(self, tick: TickRates) -> None:
        """Write one row. A VNF that it lacks, or whose rate is unknown, gets an empty cell."""
        units = zip(tick.vnfs, tick.by_packets, strict=True)
        new = {name: unit for name, unit in units if name not in self.by_packets}
        if new or not self._bytes:
            self._add_columns(new)
        cells = dict.fromkeys(self.by_packets, "")
        for name, gbps, mpps in zip(tick.vnfs, tick.rate_gbps, tick.rate_mpps, strict=True):
            if mpps is None and gbps is not None:
                mpps = gbps / GBPS_PER_MPPS  # as the daemon counts them: 64-byte frames
            if (rate := mpps if self.by_packets[name] else gbps) is not None:
                cells[name] = f"{rate:.12g}"
        time = datetime.fromtimestamp(tick.time, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        self._append((",".join([time, *cells.values()]) + "\n").encode())

    def _append(self, line: bytes) -> None:
        if self.rows >= MAX_TRACE_ROWS:
            raise TraceFullError(f"{MAX_TRACE_ROWS:,} rows")
        self._require_room(len(line))
        try:
            with self._path.open("r+b") as file:
                file.seek(self._bytes)
                file.write(line)
        except OSError as error:  # on a full disk, half a number would be a wrong rate
            os.truncate(self._path, self._bytes)
            raise OSError(error.errno, error.strerror, self._path) from None
        self._bytes += len(line)
        self.rows += 1

    def _add_columns(self, new: dict[str, bool]) -> None:
        """Replace the file, in one step, by a copy in which the earlier rows have gaps there."""
        columns = self.by_packets | new
        if len(columns) > MAX_COLUMNS:
            raise TraceFullError(f"{MAX_COLUMNS:,} VNFs")
        headings = [heading_for(name, by_packets=unit) for name, unit in columns.items()]
        self._require_room(len(new) * self.rows + len(",".join(headings).encode()))
        draft = self._path.with_name(f".{self._path.name}.{os.urandom(4).hex()}.tmp")
        try:
            write_csv(draft, ["time", *headings], ())
            if self._bytes:
                with self._path.open("rb") as old, draft.open("ab") as copy:
                    next(old)
                    copy.writelines(line[:-1] + b"," * len(new) + b"\n" for line in old)
                shutil.copymode(self._path, draft)
            draft.replace(self._path)
        finally:
            draft.unlink(missing_ok=True)
        self.by_packets, self._bytes = columns, self._path.stat().st_size

    def _require_room(self, more_bytes: int) -> None:
        if self._bytes + more_bytes > MAX_TRACE_BYTES:
            raise TraceFullError(f"{MAX_TRACE_BYTES // 2**20} MiB")
