"""One writer for any path."""

import gzip
import io
import zipfile
from os import PathLike
from pathlib import Path

from flexclear._spreadsheet import csv_bytes, file_faults, workbook_bytes, write_folder
from flexclear.faults import Fault, InvalidInputError
from flexclear.formats._files import MAX_BYTES, TOO_LARGE
from flexclear.formats._json import to_json
from flexclear.formats._layout_write import to_tables
from flexclear.v1.request_pb2 import ClearRequest

# The sheets that a workbook has even when they are empty, as people most often fill them in.
_USUAL_SHEETS = {"buses", "lines", "generators", "vers", "loads", "storage", "contingencies"}
_USUAL_SHEETS |= {"portfolios", "load_zones", "energy_offers", "flexibility_bids"}


def write_request(
    request: ClearRequest, path: str | PathLike[str], *, all_sheets: bool = False
) -> None:
    """Write `.xlsx`, `.json`, `.json.gz`, or for a path without a suffix a folder of CSV tables.

    What is there is replaced. `read_request` gives the same request back. A workbook leaves out
    the empty sheets of less usual tables, unless `all_sheets` is set.
    """
    path = Path(path)
    name = path.name.lower()
    if path.is_dir() or not path.suffix:
        # Empty tables are written too, since they must replace the files of an earlier request.
        files = {table: csv_bytes(grid) for table, grid in to_tables(request).items()}
        _check_size(path, max(map(len, files.values())))
        write_folder(files, path)
        return
    if name.endswith(".xlsx"):
        grids = {
            title: grid
            for title, grid in to_tables(request).items()
            if grid.rows or all_sheets or title in _USUAL_SHEETS
        }
        content = workbook_bytes(grids, str(path))
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
        _check_size(path, sum(part.file_size for part in parts), "; write a folder of CSV files")
    elif name.endswith((".json", ".json.gz")):
        content = to_json(request).encode()
        _check_size(path, len(content))
        content = gzip.compress(content, mtime=0) if name.endswith(".gz") else content
    else:
        cause = (
            "must end in .xlsx, .json or .json.gz, or have no suffix to be a folder of CSV files"
        )
        raise InvalidInputError([Fault(str(path), cause)])
    with file_faults(path, "written"):
        path.write_bytes(content)


def _check_size(path: Path, size_bytes: int, advice: str = "") -> None:
    if size_bytes > MAX_BYTES:
        cause = f"could not be read back, as its content {TOO_LARGE}{advice}"
        raise InvalidInputError([Fault(str(path), cause)])
