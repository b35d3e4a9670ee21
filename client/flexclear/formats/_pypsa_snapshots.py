"""PyPSA's table of snapshots, and its tables of series, whose rows are matched to those."""

import math
import re
from collections.abc import Collection, Iterable
from datetime import date, datetime
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from flexclear.formats._cells import key, to_id
from flexclear.formats._imported import Log, hint, quoted, some
from flexclear.formats._pypsa_cells import INDEX, number_in, retitled, title_without_unit, titles_of
from flexclear.formats._series.time_columns import holds_serial_times, read_moments
from flexclear.formats._series.titles import CLOCK_NAMES, Expected
from flexclear.formats._sheets import HEADER_ROWS, Sheet
from flexclear.formats._table import Table
from flexclear.formats._time_zones import assumed_zone
from flexclear.formats._wind import Floats

# A snapshot is a time, or else any name or number.
Label = datetime | str

# The titles of a column of snapshots, by preference. Older versions of PyPSA wrote `name`.
_LABELS = ["snapshot", "timestep", "name", "time", *CLOCK_NAMES["time"].split(", "), "date"]
_WEIGHTINGS = ("objective", "stores", "generators")
SNAPSHOT_TITLES = [*_LABELS, *_WEIGHTINGS, "weightings"]
_DATE = re.compile(r"\d+([-/.])\d+\1\d|\d[- ][A-Za-z]{3,9}[- ]\d\d|[A-Za-z]{3} \d\d?, \d{4}")


class Snapshots:
    """Gives the network its snapshots, of which it has one without a table, and then its series."""

    def __init__(self, network: Any, sheet: Sheet | None, tables: list[Table], log: Log) -> None:
        self._network, self._tables, self._log = network, tables, log
        self._has_table = sheet is not None
        # In the order of the horizon: each snapshot, its place in the table, and its index there.
        self._labels: list[Label] = ["now"]
        self._rows, self._index = [0], list[Label]()
        if sheet is not None:
            self._read(sheet)

    def _read(self, sheet: Sheet) -> None:
        log, known = self._log, {key(title): title for title in (*SNAPSHOT_TITLES, "period")}
        start = _first_row_with(sheet, {"snapshot", "weightings", *_WEIGHTINGS}, known)
        titles = [known.get(key(title), title) for title in titles_of(sheet, start, log)]
        titles[0] = titles[0] or INDEX
        if "period" in titles and {"timestep", "snapshot"} & set(titles):
            log.refuse(sheet.place, "has investment periods; select one")
        title = next((title for title in _LABELS if title in titles), titles[0])
        if title in (*_WEIGHTINGS, "weightings"):
            log.refuse(sheet.place, "has no column snapshot")
        table = self._table(sheet, start, titles, title)
        labels = self._read_labels(table, title)
        weightings = {
            name: table.numbers(column)
            for name in _WEIGHTINGS
            if (column := name if name in table else "weightings") in table
        }
        log.check()
        others = [each for each in titles if each not in ("", title, INDEX, *SNAPSHOT_TITLES)]
        log.note_each(f"{table.place}: left out columns", others)
        index = [to_id(str(row.cell(INDEX))) for row in table if title != INDEX]
        index = index if all(map(str.isdecimal, index)) and len(set(index)) == len(table) else []
        self._rows = _in_order(labels, list(map(int, index)))
        if self._rows != sorted(self._rows):
            log.note(f"{table.place}: took the snapshots oldest first.")
        self._labels = [labels[row] for row in self._rows]
        self._index = [index[row] for row in self._rows if index]
        self._network.set_snapshots(self._labels)
        for name, hours in weightings.items():
            self._network.snapshot_weightings[name] = hours[self._rows]
        log.places["network.snapshots"] = log.places["network.snapshot_weightings"] = table.place

    def add_series(self, component: Any, attribute: str, sheet: Sheet) -> None:
        import pandas as pd

        log, names = self._log, dict.fromkeys(component.static.index)
        start = _first_row_with(sheet, set(map(key, names)), map(key, _LABELS))
        given, similar = titles_of(sheet, start, log), Expected("", {}, "", names).known_id
        titles, exact = [], set(given)
        for title in given:
            name = title_without_unit(title, lambda t: similar(t) or similar(to_id(t)), sheet, log)
            titles.append(title if name is None or name in exact else name)
        log.note_each(
            f"{sheet.place}: took columns for the {component.list_name} of like names",
            [
                f"{title} for {name}"
                for title, name in zip(given, titles, strict=True)
                if title != name
            ],
        )
        titles[0] = titles[0] or INDEX
        others = [title for title in titles if title and title not in names]
        label_keys = set(map(key, _LABELS))
        label = next((title for title in others if key(title) in label_keys), None)
        label = label or (titles[0] if titles[0] in others else None)
        table = self._table(sheet, start, titles, label)
        columns = [title for title in titles if title in names]
        unknown = [title for title in others if title not in (label, INDEX)]
        self._check_unknown(table, unknown, names.keys() - set(columns), component.list_name)
        if not columns:
            log.refuse(table.place, f"has no column for any of the {component.list_name}")
        rows = self._rows_of_snapshots(table, label)
        needs_values = not math.isnan(component.defaults.default[attribute])
        series = {name: _values(table, name, rows) for name in columns}
        for name, values in series.items() if needs_values else ():
            for at in np.flatnonzero(np.isnan(values)).tolist():
                # A blank is a fault only if the snapshot and the attribute come into use.
                path = f"network.{component.list_name}, {name}, {attribute}"
                place = f"{table.row(rows[at]).place}, column {name}"
                log.places[f"{path}, {self._network.snapshots[at]}"] = place
        frame = pd.DataFrame(series, self._network.snapshots)
        component.dynamic[attribute] = frame.rename_axis(columns="name")

    def _table(self, sheet: Sheet, start: int, titles: list[str], label: str | None) -> Table:
        first, labels = label or titles[0], [label or "", INDEX]
        table = retitled(sheet, start, titles, first, labels, self._log)
        table.siblings = self._tables
        self._tables.append(table)
        self._log.check()
        if not len(table):
            self._log.refuse(table.place, "has no rows")
        return table

    def _check_unknown(
        self, table: Table, titles: list[str], without_series: Collection[str], list_name: str
    ) -> None:
        """Numbers under an unknown name may be meant for a component that then lacks its series."""
        for title in titles:
            is_remark = key(title).startswith(("note", "comment", "remark"))
            if without_series and not is_remark and np.isfinite(table.numbers_or_nan(title)).any():
                advice = hint(title, without_series) or "; rename or delete the column"
                cause = f"{quoted(title)} is none of the {list_name}{advice}"
                self._log.fault(f"{table.place}, column {title}", cause)
        self._log.check()
        self._log.note_each(f"{table.place}: left out columns that name no {list_name}", titles)

    def _read_labels(self, table: Table, title: str) -> list[Label]:
        cells = [row.cell(title) for row in table]
        dates = sum(isinstance(cell, date) or bool(_DATE.search(str(cell))) for cell in cells)
        labels: list[Label]
        if 2 * dates >= len(cells) or holds_serial_times(table, title):
            moments = read_moments(table, title)
            self._log.check()
            # PyPSA allows no zone in its snapshots, so they go on the clock that the user names.
            zone, _ = assumed_zone(self._log.options.time_zone)
            labels = [m.astimezone(zone).replace(tzinfo=None) if m.tzinfo else m for m in moments]
        else:
            labels = [
                row.read(title, lambda c: to_id(str(c)), required=True) or "" for row in table
            ]
        first_rows: dict[Label, int] = {}
        for row, label in zip(table, labels, strict=True):
            if label and first_rows.setdefault(label, row.index) != row.index:
                row.fault(title, f"repeats snapshot {label} from row {first_rows[label]}")
        self._log.check()
        return labels

    def _rows_of_snapshots(self, table: Table, title: str | None) -> list[int]:
        """The row of each snapshot. Rows are labelled by the snapshots, or by their index."""
        log, count = self._log, len(self._labels)
        if not self._has_table and len(table) > 1:
            log.refuse(table.place, f"has {len(table):,} rows, but there is no table snapshots")
        labels = self._read_labels(table, title) if title else []
        rows = {label: row for row, label in enumerate(labels)}
        choices = [self._index, self._labels][:: 1 if title == INDEX else -1]
        if len(table) == count:
            choices += [[str(row + first) for row in self._rows] for first in (0, 1)]
        missing = {n: [x for x in each if x not in rows] for n, each in enumerate(choices) if each}
        best = min(missing, key=lambda n: len(missing[n]))
        if not missing[best]:
            if len(table) > count:
                log.note(f"{table.place}: left out {len(table) - count:,} rows of other snapshots.")
            return [rows[label] for label in choices[best]]
        if len(missing[best]) < count or len(table) != count:
            absent = [self._labels[n] for n, x in enumerate(choices[best]) if x not in rows]
            log.refuse(table.place, f"has no row for the snapshots {some(absent)}")
        log.note(f"{table.place} names none of the snapshots, so its rows are taken in order.")
        return _in_order(labels, []) if _are_times(labels) else self._rows


def _first_row_with(sheet: Sheet, *choices: Iterable[str]) -> int:
    """The first line that holds a key of the first choice, or else of the next, or else line 0."""
    top = [set(map(key, cells)) - {""} for _, cells in sheet.lines[:HEADER_ROWS]]
    wanted = map(set, choices)
    return next((n for keys in wanted for n, found in enumerate(top) if found & keys), 0)


def _are_times(labels: list[Label]) -> bool:
    return bool(labels) and isinstance(labels[0], datetime)


def _in_order(labels: list[Any], index: list[int]) -> list[int]:
    """The rows as they were before a spreadsheet sorted them. PyPSA itself allows any order."""
    rows = list(range(len(labels)))
    by_index = sorted(rows, key=index.__getitem__) if index else rows[::-1]
    rise = _are_times(labels) and all(labels[a] < labels[b] for a, b in pairwise(by_index))
    return by_index if rise else rows


def _values(table: Table, title: str, rows: list[int]) -> Floats:
    """NaN where a cell is blank."""
    values = table.numbers_or_nan(title)[rows]
    for at in np.flatnonzero(np.isnan(values)).tolist():
        value = table.row(rows[at]).read(title, partial(number_in, table))
        values[at] = math.nan if value is None else value
    return values
