"""The matrices of a MATPOWER case, from a .m or a .mat file."""

import pickle
import re
import struct
import subprocess
import sys
import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flexclear.formats._files import MAX_BYTES, TOO_LARGE
from flexclear.formats._imported import Log, some
from flexclear.formats._matlab import read_script
from flexclear.formats._matlab_values import Value

# One wrong byte can crash SciPy's reader, so it runs in a process of its own.
_LOAD = """
import io, pickle, sys, scipy.io
pickle.dump(scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read())), sys.stdout.buffer)
"""


@dataclass(frozen=True)
class CaseFile:
    """The fields of the case's struct, and for a .m file the line of each matrix row."""

    name: str
    fields: dict[str, Value]
    row_lines: dict[str, list[int]] = field(default_factory=dict)

    def place(self, matrix: str, row: int) -> str:
        lines = self.row_lines.get(matrix, [])
        line = f", line {lines[row]}" if row < len(lines) else ""
        return f"{self.name}{line}, {matrix} row {row + 1}"


def read_m(text: str, name: str, log: Log) -> CaseFile:
    if not re.search(r"bus\s*=", text) and "loadcase" not in text:
        kind = "a table of changes to a case" if "chgtab" in text else "no MATPOWER case"
        log.refuse(name, f"is {kind}: it has no bus matrix")
    space = read_script(text, name, log)
    log.note_each(
        f"{name}: applied the statements that change matrices, on lines", space.edit_lines
    )
    # Version 1 returns the matrices themselves, and version 2 one struct that holds them.
    struct_name = space.outputs[0] if len(space.outputs) == 1 else "mpc"
    prefix = f"{struct_name}." if f"{struct_name}.bus" in space.variables else ""

    def fields(variables: dict[str, Any]) -> dict[str, Any]:
        return {k.removeprefix(prefix): v for k, v in variables.items() if k.startswith(prefix)}

    return CaseFile(name, fields(space.variables), fields(space.row_lines))


def read_mat(data: bytes, name: str, log: Log) -> CaseFile:
    if data.startswith(b"MATLAB 7.3"):
        log.refuse(name, "is a version 7.3 MAT-file; save it with -v7")
    try:
        if _unpacked_size(data) > MAX_BYTES:
            log.refuse(name, f"{TOO_LARGE} once unpacked")
    except zlib.error as error:
        log.refuse(name, f"is a damaged MAT-file: {error}")
    child = subprocess.run([sys.executable, "-P", "-c", _LOAD], input=data, capture_output=True)
    if child.returncode:
        cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        log.refuse(name, f"is a damaged MAT-file: {cause or 'its structure is broken'}")
    variables: dict[str, Any] = pickle.loads(child.stdout)
    variables = {key: value for key, value in variables.items() if isinstance(value, np.ndarray)}
    cases = [key for key, value in variables.items() if "bus" in (value.dtype.names or ())]
    if len(cases) > 1 or (cases and variables[cases[0]].size != 1):
        log.refuse(name, f"holds several cases, in {', '.join(cases)}; save one alone")
    if cases:
        case = variables[cases[0]]
        variables = {key: case[key].item() for key in case.dtype.names}
    if "bus" not in variables:
        log.refuse(name, f"is no MATPOWER case: it has no bus matrix, only {some(list(variables))}")
    return CaseFile(name, {key: _value(value) for key, value in variables.items()})


def _unpacked_size(data: bytes) -> int:
    """Counts no further than the limit."""
    layout = "<II" if data[126:128] == b"IM" else ">II"
    compressed, position, size = 15, 128, 0
    while position + 8 <= len(data) and size <= MAX_BYTES:
        kind, length = struct.unpack_from(layout, data, position)
        content = data[position + 8 : position + 8 + length]
        if kind == compressed:
            content = zlib.decompressobj().decompress(content, MAX_BYTES + 1)
        position, size = position + 8 + length, size + len(content)
    return size


def _value(stored: Any) -> Value:
    if not isinstance(stored, np.ndarray) or stored.ndim > 2:
        return type(stored).__name__
    if stored.dtype.kind in "biufc":
        return np.atleast_2d(stored.real.astype(float))
    if stored.dtype.kind == "O":
        return [str(np.squeeze(cell)) for cell in stored.ravel()]
    return "".join(stored.tolist()) if stored.dtype.kind == "U" else "struct"
