"""The matrices of a MATPOWER case, from a .m or a .mat file."""

import pickle
import re
import struct
import subprocess
import sys
import zlib
from collections.abc import Iterator, Sequence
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
    # The matrices of a .m file that lie outside the struct.
    other_matrices: tuple[str, ...] = ()

    def place(self, matrix: str, row: int) -> str:
        lines = self.row_lines.get(matrix, [])
        line = f", line {lines[row]}" if row < len(lines) else ""
        return f"{self.name}{line}, {matrix} row {row + 1}"

    def has(self, name: str) -> bool:
        return bool(np.size(self.fields.get(name, [])))

    def toggled(self, extension: str) -> bool | None:
        """Whether the file switches an extension on, or None if it does not say."""
        status = self.fields.get(f"userfcn.status.{extension}")
        return None if status is None else bool(np.any(status))

    def rows(
        self, name: str, least: int, used: Sequence[int], log: Log, padded_to: int = 0
    ) -> list[list[float]]:
        """A matrix of at `least` so many columns, of which the `used` ones hold no NaN."""
        matrix = self.fields.get(name)
        if not isinstance(matrix, np.ndarray):
            log.fault(self.name, f"has no {name} matrix")
        elif matrix.size and matrix.shape[1] < least:
            cause = f"has {matrix.shape[1]} columns, but needs at least {least}"
            log.fault(self.place(name, 0), cause)
        elif matrix.size:
            for row, column in np.argwhere(np.isnan(matrix[:, list(used)])).tolist():
                log.fault(self.place(name, row), f"column {used[column] + 1} is NaN")
            padding = max(padded_to - matrix.shape[1], 0)
            rows: list[list[float]] = np.pad(matrix.astype(float), ((0, 0), (0, padding))).tolist()
            return rows
        return []

    def vector(self, name: str, log: Log) -> list[float]:
        return [value for row in self.rows(name, 1, (0,), log) for value in row]


def label(number: float) -> str:
    """A bus's or an interface's number as an id."""
    return str(int(number)) if number.is_integer() else str(number)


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

    others = [key for key, lines in space.row_lines.items() if lines and not key.startswith(prefix)]
    return CaseFile(name, fields(space.variables), fields(space.row_lines), tuple(others))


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
    return CaseFile(name, dict(_flattened(variables)))


def _flattened(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Value]]:
    """Fields of inner structs get dotted names, as in a .m file."""
    for key, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            inner = {name: value[name].item() for name in value.dtype.names}
            yield from _flattened(inner, f"{prefix}{key}.")
        else:
            yield prefix + key, _value(value)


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
