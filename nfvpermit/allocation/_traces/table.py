"""Traces that are tables: one column for each series, or one row for each time and series."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TextIO

from nfvpermit._common.csv_file import (
    EXTRA_CELLS_ADVICE,
    MAX_LINES_ABOVE_HEADER,
    MAX_PROBLEMS,
    SUMMARY_LABELS,
    Row,
    folded,
)
from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit._common.times import TimeReader, Times
from nfvpermit._common.units import GBPS, Unit, unit_in_heading
from nfvpermit.allocation._traces.cells import CellReader
from nfvpermit.allocation._traces.layout import Layout, name_of
from nfvpermit.allocation._traces.series import (
    MAX_SERIES,
    MAX_TRACE_ROWS,
    Export,
    Labels,
    Series,
    TraceOptions,
    has_name,
    listed,
    pick,
    short_names,
    too_many_rows,
)

_SUMMARIES = SUMMARY_LABELS | {"sums", "averages", "avg", "min", "max"}
_Key = tuple[str, ...]  # a row's labels


def read_table(
    file: TextIO, source: str, names: Sequence[str], options: TraceOptions, max_rows: int
) -> Export:
    """The named series. A name is a column's heading or, failing that, a label in the rows."""
    wanted = [*names, options.value] if options.value else names
    layout = Layout(file, source, wanted, MAX_TRACE_ROWS)
    reader = _TableReader(layout, options)
    columns = {name: index for name in names if (index := layout.find(name)) is not None}
    if options.value is not None or (not columns and reader.may_be_long(names)):
        reader.read_long(names)
    elif missing := [name for name in names if name not in columns]:
        raise InputError(*(reader.no_column(name) for name in missing))
    elif layout.lines > max_rows + MAX_LINES_ABOVE_HEADER + 1:
        raise too_many_rows(source, max_rows)
    else:
        reader.read_wide(columns)
    return reader.export


def _is_summary(cell: str) -> bool:
    """PRTG adds a count to the label: `Sums (of 288 values)`."""
    return folded(cell.partition("(")[0]) in _SUMMARIES


class _ColumnGroup:
    """Columns that are read from the same rows, with those rows' times."""

    def __init__(self, layout: Layout, units: dict[int, Unit | None]) -> None:
        self._layout = layout
        self._clock = TimeReader("".join(layout.columns[i] for i in layout.time_columns[:1]))
        self.columns = {}
        for index, unit in units.items():
            style = layout.style
            if unit and unit.size < GBPS.size and len(layout.columns) > 1:
                style = style.for_small_units(layout.delimiter)
            self.columns[index] = CellReader(style, unit)

    def add(self, rows: list[Row]) -> Iterator[str]:
        """Take in the next rows, and yield their mistakes."""
        layout = self._layout
        cells = list(zip(*(row.cells for row in rows), strict=False))
        if len(parts := [cells[index] for index in layout.time_columns]) > 1:
            self._clock.add([f"{date.strip()} {time}" for date, time in zip(*parts, strict=True)])
        elif parts:
            self._clock.add(parts[0])
        for index, column in self.columns.items():
            for at, problem in column.add(cells[index]):
                yield f"{layout.place(rows[at])}, column {quoted(layout.columns[index])}: {problem}"

    def times(self, notes: list[str]) -> Times | None:
        """The rows' times, if they have any that can be read."""
        if self._clock.failed:
            heading = quoted(self._layout.columns[self._layout.time_columns[0]])
            notes.append(f"not every cell of {heading} is a time, so the file's order is kept")
        return self._clock.times()

    def series(self, index: int, times: Times | None, title: str, quantity: str) -> Series:
        """One of the columns."""
        cells = self.columns[index]
        return Series(
            title=title, values=cells.values, times=times, unit=cells.unit, quantity=quantity
        )


class _TableReader:
    def __init__(self, layout: Layout, options: TraceOptions) -> None:
        self._layout = layout
        self._options = options
        self._problems: list[str] = []
        self._label_columns = layout.label_columns
        self.export = Export()

    def may_be_long(self, names: Sequence[str]) -> bool:
        """Whether names that are no columns should be looked for among the rows' labels."""
        layout = self._layout
        labels = [self._labels(key) for key in self._keys(layout.sample)]
        return bool(layout.value_columns) and (
            any(map(layout.names_series, layout.label_columns))
            or any(has_name(one, name) for one in labels for name in names)
            or self._starts_with_repeated_times()
        )

    def _starts_with_repeated_times(self) -> bool:
        layout = self._layout
        times = {tuple(row.cells[index] for index in layout.time_columns) for row in layout.sample}
        return len(set(self._keys(layout.sample))) > 1 < len(times) <= len(layout.sample) / 2

    def no_column(self, name: str) -> str:
        """The mistake of naming a column that is not there."""
        layout = self._layout
        known = [layout.columns[index] for index in layout.value_columns] or layout.columns
        remedy = suggestion(name, filter(None, known))
        if self._options.value is None and any(map(layout.is_named_label, layout.label_columns)):
            remedy += f" (if the rows name it, add {self._options.spelt('value', 'COLUMN')})"
        return f"{layout.place(layout.header)}: the header has no column {quoted(name)}; {remedy}"

    def read_wide(self, columns: dict[str, int]) -> None:
        """One column for each series."""
        layout = self._layout
        self._label_columns = [i for i in layout.label_columns if i not in columns.values()]
        group = _ColumnGroup(layout, {index: layout.unit_of(index) for index in columns.values()})
        keys: dict[_Key, None] = {}
        for rows in self._batches():
            self._note(group.add(rows))
            if self._label_columns and len(keys) < MAX_SERIES:
                keys.update(dict.fromkeys(self._keys(rows)))
        times = group.times(self.export.notes)
        self._refuse_interleaved(list(keys), times, next(iter(columns), ""))
        self._check()
        for name, index in columns.items():
            heading = layout.columns[index]
            self.export.series[name] = group.series(index, times, heading, heading)

    def _refuse_interleaved(self, keys: list[_Key], times: Times | None, column: str) -> None:
        if len(keys) < 2:
            return
        is_named = any(
            self._layout.names_series(index) and len(set(values)) > 1
            for index, values in zip(self._label_columns, zip(*keys, strict=True), strict=True)
        )
        if times is None:
            is_named = is_named or any(map(self._layout.has_alternating_names, self._label_columns))
        rows, moments = (len(times.seconds), len(set(times.seconds))) if times else (0, 0)
        if is_named or moments * 4 / 3 < rows <= moments * len(keys):
            names = listed(short_names([self._labels(key) for key in keys]))
            raise InputError(
                f"{self._layout.source}: has one row for each time and series, and the series are "
                f"{names}; name one of them in the place of {quoted(column)}, and add "
                + self._options.spelt("value", column)
            )

    def read_long(self, names: Sequence[str]) -> None:
        """One row for each time and series."""
        layout = self._layout
        index, field = self._value_column()
        self._label_columns = [i for i in layout.label_columns if i != index]
        if not self._label_columns:
            raise InputError(
                f"{layout.source}: no column names the series of each row; remove "
                f"{self._options.spelt('value', self._options.value)}, and name the column itself"
            )
        self._drop_remark_columns()
        found: dict[_Key, _ColumnGroup | None] = {}
        for rows in self._batches():
            by_key: dict[_Key, list[Row]] = defaultdict(list)
            for key, row in zip(self._keys(rows), rows, strict=True):
                by_key[key].append(row)
            for key, own in by_key.items():
                if key not in found:
                    found[key] = self._group_if_wanted(self._labels(key), names, index, field)
                if group := found[key]:
                    self._note(group.add(own))
            if len(found) > MAX_SERIES:
                raise InputError(
                    f"{layout.source}: more than the limit of {MAX_SERIES:,} series; export fewer"
                )
        self._check()
        keys = [key for key in found if field is None or field in map(name_of, key)]
        all_labels = [self._labels(key) for key in keys]
        for name in names:
            key = keys[chosen := pick(all_labels, name, layout.source)]
            group, quantity = found[key], self._quantity(all_labels[chosen], index, field)
            assert group is not None
            times = group.times(self.export.notes)
            title = f"{quantity} of {name}"
            self.export.series[name] = group.series(index, times, title, quantity)

    def _drop_remark_columns(self) -> None:
        """Beside the series' own column, a state or a remark must not split a series in two."""
        layout = self._layout
        if any(map(layout.names_series, self._label_columns)):
            self._label_columns = [
                index
                for index in self._label_columns
                if not folded(layout.columns[index]).endswith(
                    ("status", "state", "note", "comment")
                )
            ]

    def _group_if_wanted(
        self, labels: Labels, names: Sequence[str], index: int, field: str | None
    ) -> _ColumnGroup | None:
        if field not in (None, *labels.values()) or not any(has_name(labels, n) for n in names):
            return None
        unit = self._layout.unit_of(index) or unit_in_heading(self._quantity(labels, index, field))
        return _ColumnGroup(self._layout, {index: unit})

    def _quantity(self, labels: Labels, index: int, field: str | None) -> str:
        """What is counted. Where the column is only called `value`, a label may say."""
        heading = self._layout.columns[index]
        if field or unit_in_heading(heading):
            return field or heading
        return next(filter(unit_in_heading, labels.values()), heading)

    def _value_column(self) -> tuple[int, str | None]:
        """The column of values, and the label that `value` names if it names no column."""
        layout, value = self._layout, self._options.value
        if value is not None and (index := layout.find(value)) is not None:
            return index, None
        is_label = value in {name_of(cell) for key in self._keys(layout.sample) for cell in key}
        if len(layout.value_columns) == 1 and (value is None or is_label):
            return layout.value_columns[0], value
        if value is not None:
            raise InputError(self.no_column(value))
        headings = listed(layout.columns[index] for index in layout.value_columns)
        raise InputError(
            f"{layout.source}: has one row for each time and series, with several values; add "
            f"{self._options.spelt('value', 'COLUMN')}, with one of {headings}"
        )

    def _keys(self, rows: list[Row]) -> list[_Key]:
        columns = [[row.cells[index] for row in rows] for index in self._label_columns]
        return list(zip(*columns, strict=True))

    def _labels(self, key: _Key) -> Labels:
        headings = (self._layout.columns[index] for index in self._label_columns)
        return dict(zip(headings, map(name_of, key), strict=True))

    def _batches(self) -> Iterator[list[Row]]:
        """The rows that hold samples."""
        layout, width = self._layout, len(self._layout.columns)
        for rows in layout.batches():
            while rows and 0 not in self._label_columns and _is_summary(rows[-1].cells[0]):
                label = quoted(rows.pop().cells[0])
                self.export.notes.append(f"the summary row {label} is left out")
            if rows and 0 in self._label_columns and folded(rows[-1].cells[0]) in SUMMARY_LABELS:
                self._refuse_lone_summary(rows)
            self._note(
                f"{layout.place(row)}: more cells than the header's {width}; {EXTRA_CELLS_ADVICE}"
                for row in rows
                if len(row.cells) > width and "".join(row.cells[width:]).strip()
            )
            if rows:
                yield rows

    def _refuse_lone_summary(self, rows: list[Row]) -> None:
        """A series may be called `total`, but then it has more rows than the last."""
        if len(rows) > 1 and all(row.cells[0] != (label := rows[-1].cells[0]) for row in rows[:-1]):
            place = self._layout.place(rows[-1])
            self._problems.append(f"{place}: {quoted(label)} marks a summary row; remove it")

    def _note(self, problems: Iterator[str]) -> None:
        for problem in problems:
            self._problems.append(problem)
            if len(self._problems) >= MAX_PROBLEMS:
                self._check()

    def _check(self) -> None:
        if self._problems:
            raise InputError(*self._problems)
