"""The titles, names and numbers in PyPSA's tables."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection

from flexclear.formats._cells import to_id
from flexclear.formats._imported import Log, quoted
from flexclear.formats._series.titles import without_unit
from flexclear.formats._sheets import Sheet
from flexclear.formats._table import Table

# The title given to the column of row numbers, which pandas writes without one.
INDEX = "(index)"

_INFINITY = re.compile(r"([-+]?)(inf|infinity|∞)", re.IGNORECASE)
# PyPSA counts in MW, MWh, MVA and shares of 1.
_OTHER_UNIT = re.compile(r"(?<![a-z])[kg]?(wh?|va)(?![a-z])|%", re.IGNORECASE)


def name_of(cell: object) -> str:
    """A name counts as it stands: to PyPSA, 1 and 1.0 are two."""
    return unicodedata.normalize("NFC", cell) if isinstance(cell, str) else to_id(cell)


def number_in(table: Table, cell: object, *, is_whole: bool = False) -> float | None:
    """Unlike a request, PyPSA writes infinity for no limit and NaN for no value."""
    if str(cell).lower() == "nan":
        return None
    if (found := _INFINITY.fullmatch(str(cell))) and not is_whole:
        return -math.inf if found[1] == "-" else math.inf
    number = table.to_number(cell)
    if is_whole and not number.is_integer():
        raise ValueError(f"must be a whole number, not {quoted(cell)}")
    return number


def titles_of(sheet: Sheet, header: int, log: Log) -> list[str]:
    if not sheet.lines:
        log.refuse(sheet.place, "is empty")
    titles = [unicodedata.normalize("NFC", str(cell)) for cell in sheet.lines[header][1]]
    return ["" if title == "Unnamed: 0" else title for title in titles]


def title_without_unit(
    title: str, known: Callable[[str], str | None], sheet: Sheet, log: Log
) -> str | None:
    """The known name that a title stands for, with or without a unit after it."""
    if name := known(title):
        return name
    bare, unit = without_unit(title)
    if unit != title and unit and (name := known(bare)) and _OTHER_UNIT.search(unit):
        cause = f"is in {unit}; convert it, as PyPSA counts in MW, MWh and shares of 1"
        log.fault(f"{sheet.place}, column {title}", cause)
    return name


def retitled(
    sheet: Sheet,
    header: int,
    titles: list[str],
    first: str,
    labels: Collection[str],
    log: Log,
    *,
    refuse_totals: bool = True,
) -> Table:
    """The table under these titles, which replace those in the line `header`.

    The column `first` is required, and tells a row of units or totals from the others.
    """
    lines = list(sheet.lines)
    lines[header] = (lines[header][0], titles)
    table = Table(
        Sheet(sheet.place, lines, sheet.delimiter),
        log,
        [first],
        list(filter(None, titles)),
        labels=set(labels),
        closed=False,
        refuse_totals=refuse_totals,
    )
    table.refuse_units(first)
    return table
