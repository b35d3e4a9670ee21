"""A sheet read by its headers. Every fault names file, sheet, row and column."""

import math
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from flexclear.formats._cells import Unreadable, heads_totals, key, shown_mark, to_id, to_number
from flexclear.formats._imported import Log, hint, quoted
from flexclear.formats._sheets import HEADER_ROWS, Line, Sheet

T = TypeVar("T")
_MISSING = {"na", "n/a", "null", "none"}


class Table:
    """The rows below a header. A title above it and remarks beside it are left out, with a note."""

    def __init__(
        self,
        sheet: Sheet,
        log: Log,
        required: Collection[str],
        optional: Collection[str] = (),
        *,
        labels: Collection[str] = (),
        closed: bool = True,
        refuse_totals: bool = True,
    ) -> None:
        """`labels` are the columns that hold no numbers. If `closed`, any other column is a fault.

        A table that lacks a required column is reported once, and then has no rows. Without
        `refuse_totals`, a last row headed Total is one more item.
        """
        self.place, self.log = sheet.place, log
        # Tables saved along with this one, whose numbers show the same decimal mark.
        self.siblings: Collection[Table] = ()
        self._delimiter, self._labels = sheet.delimiter, labels
        self._columns: dict[str, int] = {}
        self._lines: list[Line] = []
        self.complete = False
        log.has_read_a_table = True
        if sheet.delimiter:
            log.use("decimal")
        known = {key(name): name for name in (*required, *optional)}
        top = sheet.lines[:HEADER_ROWS]
        matches = [len(known.keys() & set(map(key, cells))) for _, cells in top]
        if not any(matches):
            log.fault(self.place, f"has no header row with {', '.join(required)}")
            return
        start = matches.index(max(matches))
        log.note_each(f"{self.place}: left out rows above the header", [n for n, _ in top[:start]])
        number, header = top[start]
        self._name_columns(number, header, {*required, *optional}, closed)
        if missing := [name for name in required if name not in self]:
            log.fault(f"{self.place}, row {number}", f"has no column {', '.join(missing)}")
            return
        self.complete = True
        self._lines = list(self._body(sheet.lines[start + 1 :], header))
        if refuse_totals:
            self._refuse_totals(next(iter(required)))
        if closed:
            self.refuse_units(next(iter(required)))

    def refuse_units(self, column: str) -> None:
        """It is not skipped, since it may say kW where the columns are in MW."""
        if self._lines and (row := self.row(0)).cell(column) == "":
            texts = [str(row.cell(name)) for name in self.number_columns]
            if any(texts) and not re.search(r"\d", "".join(texts)):
                cause = "looks like a row of units; delete it, and give power in MW"
                self.log.fault(row.place, cause)
                del self._lines[0]

    def _refuse_totals(self, column: str) -> None:
        """A row of sums can pass for one more item, even at a bus that exists."""
        if self._lines and heads_totals(word := (row := self.row(-1)).cell(column)):
            row.fault(column, f"looks like a row of totals; delete it, or write '{word} for an id")
            self._lines.pop()

    def _name_columns(self, number: int, header: list[Any], names: set[str], closed: bool) -> None:
        known, remarks = {key(name): name for name in sorted(names)}, []
        for index, title in enumerate(header):
            # Names that differ only in punctuation, such as WF1-1 and WF11, are told apart.
            name = title if title in names else known.get(key(to_id(str(title))))
            if name != title and name in header and not closed:
                continue
            place = f"{self.place}, row {number}, column {_letters(index)}"
            if name in self._columns:
                self.log.fault(place, f"a second column {name}")
            elif name is not None:
                self._columns[name] = index
            elif closed and key(title).startswith(("note", "comment", "remark")):
                remarks.append(title)
            elif closed and title != "":
                self.log.fault(place, f"unknown column {quoted(title)}{_advice(title, known)}")
        self.log.note_each(f"{self.place}: left out columns of remarks", remarks)

    def _body(self, lines: list[Line], header: list[Any]) -> Iterator[Line]:
        width, first = len(header), min(self._columns.values())
        headed = [index for index, title in enumerate(header) if title != ""]
        unheaded = [index for index, title in enumerate(header) if title == ""]
        beside, short = [], []
        for number, cells in lines:
            if len(cells) == width and not unheaded:
                yield number, cells
                continue
            if self._delimiter and len(cells) <= headed[-1]:
                short.append(number)
            cells = cells + [""] * (width - len(cells))
            stray = [i for i in (*unheaded, *range(width, len(cells))) if cells[i] != ""]
            for index in stray:
                place = f"{self.place}, row {number}, column {_letters(index)}"
                # Right next to the table, this is what a stray delimiter or a lost header leaves.
                if first < index <= headed[-1] + 1 and (
                    self._delimiter or not isinstance(cells[index], str)
                ):
                    advice = (
                        f"; is there a {self._delimiter!r} too many?" if self._delimiter else ""
                    )
                    self.log.fault(place, f"{quoted(cells[index])} has no header{advice}")
                else:
                    beside.append(f"{_letters(index)}{number}")
            if any(cells[index] != "" for index in headed):
                yield number, cells
        self.log.note_each(f"{self.place}: left out cells beside the table", beside)
        self.log.note_each(f"{self.place}: read as blank the missing last cells of rows", short)

    def __contains__(self, column: str) -> bool:
        return column in self._columns

    def __len__(self) -> int:
        return len(self._lines)

    def __iter__(self) -> Iterator["Row"]:
        return (Row(self, number, cells) for number, cells in self._lines)

    def row(self, index: int) -> "Row":
        return Row(self, *self._lines[index])

    @property
    def number_columns(self) -> list[str]:
        return [name for name in self._columns if name not in self._labels]

    def numbers(self, column: str) -> NDArray[np.float64]:
        """A whole column. Each cell that holds no number is a fault."""
        values = self.numbers_or_nan(column)
        for index in np.flatnonzero(np.isnan(values)).tolist():
            self.row(index).number(column)
        return values

    def numbers_or_nan(self, column: str) -> NDArray[np.float64]:
        """A whole column, at the speed that a year of five-minute values needs."""
        index = self._columns[column]
        cells = [cells[index] for _, cells in self._lines]
        if self._delimiter == "," and self.log.options.decimal != "comma":
            with suppress(ValueError):
                values = np.array([cell or "nan" for cell in cells], dtype=float)
                if "_" not in "".join(cells):
                    return np.where(np.isfinite(values), values, np.nan)
        # The type is part of the key, as True and 1 are equal.
        parse = lru_cache(None, typed=True)(self._number_or_nan)
        return np.array(list(map(parse, cells)), dtype=float)

    def _number_or_nan(self, cell: object) -> float:
        try:
            return self.to_number(cell)
        except ValueError:
            return math.nan

    def to_number(self, cell: object) -> float:
        return to_number(cell, self._decimal_mark)

    def _decimal_mark(self, found: str) -> str | None:
        if self.log.options.decimal:
            self.log.use("decimal")
            return "." if self.log.options.decimal == "point" else ","
        marks = self._marks or {
            mark
            for table in self.siblings
            if table._delimiter == self._delimiter
            for mark in table._marks
        }
        if len(marks) == 1:
            return next(iter(marks))
        # Where decimal commas are the custom, so are semicolons between cells.
        return "." if found == "." and self._delimiter != ";" and not marks else None

    @cached_property
    def _marks(self) -> set[str]:
        columns = [self._columns[name] for name in self.number_columns]
        texts = {cells[index] for _, cells in self._lines for index in columns}
        return {mark for text in texts if isinstance(text, str) and (mark := shown_mark(text))}


@dataclass(frozen=True, slots=True)
class Row:
    """A cell that cannot be read is logged as a fault, and reading goes on."""

    table: Table
    index: int
    cells: list[Any]

    @property
    def place(self) -> str:
        return f"{self.table.place}, row {self.index}"

    def fault(self, column: str, cause: str) -> None:
        self.table.log.fault(f"{self.place}, column {column}", cause)

    def cell(self, column: str) -> Any:
        position = self.table._columns.get(column)
        return "" if position is None else self.cells[position]

    def is_blank(self, column: str) -> bool:
        return str(self.cell(column)).lower() in ("", *_MISSING)

    def holds(self, column: str, word: str) -> bool:
        return str(self.cell(column)).lower() == word

    def read(self, column: str, parse: Callable[[Any], T], *, required: bool = False) -> T | None:
        """None if the cell is blank, absent or faulty."""
        cell = self.cell(column)
        if isinstance(cell, Unreadable):
            self.fault(column, str(cell))
        elif cell == "":
            if required:
                self.fault(column, "is blank, but needs a value")
        elif not required and parse is not to_id and str(cell).lower() in _MISSING:
            self.table.log.note(f"{self.table.place}: read {cell} as a blank cell.")
        else:
            try:
                return parse(cell)
            except ValueError as error:
                self.fault(column, str(error))
        return None

    def id(self, column: str) -> str:
        return self.read(column, to_id, required=True) or ""

    def optional(self, column: str) -> float | None:
        return self.read(column, self.table.to_number)

    def number(self, column: str) -> float:
        value = self.read(column, self.table.to_number, required=True)
        return math.nan if value is None else value


def _advice(title: object, known: dict[str, str]) -> str:
    """A hint to rename a column of kW would invite an error of a thousand times."""
    close = hint(str(title).lower(), known.values())
    if unit := re.search(r"(?<![a-z])[kg]wh?(?![a-z])", str(title), re.IGNORECASE):
        return f" in {unit[0]}; convert its values, as this table is in MW and MWh"
    return close or f"; accepted are {', '.join(known.values())}; head remarks with 'note'"


def _letters(index: int) -> str:
    """A column's name in a spreadsheet."""
    return (_letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)
