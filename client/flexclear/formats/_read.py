"""One reader for any path. A file's content decides how it is read, before its name does."""

import re
from os import PathLike
from pathlib import Path

from flexclear.formats._adjust import adjust
from flexclear.formats._files import decode, read_bytes
from flexclear.formats._imported import Imported, Log
from flexclear.formats._json import read_json
from flexclear.formats._layout_read import from_folder, from_workbook
from flexclear.formats._matpower import from_matpower
from flexclear.formats._matpower_files import CaseFile, read_m, read_mat
from flexclear.formats._options import ImportOptions
from flexclear.formats._paper import from_paper_workbook, is_paper_workbook
from flexclear.formats._rts import RtsGmlc, source_folder
from flexclear.formats._sheets import is_workbook, workbook_sheets
from flexclear.v1.request_pb2 import ClearRequest


def read_request(path: str | PathLike[str], options: ImportOptions | None = None) -> Imported:
    """Read a request in JSON, a MATPOWER case, a workbook, a folder of CSV tables or RTS-GMLC.

    Only the reading is checked here. Whether the market makes sense is for the server to say.
    """
    path, log = Path(path), Log(options or ImportOptions())
    if not path.is_dir():
        content = _read_file(path, log)
    elif source_folder(path):
        return RtsGmlc(path, log.options).request(log.options)
    else:
        content = from_folder(path, log)
    if isinstance(content, CaseFile):
        return adjust(from_matpower(content, log), log, report_gaps=True)
    return adjust(content, log, report_gaps=False)


def _read_file(path: Path, log: Log) -> ClearRequest | CaseFile:
    name, data = str(path), read_bytes(path, log)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if is_workbook(data):
        sheets = workbook_sheets(data, name, log)
        reader = from_paper_workbook if is_paper_workbook(sheets) else from_workbook
        return reader(sheets, name, log)
    if data.startswith(b"MATLAB") and data[126:128] in (b"IM", b"MI"):
        return read_mat(data, name, log)
    if suffix == ".mat" and data:
        log.refuse(name, "is no MAT-file of version 5 to 7; save it with -v7")
    text = decode(data, name, log)
    if not text.strip():
        log.refuse(name, "is empty")
    if suffix == ".json" or text.lstrip().startswith("{"):
        return read_json(text, name, log)
    if suffix == ".csv":
        log.refuse(name, "is one table; give the folder that holds all of a request's tables")
    if suffix == ".raw":
        log.refuse(name, "is a PSS/E file, which is not read; MATPOWER's psse2mpc converts it")
    if suffix != ".m" and not re.search(r"bus\s*=\s*\[", text):
        log.refuse(name, "is not JSON, a MATPOWER case or an .xlsx workbook")
    return read_m(text, name, log)
