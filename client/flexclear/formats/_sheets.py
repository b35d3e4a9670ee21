"""CSV files and the sheets of a workbook, as rows of cells."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice, repeat
from os import PathLike
from pathlib import Path
from typing import Any

from flexclear._spreadsheet import MAX_SHEET_ROWS
from flexclear.faults import InvalidInputError
from flexclear.formats._cells import Unreadable, key, trim
from flexclear.formats._files import MAX_BYTES, TOO_LARGE, decode, read_bytes
from flexclear.formats._imported import Log
from flexclear.formats._options import TableSource

# How far down a header is looked for.
HEADER_ROWS = 50
_MAX_CSV_ROWS = 4_000_000
_MAX_CELLS = 30_000_000

# A row's number as a spreadsheet shows it, and its cells. A blank cell is "".
Line = tuple[int, list[Any]]


@dataclass(frozen=True)
class Sheet:
    """The rows that are not blank. `delimiter` is empty for a workbook."""

    place: str
    lines: list[Line]
    delimiter: str = ""


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def open_sheet(source: TableSource, title: str, headers: Collection[str], log: Log) -> Sheet:
    """One table: a CSV file, a frame, or a workbook's only sheet or the one of this `title`."""
    if not isinstance(source, str | PathLike):
        return _frame_sheet(source, title, log)
    name, data = str(source), read_bytes(Path(source), log)
    if not is_workbook(data):
        return csv_sheet(data, name, headers, log)
    sheets = {at: sheet for at, sheet in workbook_sheets(data, name, log).items() if sheet.lines}
    titles = [each for each in sheets if key(each) == key(title) or len(sheets) == 1]
    if len(titles) != 1:
        log.refuse(name, f"must have a single sheet, or one named {title}")
    sheet = sheets.pop(titles[0])
    log.note_each(f"{name}: left out sheets", list(sheets))
    return sheet


def _frame_sheet(frame: Any, title: str, log: Log) -> Sheet:
    """The cells of the frame as a spreadsheet would show them, with its index in front."""
    if not hasattr(frame, "to_numpy"):
        log.refuse(title, f"must be a path or a pandas frame, not {type(frame).__name__}")
    frame = frame.to_frame() if frame.ndim == 1 else frame
    header = [name or "" for name in frame.index.names]
    header += [" ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in frame.columns]
    index, values = (
        part.astype(object).where(part.notna(), "").to_numpy().tolist()
        for part in (frame.index.to_frame(), frame)
    )
    if header[0] == "" and index == [[row] for row in range(len(frame))]:
        header, index = header[1:], [[]] * len(frame)
    rows = [header, *(before + after for before, after in zip(index, values, strict=True))]
    return Sheet(f"the frame of {title}", list(enumerate(rows, 1)))


def csv_file(path: Path, headers: Collection[str], log: Log) -> Sheet:
    return csv_sheet(read_bytes(path, log), str(path), headers, log)


def csv_sheet(data: bytes, name: str, headers: Collection[str], log: Log) -> Sheet:
    """Split on the delimiter that brings out the most of these headers."""
    text = decode(data, name, log)
    if text.count("\n") > _MAX_CSV_ROWS:
        log.refuse(name, f"has more than the limit of {_MAX_CSV_ROWS:,} rows")
    # Excel's own way to name the delimiter.
    text = re.sub(r'\A"?sep=."?[,;\t]*$', "", text, flags=re.IGNORECASE | re.MULTILINE)
    top, known = text[:20_000].split("\n"), set(map(key, headers))
    top = [line for line in top if line.strip(",;\t| ")][:HEADER_ROWS]

    def found(delimiter: str) -> tuple[int, int, bool]:
        """A header such as `;wind` has its one title either way, but only one way splits it."""
        counts = (len(known & set(map(key, line.split(delimiter)))) for line in top)
        scores = ((n, -at, delimiter in top[at]) for at, n in enumerate(counts) if n)
        return max(scores, default=(0, 0, False))

    delimiter = max(",;\t|", key=found)
    if delimiter == "," and not (found(",")[0] and any("," in line for line in top)):
        delimiter = max(",;\t|", key=lambda mark: (found(mark), mark in "".join(top[:1])))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    strip = str.strip if text.isascii() else trim
    lines, number = [], 0
    try:
        for number, row in enumerate(reader, 1):
            cells = list(map(strip, row))
            if any(cells):
                lines.append((number, cells))
    except csv.Error:
        log.refuse(f"{name}, row {number + 1}", "a cell is too long, or its quote is never closed")
    if text.count('"') % 2 and lines and any("\n" in cell for cell in lines[-1][1]):
        log.refuse(f"{name}, row {lines[-1][0]}", "a quote is never closed")
    return Sheet(name, lines, delimiter)


def workbook_sheets(data: bytes, name: str, log: Log) -> dict[str, Sheet]:
    """Every sheet by its title. A formula counts as the value that was saved with it."""
    if not data.startswith(b"PK"):
        log.refuse(name, "is an old or password-protected workbook; save it as plain .xlsx")
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which hold no data.
            warnings.simplefilter("ignore")
            return _sheets(data, name, log)
    except InvalidInputError:
        raise
    except Exception as error:  # Damage surfaces as any error of zipfile, zlib, XML or openpyxl.
        log.refuse(name, f"is a damaged workbook: {error}")


def _sheets(data: bytes, name: str, log: Log) -> dict[str, Sheet]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
            log.refuse(name, f"{TOO_LARGE} once unzipped")
        if "xl/workbook.xml" not in archive.namelist():
            log.refuse(name, "is a zip file but no .xlsx workbook; unzip it, or save it as .xlsx")
        has_formulas = any(
            re.search(rb"<(\w+:)?f[ >]", archive.read(part))
            for part in archive.namelist()
            if part.startswith("xl/worksheets/")
        )
    values = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    formulas = load_workbook(io.BytesIO(data), read_only=True) if has_formulas else None
    sheets, cells_left = {}, _MAX_CELLS
    for sheet in values.worksheets:
        place, lines = f"{name}, sheet {sheet.title}", []
        written = _rows(formulas[sheet.title]) if formulas else repeat(())
        for number, (row, sources) in enumerate(zip(_rows(sheet), written, strict=False), 1):
            cells_left -= len(row)
            if cells_left < 0 or number > MAX_SHEET_ROWS:
                log.refuse(name, f"spans more than {_MAX_CELLS:,} cells or {MAX_SHEET_ROWS:,} rows")
            cells = list(map(_value, row, sources or repeat(None)))
            if any(cell != "" for cell in cells):
                lines.append((number, cells))
        sheets[sheet.title] = Sheet(place, lines)
    return sheets


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # Some writers state a sheet's size wrongly, which would cut rows off.
    sheet.reset_dimensions()
    return islice(sheet.iter_rows(), MAX_SHEET_ROWS + 1)


def _value(cell: Any, source: Any) -> object:
    if cell.data_type == "e":
        return Unreadable(f"holds the error {cell.value}")
    if cell.value is not None:
        return trim(cell.value) if isinstance(cell.value, str) else cell.value
    if source is not None and source.data_type == "f" and cell.data_type == "n":
        return Unreadable("holds a formula without its value; open the workbook and save it")
    return ""
