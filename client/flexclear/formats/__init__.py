"""Requests from the files and networks that people have, and back to files.

Every reader raises `flexclear.faults.InvalidInputError` with all the faults it finds, and returns
its assumptions and omissions as `Imported.notes`.
"""

from flexclear._extras import require_analysis
from flexclear.formats._imported import Imported
from flexclear.formats._json import to_json
from flexclear.formats._options import ImportOptions
from flexclear.formats._pandapower import from_pandapower
from flexclear.formats._pypsa import from_pypsa
from flexclear.formats._read import read_request
from flexclear.formats._rts import RtsGmlc
from flexclear.formats._write import write_request

require_analysis("flexclear.formats")

__all__ = [
    "ImportOptions",
    "Imported",
    "RtsGmlc",
    "from_pandapower",
    "from_pypsa",
    "read_request",
    "to_json",
    "write_request",
]
