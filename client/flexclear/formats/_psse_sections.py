"""A PSS/E .raw file, cut into its sections and records.

powerio interprets the records. It finds a section by the comment that ends the one before, which
PSS/E does not require, it takes a cut-off file for a whole one, and it names no line. So the file
is framed here, and powerio is given only whole sections under their standard names.
"""

import re
from collections import deque
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice, pairwise, takewhile

from flexclear.formats._imported import Log, quoted
from flexclear.formats._psse_records import (
    CORRECTION,
    DC,
    SWITCHES,
    VSC,
    Record,
    layout_of,
    split_fields,
)

REVISIONS = range(32, 36)
# In the order of the file, each with the words by which a comment may announce it.
_SECTIONS = {
    "SYSTEM-WIDE": "SYSTEM.WIDE",
    "BUS": "BUS",
    "LOAD": "LOAD",
    "FIXED SHUNT": "FIXED",
    "GENERATOR": "GEN",
    "BRANCH": "BRANCH|NON.?TRANSFORMER",
    SWITCHES: "(SYSTEM )?SWITCHING",
    "TRANSFORMER": "TRANSFORMER DATA",
    "AREA": "AREA",
    DC: "TWO.TERM",
    VSC: "VSC|VOLTAGE SOURCE",
    CORRECTION: "(TRANSFORMER )?IMPEDANCE",
    "MULTI-TERMINAL DC": "MULTI.TERM",
    "MULTI-SECTION LINE": "MULTI.SEC",
    "ZONE": "ZONE",
    "INTER-AREA TRANSFER": "INTER.?AREA",
    "OWNER": "OWNER",
    "FACTS DEVICE": "FACTS",
    "SWITCHED SHUNT": "SWITCHED",
    "GNE": "GNE",
    "INDUCTION MACHINE": "INDUCTION",
    "SUBSTATION": "SUBSTATION",
}
_NAMES = list(_SECTIONS)
_SINCE_34 = ("SYSTEM-WIDE", SWITCHES)
# A record of these begins with a bus, so any line that begins with 0 ends the section.
_BY_BUS = _NAMES[1 : _NAMES.index("AREA")]
_INTERPRETED = [*_BY_BUS, DC, CORRECTION]

_END = re.compile(r"\s*0[\s,]*(/.*|end of.*)?", re.IGNORECASE)
_NO_BUS = re.compile(r"\s*0[\s,]")
_QUIT = re.compile(r"\s*[Qq]\s*(/.*)?")
_NUMBER = re.compile(r"[-+]?[\d.]+([eE][-+]?\d+)?")
# A branch of revision 33 has its status in the first of these fields, and none after the last.
_OLD_BRANCH_WIDTHS = range(14, 25)

Lines = deque[tuple[int, str]]


@dataclass
class RawFile:
    name: str
    revision: int
    base_mva: str
    titles: list[tuple[int, str]] = field(default_factory=list)
    sections: dict[str, list[Record]] = field(default_factory=lambda: {n: [] for n in _NAMES})

    def place(self, record: Record) -> str:
        return f"{self.name}, line {record.lines[0]}"

    @cached_property
    def bus_numbers(self) -> set[str]:
        return {record["I"] for record in self.sections["BUS"]}

    def interpreted(self) -> list[Record]:
        """The records that powerio is given, in order."""
        return [record for name in _INTERPRETED for record in self.sections[name]]

    def text(self, last_line: float = float("inf")) -> str:
        """The file for powerio, with the records that begin by `last_line`."""
        names = [name for name in _INTERPRETED if self.revision >= 34 or name not in _SINCE_34]
        lines = [f"0, {self.base_mva}, {self.revision}, 0, 0, 60", "", ""]
        if self.revision >= 34:
            lines.append("0 / END OF SYSTEM-WIDE DATA, BEGIN BUS DATA")
        for name, following in zip(names, [*names[1:], "MULTI-TERMINAL DC"], strict=True):
            lines += [each.text() for each in self.sections[name] if each.lines[0] <= last_line]
            lines.append(f"0 / END OF {name} DATA, BEGIN {following} DATA")
        return "\n".join([*lines, "Q\n"])


def is_raw(text: str) -> bool:
    return bool(re.search(r"(?im)^\s*0\s*/\s*end of bus data", text))


def read_sections(text: str, name: str, log: Log) -> RawFile:
    numbered = enumerate(text.rstrip().split("\n"), 1)
    lines = [(number, line) for number, line in numbered if not line.lstrip().startswith("@!")]
    if len(lines) < 4:
        log.refuse(f"{name}, line {len(lines)}", "is cut off before its bus data")
    raw = _from_header(*lines[0], text, name, log)
    # Two lines of titles follow the header, and may be blank.
    raw.titles, rest = lines[1:3], deque(lines[3:])
    has_settings = raw.revision >= 34 and not re.match(r"\s*[1-9]", _next_data(rest))
    section: str | None = "SYSTEM-WIDE" if has_settings else "BUS"
    is_whole = False
    while rest:
        number, line = rest.popleft()
        if section is None or _QUIT.fullmatch(line):
            return raw
        if _END.fullmatch(line) or (section in _BY_BUS and _NO_BUS.match(line)):
            section = _following(section, line, raw.revision)
            # Writers may omit the last sections, and the Q that ends a file.
            is_whole = section is None or _NAMES.index(section) > _NAMES.index("SWITCHED SHUNT")
        elif _holds_data(line):
            is_whole = False
            if rest:
                raw.sections[section].append(_record(raw, section, number, line, rest, log))
    if not is_whole:
        cause = f"is cut off in its {section} data; a whole file ends with a line that holds Q"
        log.refuse(f"{name}, line {lines[-1][0]}", cause)
    return raw


def _holds_data(line: str) -> bool:
    return line.lstrip()[:1] not in ("", "/")


def _next_data(rest: Lines) -> str:
    return next((line for _, line in rest if _holds_data(line)), "Q")


def _from_header(number: int, line: str, text: str, name: str, log: Log) -> RawFile:
    place = f"{name}, line {number}"
    change, base_mva, revision, *_ = (*(split_fields(line) or [line]), "", "", "")
    if not re.fullmatch(r"[01]?;[\d.eE+]*;[\d.]*", f"{change};{base_mva};{revision}"):
        log.refuse(place, f"is no header of a PSS/E .raw file: {quoted(line)}")
    if change == "1":
        log.refuse(place, "holds changes to another PSS/E case (IC is 1); save the whole case")
    # Older revisions state no number, and have no section of fixed shunts.
    if not revision and re.search(r"(?i)FIXED (BUS )?SHUNT", text):
        revision = "33"
        log.note(f"{name} states no revision, and is read as revision 33.")
    major = revision.partition(".")[0]
    if major not in map(str, REVISIONS):
        log.refuse(
            place,
            f"is of PSS/E revision {major or '30 or older'}, and only 32 to 35 are read; save it "
            "as one of those, or convert it with MATPOWER's psse2mpc",
        )
    return RawFile(name, int(major), base_mva or "100")


def _following(section: str, end_line: str, revision: int) -> str | None:
    """The section that the comment announces, as some writers skip sections; or else the next."""
    later = _NAMES[_NAMES.index(section) + 1 :]
    later = [name for name in later if revision >= 34 or name not in _SINCE_34]
    announced = " ".join(end_line.upper().partition("BEGIN")[2].split()).removeprefix("OF ")
    named = [name for name in later if re.match(_SECTIONS[name], announced)]
    return next(iter(named or later), None)


def _record(raw: RawFile, section: str, number: int, line: str, rest: Lines, log: Log) -> Record:
    """The whole record that begins with this line."""
    if section not in (*_INTERPRETED, VSC):
        return Record(layout_of(section, raw.revision), [number], [[]])
    numbers, rows = [number], [_fields(raw, number, line, log)]
    has_third_bus = section == "TRANSFORMER" and "".join(rows[0][2:3]).strip("0.")
    layout = layout_of(section, raw.revision, 3 if has_third_bus else 2)
    while len(rows) < len(layout.names):
        number, line = rest.popleft() if rest else (0, "Q")
        if _QUIT.fullmatch(line) or (_END.fullmatch(line) and "END" in line.upper()):
            cause = f"this {section} record is cut off: it needs {len(layout.names)} lines"
            log.refuse(f"{raw.name}, line {numbers[0]}", cause)
        is_winding = section == "TRANSFORMER" and len(rows) > 1
        needed = len(layout.names) - len(rows)
        if _holds_data(line) or (is_winding and _stands_for_defaults(raw, rest, needed)):
            numbers.append(number)
            rows.append(_fields(raw, number, line, log))
    if section == "BRANCH" and raw.revision >= 34:
        _widen_old_branch(rows[0], f"{raw.name}, line {number}", raw, log)
    if section == CORRECTION and raw.revision >= 34:
        rows[0][1:] = _correction_points(rows[0][1:], rest, f"{raw.name}, line {number}", log)
    record = Record(layout, numbers, rows)
    if section in ("BRANCH", SWITCHES):
        # A minus marks the metered end, and powerio would refuse it.
        record["I"], record["J"] = record["I"].lstrip("-"), record["J"].lstrip("-")
    return record


def _fields(raw: RawFile, number: int, line: str, log: Log) -> list[str]:
    if (row := split_fields(line)) is None:
        log.refuse(f"{raw.name}, line {number}", f"a quote is never closed in {quoted(line)}")
    return row


def _stands_for_defaults(raw: RawFile, rest: Lines, needed: int) -> bool:
    """A blank line is a winding of all defaults, if the transformer lacks a line without it."""
    for line in islice((line for _, line in rest if _holds_data(line)), needed):
        first, second, *_ = (*(split_fields(line) or []), "", "")
        if (first != second and {first, second} <= raw.bus_numbers) or _END.fullmatch(line):
            return True
    return False


def _correction_points(fields: list[str], rest: Lines, place: str, log: Log) -> list[str]:
    """A table's settings with their complex factors, and the point of zeros that ends it.

    That point may be omitted, so the next line goes on with the table only if the settings rise.
    """

    def points(fields: list[str]) -> list[tuple[float, ...]]:
        # A comma may end the line, and the last factor may lack its imaginary part.
        numbers = iter([*(float(field or 0) for field in fields), 0.0])
        return list(zip(numbers, numbers, numbers, strict=False))

    def stated(table: list[tuple[float, ...]]) -> list[tuple[float, ...]]:
        return list(takewhile(lambda point: any(point[1:]), table))

    def rises(table: list[tuple[float, ...]]) -> bool:
        return all(low[0] < high[0] for low, high in pairwise(stated(table)))

    try:
        table = points(fields)
        while rest and table == stated(table) and not _END.fullmatch(line := rest[0][1]):
            more = points(split_fields(line) or [line]) if _holds_data(line) else []
            if not rises(table + more):
                break
            table += more
            rest.popleft()
    except ValueError as error:
        log.refuse(place, f"this correction table is cut off, or has a bad number: {error}")
    if not rises(table):
        log.fault(place, "this correction table needs triples T, Re(F), Im(F) in which T rises")
    return [*map(str, chain.from_iterable(stated(table))), "0", "0", "0"]


def _widen_old_branch(row: list[str], place: str, raw: RawFile, log: Log) -> None:
    """Some writers state revision 34 or 35, and yet give a branch no name and three ratings."""
    if len(row) >= _OLD_BRANCH_WIDTHS.stop or not _NUMBER.fullmatch("".join(row[6:7])):
        return
    if len(row) in _OLD_BRANCH_WIDTHS:
        log.note(f"{raw.name}: branches with a number for a name are read as in revision 33.")
        row[6:9] = ["''", *row[6:9], *["0"] * 9]
    else:
        cause = f"field 7 is the branch's NAME in revision {raw.revision}, and holds {row[6]}"
        log.fault(place, f"{cause}; put it in quotes, or put '' before it if it is a rating")
