"""The header of a table of series: where it is, and how it becomes one row of titles."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

from flexclear.formats._cells import key, to_id
from flexclear.formats._imported import Log, some
from flexclear.formats._series.titles import (
    CLOCK_NAMES,
    ID,
    Column,
    Expected,
    check_unit,
    columns_of,
    power_role,
    unit_in,
    without_unit,
)
from flexclear.formats._sheets import HEADER_ROWS, Line, Sheet

_REMARKS = ("note", "comment", "remark")
_DATE = r"\d+[-/.]\d+[-/.]\d"


@dataclass(frozen=True)
class Header:
    # The sheet with its header in one row.
    sheet: Sheet
    place: str
    columns: list[Column]
    # The columns that mean nothing here, by title, and whether each holds numbers.
    unknown: dict[str, bool]


def read_header(sheet: Sheet, expected: Expected, log: Log) -> Header:
    start = _header_row(sheet, expected, log)
    number, cells = sheet.lines[start]
    titles, body = list(map(_title, cells)), sheet.lines[start + 1 :]
    while body and _continues_header(below := list(map(_title, body[0][1])), expected):
        titles, body = list(_joined(titles, below, expected)), body[1:]
    if body and (titles[0] == "" or re.fullmatch(r"Unnamed: 0|index", titles[0])):
        titles[0] = _index_title(titles, body[0][1][0], expected)
    titles, body = _times_as_rows(titles, body, expected)
    place, columns, unknown = f"{sheet.place}, row {number}", [], {}
    unit_title, unit = _unit_column(titles, body, place, log)
    found = columns_of(["" if title == unit_title else title for title in titles], expected)
    for index, (title, column) in enumerate(zip(titles, found, strict=True)):
        if column and unit and not column.unit and expected.is_power(column.role):
            column = replace(column, unit=unit)
        if column:
            columns.append(column)
            check_unit(column, expected, place, log)
        elif title not in ("", unit_title):
            below = _cells(body[:HEADER_ROWS], index)
            is_numeric = any(re.fullmatch(r"[-+]?[\d.,]+", cell) for cell in below)
            unknown[title] = is_numeric and not key(title).startswith(_REMARKS)
    above = " ".join(str(cell) for _, cells in sheet.lines[:start] for cell in cells)
    if (said := re.search(r"\b[kG]W\b", above)) and not any(
        column.unit for column in columns if expected.is_power(column.role)
    ):
        log.note(
            f"{sheet.place} is read in MW. If it is in {said[0]}, say so in the column titles."
        )
    lines = [*sheet.lines[:start], (number, titles), *body]
    return Header(Sheet(sheet.place, lines, sheet.delimiter), place, columns, unknown)


def _cells(body: list[Line], index: int) -> list[str]:
    return [str(cells[index]) for _, cells in body if index < len(cells)]


def _unit_column(titles: list[str], body: list[Line], place: str, log: Log) -> tuple[str, str]:
    """The title of a column that gives each row's unit, and that unit. Empty if there is none."""
    for index, title in enumerate(titles):
        if key(title) in ("unit", "units", "uom"):
            units = sorted(set(_cells(body, index)) - {""})
            if units and all(map(unit_in, units)):
                if len({unit.lower() for unit in units}) > 1:
                    log.refuse(f"{place}, column {title}", f"mixes {some(units)}; use one unit")
                return title, units[0]
    return "", ""


def _times_as_rows(
    titles: list[str], body: list[Line], expected: Expected
) -> tuple[list[str], list[Line]]:
    """A table with a row for each item and a column for each time is turned into a long one."""
    roles = {expected.roles.get(key(title)) for title in titles}
    timed = [n for n, title in enumerate(titles) if re.match(rf"\d+$|{_DATE}", title)]
    if ID not in roles or roles & CLOCK_NAMES.keys() or len(timed) < 2:
        return titles, body
    others = sorted(set(range(len(titles))) - set(timed))
    lines = []
    for number, cells in body:
        cells = cells + [""] * (len(titles) - len(cells))
        same, stray = [cells[n] for n in others], cells[len(titles) :]
        lines += [(number, [*same, titles[n], cells[n], *stray]) for n in timed]
    return [*(titles[n] for n in others), "time", "value"], lines


def _header_row(sheet: Sheet, expected: Expected, log: Log) -> int:
    """The first row that is mostly known titles, or else the one that has the most."""
    counts = []
    for index, (_, cells) in enumerate(sheet.lines[:HEADER_ROWS]):
        titles = [title for title in map(_title, cells) if title]
        counts.append(sum(column is not None for column in columns_of(titles, expected)))
        if counts[-1] >= 2 and counts[-1] > len(titles) / 2:
            return index
    if not any(counts):
        log.refuse(sheet.place, f"has no header row; {expected.accepted()}")
    return counts.index(max(counts))


def _title(cell: Any) -> str:
    return to_id(str(cell))


def _continues_header(cells: list[str], expected: Expected) -> bool:
    """Whether this is a row of units, or of quantities under ids, as pandas writes them."""
    is_title = [
        bool(unit_in(cell) or power_role(cell, expected)) or key(cell) in expected.roles
        for cell in cells
    ]
    others = (cell for cell, known in zip(cells, is_title, strict=True) if not known)
    is_blank = set(cells) <= {"", "-"}
    return (is_blank or any(is_title)) and not any(re.search(r"\d", cell) for cell in others)


def _joined(titles: list[str], below: list[str], expected: Expected) -> Iterator[str]:
    last = ""
    for title, cell in zip_longest(titles, below, fillvalue=""):
        # A merged cell has its text in its first column only.
        last = title or last
        if unit := unit_in(cell):
            has_it = without_unit(title)[1].lower() == unit.lower()
            yield title if has_it else f"{title} ({unit})"
        elif power_role(cell, expected):
            yield f"{last} {cell}"
        else:
            yield (
                cell if key(cell) in expected.roles and key(title) not in expected.roles else title
            )


def _index_title(titles: list[str], first_cell: Any, expected: Expected) -> str:
    """pandas writes an index without a title. It may hold times, ids, or just row numbers."""
    columns = [column for column in columns_of(titles[1:], expected) if column]
    roles, is_wide = {column.role for column in columns}, any(column.id for column in columns)
    is_time = bool(re.match(_DATE, str(first_cell)))
    if first_cell == "":
        return titles[0]
    if not roles & CLOCK_NAMES.keys() and (is_wide or is_time):
        return "time"
    return titles[0] if ID in roles or is_wide or str(first_cell) == "0" else ID
