"""Formats that are known but not read. Each is refused by its name, with what to do."""

import io
import re
import zipfile
from collections.abc import Collection
from pathlib import Path

from flexclear.formats._cells import key
from flexclear.formats._imported import Log

_EXPORT = "export the case as a PSS/E .raw file or a MATPOWER case"
_CONVERT = f"{_EXPORT}, which the package powerio can do"
_TO_JSON = "load it in pandapower and save it with to_json"
_TO_NETCDF = "load it in PyPSA and save it with export_to_netcdf"
_GIVE_RAW = "give the network's .raw file"
_THREE_PHASE = "only balanced networks are cleared"
_CGMES = "a CIM or CGMES model", _CONVERT
_IIDM = "a PowSyBl IIDM network", _CONVERT

Kind = tuple[str, str]
_BY_SUFFIX: dict[str, Kind] = {
    suffix: kind
    for suffixes, kind in {
        ".sav": ("a binary saved case of PSS/E or PSLF", _EXPORT),
        ".dyr .seq .idv": ("PSS/E dynamics, sequence or command data", _GIVE_RAW),
        ".con .mon .sub": ("a PSS/E list of contingencies, monitors or subsystems", _GIVE_RAW),
        ".rop": ("PSS/E optimal power flow data", f"{_GIVE_RAW}, and costs with --offers"),
        ".pwb": ("a binary PowerWorld case", "save it as an .aux or a PSS/E .raw file"),
        ".pwd": ("a PowerWorld one-line diagram", "give the case, as an .aux file"),
        ".epc": ("a GE PSLF case", _CONVERT),
        ".uct .ucte": ("a UCTE-DEF file", _CONVERT),
        ".xiidm .iidm .jiidm .biidm": _IIDM,
        ".rdf .cim": _CGMES,
        ".cdf": ("in the IEEE Common Data Format", _CONVERT),
        ".pfd .dgs .dz": ("a DIgSILENT PowerFactory file", _EXPORT),
        ".sin": ("a PSS SINCAL project", _EXPORT),
        ".gridcal .veragrid": ("a GridCal or VeraGrid model", _EXPORT),
        ".dss": ("an OpenDSS script", _THREE_PHASE),
        ".glm": ("a GridLAB-D model", _THREE_PHASE),
        ".h5 .hdf5": ("an HDF5 file, as PyPSA writes", _TO_NETCDF),
        ".p .pkl .pickle": ("a Python pickle, as pandapower writes, which can run code", _TO_JSON),
    }.items()
    for suffix in suffixes.split()
}
# By a pattern in the first bytes.
_BY_CONTENT: dict[bytes, Kind] = {
    rb"\A\x80[\x02-\x05]": _BY_SUFFIX[".p"],
    rb"\ASQLite format 3": ("an SQLite database", f"if it is pandapower's, {_TO_JSON}"),
    rb"\APAR1": ("a Parquet table", "save the tables as CSV files in one folder"),
    rb"<rdf:RDF": _CGMES,
    rb"<(iidm:)?network[^>]*iidm": _IIDM,
    rb"<MasterDataSet": ("a PLEXOS model", _EXPORT),
    rb"\A##C \d{4}\.": _BY_SUFFIX[".uct"],
    rb"\nBUS DATA FOLLOWS": _BY_SUFFIX[".cdf"],
    rb"(?im)^new (object=)?circuit\.": _BY_SUFFIX[".dss"],
}
# By the keys at the top of a JSON file, or the titles of a workbook's sheets, as `key` spells them.
_BY_KEYS: dict[str, Kind] = {
    "thermalgenerators": ("a PGLib-UC instance, which has no network", "give a case with buses"),
    "parameters buses generators": ("a UnitCommitment.jl instance", _EXPORT),
    "network timeseriesinput": ("a GO Challenge 3 problem", _CONVERT),
    "data unitssettings": ("a PowerSystems.jl system", _EXPORT),
    "data isbatch": ("a power-grid-model data set", _EXPORT),
    "voltagelevels version": _IIDM,
    "substations version": _IIDM,
    "bus extgrid": ("a pandapower workbook or old JSON file", _TO_JSON),
    "bus pq slack": ("an ANDES case", _EXPORT),
}


def refuse_by_content(data: bytes, name: str, log: Log) -> None:
    for pattern, kind in _BY_CONTENT.items():
        if re.search(pattern, data[:4096]):
            _refuse(kind, name, log)


def refuse_by_suffix(suffix: str, name: str, log: Log) -> None:
    if suffix in _BY_SUFFIX:
        _refuse(_BY_SUFFIX[suffix], name, log)


def refuse_by_keys(keys: Collection[str], name: str, log: Log) -> None:
    present = set(map(key, keys))
    for needed, kind in _BY_KEYS.items():
        if present.issuperset(needed.split()) and "case" not in present:
            _refuse(kind, name, log)


def refuse_archive(data: bytes, suffix: str, name: str, log: Log) -> None:
    """A zip file that is no workbook. Damage is left for the workbook's reader to report."""
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return
    if "xl/workbook.xml" not in members:
        refuse_by_suffix(suffix, name, log)
        if any(re.search(r"(?i)_(EQ|TP|SSH)[_.]", member) for member in members):
            _refuse(_CGMES, name, log)


def refuse_folder(folder: Path, log: Log) -> None:
    """A folder without tables, by the first file in it that is of a known format."""
    files = sorted(path for path in folder.iterdir() if path.is_file())
    if any(".csv" in path.name.lower() for path in files):
        return
    for path in files[:20]:
        with path.open("rb") as file:
            refuse_by_content(file.read(4096), str(path), log)
        refuse_by_suffix(path.suffix.lower(), str(path), log)


def _refuse(kind: Kind, name: str, log: Log) -> None:
    log.refuse(name, f"is {kind[0]}; that format is not read: {kind[1]}")
