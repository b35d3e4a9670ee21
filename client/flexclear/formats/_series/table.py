"""A table of series, wide or long, as each item's values in MW."""

import re
from collections import defaultdict
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from flexclear._shared.defaults import interval_minutes_of
from flexclear.formats._cells import key
from flexclear.formats._imported import Log, quoted
from flexclear.formats._options import TableSource
from flexclear.formats._series.clock import ALWAYS, Clock, Ticks, read_clock
from flexclear.formats._series.header import Header, read_header
from flexclear.formats._series.titles import CLOCK_NAMES, ID, Column, Expected, unknown_column
from flexclear.formats._sheets import Sheet, open_sheet
from flexclear.formats._table import Row, Table
from flexclear.formats._wind import Floats
from flexclear.v1.case_pb2 import Case

# The most that an idle plant is taken to draw: a share of its highest output, or a least amount.
_STANDBY_SHARE = 0.02
_LEAST_STANDBY_MW = 0.5


@dataclass(frozen=True)
class Item:
    """One plant's, load's or zone's part of a table."""

    # Empty if the table holds a single series and names no item.
    id: str
    # Its rows' positions in the table.
    rows: Ticks
    # By role, such as `forecast_mw` or `p10`.
    columns: dict[str, Column]


class SeriesTable:
    """Cells are judged only when they are used, so a gap outside the time in use is no fault."""

    def __init__(self, sheet: Sheet, expected: Expected, case: Case, log: Log) -> None:
        self.place, self.log, self._expected = sheet.place, log, expected
        self._header = header = read_header(sheet, expected, log)
        by_id = _by_id(header, log)
        # The columns that belong to no single item, by role.
        self.columns = by_id.pop(None, {})
        titles = [column.title for column in header.columns]
        texts = [column.title for column in header.columns if not self._holds_numbers(column)]
        first = self.columns.get(ID) or header.columns[0]
        self.table = Table(header.sheet, log, [first.title], titles, labels=texts, closed=False)
        log.check()
        if not len(self.table):
            log.refuse(self.place, "has no rows")
        self._mw: dict[Column, Floats] = {}
        self.is_wide = bool(by_id)
        self.items = {item.id: item for item in self._items(by_id)}
        log.check()
        self.clock = self._clock(timedelta(minutes=interval_minutes_of(case)))

    @staticmethod
    def open(source: TableSource, expected: Expected, log: Log) -> Sheet:
        names = [*expected.roles, *expected.ids]
        names += [name + unit for name in names for unit in ("mw", "kw")]
        return open_sheet(source, expected.title, names, log)

    def _holds_numbers(self, column: Column) -> bool:
        return column.role not in (ID, *CLOCK_NAMES, *self._expected.labels)

    def _items(self, by_id: dict[str | None, dict[str, Column]]) -> list[Item]:
        every_row = np.arange(len(self.table))
        if by_id:
            return [Item(item_id or "", every_row, columns) for item_id, columns in by_id.items()]
        columns = {role: each for role, each in self.columns.items() if self._holds_numbers(each)}
        if ID not in self.columns:
            return [Item("", every_row, columns)] if columns else []
        rows = defaultdict(list)
        for index, row in enumerate(self.table):
            rows[row.id(self.columns[ID].title)].append(index)
        return [Item(item_id, np.array(own), columns) for item_id, own in rows.items() if item_id]

    def _clock(self, interval: timedelta) -> Clock:
        columns = {role: each for role, each in self.columns.items() if role in CLOCK_NAMES}
        series = [item.rows for item in self.items.values()]
        if clock := read_clock(
            self.table, columns, series[:1] if self.is_wide else series, interval
        ):
            return clock
        first = (self.columns.get(ID) or self._header.columns[0]).title
        if (ID in self.columns and not self.is_wide) or len(self.table) == 1:
            return Clock(first, np.full(len(self.table), ALWAYS))
        if any(self._looks_like_times(title) for title in self._header.unknown):
            self.refuse_header("has no column of times")
        self.log.note(f"{self.place} has no column of times, so each row is taken as a period.")
        return Clock(first, np.arange(len(self.table)))

    def _looks_like_times(self, title: str) -> bool:
        lines = self._header.sheet.lines
        index = next(cells.index(title) for _, cells in lines if title in cells)
        return bool(re.search(r"\d[-/:]\d", " ".join(map(str, lines[-1][1][index : index + 1]))))

    def refuse_header(self, cause: str) -> None:
        """End with a fault that lists the names that are accepted, and those that were not."""
        unknown = ", ".join(map(quoted, list(self._header.unknown)[:6]))
        found = f" ({unknown} not understood)" if unknown else ""
        self.log.refuse(self._header.place, f"{cause}{found}; {self._expected.accepted()}")

    def leave_out_unknown(self, *, if_numeric: bool = True, allowed: tuple[str, ...] = ()) -> None:
        """Note the unknown columns. A column of numbers may be a misspelt one, and so a fault."""
        for title, is_numeric in self._header.unknown.items():
            if is_numeric and not if_numeric and key(title) not in allowed:
                self.log.fault(self._header.place, unknown_column(title, self._expected))
        unused = [each.title for each in self.columns.values() if self._holds_numbers(each)]
        titles = [*self._header.unknown, *(unused if self.is_wide else ())]
        self.log.note_each(f"{self.place}: left out columns", titles)

    def rows(self, item: Item) -> list[Row]:
        return [self.table.row(index) for index in item.rows.tolist()]

    def values(self, item: Item, role: str) -> Floats:
        """The values of all rows of the table in this column, in MW. NaN where there is none."""
        column = item.columns[role]
        if column not in self._mw:
            self._mw[column] = self.table.numbers_or_nan(column.title) / column.units_per_mw
        return self._mw[column]

    def is_blank(self, item: Item, role: str, rows: Ticks) -> bool:
        return role not in item.columns or all(
            self.table.row(int(index)).is_blank(item.columns[role].title) for index in rows.flat
        )

    def mw(self, item: Item, role: str, rows: Ticks, *, required: bool = True) -> Floats:
        """The values of these rows, in their shape. Each that cannot be read is a fault."""
        column, mw = item.columns[role], self.values(item, role)[rows]
        for index in np.unique(rows[np.isnan(mw)]).tolist():
            row = self.table.row(index)
            if required or not (row.is_blank(column.title) or _is_gap(row.cell(column.title))):
                row.number(column.title)
        if column.units_per_mw != 1:
            self.log.note(f"{self.place}: converted {column.unit} to MW.")
        return mw

    def output_mw(self, item: Item, role: str, rows: Ticks, *, required: bool = True) -> Floats:
        """A plant's measured output. An idle plant draws a little power, which counts as 0 MW."""
        mw = self.mw(item, role, rows, required=required)
        largest_mw = np.nanmax(self.values(item, role)[item.rows], initial=0)
        standby_mw = max(_LEAST_STANDBY_MW, _STANDBY_SHARE * largest_mw)
        for index, value in zip(rows[mw < -standby_mw].tolist(), mw[mw < -standby_mw], strict=True):
            cause = f"is {value:g} MW, further below 0 than a standby draw of {standby_mw:.2g} MW"
            self.table.row(index).fault(item.columns[role].title, cause)
        if (mw < 0).any():
            self.log.note(f"{self.place}: small negative outputs, a standby draw, count as 0 MW.")
        return np.maximum(mw, 0)


def _is_gap(cell: object) -> bool:
    """Whether this is how a data logger or a spreadsheet marks a missing value."""
    return str(cell).lower().endswith(("nan", "#n/a")) or cell == "-"


def _by_id(header: Header, log: Log) -> dict[str | None, dict[str, Column]]:
    by_id: dict[str | None, dict[str, Column]] = defaultdict(dict)
    is_wide = any(column.id for column in header.columns)
    for column in header.columns:
        other = by_id[column.id].setdefault(column.role, column)
        if other is column or other.title == column.title:
            continue
        # A list of plants may have a name beside each id, and a table its times in two zones.
        if column.role in (ID, *CLOCK_NAMES) or (is_wide and column.id is None):
            if key(column.title) == ID or (column.unit and not other.unit):
                by_id[column.id][column.role], column = column, other
            header.unknown[column.title] = False
        else:
            log.fault(header.place, f"{other.title} and {column.title} hold the same quantity")
    return by_id
