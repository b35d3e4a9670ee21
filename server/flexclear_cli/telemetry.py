"""Measurements that arrive line by line, from a pipe or from a file that is still being written.

Each line is a JSON object of MW by id, or a row of CSV under a header of ids. What cannot be read
counts as missing, so that one bad line does not end the display.
"""

import codecs
import csv
import io
import json
import math
import os
import stat
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from flexclear.faults import Fault, InvalidInputError

if TYPE_CHECKING:
    from flexclear import Policy

_POLL_SECONDS = 0.1
_LONGEST_LINE = 2**22
_TIME_NAMES = ("time", "timestamp", "datetime")
_ZONE_PREFIX = "zone:"
_UTF_16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


@dataclass
class Sample:
    """One line of telemetry."""

    line: int
    mw: dict[str, float] = field(default_factory=dict)
    #: The line's own time, as it was written.
    time: str = ""
    faults: list[Fault] = field(default_factory=list)

    def split(self, policy: "Policy") -> tuple[dict[str, float], dict[str, float]]:
        """The VERs' output and the zones' demand. Where both have one id, `zone:` tells which."""
        vers, zones = set(policy.ver_ids), set(policy.zone_ids)
        available_mw, demand_mw = {}, {}
        for name, mw in self.mw.items():
            if name not in vers and (name in zones or name.startswith(_ZONE_PREFIX)):
                demand_mw[name if name in zones else name.removeprefix(_ZONE_PREFIX)] = mw
            else:
                available_mw[name] = mw
        return available_mw, demand_mw


def read_samples(path: Path, *, follow: bool) -> Iterator[Sample]:
    """The samples in `path`, or on standard input for `-`. A pipe ends when its writer does."""
    name = "standard input" if str(path) == "-" else str(path)
    header: list[str] = []
    delimiter = ","
    try:
        for number, text in _lines(path, follow):
            place = f"{name}, line {number}"
            if number == 1:
                header = []
            if not text.strip() or text.startswith("#"):
                continue
            if text.lstrip().startswith("{"):
                yield _from_json(text, number, place)
            elif header:
                yield _from_row(_cells(text, delimiter), header, delimiter, number, place)
            else:
                delimiter = max(",;\t", key=text.count)
                header = _cells(text, delimiter)
                if twice := [cell for cell, count in Counter(header).items() if cell and count > 1]:
                    raise InvalidInputError([Fault(place, f"the header names {twice[0]!r} twice")])
    except (OSError, csv.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InvalidInputError([Fault(name, f"cannot be read: {cause}")]) from None


def _cells(text: str, delimiter: str) -> list[str]:
    row = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in row]


def _from_json(text: str, number: int, place: str) -> Sample:
    try:
        return _sample(json.loads(text, parse_int=float), number, place)
    except (ValueError, RecursionError) as error:
        return Sample(number, faults=[Fault(place, f"is not a JSON object: {error}")])


def _from_row(
    cells: list[str], header: list[str], delimiter: str, number: int, place: str
) -> Sample:
    if len(cells) != len(header):
        problem = f"has {len(cells)} values, but the header has {len(header)}"
        return Sample(number, faults=[Fault(place, problem)])
    values = {name: cell for name, cell in zip(header, cells, strict=True) if name}
    return _sample(values, number, place, decimal_comma=delimiter == ";")


def _sample(
    values: dict[str, object] | dict[str, str], number: int, place: str, decimal_comma: bool = False
) -> Sample:
    sample = Sample(number)
    for name, value in values.items():
        text = "" if value is None else str(value)
        if name.lower() in _TIME_NAMES:
            sample.time = text
            continue
        try:
            sample.mw[name] = float((text.replace(",", ".") if decimal_comma else text) or "nan")
        except ValueError:
            sample.mw[name] = math.nan
            sample.faults.append(Fault(place, f"{name!r} is {text[:40]!r}, which is not a number"))
    return sample


def _lines(path: Path, follow: bool) -> Iterator[tuple[int, str]]:
    """Whole lines with their numbers, from 1 again whenever the file is emptied or replaced."""
    piped = str(path) == "-"
    while True:
        # Unbuffered, so that a read returns what has arrived and holds no lock at exit.
        with io.FileIO(0 if piped else path, closefd=not piped) as file:
            growing = follow and not piped and stat.S_ISREG(os.fstat(file.fileno()).st_mode)
            number, rest = 0, ""
            for text in _decoded(_chunks(file, path if growing else None)):
                *lines, rest = (rest + text).split("\n")
                yield from enumerate(lines, number + 1)
                number += len(lines)
                if len(rest) > _LONGEST_LINE:
                    raise OSError(f"line {number + 1} has over {_LONGEST_LINE:,} characters")
        # In a growing file, a line without its end may stop in the middle of a number.
        if not growing:
            yield number + 1, rest
            return


def _chunks(file: io.FileIO, growing: Path | None) -> Iterator[bytes]:
    while True:
        if chunk := file.read(2**16):
            yield chunk
        elif growing and not _was_replaced(growing, file):
            time.sleep(_POLL_SECONDS)
        else:
            return


def _was_replaced(path: Path, file: io.FileIO) -> bool:
    try:
        present = path.stat()
    except FileNotFoundError:  # A log that is being rotated has no file for a moment.
        return False
    return not os.path.samestat(present, os.fstat(file.fileno())) or present.st_size < file.tell()


def _decoded(chunks: Iterator[bytes]) -> Iterator[str]:
    decoder = None
    for chunk in chunks:
        if decoder is None:
            encoding = "utf-16" if chunk.startswith(_UTF_16_MARKS) else "utf-8-sig"
            characters = codecs.getincrementaldecoder(encoding)("replace")
            decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        yield decoder.decode(chunk)
