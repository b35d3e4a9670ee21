"""Tables as a workbook or as CSV files, in which text stays text and numbers keep every digit."""

import csv
import io
import math
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from flexclear.faults import Fault, InvalidInputError

# A spreadsheet takes a CSV cell that begins with one of these for a formula.
FORMULA_SIGNS = ("=", "+", "-", "@")
MAX_SHEET_ROWS = 1_048_576


@dataclass(frozen=True)
class Grid:
    """Rows of text, numbers, truth values, and None for a blank."""

    header: list[str]
    rows: list[list[Any]]
    # Formatted as text, so that an id typed there, such as 1-4, does not turn into a date.
    text_columns: Collection[str] = ()


@contextmanager
def file_faults(path: Path, verb: str) -> Iterator[None]:
    """Turn what the operating system refuses into a fault."""
    try:
        yield
    except OSError as error:
        fault = Fault(str(path), f"cannot be {verb}: {error.strerror or error}")
        raise InvalidInputError([fault]) from error


def escaped(text: str) -> str:
    r"""Behind the apostrophe that marks text, with unprintable characters as \u{hex}."""
    text = text.replace("\\u{", "\\u{5c}u{")
    text = "".join(char if char.isprintable() else f"\\u{{{ord(char):x}}}" for char in text)
    return "'" + re.sub(" $", r"\\u{20}", text)


def csv_bytes(grid: Grid) -> bytes:
    text = io.StringIO()
    # Where semicolons divide cells, an unquoted one would begin a new cell, and maybe a formula.
    writer, quoting = (csv.writer(text, quoting=q) for q in (csv.QUOTE_MINIMAL, csv.QUOTE_ALL))
    for row in (grid.header, *grid.rows):
        cells = list(map(_csv_cell, row))
        (quoting if any(";" in cell for cell in cells) else writer).writerow(cells)
    content = text.getvalue()
    # Without a mark, Excel takes UTF-8 for a code page.
    return content.encode("ascii" if content.isascii() else "utf-8-sig")


def _csv_cell(value: Any) -> str:
    if isinstance(value, str):
        is_risky = value.lstrip().startswith(FORMULA_SIGNS) or not value.isprintable()
        return escaped(value) if is_risky else value
    if isinstance(value, bool):
        return "true" if value else "false"
    return "" if value is None else repr(value).removesuffix(".0")


def write_folder(files: Mapping[str, bytes], folder: Path) -> None:
    with file_faults(folder, "written"):
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (folder / f"{name}.csv").write_bytes(content)


def workbook_bytes(grids: Mapping[str, Grid], name: str) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    if long := [title for title, grid in grids.items() if len(grid.rows) >= MAX_SHEET_ROWS]:
        cause = f"{long[0]} has more rows than a sheet can hold; write a folder of CSV files"
        raise InvalidInputError([Fault(name, cause)])

    def cell(sheet: Any, value: Any, is_label: bool = False) -> Any:
        if isinstance(value, str) and value:
            result = WriteOnlyCell(sheet, value if value.isprintable() else escaped(value))
            result.data_type = "s"
            if is_label or value.startswith(FORMULA_SIGNS):
                result.number_format = "@"
            return result
        # openpyxl itself writes 16 digits, and a double needs up to 17.
        if isinstance(value, float) and (
            value == 0 or float(f"{value:.16g}") != value or math.isinf(value)
        ):
            result = WriteOnlyCell(sheet, repr(value))
            result.data_type = "n" if math.isfinite(value) else "s"
            return result
        return None if value == "" else value

    book = Workbook(write_only=True)
    for title, grid in grids.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "B2"
        # Without a stated size, openpyxl reads the whole sheet once more to look for one.
        size = f"A1:{get_column_letter(len(grid.header))}{len(grid.rows) + 1}"
        sheet.calculate_dimension = partial(str, size)
        labels = [column in grid.text_columns for column in grid.header]
        for index, column in enumerate(grid.header):
            texts = (row[index] for row in grid.rows[:100] if isinstance(row[index], str))
            dimension = sheet.column_dimensions[get_column_letter(index + 1)]
            dimension.width = min(max(8, len(column), *map(len, texts)), 50) + 3
            if labels[index]:
                dimension.number_format = "@"
        header = [cell(sheet, column) for column in grid.header]
        for each in header:
            each.font = Font(bold=True)
        sheet.append(header)
        for row in grid.rows:
            sheet.append([cell(sheet, *pair) for pair in zip(row, labels, strict=True)])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
