"""One reader for any path. A file's content decides how it is read, before its name does."""

import re
from os import PathLike
from pathlib import Path

from flexclear._spreadsheet import file_faults
from flexclear.formats import _other_formats as other
from flexclear.formats import _pypsa_tables as pypsa_tables
from flexclear.formats import _saved_networks as saved
from flexclear.formats._adjust import adjust
from flexclear.formats._files import decode, read_bytes
from flexclear.formats._imported import Imported, Log
from flexclear.formats._json import from_document, parse_json
from flexclear.formats._layout_read import from_folder, from_workbook
from flexclear.formats._matpower import from_matpower
from flexclear.formats._matpower_files import read_m, read_mat
from flexclear.formats._options import ImportOptions
from flexclear.formats._pandapower import convert_pandapower
from flexclear.formats._paper import from_paper_workbook, is_paper_workbook
from flexclear.formats._powerio import from_other_format
from flexclear.formats._psse import from_raw
from flexclear.formats._psse_sections import is_raw
from flexclear.formats._pypsa import convert_pypsa
from flexclear.formats._rts import RtsGmlc, source_folder
from flexclear.formats._sheets import is_workbook, workbook_sheets
from flexclear.v1.request_pb2 import ClearRequest

# The JSON formats that powerio reads, by keys at their top: its name for each, and ours.
_POWERIO_JSON = {
    ("network",): ("psse-rawx", "a PSS/E .rawx file"),
    ("elements", "system"): ("egret-json", "an Egret JSON file"),
    ("baseMVA", "bus", "branch"): ("powermodels-json", "a PowerModels JSON file"),
}


def read_request(path: str | PathLike[str], options: ImportOptions | None = None) -> Imported:
    """Read a request in JSON or as tables, or another tool's network.

    Those are of MATPOWER, PSS/E, PowerWorld, PowerModels, Egret, PyPSA, pandapower and RTS-GMLC.
    Only the reading is checked here. Whether the market makes sense is for the server to say.
    """
    return read_path(Path(path), Log(options or ImportOptions()))


def read_path(path: Path, log: Log) -> Imported:
    return _read_folder(path, log) if path.is_dir() else _read_file(path, log)


def _read_folder(path: Path, log: Log) -> Imported:
    if source_folder(path):
        data = RtsGmlc(path, log.options)
        data._log.used |= log.used
        return data.request(log.options)
    with file_faults(path, "read"):
        is_pypsa = pypsa_tables.is_pypsa_folder(path, log)
        other.refuse_folder(path, log)
    if is_pypsa:
        return convert_pypsa(pypsa_tables.load_folder(path, log), log)
    return _own(from_folder(path, log), log)


def _read_file(path: Path, log: Log) -> Imported:
    name, data = str(path), read_bytes(path, log)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if is_workbook(data):
        other.refuse_archive(data, suffix, name, log)
        sheets = workbook_sheets(data, name, log)
        other.refuse_by_keys(sheets, name, log)
        if pypsa_tables.is_pypsa_workbook(sheets):
            return convert_pypsa(pypsa_tables.load_workbook(sheets, name, log), log)
        reader = from_paper_workbook if is_paper_workbook(sheets) else from_workbook
        return _own(reader(sheets, name, log), log)
    if data.startswith(b"MATLAB") and data[126:128] in (b"IM", b"MI"):
        return adjust(from_matpower(read_mat(data, name, log), log), log, report_gaps=True)
    if suffix == ".mat" and data:
        log.refuse(name, "is no MAT-file of version 5 to 7; save it with -v7")
    if saved.is_netcdf(data):
        other.refuse_by_suffix(suffix.replace(".cdf", ""), name, log)
        return convert_pypsa(saved.load_netcdf(data, name, log), log)
    if suffix == ".nc" and data:
        log.refuse(name, "is no netCDF file, such as PyPSA's export_to_netcdf writes")
    if not re.search(rb'"case"\s*:|bus\s*=\s*\[|(?i:end of bus data)', data):
        other.refuse_by_content(data, name, log)
        other.refuse_by_suffix(suffix, name, log)
    return _read_text(decode(data, name, log), suffix, name, log)


def _read_text(text: str, suffix: str, name: str, log: Log) -> Imported:
    if not text.strip():
        log.refuse(name, "is empty")
    if suffix in (".json", ".rawx") or text.lstrip().startswith("{"):
        return _read_json(text, name, log)
    if suffix == ".csv":
        log.refuse(name, "is one table; give the folder that holds all of a request's tables")
    if suffix == ".m" or re.search(r"bus\s*=\s*\[", text):
        return adjust(from_matpower(read_m(text, name, log), log), log, report_gaps=True)
    if suffix == ".raw" or is_raw(text):
        saved.require("powerio", "psse", "a PSS/E .raw file", name, log)
        return adjust(from_raw(text, name, log), log, report_gaps=True)
    if suffix != ".aux":
        log.refuse(name, "is not JSON, a MATPOWER case, a PSS/E .raw file or an .xlsx workbook")
    return _by_powerio(text, "powerworld", "a PowerWorld .aux file", name, log)


def _read_json(text: str, name: str, log: Log) -> Imported:
    document = parse_json(text, name, log)
    keys = {key for key, _ in document}
    if "case" not in keys:
        if "_module" in keys:
            return convert_pandapower(saved.load_pandapower(text, name, log), log)
        if "status" in keys:
            log.refuse(name, "is a clearing, not a request")
        other.refuse_by_keys(keys, name, log)
        for needed, (powerio_format, title) in _POWERIO_JSON.items():
            if keys.issuperset(needed):
                return _by_powerio(text, powerio_format, title, name, log)
    return _own(from_document(document, log), log)


def _by_powerio(text: str, powerio_format: str, title: str, name: str, log: Log) -> Imported:
    saved.require("powerio", "psse", title, name, log)
    return adjust(from_other_format(text, powerio_format, title, name, log), log, report_gaps=True)


def _own(request: ClearRequest, log: Log) -> Imported:
    """A source that states the request itself, and leaves nothing out but by choice."""
    return adjust(request, log, report_gaps=False)
